"""Point sources outside a surface, crowded where the solution may be singular."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ....derivatives.radial import Radial
from ....geometry.space import Space
from ....support.indices import Index, times, total
from ....support.tensors import on_device
from ..potentials import Potentials

_SHRINKINGS = 5


class PointSources(Potentials):
    def __init__(self, places: Tensor, centre: Tensor, size: float, with_bowl: bool) -> None:
        super().__init__(len(places), centre, size, with_bowl)
        self.places = (places - centre) / size

    def of_sources(self, x: Tensor, index: Index) -> list[Tensor]:
        potential = _Coulomb(range(3), x.new_ones(1, 3))
        return [potential.derivatives(x, on_device(self.places, x), False)(index, (0, 0, 0))]


class _Coulomb(Radial):
    """1 / r. On a source itself, which lies outside the domain, any finite value will do."""

    def profile(self, squared: Callable[[float], Tensor]) -> Callable[[dict[int, Any]], Tensor]:
        inverse = squared(1.0).clamp_min_(1e-20).rsqrt_()

        def psi(m: int) -> Tensor:
            return math.prod(range(-1, -2 * m, -2)) * inverse ** (2 * m + 1) if m else inverse

        return lambda polynomials: total(times(p, psi(m)) for m, p in polynomials.items())


def room_outside(space: Space, points: Tensor, normals: Tensor, most: float) -> Tensor:
    """The radius, up to `most`, of the largest empty ball that touches the surface from outside at each point."""
    radii = torch.full_like(points[:, 0], most)
    if space.axes:  # a box
        return radii
    (shape,) = space.shapes
    rows = torch.arange(len(points), device="cpu")
    for _ in range(_SHRINKINGS):
        centres = points[rows] + radii[rows, None] * normals[rows]
        feet, _ = shape.nearest(shape.boundary, centres)
        # The slack lets the facets of a hollow count as the smooth surface that they stand for.
        is_cut = (feet - centres).norm(dim=-1) < 0.9 * radii[rows]
        rows = rows[is_cut]
        chords = feet[is_cut] - points[rows]
        radii[rows] = chords.square().sum(-1) / (2 * (chords * normals[rows]).sum(-1))
    return radii
