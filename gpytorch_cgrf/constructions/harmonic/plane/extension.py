"""The harmonic extension inside an outline."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ....geometry.planar.chains import Chain, chains_of
from ....geometry.planar.plane import Plane, plane_of
from ....support.tensors import midpoints
from ...boundary import Boundary
from ..extension import Extension, HarmonicNodes, Stretch, fixes_level, is_floating, obstacle_in_conditions, stretch_at
from .mesh import MOST_RINGS, panel_ends, place_sources
from .nodes import OnRing, nodes_along
from .panels import Panels

_ROWS_A_PANEL = 3
_SAMPLES_A_ROUGH_ROW = 16


def _rings(plane: Plane, boundary: Boundary) -> tuple[list[Chain], Tensor]:
    """The whole boundary, and which conditions each of its pieces has."""
    pieces, held = plane.outline.cut([plane.outline.boundary, *(plane.pieces_of(c.part) for c in boundary.conditions)])
    return chains_of(plane.outline, pieces), held[:, 1:]


class PlaneExtension(Extension):
    @classmethod
    def obstacle(cls, boundary: Boundary) -> str | None:
        plane = plane_of(boundary.space)
        if plane is None:
            return "needs a polygon, a curve, a solid, a ball or a bounded box, of two or three dimensions"
        if obstacle := obstacle_in_conditions(boundary):
            return obstacle
        rings, held = _rings(plane, boundary)
        if len(rings) > MOST_RINGS:
            return f"takes at most {MOST_RINGS} rings, and there are {len(rings)}"
        exteriors = [ring for ring in rings if ring.area > 0]
        has_level = held.new_tensor([fixes_level(boundary, condition) for condition in boundary.conditions])
        if len(exteriors) > 1 and not all((held[ring.numbers] & has_level).any() for ring in exteriors):
            return "needs a Dirichlet or Robin condition on the exterior of each piece, when there are several"
        return None

    def __init__(self, boundary: Boundary) -> None:
        plane = plane_of(boundary.space)
        assert plane is not None
        self.outline = outline = plane.outline
        rings, held = _rings(plane, boundary)
        ends = panel_ends(rings, held)
        self.perimeter = sum(ring.length for ring in rings)
        stretches = [
            pair for ring, ring_ends in zip(rings, ends) for pair in self._stretches(boundary, ring, ring_ends, held)
        ]
        self.on_rings = [on_ring for _, on_ring in stretches]
        centre = (outline.lower + outline.upper) / 2
        panels = Panels(place_sources(outline, rings, ends), centre, outline.size, is_floating(boundary))
        super().__init__([stretch for stretch, _ in stretches], panels)

    def nodes(self) -> HarmonicNodes:
        return nodes_along(self, self.on_rings, self.perimeter)

    def _stretches(
        self, boundary: Boundary, ring: Chain, ends: Tensor, held: Tensor
    ) -> Iterator[tuple[Stretch, OnRing]]:
        widths = (ends.diff(append=ends[:1] + ring.length) / _ROWS_A_PANEL).repeat_interleave(_ROWS_A_PANEL)
        places = ends[0] + widths.cumsum(0) - widths / 2
        points, normals, ranks = ring.at(places)
        on_ring = held[ring.numbers[ranks]]
        numbers = torch.where(on_ring.any(-1), on_ring.long().argmax(-1), -1)
        is_flux = numbers.new_tensor([*boundary.orders, 1])[numbers] > 0
        samples = points[None]
        if self.outline.is_flat:
            # Where a row stands for several edges, the flux through them all is that through their chord.
            (first, _, first_rank), (last, _, last_rank) = (ring.at(places + k * widths) for k in (-0.499, 0.499))
            steps = (last - first) * self.outline.orientation[int(ring.pieces[0, 0])] / (0.998 * widths[:, None])
            averaged = torch.stack([steps[:, 1], -steps[:, 0]], -1)
            is_rough = ((first_rank != last_rank) & is_flux)[:, None]
            normals = torch.where(is_rough, averaged, normals)
            if is_rough.any():
                spread = [ring.at(places + (share - 0.5) * widths)[0] for share in midpoints(_SAMPLES_A_ROUGH_ROW)]
                samples = torch.where(is_rough, torch.stack(spread), points)
        reach = (widths * self.outline.size).sqrt()
        for k in numbers.unique().tolist():
            rows = numbers == k
            condition = boundary.conditions[k] if k >= 0 else None
            areas = widths[rows] / self.perimeter
            stretch = stretch_at(condition, samples[:, rows], points[rows], normals[rows], areas, reach[rows])
            yield stretch, OnRing(ring, places[rows] % ring.length)
