"""Polygons, with holes."""

from __future__ import annotations

import json
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..domain import Domain, Part
from ..planar.crossings import first_crossing
from ..planar.edges import Edges
from ..tensors import EPSILON, constant, cross, format_point

MAX_VERTICES = 100_000


class Polygon(Domain):
    """A simple polygon with optional holes, of at most 100,000 vertices in all.

    Rings may run either way, and may repeat vertices, the first included. Edge i joins vertices i and i + 1 as given.

    Args:
        vertices: The exterior ring, (n, 2).
        holes: One ring for each hole.

    >>> plate = cgrf.Polygon([(0, 0), (4, 0), (4, 4), (0, 4)], holes=[[(1, 1), (2, 1), (1, 2)]])
    >>> plate.contains(torch.tensor([[3.0, 3.0], [1.2, 1.2]]))
    tensor([ True, False])
    """

    def __init__(self, vertices: Any, holes: Sequence[Any] = ()) -> None:
        given = [vertices, *holes]
        count = sum(len(ring) for ring in given)
        if count > MAX_VERTICES:
            raise ValueError(
                f"The polygon has {count:,} vertices and the limit is {MAX_VERTICES:,}. "
                "Simplify the outline first, for example with shapely's simplify."
            )
        rings = [_Ring(ring, "the exterior" if i == 0 else f"hole {i - 1}") for i, ring in enumerate(given)]
        _require_simple(rings)
        orientation = [ring.first.new_full((len(ring.first),), ring.turn) for ring in rings]
        edges = Edges(
            torch.cat([ring.first for ring in rings]),
            torch.cat([ring.last for ring in rings]),
            torch.cat([orientation[0], *(-turn for turn in orientation[1:])]),
        )
        self._ring_pieces = edges.boundary.split([len(ring.first) for ring in rings])
        self._edge_numbers = rings[0].numbers
        self._num_given = len(vertices)
        super().__init__([edges], f"Polygon({len(edges.first)} edges)")

    @classmethod
    def from_geometry(cls, obj: Any) -> Polygon:
        """One polygon from a map.

        Args:
            obj: GeoJSON, as a dict or its text, or an object with ``__geo_interface__``.
        """
        geometry = json.loads(obj) if isinstance(obj, str | bytes) else getattr(obj, "__geo_interface__", obj)
        if not isinstance(geometry, Mapping):
            raise TypeError(f"Expected GeoJSON or an object with __geo_interface__, but got {type(obj).__name__}.")
        kind = geometry.get("type")
        if kind == "Feature":
            return cls.from_geometry(geometry.get("geometry"))
        members = {"FeatureCollection": "features", "GeometryCollection": "geometries", "MultiPolygon": "coordinates"}
        if kind in members:
            found = geometry.get(members[kind], [])
            if len(found) != 1:
                raise ValueError(f"The {kind} has {len(found)} members, but a domain is one polygon. Pick one.")
            return cls.from_geometry({"type": "Polygon", "coordinates": found[0]} if "Multi" in kind else found[0])
        if kind != "Polygon" or not len(geometry.get("coordinates", ())):
            raise ValueError(f"Expected a Polygon geometry with coordinates, but got an empty or other one: {kind}.")
        exterior, *holes = ([position[:2] for position in ring] for ring in geometry["coordinates"])
        return cls(exterior, holes)

    @property
    def exterior(self) -> Part:
        """The outer ring."""
        return self.make_part({0: self._ring_pieces[0]}, "exterior")

    def hole(self, i: int) -> Part:
        """The ring of one hole.

        Args:
            i: Its number, counted from 0.
        """
        if not 0 <= i < len(self._ring_pieces) - 1:
            raise ValueError(f"There is no hole {i}: the polygon has {len(self._ring_pieces) - 1}, counted from 0.")
        return self.make_part({0: self._ring_pieces[i + 1]}, f"hole({i})")

    def edges(self, *indices: int) -> Part:
        """Edges of the exterior.

        Args:
            *indices: Their numbers. Edge i joins vertices i and i + 1, and the last closes the ring.
        """
        for i in indices:
            if not isinstance(i, numbers.Integral) or not 0 <= i < self._num_given:
                raise ValueError(f"There is no edge {i!r}: the exterior has edges 0 to {self._num_given - 1}.")
        chosen = torch.isin(self._edge_numbers, self._edge_numbers.new_tensor(indices))
        if not chosen.any():
            raise ValueError(f"Edges {indices} have no length. Name at least one edge between distinct vertices.")
        listed = ", ".join(map(str, indices if len(indices) <= 8 else (*indices[:3], "...", indices[-1])))
        return self.make_part({0: self._ring_pieces[0][chosen]}, f"edges({listed})")


class _Ring:
    """A closed chain without its repeated vertices. `numbers` holds the user's number for each edge."""

    def __init__(self, vertices: Any, name: str) -> None:
        points = constant(vertices)
        self.name = name
        if points.dim() != 2 or points.shape[1] != 2:
            raise ValueError(f"The vertices of {name} must have shape (n, 2), but have shape {tuple(points.shape)}.")
        if not points.isfinite().all():
            raise ValueError(f"Vertex {int((~points.isfinite().all(-1)).nonzero()[0])} of {name} is NaN or infinite.")
        # A ring closed by computation, such as sin(2 pi), repeats its first vertex only to rounding.
        rounding = 8 * EPSILON * float(points.abs().max()) if len(points) else 0.0
        self.numbers = ((points.roll(-1, 0) - points).norm(dim=-1) > rounding).nonzero()[:, 0]
        self.first = points[self.numbers]
        self.last = self.first.roll(-1, 0)
        spokes = self.first - self.first[:1]
        areas = cross(spokes, spokes.roll(-1, 0))
        if len(spokes) < 3 or areas.abs().sum() <= 4 * rounding * spokes.norm(dim=-1).max():
            raise ValueError(f"The vertices of {name} enclose zero area. Give at least three that are not in line.")
        self.turn = 1.0 if areas.sum() > 0 else -1.0

    def encloses(self, points: Tensor) -> Tensor:
        return Edges(self.first, self.last, torch.ones_like(self.first[:, 0])).contains(points, 0.0)


def _require_simple(rings: list[_Ring]) -> None:
    sizes = rings[0].numbers.new_tensor([len(ring.first) for ring in rings])
    ring_of = torch.repeat_interleave(sizes)
    starts = sizes.cumsum(0) - sizes
    place = torch.ones_like(ring_of).cumsum(0) - 1 - starts[ring_of]
    following = starts[ring_of] + (place + 1) % sizes[ring_of]
    found = first_crossing(torch.cat([r.first for r in rings]), torch.cat([r.last for r in rings]), following)
    if found is not None:
        a, b = (
            f"edge {int(rings[ring_of[e]].numbers[place[e]])} of {rings[ring_of[e]].name}" for e in sorted(found[:2])
        )
        raise ValueError(
            f"The outline crosses or touches itself at {format_point(found[2])}, where {a} meets {b}. "
            "Put the vertices in order along the outline, and keep holes apart from it and from each other."
        )
    if len(rings) == 1:
        return
    corners = torch.stack([hole.first[0] for hole in rings[1:]])
    for i, ring in enumerate(rings):
        misplaced = ring.encloses(corners) != (i == 0)
        misplaced[i - 1] &= i == 0
        if misplaced.any():
            k = int(misplaced.nonzero()[0])
            where = "outside" if i == 0 else "inside"
            raise ValueError(f"Hole {k}, at {format_point(corners[k])}, lies {where} {ring.name}. Move or drop it.")
