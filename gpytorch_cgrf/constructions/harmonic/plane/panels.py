"""Harmonic functions with closed-form derivatives: the potentials of straight panels.

In a panel's own complex coordinate z, which runs from 0 to 1 along it, let L = log(z / (z - 1)). Its only cut is the
panel. A constant single layer is Re(z L + log(z - 1)), and linear double layers are Im(z L) and Im((1 - z) L). The
double layers let the two sides of a thin slit differ.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ....support.indices import Index
from ....support.tensors import on_device
from ..potentials import Potentials
from .mesh import Sources


class Panels(Potentials):
    def __init__(self, sources: Sources, centre: Tensor, size: float, with_bowl: bool) -> None:
        kept = sources.is_outside.nonzero()[:, 0]
        vertices = torch.view_as_complex((sources.vertices - centre) / size)
        self.starts = vertices[kept]
        self.inverse_steps = 1 / (vertices[sources.following] - vertices)[kept]
        # A double layer rises along one panel and falls along the next.
        number = sources.is_outside.cumsum(0) - 1
        has_next = sources.is_outside[sources.following[kept]]
        self.rising = has_next.nonzero()[:, 0]
        self.falling = number[sources.following[kept][has_next]]
        super().__init__(len(kept) + len(self.rising), centre, size, with_bowl)

    def of_sources(self, x: Tensor, index: Index) -> list[Tensor]:
        scale = on_device(self.inverse_steps, x)
        z = (torch.view_as_complex(x.contiguous())[:, None] - on_device(self.starts, x)) * scale
        single, rising, falling = _derivatives(z, sum(index), scale ** sum(index) * 1j ** index[1])
        return [single, rising[:, on_device(self.rising, x)] + falling[:, on_device(self.falling, x)]]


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
