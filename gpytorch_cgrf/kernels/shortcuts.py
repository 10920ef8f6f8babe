"""The faster ways to the values of a stock kernel without a batch, and to a constant mean."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor

from ..calculus.linearised import is_training
from ..calculus.stencil import Field
from ..constructions.anchored.shortcut import AnchoredStep, anchored_step
from ..constructions.axis.stacked import StackedAxes, StackedCovariance
from ..constructions.axis.training import BoxStep, box_step
from ..constructions.coupled.plan import CoupledPlan
from ..constructions.field import ConstrainedField
from ..constructions.plan import Plan
from ..derivatives.registry import Request, forward_covariance
from ..derivatives.tiles import Rows, matrix
from ..support.rows import per_row


class Shortcuts:
    """For one call. Each method returns None where it does not apply."""

    def __init__(self, base_kernel: Kernel, plans: Sequence[Plan | CoupledPlan], x: Tensor) -> None:
        self.outer = outer = base_kernel
        self.inner = inner = outer.base_kernel if type(outer) is ScaleKernel else outer
        self.plan: Any = plans[0]
        is_stock = inner.has_lengthscale and not {"forward", "covar_dist"} & vars(inner).keys()
        is_whole = inner.active_dims is None and outer.active_dims is None and x.shape[-1] == self.plan.space.width
        has_batch = is_stock and (
            inner.raw_lengthscale.dim() > 2 or (outer is not inner and outer.raw_outputscale.dim())
        )
        self.way = self.plan.shortcut if len(plans) == 1 and is_stock and is_whole and not has_batch else None

    def stacked(self, is_scaled: bool = True) -> StackedCovariance | None:
        if not isinstance(self.way, StackedAxes) or type(self.inner) is not RBFKernel:
            return None
        scale = self.outer.outputscale.double() if is_scaled and self.outer is not self.inner else 1.0
        return self.way.bind(self.inner.lengthscale, scale)

    def _base(self, x: Tensor) -> Any:
        with torch.no_grad():
            return forward_covariance(self.inner, Request(range(x.shape[-1])))

    def _step(self, x: Tensor, lengths: Tensor) -> BoxStep | AnchoredStep | None:
        if self.way is None or lengths.numel() not in (1, x.shape[-1]):
            return None
        if isinstance(self.way, StackedAxes):
            return box_step(self.way, lengths, x) if type(self.inner) is RBFKernel else None
        return anchored_step(self.way, self._base(x), lengths, x)

    def _field(self, x: Tensor, lengths: Tensor) -> ConstrainedField:
        """The general way, at length-scales that are being differentiated by."""
        base = self._base(x)
        base.scales = list(lengths.double().reciprocal().expand(1, x.shape[-1]).split(1, -1))
        return ConstrainedField(self.plan, base, x)

    def training_matrix(self, x: Tensor) -> Tensor | None:
        """K(x, x)."""
        if self.way is None or not is_training(x) or (step := self._step(x, lengths := self.inner.lengthscale)) is None:
            return None
        dtype = torch.promote_types(x.dtype, lengths.dtype)
        scale = lengths.new_ones(()) if self.outer is self.inner else self.outer.outputscale

        def exact(lengths: Tensor, scale: Tensor) -> Tensor:
            field = self._field(x, lengths)
            rows = Rows.values(self.plan.snapping(x))
            return scale * matrix(field.covariance(field, field.base), rows, None, (), dtype)

        return step.covariance(exact, lengths, scale.to(dtype))

    def mean(self, x: Tensor, constant: Tensor) -> Tensor | None:
        """For a constant base mean, (..., 1)."""
        if self.way is None or not self.way.has_number_targets or self.plan.is_lifted:
            return None
        lengths = self.inner.lengthscale
        step = self._step(x, lengths) if is_training(x) and constant.dim() == 1 else None
        if step is None:
            stacked = self.stacked(is_scaled=False)
            return None if stacked is None else stacked.mean(x, constant)

        def exact(lengths: Tensor, constant: Tensor) -> Tensor:
            level = Field(functools.partial(per_row, constant), frozenset())
            return self._field(x, lengths).mean(lambda task: level, 0).function(self.plan.snapping(x))

        return step.mean(exact, lengths, constant)
