"""Degrees are not a plane. A survey in degrees is fitted in metres east and north of its centre.

The map only scales the two axes, so straight edges stay straight and conditions stay exact. The true scale changes a
little with the latitude. Integrals allow for that, and correlations do not need to.
"""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition
from ...conditions.classical import Dirichlet, Neumann, Robin
from ...conditions.uncertain import uncertain_in
from ...conditions.values import Value
from ...geometry.domain import Domain, Part
from ...geometry.planar.crs import metres_per_unit
from ...geometry.planar.edges import Edges
from ...geometry.shape import Shape
from ...geometry.shapes.box import Axis
from ...geometry.space import Space
from ...saving.plain import Saved
from ...support.rows import per_row

_MOST_DISTORTION = 1.5


class Ground(Saved):
    """`east` is the column of the longitude, and the latitude follows it. `lower` and `upper` bound all columns."""

    def __init__(self, crs: str, east: int, lower: Tensor, upper: Tensor) -> None:
        self.crs = crs
        self.east = east
        plane = slice(east, east + 2)
        self.origin, self.scales = torch.zeros_like(lower), torch.ones_like(lower)
        self.origin[plane] = (lower[plane] + upper[plane]) / 2
        self.scales[plane] = torch.stack(metres_per_unit(crs, self.origin[east + 1]))
        latitudes = torch.linspace(lower[east + 1], upper[east + 1], 9, dtype=torch.float64)
        widths = metres_per_unit(crs, latitudes)[0]
        if latitudes.abs().max() > 100 or not widths.max() < _MOST_DISTORTION * widths.min():
            raise ValueError(
                f"The survey runs from latitude {latitudes[0]:.6g} to {latitudes[-1]:.6g}, which no plane in metres "
                "can stand for. Check that its CRS is geographic and that longitude comes first, or project it."
            )

    def to_metres(self, x: Tensor) -> Tensor:
        return (x - self.origin.to(x)) * self.scales.to(x)

    def to_degrees(self, x: Tensor) -> Tensor:
        return self.origin.to(x) + x / self.scales.to(x)

    def stretch(self, x: Tensor, normals: Tensor | None) -> Tensor:
        """The true area at points in metres, over the plane's; or with a boundary's normals, the true length."""
        true = torch.stack(metres_per_unit(self.crs, self.to_degrees(x)[:, self.east + 1]), -1)
        by_column = torch.ones_like(x)
        by_column[:, self.east : self.east + 2] = true / self.scales[self.east : self.east + 2]
        area = by_column.prod(-1)
        return area if normals is None else area * (normals / by_column).norm(dim=-1)

    def space(self, space: Space) -> Space:
        return Space([self._shape(shape, list(columns)) for shape, columns in zip(space.shapes, space.columns)])

    def _shape(self, shape: Shape, columns: list[int]) -> Shape:
        if not {self.east, self.east + 1} & set(columns):
            return shape

        def moved(points: Tensor) -> Tensor:
            return (points - self.origin[columns]) * self.scales[columns]

        if isinstance(shape, Axis):
            return Axis(float(moved(shape.lower)), float(moved(shape.upper)))
        if not isinstance(shape, Edges):
            raise ValueError("In degrees, a region must be a Polygon of straight edges or a Box.")
        edges = Edges(moved(shape.first), moved(shape.last), shape.orientation)
        edges.cut_pieces = shape.cut_pieces
        edges.tolerance = shape.tolerance * float(self.scales[columns].max())  # points come rounded in degrees
        return edges

    def region(self, region: Domain | Part, space: Space) -> Any:
        """A domain or a part, in `space`, which is its own in metres."""
        twin = copy.copy(region)
        twin.space = space
        if isinstance(twin, Part) and len(twin.points):
            twin.points = self.to_metres(twin.points)
        return twin

    def condition(self, condition: BaseCondition, space: Space) -> BaseCondition:
        """Its derivatives are per metre."""
        is_plain = condition.projection is None and not any(v.is_function for v in condition.coefficient_values())
        if type(condition) not in (Dirichlet, Neumann, Robin) or not is_plain:
            raise ValueError(
                "In degrees, fit_field takes Dirichlet, Neumann and Robin conditions with constant coefficients, and "
                f"not {condition}. Project the outline first, for example with geopandas' to_crs."
            )
        twin = copy.copy(condition)
        twin.space, twin.part = space, self.region(condition.part, space)
        error = uncertain_in(condition.target_value)
        if error is None:
            twin.target_value = self._value(condition.target_value)
            return twin
        error = copy.deepcopy(error) if error.value.is_function else error
        if error.value.is_function:
            error.value = self._value(error.value)
            error.value_module = error.value.source
        return twin.with_target(error)

    def _value(self, value: Value) -> Value:
        return Value(OfDegrees(value, self), value.role) if value.is_function else value


class OfDegrees(Saved, nn.Module):
    """A user's function of longitude and latitude, as one of metres."""

    def __init__(self, value: Value, ground: Ground) -> None:
        super().__init__()
        self.value = value
        self.ground = ground
        self.module = value.source if isinstance(value.source, nn.Module) else None
        self.__name__ = repr(value)

    def forward(self, x: Tensor) -> Tensor:
        return per_row(self.value(self.ground.to_degrees(x)), x)
