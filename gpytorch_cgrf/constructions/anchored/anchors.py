"""Where the anchors lie."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...calculus.indices import Coefficients
from ...conditions.base import BaseCondition, normal_by_column
from ...geometry.shape import Shape
from ...geometry.solid.triangles import triangles_of
from ...support.rows import with_columns
from ...support.tensors import seeded
from ..base import Problem

_DEFAULT_COUNTS = {1: 2, 2: 150, 3: 600}
_DEFAULT_COUNT_ON_A_MESH = 800
_DEFAULT_COUNT_BEYOND = 1200
_FINEST_DEFAULT_SPACING = 1 / 64


class AnchorGroup(NamedTuple):
    """The anchors of one condition on one shape. Columns outside the block hold a reference point."""

    condition: BaseCondition
    points: Tensor
    normal_columns: tuple[int, ...]
    normals: Tensor

    def coefficients(self, points: Tensor) -> Coefficients:
        normals = self.normals.to(points.device).repeat(points.shape[-2] // len(self.normals), 1)
        return self.condition.coefficients_at(points, normal_by_column(self.normal_columns, normals))


def has_room_for_anchors(problem: Problem) -> bool:
    """Whether some hundreds of points can cover the boundary. A solid has nothing better, so it gets them anyway."""
    shapes = [problem.space.shapes[i] for i in problem.shapes]
    most_columns = max(3, 1 + max(shape.dim for shape in shapes))
    return len(problem.columns) <= most_columns and all(shape.is_bounded for shape in shapes) and not problem.periodic


class Anchors:
    """Evenly spaced anchors on the boundary of some shapes. `spacing` is in units of each shape's size."""

    def __init__(self, problem: Problem, count: int | None) -> None:
        boundary = problem.boundary
        space = problem.space
        self.columns = sorted(problem.columns)
        self.sizes = space.sizes
        self.probes = space.sample(4, seeded())
        self.spacing = _spacing(problem, count)

        # A boundary point of one shape stands beside every inner point of the others.
        grids = {j: _inner_points(space.shapes[j], self.spacing) for j in problem.shapes if len(problem.shapes) > 1}
        self.groups: list[AnchorGroup] = []
        for i in problem.shapes:
            for k in boundary.on(i):
                condition = boundary.conditions[k]
                feet, normals = space.shapes[i].anchors(
                    condition.part.pieces[i], self.spacing, boundary.orders[k] == 0 and boundary.anchors_vertices
                )
                points = with_columns(problem.reference.expand(len(feet), -1), space.columns[i], feet)
                for j, grid in grids.items():
                    if j != i:
                        inner = grid.repeat(len(points), 1)
                        points = with_columns(points.repeat_interleave(len(grid), 0), space.columns[j], inner)
                        normals = normals.repeat_interleave(len(grid), 0)
                self.groups.append(AnchorGroup(condition, points, space.columns[i], normals))
        self.count = sum(len(group.points) for group in self.groups)


def _spacing(problem: Problem, count: int | None) -> float:
    boundary = problem.boundary
    shapes = problem.space.shapes
    volumes = {j: shapes[j].relative_volume() for j in problem.shapes if len(problem.shapes) > 1}
    area = sum(
        shapes[i].measure(boundary.conditions[k].part.pieces[i]) * math.prod(v for j, v in volumes.items() if j != i)
        for i in problem.shapes
        for k in boundary.on(i)
    )
    dims = len(problem.columns)
    default = (
        _DEFAULT_COUNT_ON_A_MESH if triangles_of(problem.space) else _DEFAULT_COUNTS.get(dims, _DEFAULT_COUNT_BEYOND)
    )
    spacing = (area / (count or default)) ** (1 / max(1, dims - 1))
    return spacing if count else max(spacing, _FINEST_DEFAULT_SPACING)


def _inner_points(shape: Shape, spacing: float) -> Tensor:
    grid = shape.grid(spacing)
    return grid if len(grid) else shape.sample(1, seeded())
