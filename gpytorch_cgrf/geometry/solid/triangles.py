"""The inside of a closed surface of triangles."""

from __future__ import annotations

import functools
import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.cache import PointCache
from ...support.tensors import constant, farthest_first, on_device, uniform
from ..charts import sobol
from ..quadrature import Rule
from ..shape import Finder, Junctions, Shape, whole_elements
from ..space import Space
from .cells import cells
from .patch import FewNearest, Patch
from .queries import WindingNumber
from .repair import adjacent_triangles

_LAYER_SHARE = 0.25
"""Of the thickness that is asked for. Anchors lie far apart on a surface, and a thick layer would hold every row."""
_CANDIDATES_A_POINT = 12
_POINTS_A_CELL = 100
_GOLDEN = (math.sqrt(5) - 1) / 2


class Triangles(Shape):
    """The elements are the triangles that have an area, in the order given. They face outwards."""

    dim = 3
    is_flat = True
    most_blended = 6

    def __init__(self, vertices: Tensor, faces: Tensor) -> None:
        self.vertices = vertices
        self._set_bounds(vertices.amin(0), vertices.amax(0))
        sides = vertices[faces.roll(-1, 1)] - vertices[faces]
        lengths, which = sides.norm(dim=-1).max(-1)
        along = sides.take_along_dim(which[:, None, None], 1)[:, 0] / lengths[:, None]
        spans = torch.linalg.cross(sides[:, 0], sides[:, 1])
        # Rounding tilts a sliver's normal. About its long edge that does no harm; along it, it would lift the ends.
        spans = spans - (spans * along).sum(-1, keepdim=True) * along
        has_area = spans.norm(dim=-1) / lengths > self.tolerance
        self.faces = faces[has_area]
        self.areas = spans[has_area].norm(dim=-1) / 2
        self.normals = spans[has_area] / (2 * self.areas[:, None])
        self.boundary = whole_elements(np.arange(len(self.faces)))
        self._patches = PointCache()
        self._rules: dict[int, Rule] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"vertices": self.vertices, "faces": self.faces}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Triangles.__init__(self, state["vertices"], state["faces"])

    def check(self) -> None:
        """`Solid` has checked the mesh."""

    def signature(self) -> list[Any]:
        return ["triangles", self._digest]

    @functools.cached_property
    def _digest(self) -> str:
        return hashlib.sha256((self.vertices[self.faces] + 0.0).numpy().astype("<f8").tobytes()).hexdigest()

    def _patch(self, pieces: Tensor) -> Patch:
        numbers = pieces[:, 0].long().cpu()
        if torch.equal(numbers, self._whole.numbers):
            return self._whole
        return self._patches("patch", numbers, lambda n: Patch(n, self.vertices, self.faces[n], self.areas[n]))

    @functools.cached_property
    def _whole(self) -> Patch:
        return Patch(self.boundary[:, 0].long(), self.vertices, self.faces, self.areas)

    # One triangle.

    def _corners(self, numbers: Tensor) -> Tensor:
        return on_device(self.vertices, numbers)[on_device(self.faces, numbers)[numbers]]

    def facets(self, pieces: Tensor) -> Tensor:
        return self._corners(pieces[:, 0].long())

    def centres(self, pieces: Tensor) -> Tensor:
        return self.facets(pieces).mean(1)

    def chart(self, pieces: Tensor, u: Tensor) -> Tensor:
        first, second, third = self.facets(pieces).unbind(1)
        return torch.lerp(first, torch.lerp(second, third, u[:, 1:]), u[:, :1].sqrt())

    def _frames(self, numbers: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The corners, the sides that start at them, the unit vectors into the triangle from those, and the normal."""
        corners = self._corners(numbers)
        normals = on_device(self.normals, numbers)[numbers]
        sides = corners.roll(-1, 1) - corners
        return corners, sides, torch.linalg.cross(normals[:, None], sides) / sides.norm(dim=-1, keepdim=True), normals

    def _feet(self, numbers: Tensor, x: Tensor) -> Tensor:
        corners, sides, inwards, normals = self._frames(numbers)
        offsets = x[:, None] - corners
        on_plane = x - (offsets[:, 0] * normals).sum(-1, keepdim=True) * normals
        fractions = ((offsets * sides).sum(-1) / sides.square().sum(-1)).clamp(0, 1)
        steps = fractions[..., None] * sides
        nearest = (offsets - steps).detach().square().sum(-1).argmin(-1)
        on_side = (corners + steps).take_along_dim(nearest[:, None, None], 1)[:, 0]
        # On an edge the foot still counts as free to move in the plane, so that derivatives along the surface hold.
        is_over = ((offsets.detach() * inwards).sum(-1) >= -self.tolerance).all(-1, keepdim=True)
        return torch.where(is_over, on_plane, on_side)

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        numbers = pieces[:, 0].long()
        return self._feet(numbers, x), on_device(self.normals, x)[numbers]

    def off_junctions(self, pieces: Tensor, feet: Tensor) -> Tensor:
        corners, sides, inwards, _ = self._frames(pieces[:, 0].long())
        opposite = sides.roll(-1, 1).norm(dim=-1, keepdim=True)
        hub = corners[:, 0] + (opposite * (corners - corners[:, :1])).sum(1) / opposite.sum(1)  # the incentre
        radius = ((hub - corners[:, 0]) * inwards[:, 0]).sum(-1, keepdim=True)
        depth = ((feet.detach()[:, None] - corners) * inwards).sum(-1).amin(-1, keepdim=True)
        margin = (radius / 2).clamp_max(100 * self.tolerance)
        return feet + (margin - depth).clamp_min(0) / (radius - depth).maximum(margin) * (hub - feet.detach())

    def corner_weights(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The vertices of the triangle that is nearest to each point, (n, 3), and their shares in its foot."""
        numbers = pieces[self.nearest_piece(pieces, x.detach()), 0].long()
        corners, sides, inwards, _ = self._frames(numbers)
        areas = ((self._feet(numbers, x)[:, None] - corners) * inwards).sum(-1) * sides.norm(dim=-1)
        return on_device(self.faces, x)[numbers], areas.roll(-1, -1) / areas.sum(-1, keepdim=True)

    # The inside.

    @functools.cached_property
    def _winding(self) -> WindingNumber:
        return WindingNumber(self.vertices.numpy(), self.faces.numpy())

    def contains(self, x: Tensor, slack: float) -> Tensor:
        points = constant(x).reshape(-1, 3)
        feet, _ = self.nearest(self.boundary, points)
        gaps = (points - feet).norm(dim=-1, keepdim=True)
        # A point too close to the surface for its winding number is moved straight away from it.
        clear = feet + (points - feet) * (WindingNumber.RESOLUTION * self.size / gaps.clamp_min(1e-300)).clamp_min(1)
        inside = torch.from_numpy(self._winding(clear.numpy()) > 0) | (gaps[:, 0] <= slack + self.tolerance)
        return inside.reshape(x.shape[:-1]).to(x.device)

    def relative_volume(self) -> float:
        heights = ((self.vertices[self.faces[:, 0]] - self.lower) * self.normals).sum(-1)
        return float(heights @ self.areas) / 3 / self.size**3

    def quadrature(self, count: int) -> Rule:
        if count not in self._rules:
            volume = self.relative_volume() * self.size**3
            filled = max(volume / float((self.upper - self.lower).prod()), 0.02)
            tried = round(_POINTS_A_CELL * max(count, 4) ** 3 / filled)
            # Each rule has a cloud of its own, so that comparing two shows all of their error.
            cloud = self.lower + (self.upper - self.lower) * (sobol(tried, 3) + _GOLDEN * count).frac()
            cloud = cloud[torch.from_numpy(self._winding(cloud.numpy()) > 0)]
            centres, members, shares = cells(cloud, volume ** (1 / 3) / max(1, count), count**3)
            self._rules[count] = torch.where(self.contains(centres, 0.0)[:, None], centres, members), volume * shares
        return self._rules[count]

    # The boundary.

    def measure(self, pieces: Tensor) -> float:
        return float(self.areas[pieces[:, 0].long()].sum()) / self.size**2

    def boundary_quadrature(self, pieces: Tensor, count: int) -> Rule:
        area = self.measure(pieces) * self.size**2
        points, normals = self.boundary_points(pieces, _POINTS_A_CELL * max(count, 8) ** 2)
        # Faces that look different ways get cells of their own, so that a cell's centre lies close to its surface.
        kinds = torch.cat([normals, -normals], -1).argmax(-1)
        centres, _, shares = cells(points, area**0.5 / max(1, count), count**2, kinds)
        return self.nearest(pieces, centres)[0], area * shares

    def boundary_points(self, pieces: Tensor, count: int) -> tuple[Tensor, Tensor]:
        rows, u = self._patch(pieces).evenly(count)
        return self.project(pieces[rows], self.chart(pieces[rows], u))

    def sample_boundary(self, pieces: Tensor, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        chosen = pieces[self._patch(pieces).at(uniform(generator, count))]
        return self.project(chosen, self.chart(chosen, uniform(generator, count, 2)))

    def anchors(self, pieces: Tensor, spacing: float, with_vertices: bool) -> tuple[Tensor, Tensor]:
        count = max(1, round(self.measure(pieces) / spacing**2))
        points, normals = self.boundary_points(pieces, _CANDIDATES_A_POINT * count)
        # A flux is another quantity on the far side of a thin wall or an edge, however near that is.
        turned = normals * (0.0 if with_vertices else spacing * self.size / 2)
        rows = farthest_first(torch.cat([points, turned], -1), count)
        return points[rows], normals[rows]

    def junctions(self, pieces: Tensor) -> Junctions:
        numbers = pieces[:, 0].long()
        pairs, ends = map(torch.from_numpy, adjacent_triangles(self.faces[numbers].numpy()))
        return Junctions(self.vertices[ends].mean(1), pairs, self.normals[numbers[pairs]])

    # From a point to the boundary.

    def nearest_piece(self, pieces: Tensor, x: Tensor) -> Tensor:
        return torch.from_numpy(self._patch(pieces).nearest(constant(x).numpy())[1]).to(x.device)

    def reach(self, pieces: Tensor) -> Tensor:
        return torch.full_like(pieces[:, 0], math.inf)

    def layer_thickness(self, pieces: Tensor, wanted: float, piece_lengths: float) -> Tensor:
        # Each differs by up to 1%, so that the many triangles round a vertex are never all equally close.
        return _LAYER_SHARE * wanted * (1 - 0.01 * (_GOLDEN * pieces[:, 0]).frac())

    def finder(self, pieces: Tensor, distances: Tensor) -> Finder:
        return FewNearest(self._patch(pieces), distances, self.most_blended + 1, self._feet, 100 * self.tolerance)


def triangles_of(space: Space) -> Triangles | None:
    """The solid that a space consists of, if it does."""
    return space.shapes[0] if len(space.shapes) == 1 and isinstance(space.shapes[0], Triangles) else None
