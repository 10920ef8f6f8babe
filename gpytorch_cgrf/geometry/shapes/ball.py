"""Balls, in any dimension from two."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.tensors import EPSILON, constant, format_point, midpoints, on_device, uniform
from ..charts import sobol
from ..domain import Domain
from ..planar.circles import Circles
from ..quadrature import Rule
from ..shape import Shape
from ..space import Space


class Sphere(Shape):
    """The boundary is one element. Its chart is the usual angles: polar ones first, and the azimuth last."""

    def __init__(self, center: Tensor, radius: float) -> None:
        super().__init__(center - radius, center + radius)
        self.center = center
        self.radius = radius
        self.tolerance *= 2  # the normal's rounding adds to the coordinates'

    def check(self) -> None:
        """`Ball` has checked the center and the radius."""

    def signature(self) -> list[Any]:
        return ["sphere", *map(repr, [*self.center.tolist(), self.radius])]

    def chart(self, pieces: Tensor, u: Tensor) -> Tensor:
        angles = math.pi * torch.cat([u[:, :-1], 2 * u[:, -1:]], -1)
        ones = torch.ones_like(u[:, :1])
        directions = torch.cat([ones, angles.sin().cumprod(-1)], -1) * torch.cat([angles.cos(), ones], -1)
        return self._at(directions)[0]

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        offsets = x - on_device(self.center, x)
        is_center = offsets.norm(dim=-1, keepdim=True) <= self.tolerance
        return self._at(torch.where(is_center, 1.0, offsets))

    def _at(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        normals = directions / directions.norm(dim=-1, keepdim=True)
        return on_device(self.center, normals) + self.radius * normals, normals

    def reach(self, pieces: Tensor) -> Tensor:
        return torch.full_like(pieces[:, 0], 0.8 * self.radius)

    def relative_volume(self) -> float:
        return math.pi ** (self.dim / 2) / math.gamma(self.dim / 2 + 1) / 2**self.dim

    def measure(self, pieces: Tensor) -> float:
        return 2 * self.dim * self.relative_volume()

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        _, normals = self.sample_boundary(self.boundary, count, generator)
        return self.center + self.radius * uniform(generator, count, 1) ** (1 / self.dim) * normals

    def sample_boundary(self, pieces: Tensor, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        return self._at(torch.special.ndtri(uniform(generator, count, self.dim).clamp_min(EPSILON)))

    def boundary_points(self, pieces: Tensor, count: int) -> tuple[Tensor, Tensor]:
        if self.dim > 3:
            return self._at(torch.special.ndtri(sobol(count, self.dim)))
        # The Fibonacci lattice: equal steps in height, each turned by the golden angle.
        heights = 2 * midpoints(count) - 1
        angles = math.pi * (3 - math.sqrt(5)) * count * midpoints(count)
        radii = (1 - heights.square()).sqrt()
        return self._at(torch.stack([radii * angles.cos(), radii * angles.sin(), heights], -1))

    def quadrature(self, count: int) -> Rule:
        nodes, weights = super().quadrature(count)
        return nodes, weights * (self.relative_volume() * self.size**self.dim / weights.sum())

    def boundary_quadrature(self, pieces: Tensor, count: int) -> Rule:
        nodes, weights = super().boundary_quadrature(pieces, count)
        return nodes, weights * (self.measure(pieces) * self.size ** (self.dim - 1) / weights.sum())

    def hit(self, pieces: Tensor, origins: Tensor, lines: Tensor, is_parallel: bool) -> Tensor:
        offsets = origins - on_device(self.center, origins)
        across = offsets - (offsets * lines).sum(-1, keepdim=True) * lines
        squared_chord = self.radius**2 - across.square().sum(-1, keepdim=True)
        # A line that misses or grazes takes the nearest point, where the square root would have no slope.
        crosses = squared_chord > (1e-8 * self.radius) ** 2
        return self._at(across + crosses * torch.where(crosses, squared_chord, 1.0).sqrt() * lines)[0]


def sphere_of(space: Space) -> Sphere | None:
    """The ball that a space consists of, if it does."""
    return space.shapes[0] if len(space.shapes) == 1 and isinstance(space.shapes[0], Sphere) else None


class Ball(Domain):
    """The points within some distance of a center, in two or more dimensions.

    Args:
        center: Its coordinates, which set the dimension.
        radius: A positive number.

    >>> cgrf.Ball([0, 0, 0], 2).boundary.normal(torch.tensor([[0.0, 0.0, 2.0]]))
    tensor([[0., 0., 1.]])
    """

    def __init__(self, center: Sequence[float] | Tensor, radius: float) -> None:
        point = constant(center)
        if point.dim() != 1 or len(point) < 2 or not point.isfinite().all():
            raise ValueError(
                f"The center must be two or more finite numbers, but is {point.tolist()}. For one, use Interval."
            )
        if not 0 < radius < math.inf:
            raise ValueError(f"The radius must be positive and finite, but is {radius}.")
        shape = Circles(point, [float(radius)]) if len(point) == 2 else Sphere(point, float(radius))
        super().__init__([shape], f"Ball({format_point(point)}, {radius:g})")
