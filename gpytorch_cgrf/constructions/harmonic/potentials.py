"""Harmonic functions with closed-form derivatives, whose sources lie outside the domain."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...support.cache import PointCache
from ...support.chunks import chunks
from ...support.indices import Index, plus, unit
from ...support.tensors import on_device


class Potentials:
    """Basis functions of x, (..., n, d), to (..., n, count). The last is 1, and `with_bowl` adds |x|² before it."""

    def __init__(self, sources: int, centre: Tensor, size: float, with_bowl: bool) -> None:
        self.centre = centre
        self.size = size
        self.with_bowl = with_bowl
        self.count = sources + with_bowl + 1
        self.cache = PointCache()

    def __deepcopy__(self, memo: dict[int, Any]) -> Potentials:
        return self

    def of_sources(self, x: Tensor, index: Index) -> list[Tensor]:
        """D^index of the sources' potentials, in blocks of columns. x is from the centre, in units of the size."""
        raise NotImplementedError

    def combine(self, x: Tensor, index: Index, strengths: Tensor) -> Tensor:
        """D^index of sum_j strengths[..., j, :] basis_j(x), (..., n, k). Differentiable to any order."""
        return torch.cat([_Basis.apply(chunk, self, index) @ strengths for chunk in chunks(x, self.count, -2)], -2)

    def basis(self, x: Tensor, index: Index) -> Tensor:
        """Without a graph."""
        flat = ((x.detach() - on_device(self.centre, x)) / self.size).reshape(-1, x.shape[-1])
        result = flat.new_empty(len(flat), self.count)
        cost = 4 * self.count  # offsets and distances beside the result
        for chunk, out in zip(chunks(flat, cost), chunks(result, cost)):
            bowl = [_bowl(chunk, index)] if self.with_bowl else []
            level = chunk.new_full((len(chunk), 1), float(not any(index)))
            out.copy_(torch.cat([*self.of_sources(chunk, index), *bowl, level], -1))
        return (result / self.size ** sum(index) if any(index) else result).reshape(*x.shape[:-1], self.count)


def _bowl(x: Tensor, index: Index) -> Tensor:
    if not any(index):
        return x.square().sum(-1, keepdim=True)
    if sum(index) == 1:
        return 2 * x[:, index.index(1), None]
    return x.new_full((len(x), 1), 2.0 * (sum(index) == max(index) == 2))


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
        width = x.shape[-1]
        slopes = [_Basis.apply(x, ctx.potentials, plus(ctx.index, unit(width, column))) for column in range(width)]
        return torch.stack([(gradient * slope).sum(-1) for slope in slopes], -1), None, None
