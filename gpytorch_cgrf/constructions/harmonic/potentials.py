"""Harmonic functions with closed-form derivatives: the potentials of straight panels.

In a panel's own complex coordinate z, which runs from 0 to 1 along it, let L = log(z / (z - 1)). Its only cut is the
panel. A constant single layer is Re(z L + log(z - 1)), and linear double layers are Im(z L) and Im((1 - z) L). The
double layers let the two sides of a thin slit differ.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...calculus.cache import PointCache
from ...calculus.indices import Index, plus, unit
from .mesh import Sources

_ENTRIES_AT_ONCE = 1 << 17


class Potentials:
    """Basis functions of x, (..., n, 2), to (..., n, count). The last is 1, and `with_bowl` adds |x|² before it."""

    def __init__(self, sources: Sources, centre: Tensor, size: float, with_bowl: bool) -> None:
        self.centre = centre
        self.size = size
        self.with_bowl = with_bowl
        kept = sources.is_outside.nonzero()[:, 0]
        vertices = torch.view_as_complex((sources.vertices - centre) / size)
        self.starts = vertices[kept]
        self.inverse_steps = 1 / (vertices[sources.following] - vertices)[kept]
        # A double layer rises along one panel and falls along the next.
        number = sources.is_outside.cumsum(0) - 1
        has_next = sources.is_outside[sources.following[kept]]
        self.rising = has_next.nonzero()[:, 0]
        self.falling = number[sources.following[kept][has_next]]
        self.count = len(kept) + len(self.rising) + with_bowl + 1
        self.cache = PointCache()

    def __deepcopy__(self, memo: dict[int, Any]) -> Potentials:
        return self

    def combine(self, x: Tensor, index: Index, amounts: Tensor) -> Tensor:
        """D^index of sum_j amounts[..., j, :] basis_j(x), (..., n, k). Differentiable to any order."""
        chunks = x.split(max(1, 16 * _ENTRIES_AT_ONCE // self.count), -2)
        return torch.cat([_Basis.apply(chunk, self, index) @ amounts for chunk in chunks], -2)

    def basis(self, x: Tensor, index: Index) -> Tensor:
        """Without a graph."""
        flat = ((x.detach() - self.centre.to(x)) / self.size).reshape(-1, 2)
        result = flat.new_empty(len(flat), self.count)
        rows = max(1, _ENTRIES_AT_ONCE // len(self.starts))
        for chunk, out in zip(flat.split(rows), result.split(rows)):
            out.copy_(self._scaled_basis(chunk, index))
        return (result / self.size ** sum(index) if any(index) else result).reshape(*x.shape[:-1], self.count)

    def _scaled_basis(self, x: Tensor, index: Index) -> Tensor:
        scale = self.inverse_steps.to(x.device)
        z = (torch.view_as_complex(x.contiguous())[:, None] - self.starts.to(x.device)) * scale
        single, rising, falling = _derivatives(z, sum(index), scale ** sum(index) * 1j ** index[1])
        double = rising[:, self.rising.to(x.device)] + falling[:, self.falling.to(x.device)]
        constant_term = x.new_full((len(x), 1), float(not any(index)))
        return torch.cat([single, double, *([_bowl(x, index)] if self.with_bowl else []), constant_term], -1)


def _derivatives(z: Tensor, order: int, chain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The three potentials' derivatives by z, times the chain rule's factor."""
    # On a panel's end, which lies outside the domain, any finite value will do.
    x = z.real.contiguous()
    y = z.imag + 1e-30
    squared = torch.addcmul(y * y, x, x)
    to_end = torch.addcmul(y * y, x - 1, x - 1)
    angle = -torch.atan2(y, squared - x)
    # Far away the ratio is close to 1, and its logarithm needs all the digits of the difference.
    ratio = torch.where(squared > 4, ((2 * x - 1) / to_end).log1p(), (squared / to_end).log()) / 2
    if order == 0:
        rising = torch.addcmul(x * angle, y, ratio)
        return x * ratio - y * angle + to_end.log() / 2, rising, angle - rising

    z = torch.complex(x, y)
    logarithm = [torch.complex(ratio, angle)]
    inverses = [1 / z, 1 / (z - 1)]
    powers = inverses
    for k in range(order):
        logarithm.append((-1) ** k * math.factorial(k) * (powers[0] - powers[1]))
        powers = [power * inverse for power, inverse in zip(powers, inverses)]
    rising = chain * (z * logarithm[order] + order * logarithm[order - 1])
    return (chain * logarithm[order - 1]).real, rising.imag, (chain * logarithm[order] - rising).imag


def _bowl(x: Tensor, index: Index) -> Tensor:
    if not any(index):
        return x.square().sum(-1, keepdim=True)
    if sum(index) == 1:
        return 2 * x[:, index[1], None]
    return x.new_full((len(x), 1), 2.0 * (sorted(index) == [0, 2]))


class _Basis(torch.autograd.Function):
    """Its derivative is the next of its kind, so autograd keeps no intermediate matrix."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, potentials: Potentials, index: Index) -> Tensor:
        ctx.save_for_backward(x)
        ctx.potentials = potentials
        ctx.index = index
        return potentials.cache(index, x, lambda points: potentials.basis(points, index)).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (x,) = ctx.saved_tensors
        slopes = [_Basis.apply(x, ctx.potentials, plus(ctx.index, unit(2, column))) for column in (0, 1)]
        return torch.stack([(gradient * slope).sum(-1) for slope in slopes], -1), None, None
