"""Concentric circles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.tensors import constant, numbers_on, on_device
from ..quadrature import Rule
from ..shape import whole_elements
from .loops import Loops


class Circles(Loops):
    """Concentric circles: element 0 bounds the region from outside, and element 1, if any, from inside."""

    def __init__(self, center: Tensor, radii: Sequence[float]) -> None:
        self.center = center
        self.radii = constant(radii)
        self.orientation = constant([1, -1][: len(radii)])
        self.boundary = whole_elements(range(len(radii)))
        self._set_bounds(center - radii[0], center + radii[0])
        self.tolerance *= 2  # the angle's rounding adds to the coordinates'

    def signature(self) -> list[Any]:
        return ["circles", *map(repr, self.center.tolist() + self.radii.tolist())]

    def contains(self, x: Tensor, slack: float) -> Tensor:
        radius = (x - on_device(self.center, x)).norm(dim=-1)
        slack = slack + self.tolerance
        inner = float(self.radii[1]) if len(self.radii) > 1 else 0.0
        return (radius <= float(self.radii[0]) + slack) & (radius >= inner - slack)

    def trace(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        element, start, stop = pieces.unbind(-1)
        angle = 2 * math.pi * (start + (stop - start) * fractions)
        spokes = on_device(self.radii, angle)[element.long(), None] * torch.stack([angle.cos(), angle.sin()], -1)
        tangents = 2 * math.pi * (stop - start)[:, None] * torch.stack([-spokes[:, 1], spokes[:, 0]], -1)
        return on_device(self.center, angle) + spokes, tangents

    def _offsets(self, x: Tensor) -> Tensor:
        """From the centre. The centre itself gets some direction."""
        offset = x - on_device(self.center, x)
        return torch.where(offset.detach().norm(dim=-1, keepdim=True) > self.tolerance, offset, numbers_on([1, 0], x))

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Whole circles need no angles."""
        element, start, stop = pieces.unbind(-1)
        if (stop - start < 1).any():
            return super().project(pieces, x)
        offset, numbers = self._offsets(x), element.long()
        spokes = offset / offset.norm(dim=-1, keepdim=True)
        radii, signs = (on_device(values, x)[numbers, None] for values in (self.radii, self.orientation))
        return on_device(self.center, x).addcmul(radii, spokes), signs * spokes

    def locate(self, pieces: Tensor, x: Tensor) -> Tensor:
        offset = self._offsets(x)
        _, start, stop = pieces.unbind(-1)
        turns = torch.atan2(offset[:, 1], offset[:, 0]) / (2 * math.pi) - (start + stop) / 2
        return (0.5 + (turns - turns.detach().round()) / (stop - start)).clamp(0, 1)

    def quadrature(self, count: int) -> Rule:
        inner = float(self.radii[1] / self.radii[0]) if len(self.radii) > 1 else 0.0
        return self._fan(self.boundary[:1], self.center, inner, count)
