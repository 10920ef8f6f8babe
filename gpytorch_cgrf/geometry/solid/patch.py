"""Some of a solid's triangles, with what is worked out once for them."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...support.chunks import chunks
from ...support.tensors import constant, midpoints, ranks_in_rows
from .boxes import BoxTree
from .queries import NearestTriangle

_TRIANGLES_NEAR_A_ROW = 1024
"""About the most, which sets how many rows are searched at a time."""
_PLASTIC = 1.324717957244746
"""Its reciprocal and the square of that spread points evenly over a square, as the golden ratio does on a line."""


class Patch:
    """`numbers` are those of its triangles among the solid's. All else counts within the patch."""

    def __init__(self, numbers: Tensor, vertices: Tensor, faces: Tensor, areas: Tensor) -> None:
        self.numbers = numbers
        self.vertices = vertices
        self.faces = faces
        self.areas = areas

    @functools.cached_property
    def nearest(self) -> NearestTriangle:
        used, faces = np.unique(self.faces.numpy(), return_inverse=True)
        return NearestTriangle(self.vertices.numpy()[used], faces.reshape(-1, 3))

    @functools.cached_property
    def boxes(self) -> BoxTree:
        return BoxTree(self.vertices[self.faces].numpy())

    @functools.cached_property
    def _area_reached(self) -> Tensor:
        return self.areas.cumsum(0)

    def at(self, shares: Tensor) -> Tensor:
        """The triangles that lie at some shares of the area, counted in their order."""
        reached = self._area_reached
        return torch.searchsorted(reached, shares * reached[-1]).clamp_max(len(reached) - 1)

    def evenly(self, count: int) -> tuple[Tensor, Tensor]:
        """Triangles by their area, and coordinates in each, (count, 2), that avoid one another and the edges."""
        steps = torch.arange(count, dtype=torch.float64, device="cpu")[:, None] / constant([_PLASTIC, _PLASTIC**2])
        return self.at(midpoints(count)), (0.5 + steps).frac().clamp(1e-5, 1 - 1e-5)


class FewNearest:
    """A finder that offers each point only its `count` nearest triangles, each measured by its own distance.

    `feet` maps triangles and points to the nearest points on them. All that lie within `touching` are offered too.
    """

    def __init__(
        self, patch: Patch, distances: Tensor, count: int, feet: Callable[[Tensor, Tensor], Tensor], touching: float
    ) -> None:
        self.patch = patch
        self.distances = distances
        self.count = count
        self.feet = feet
        self.touching = touching
        self.longest = float(distances.max())
        self.shortest = float(distances.min())

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        points = constant(x)
        gaps, nearest = map(torch.from_numpy, self.patch.nearest(points.numpy()))
        codes = []
        for waiting in chunks((gaps < self.longest).nonzero()[:, 0], _TRIANGLES_NEAR_A_ROW):
            # The search widens sideways from the nearest triangle, until it has met enough others.
            aside = self.patch.areas[nearest[waiting]].sqrt().clamp(1e-3 * self.longest, 0.1 * self.longest)
            while len(waiting):
                radii = (gaps[waiting] * self.longest / self.shortest).hypot(aside).clamp_max(self.longest)
                rows, triangles, is_done = self._search(points[waiting], radii)
                codes.append(waiting[rows] * len(self.distances) + triangles)
                waiting = waiting[~is_done]
                aside = 3 * aside[~is_done]
        pairs = torch.cat([nearest[:0], *codes]).sort().values.to(x.device)
        return pairs // len(self.distances), pairs % len(self.distances)

    def _search(self, x: Tensor, radii: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The pairs of the rows for which a radius is enough, and which rows those are."""
        rows, triangles = map(torch.from_numpy, self.patch.boxes.within(x.numpy(), radii.numpy()))
        gaps = (self.feet(self.patch.numbers[triangles], x[rows]) - x[rows]).norm(dim=-1)
        shares = gaps / self.distances[triangles]
        is_sure = shares <= radii[rows] / self.longest  # no triangle beyond the radius can come before these
        rows, triangles, gaps, shares = (values[is_sure] for values in (rows, triangles, gaps, shares))
        is_done = (torch.bincount(rows, minlength=len(x)) >= self.count) | (radii >= self.longest)
        kept = is_done[rows] & ((ranks_in_rows(rows, shares) < self.count) | (gaps <= self.touching))
        return rows[kept], triangles[kept], is_done
