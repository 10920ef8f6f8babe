"""A distance from some pieces of a boundary that is zero on them and has no creases.

The true distance has a crease wherever two shores are equally near. A power mean of the distances to many boundary
points has none (Belyaev, Fayolle and Pasko, 2013). A thin layer removes what it leaves on the boundary.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...conditions.classical import Dirichlet
from ...geometry.domain import Part
from ...geometry.shape import Shape
from ...geometry.space import Space
from ...method import Field, theorem_1
from ...support.chunks import in_row_chunks
from ...support.tensors import on_device
from ..boundary import Boundary
from ..layer.blended import Layer

_POWER = 3
"""A higher one follows the true distance more closely, and its creases too."""
_POINTS = {2: 1500}
_POINTS_ON_A_SURFACE = 4000
_SOFTENING = 0.5
"""In spacings. It keeps the distance smooth where a row falls on one of the points."""


class SmoothDistance:
    """For points in the shape's own columns, in its units."""

    def __init__(self, shape: Shape, pieces: Tensor) -> None:
        self.size = shape.size
        self.centre = (shape.lower + shape.upper) / 2
        dims = shape.dim - 1
        count = _POINTS.get(shape.dim, _POINTS_ON_A_SURFACE)
        self.spacing = (shape.measure(pieces) / count) ** (1 / dims)
        feet, normals = shape.boundary_points(pieces, count)
        # Set back by a spacing, the points look like an even wall from inside, and the slope is 1 up to the boundary.
        self.points = (feet - self.centre) / self.size + self.spacing * normals
        over_a_plane = math.pi ** (dims / 2) * math.gamma(_POWER / 2) / math.gamma((dims + _POWER) / 2)
        self.weight = shape.measure(pieces) / len(feet) / over_a_plane
        space = Space([shape])
        boundary = Boundary(space, [Dirichlet(Part(space, {0: pieces}, "the tapered part"))])
        thickness = shape.layer_thickness(boundary.sides[0].pieces, 2 * self.spacing * self.size, 1.0)
        self.layer = Layer(boundary, {0: thickness}, [0])

    def _of_rows(self, x: Tensor) -> Tensor:
        local, points = (x - on_device(self.centre, x)) / self.size, on_device(self.points, x)
        # All the squared distances come from one product, since each further pass over them costs as much.
        softened = points.square().sum(-1, keepdim=True) + (_SOFTENING * self.spacing) ** 2
        of_rows = torch.cat([local, local.square().sum(-1, keepdim=True), torch.ones_like(local[..., :1])], -1)
        of_points = torch.cat([-2 * points, torch.ones_like(softened), softened], -1)
        inverse = (of_rows @ of_points.mT).reciprocal()
        exponent = (x.shape[-1] - 1 + _POWER) / 4
        roots = inverse if exponent == 1 else inverse**exponent
        mass = self.weight * torch.linalg.vector_norm(roots, dim=-1).square()
        return self.size * (mass ** (-1 / _POWER) - math.hypot(1, _SOFTENING) * self.spacing)

    def _nearly(self, x: Tensor) -> Tensor:
        return in_row_chunks(self._of_rows, x, 8 * len(self.points))  # small enough for the inner caches

    def __call__(self, x: Tensor) -> Tensor:
        return theorem_1(self.layer, Field(self._nearly, frozenset(range(x.shape[-1]))), False).function(x)
