"""What the paths for a training step share.

Each works out the matrix, the mean and their derivatives by the length-scales in closed form, with no graph. Second
derivatives are rare, so those go back through the general way.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from ..calculus.stencil import Field
from ..derivatives.registry import Builder, Request, forward_covariance
from ..derivatives.tiles import Rows, matrix
from ..plans.factored_field import FactoredField
from ..support.rows import per_row
from .base import Call, FastPath, StockKernel
from .linearised import is_training


class Step(Protocol):
    """At some length-scales and rows. `exact` is the general way, as a function of the two tensors after it."""

    def covariance(self, exact: Callable[..., Tensor], lengths: Tensor, scale: Tensor, *share: Tensor) -> Tensor: ...

    def mean(self, exact: Callable[..., Tensor], lengths: Tensor, constant: Tensor) -> Tensor: ...


def base_function(stock: StockKernel) -> Any:
    with torch.no_grad():
        return forward_covariance(stock.inner, Request(range(stock.plan.space.width)))


def _general_way(stock: StockKernel, x: Tensor, lengths: Tensor) -> FactoredField:
    """At length-scales that are being differentiated by."""
    base = base_function(stock)
    base.scales = list(lengths.double().reciprocal().expand(1, x.shape[-1]).split(1, -1))
    return FactoredField(stock.plan, base, x)


class TrainingPath(FastPath):
    def prepared(self, stock: StockKernel) -> Any:
        """What it needs of the plan, or None if it does not serve that."""
        raise NotImplementedError

    def step(self, stock: StockKernel, lengths: Tensor, x: Tensor) -> Step | None:
        raise NotImplementedError

    def stock_of(self, call: Call) -> StockKernel | None:
        return call.stock

    def shares(self, call: Call) -> list[Tensor]:
        """The share of the unconstrained kernel that is mixed in, if there is one."""
        return []

    def _step_for(self, call: Call) -> tuple[StockKernel, Step, Tensor] | None:
        if not is_training(call.x1) or (stock := self.stock_of(call)) is None or self.prepared(stock) is None:
            return None
        lengths = stock.inner.lengthscale
        step = self.step(stock, lengths, call.x1) if lengths.numel() in (1, call.x1.shape[-1]) else None
        return None if step is None else (stock, step, lengths)

    def matrix(self, call: Call, build: Builder) -> Tensor | None:
        if call.x1 is not call.x2 or call.diag or (served := self._step_for(call)) is None:
            return None
        (stock, step, lengths), x = served, call.x1
        dtype = torch.promote_types(x.dtype, lengths.dtype)
        scale = lengths.new_ones(()) if stock.outer is stock.inner else stock.outer.outputscale

        def exact(lengths: Tensor, scale: Tensor, *shares: Tensor) -> Tensor:
            field = _general_way(stock, x, lengths)
            rows = Rows.values(stock.plan.snapping(x))
            result = matrix(field.covariance(field, field.base), rows, None, (), dtype)
            for share in shares:
                result = result.lerp(matrix(field.base, rows, None, (), dtype), share.to(dtype))
            return scale * result

        return step.covariance(exact, lengths, scale.to(dtype), *self.shares(call))

    def mean(self, call: Call, constant: Tensor) -> Tensor | None:
        if constant.dim() != 1 or (stock := self.stock_of(call)) is None or not stock.has_plain_targets:
            return None
        if (served := self._step_for(call)) is None:
            return None
        (stock, step, lengths), x = served, call.x1

        def exact(lengths: Tensor, constant: Tensor) -> Tensor:
            level = Field(functools.partial(per_row, constant), frozenset())
            return _general_way(stock, x, lengths).mean(lambda task: level, 0).function(stock.plan.snapping(x))

        return step.mean(exact, lengths, constant)
