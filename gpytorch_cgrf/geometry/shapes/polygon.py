"""Polygons, with holes."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.tensors import constant
from ..domain import Domain, Part
from ..planar.crs import crs_of, is_geographic, metres_per_unit, warn_if_degrees, wkt_of
from ..planar.cuts import checked_cuts, nearest_line, slit
from ..planar.edges import Edges
from ..planar.loops import Loops
from ..planar.maps import read_lines, read_polygons
from ..planar.outline import Outline
from ..planar.perforated import Perforated
from ..planar.rings import Ring, require_simple
from ..shape import whole_elements

MAX_VERTICES = 100_000


class Polygon(Domain):
    """A polygon with optional holes, of at most 100,000 vertices in all.

    Rings may run either way, and may repeat vertices, the first included. A hole may touch another ring at a point.

    Args:
        vertices: The exterior ring, (n, 2).
        holes: For each hole a ring, a `Disk` or a `CurvedRegion`.
        cuts: Polylines that the field may jump across, such as a crack or a fault. They may end on the boundary. Each
            is a slit a millionth of the polygon's size wide. They need the extra ``maps``.

    >>> plate = cgrf.Polygon([(0, 0), (4, 0), (4, 4), (0, 4)], holes=[[(1, 1), (2, 1), (1, 2)]])
    >>> plate.contains(torch.tensor([[3.0, 3.0], [1.2, 1.2]]))
    tensor([ True, False])
    """

    _num_exteriors = 1

    _cut_pieces: Sequence[Tensor] = ()
    _ring_pieces: tuple[Tensor, ...]
    _edge_numbers: Tensor
    _num_given: int

    def __init__(self, vertices: Any, holes: Sequence[Any] = (), cuts: Sequence[Any] = ()) -> None:
        self._from_rings([vertices], list(holes))
        self._cut(holes, cuts)

    def _cut(self, holes: Sequence[Any], cuts: Sequence[Any]) -> None:
        """It makes the polygon again with slits, and gives each new edge the place of the old one that it lies on."""
        lines = checked_cuts(cuts)
        if not lines:
            return
        (whole,), numbers, given, exteriors = (
            self.space.shapes,
            self._edge_numbers,
            self._num_given,
            self._num_exteriors,
        )
        curved = [hole for hole in holes if isinstance(hole, Domain)]
        is_straight = [True] * exteriors + [not isinstance(hole, Domain) for hole in holes]
        rings = [whole.chart(pieces, 0 * pieces[:, :1]) for pieces, kept in zip(self._ring_pieces, is_straight) if kept]
        edges = [edge for ring in rings for edge in torch.stack([ring, ring.roll(-1, 0)], 1)]
        outer, inner = slit(rings[:exteriors], rings[exteriors:], lines)
        self._from_rings(outer, [*inner, *curved])
        (shape,) = self.space.shapes
        straight = torch.cat(self._ring_pieces[: len(outer) + len(inner)])
        curves = iter(self._ring_pieces[len(outer) + len(inner) :])
        origins = nearest_line(shape.centres(straight), [*edges, *lines])
        ring_of = torch.repeat_interleave(constant([*map(len, rings), *[1] * len(lines)]).long())[origins]
        of_ring = (straight[ring_of == k] for k in range(len(rings) + len(lines)))
        self._ring_pieces = tuple(next(of_ring) if kept else next(curves) for kept in is_straight)
        self._cut_pieces = tuple(of_ring)
        self._edge_numbers = torch.cat([numbers[origins[ring_of == k]] for k in range(exteriors)])
        self._num_given, self._num_exteriors = given, exteriors
        shape.cut_pieces = torch.cat(self._cut_pieces)

    def _from_rings(self, exteriors: list[Any], holes: list[Any]) -> None:
        curves = {i: _curve_of(hole) for i, hole in enumerate(holes) if isinstance(hole, Domain)}
        holes = [curves[i].polyline(curves[i].boundary).first if i in curves else hole for i, hole in enumerate(holes)]
        count = sum(len(ring) for ring in [*exteriors, *holes])
        if count > MAX_VERTICES:
            raise ValueError(
                f"The polygon has {count:,} vertices and the limit is {MAX_VERTICES:,}. "
                "Simplify the outline first, for example with shapely's simplify."
            )
        outer = [Ring(ring, f"exterior {i}" if exteriors[1:] else "the exterior") for i, ring in enumerate(exteriors)]
        inner = [Ring(ring, f"hole {i}") for i, ring in enumerate(holes)]
        rings = outer + inner
        require_simple(rings, len(outer))
        # A curved hole's chords served only for that check.
        inner = [ring for i, ring in enumerate(inner) if i not in curves]
        rings = outer + inner
        sizes = [len(ring.first) for ring in rings]
        turns = constant([*(ring.turn for ring in outer), *(-ring.turn for ring in inner)])
        edges = Edges(
            torch.cat([ring.first for ring in rings]),
            torch.cat([ring.last for ring in rings]),
            turns.repeat_interleave(constant(sizes).long()),
        )
        given = [0, *itertools.accumulate(map(len, exteriors))]
        shape = Perforated(edges, list(curves.values())) if curves else edges
        ring_pieces = list(edges.boundary.split(sizes))
        for k, i in enumerate(curves):
            ring_pieces.insert(len(outer) + i, whole_elements(len(edges.first) + k))
        self._ring_pieces = tuple(ring_pieces)
        self._num_exteriors = len(outer)
        self._edge_numbers = torch.cat([before + ring.numbers for before, ring in zip(given, outer)])
        self._num_given = given[-1]
        super().__init__([shape], f"Polygon({len(edges.first)} edges)")

    @classmethod
    def from_geometry(cls, source: Any = None, cuts: Any = (), crs: Any = None, *, obj: Any = None) -> Polygon:
        """An outline from a map. It may have several pieces, with lakes in them, and islands in those.

        Most sources need the extra ``maps``. The polygon keeps their coordinates, with east before north.

        Args:
            source: Polygons or closed lines: the path of a shapefile, a GeoPackage or a CSV with the columns ring, x
                and y; GeoJSON or WKT, as text or a path; or a shapely or geopandas object.
            cuts: Lines in any of those forms, or a list of them or of arrays of points.
            crs: The coordinate reference system, such as "EPSG:4326". By default it is the source's own.
            obj: The earlier name of `source`.
        """
        pieces, own_crs = read_polygons(obj if source is None else source)
        wkt = wkt_of(own_crs if crs is None else crs)
        holes = [hole for _, *span in pieces for hole in span]
        if len(pieces) == 1:
            polygon = cls(pieces[0][0], holes, read_lines(cuts, wkt))
        else:
            polygon = cls.__new__(cls)
            polygon._from_rings([rings[0] for rings in pieces], holes)
            polygon._cut(holes, read_lines(cuts, wkt))
        polygon._shape.crs = wkt
        if wkt is None:
            warn_if_degrees(polygon._shape.lower, polygon._shape.upper)
        elif is_geographic(wkt) and max(map(abs, polygon.bounds[1::2])) > 100:
            raise ValueError(
                f"The outline has the bounds {polygon.bounds}, which are not the degrees that its CRS says. Pass the "
                "right one as crs=, and put longitude before latitude."
            )
        return polygon

    @property
    def _shape(self) -> Any:
        return self.space.shapes[self.shape_numbers[0]]

    @property
    def crs(self) -> Any:
        """Its coordinate reference system as a ``pyproj.CRS``, or None."""
        return crs_of(self._shape.crs)

    @property
    def bounds(self) -> tuple[float, ...]:
        """The least x and y, and then the largest, as in shapely."""
        return (*self._shape.lower.tolist(), *self._shape.upper.tolist())

    @property
    def area(self) -> float:
        """In its own units, or in square metres if those are degrees."""
        nodes, weights = self._shape.quadrature(32)
        if is_geographic(self._shape.crs):
            weights = weights * torch.mul(*metres_per_unit(self._shape.crs, nodes[:, 1]))
        return float(weights.sum())

    @property
    def exterior(self) -> Part:
        """The outer ring, or those of all the pieces."""
        return self.make_part({0: torch.cat(self._ring_pieces[: self._num_exteriors])}, "exterior")

    def hole(self, i: int) -> Part:
        """The ring of one hole.

        Args:
            i: Its number, counted from 0.
        """
        holes = self._ring_pieces[self._num_exteriors :]
        if not 0 <= i < len(holes):
            raise ValueError(f"There is no hole {i}: the polygon has {len(holes)}, counted from 0.")
        return self.make_part({0: holes[i]}, f"hole({i})")

    def cut(self, i: int) -> Part:
        """Both faces of one cut.

        Args:
            i: Its number, counted from 0.
        """
        if not 0 <= i < len(self._cut_pieces):
            raise ValueError(f"There is no cut {i}: the polygon has {len(self._cut_pieces)}, counted from 0.")
        return self.make_part({0: self._cut_pieces[i]}, f"cut({i})")

    def edges(self, *indices: int) -> Part:
        """Edges of the exterior.

        Args:
            *indices: Their numbers. Edge i joins vertices i and i + 1, and the last closes the ring. With
                several pieces, the numbers run on from one to the next.
        """
        for i in indices:
            if not isinstance(i, numbers.Integral) or not 0 <= i < self._num_given:
                raise ValueError(f"There is no edge {i!r}: the exterior has edges 0 to {self._num_given - 1}.")
        chosen = torch.isin(self._edge_numbers, self._edge_numbers.new_tensor(indices))
        if not chosen.any():
            raise ValueError(f"Edges {indices} have no length. Name at least one edge between distinct vertices.")
        listed = ", ".join(map(str, indices if len(indices) <= 8 else (*indices[:3], "...", indices[-1])))
        return self.make_part({0: torch.cat(self._ring_pieces[: self._num_exteriors])[chosen]}, f"edges({listed})")


def _curve_of(hole: Domain) -> Outline:
    shape = hole.space.shapes[hole.shape_numbers[0]]
    if len(hole.shape_numbers) > 1 or not isinstance(shape, Loops) or len(shape.orientation) > 1:
        raise ValueError(f"A hole is a ring of vertices, a Disk or a CurvedRegion, not {hole}.")
    return shape
