"""The harmonic extension inside a solid, a ball or a box, by the method of fundamental solutions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ....geometry.domain import Part
from ....geometry.space import Space
from ....support.tensors import constant, farthest_first, seeded
from ...boundary import Boundary
from ..extension import Extension, HarmonicNodes, is_floating, obstacle_in_conditions, stretch_at
from .nodes import nodes_over
from .sources import PointSources, room_outside

_SOURCES = 1500
_ROWS_A_SOURCE = 3
_CANDIDATES = 40_000
_LEAST_A_STRETCH = 200
_FINEST = 0.25
"""The sources' spacing at inner edges and where conditions change, over their spacing elsewhere."""
_OFFSET = 2.0
"""How far outside the sources lie, in their own spacings, where there is room."""
_FLUX_SHARE = 0.25
"""A flux is singular along every inner edge. At full weight, those rows would pull the values off the boundary."""


def is_solid(space: Space) -> bool:
    """One shape of three dimensions, or a bounded box."""
    return space.width == 3 and len(space.shapes) != 2 and all(shape.is_bounded for shape in space.shapes)


class _Surface(NamedTuple):
    """Many points of the boundary."""

    points: Tensor
    normals: Tensor
    areas: Tensor
    numbers: Tensor
    """Of the condition at each, or -1."""


def _surface(boundary: Boundary) -> _Surface:
    space = boundary.space
    groups = []
    for i, shape in enumerate(space.shapes):
        parts = [condition.part.pieces.get(i, shape.boundary[:0]) for condition in boundary.conditions]
        pieces, held = shape.cut([shape.boundary, *parts])
        numbers = torch.where(held[:, 1:].any(-1), held[:, 1:].long().argmax(-1), -1)
        across = math.prod(space.sizes) / shape.size
        groups += [(i, k, pieces[numbers == k], across) for k in numbers.unique().tolist()]
    areas = [space.shapes[i].measure(pieces) * across for i, _, pieces, across in groups]
    generator = seeded()
    samples = []
    for (i, k, pieces, _), area in zip(groups, areas):
        count = max(_LEAST_A_STRETCH, round(_CANDIDATES * area / sum(areas)))
        points, normals = Part(space, {i: pieces}, "").sample_with_normals(count, generator)
        samples.append((points, normals, points.new_full((count,), area / count), constant([k] * count).long()))
    return _Surface(*map(torch.cat, zip(*samples)))


def _to_another_condition(surface: _Surface, most: float) -> Tensor:
    distances = torch.empty_like(surface.areas)
    for k in surface.numbers.unique():
        is_own = surface.numbers == k
        others = cKDTree(surface.points[~is_own].numpy())
        distances[is_own] = constant(others.query(surface.points[is_own].numpy(), distance_upper_bound=most)[0])
    return distances.clamp_max(most)


class SolidExtension(Extension):
    @classmethod
    def obstacle(cls, boundary: Boundary) -> str | None:
        return obstacle_in_conditions(boundary)

    def __init__(self, boundary: Boundary) -> None:
        space = boundary.space
        lower, upper = space.bounds
        size = max(space.sizes)
        surface = _surface(boundary)
        points, normals = surface.points, surface.normals
        self.area = float(surface.areas.sum())
        spacing = (self.area / _SOURCES) ** 0.5
        room = room_outside(space, points, normals, 4 * spacing)
        spacings = room.minimum(_to_another_condition(surface, 2 * spacing)).clamp(2 * _FINEST * spacing, 2 * spacing)

        # With their normals, points on both sides of a thin wall count as apart.
        keys = torch.cat([points - lower, normals * spacing / 2], -1)
        firsts = constant(np.unique(surface.numbers.numpy(), return_index=True)[1]).long()
        rows = farthest_first(keys, _ROWS_A_SOURCE * _SOURCES, spacings)
        feet = rows[:_SOURCES]
        rows = torch.cat([rows, firsts]).unique()
        gaps = constant(cKDTree(keys[feet].numpy()).query(keys[feet].numpy(), [2])[0][:, 0])
        places = points[feet] + (_OFFSET * gaps).minimum(0.8 * room[feet])[:, None] * normals[feet]

        stretches = []
        for k in surface.numbers.unique().tolist():
            of_condition = rows[surface.numbers[rows] == k]
            is_own = surface.numbers == k
            cells = torch.from_numpy(cKDTree(keys[of_condition].numpy()).query(keys[is_own].numpy())[1])
            areas = torch.bincount(cells, surface.areas[is_own], len(of_condition))
            condition = boundary.conditions[k] if k >= 0 else None
            reach = _FLUX_SHARE * (areas.sqrt() * size).sqrt()
            stretches.append(
                stretch_at(
                    condition,
                    points[of_condition][None],
                    points[of_condition],
                    normals[of_condition],
                    areas / self.area,
                    reach,
                )
            )
        sources = PointSources(places[~space.contains(places)], (lower + upper) / 2, size, is_floating(boundary))
        super().__init__(stretches, sources)

    def nodes(self) -> HarmonicNodes:
        return nodes_over(self, self.area)
