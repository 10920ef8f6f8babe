"""Derivatives of functions that autograd cannot see through, such as those of NumPy and SciPy.

Autograd takes such a function for a constant, without a word. So the first time that one is differentiated, autograd is
checked against differences. If it is wrong, differences serve from then on.
"""

from __future__ import annotations

import contextlib
from typing import Any

import torch
from torch import Tensor

from .autodiff import is_differentiating, pushforward, tracking
from .indices import Index, lowered, plus, total, unit
from .polynomials import monomials
from .rows import Function

_STEP = 5e-4
"""In units of the domain's size."""
_NODES = 5
_HIGHEST_ORDER = 2
_CHECKED_ROWS = 12

Bounds = tuple[Tensor, Tensor]


class Differentiable:
    """What is known of one function from (..., n, d) to (..., n).

    `role` names it in errors. Differences stay within any `bounds`.
    """

    def __init__(self, role: str, bounds: Bounds | None = None) -> None:
        self.role = role
        self.bounds = bounds
        self.is_opaque: bool | None = None

    def __call__(self, function: Function, x: Tensor) -> Tensor:
        if not (x.requires_grad and torch.is_grad_enabled()):
            return function(x.detach() if x.requires_grad else x)
        if not (self.inspect(function, x) if self.is_opaque is None else self.is_opaque):
            return function(x)
        moving = _Differenced.apply(x, self, function, (0,) * x.shape[-1])
        return function(x.detach()) + (moving - moving.detach())

    def inspect(self, function: Function, x: Tensor) -> bool:
        """Whether autograd misses a slope. With enough different rows, the answer is kept."""
        stride = max(1, x.shape[-2] // _CHECKED_ROWS)
        rows = x.detach()[..., ::stride, :]
        if not rows.numel():
            return False
        try:
            with tracking(rows) as tracked:
                values = function(tracked)
                claimed = [pushforward([values], tracked, column)[0] for column in range(x.shape[-1])]
        except RuntimeError as error:
            if "numpy" not in str(error):
                raise
            self.is_opaque = True
            return True
        wrong = 0.0
        with torch.no_grad(), contextlib.suppress(ValueError):  # it may mean nothing a step away from these rows
            for column, slopes in enumerate(claimed):
                differenced = self.difference(function, rows, unit(x.shape[-1], column), _STEP / 5)
                # The function may compute in float32, whose rounding a difference magnifies.
                rounding = (1e-9 if slopes is None else 2e-3) * values.abs().max() / self._sizes(rows)[column]
                gaps = (differenced if slopes is None else differenced - slopes).abs()
                wrong = max(wrong, float((gaps > 0.02 * differenced.abs() + rounding).double().mean()))
        if wrong > 1 / 3 or len(rows.reshape(-1, x.shape[-1]).unique(dim=0)) >= _CHECKED_ROWS:
            self.is_opaque = wrong > 1 / 3
        return wrong > 1 / 3

    def _sizes(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        spread = (flat.amax(0) - flat.amin(0)).maximum(1e-3 * flat.abs().amax(0))
        sizes = spread if self.bounds is None else (self.bounds[1] - self.bounds[0]).to(x)
        return torch.where(sizes.isfinite() & (sizes > 0), sizes, 1.0)

    def difference(self, function: Function, x: Tensor, index: Index, step: float = _STEP) -> Tensor:
        """D^index of the function, by fourth-order differences that turn one-sided near a bound."""
        if not any(index):
            return function(x)
        lower, column = lowered(index)
        h = step * self._sizes(x)[column]
        first = torch.full_like(x[..., column], -(_NODES // 2))
        if self.bounds is not None:
            below, above = ((bound[column].to(x) - x[..., column]) / h for bound in self.bounds)
            first = first.maximum(below.ceil()).minimum(above.floor() - _NODES + 1).clamp(1 - _NODES, 0)
        offsets = first[..., None] + torch.arange(_NODES, dtype=x.dtype, device=x.device)
        weights = torch.linalg.inv(monomials(offsets, _NODES))[..., 1, :] / h
        direction = h * (torch.arange(x.shape[-1], device=x.device) == column)
        values = [self.difference(function, x + k[..., None] * direction, lower, step) for k in offsets.unbind(-1)]
        return total(value * weight for value, weight in zip(values, weights.unbind(-1)))


class _Differenced(torch.autograd.Function):
    """Its derivative is the next of its kind."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, owner: Differentiable, function: Function, index: Index) -> Tensor:
        ctx.save_for_backward(x)
        ctx.arguments = (owner, function, index)
        return owner.difference(function, x.detach(), index).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        (x,) = ctx.saved_tensors
        owner, function, index = ctx.arguments
        if sum(index) >= _HIGHEST_ORDER and is_differentiating():
            raise ValueError(
                f"Autograd cannot see through the {owner.role}, and differences give only {_HIGHEST_ORDER} derivatives "
                "of it where more are needed. Write it with torch operations, or use Tabulated."
            )
        slopes = []
        for column in range(x.shape[-1]):
            pulled = gradient * _Differenced.apply(x, owner, function, plus(index, unit(x.shape[-1], column)))
            slopes.append(pulled.sum_to_size(x.shape[:-1]))
        return torch.stack(slopes, -1), None, None, None
