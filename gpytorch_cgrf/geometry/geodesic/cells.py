"""A grid over the domain, with each cell split into its connected *fragments*.

Two shores of a gap may share a cell, but never a fragment. That is what lets a spline jump across a gap of any
thinness.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...support.guards import from_extra
from ..planar.chains import chains_of
from ..planar.outline import Outline

_CELLS = 400
"""About how many cover the domain's area."""
_MOST_A_SIDE = 96


def shapely() -> Any:
    return from_extra("shapely", "maps", "GeodesicKernel")


def region_of(outline: Outline) -> Any:
    """The outline as a shapely geometry, with its lower corner at the origin and a size of 1."""
    geo = shapely()
    rings = chains_of(outline, outline.boundary)
    filled = [(geo.Polygon(((r.chords.first - outline.lower) / outline.size).numpy()), r.area) for r in rings]
    pieces = sorted((polygon for polygon, area in filled if area > 0), key=lambda polygon: polygon.area)
    holes: list[list[Any]] = [[] for _ in pieces]
    for hole, area in filled:
        if area >= 0:
            continue
        inner = hole.representative_point()
        holes[next(i for i, p in enumerate(pieces) if p.area > hole.area and p.contains(inner))].append(hole.exterior)
    region = geo.make_valid(
        geo.MultiPolygon([geo.Polygon(piece.exterior, piece_holes) for piece, piece_holes in zip(pieces, holes)])
    )
    geo.prepare(region)
    return region


class Fragments(NamedTuple):
    polygons: np.ndarray
    cells: np.ndarray
    """The column and row of each, (fragments, 2)."""
    origin: np.ndarray
    step: float


def fragments_of(region: Any) -> Fragments:
    geo = shapely()
    step = max(math.sqrt(region.area / _CELLS), 1 / _MOST_A_SIDE)
    origin = -step * np.array([1 / math.e, 1 / math.pi])  # so that no edge is likely to lie on a grid line
    columns, rows = np.ceil((np.array(region.bounds[2:]) - origin) / step).astype(int)
    xs, ys = (start + step * np.arange(count + 1) for start, count in zip(origin, (columns, rows)))
    polygons = []
    cells = []
    for i in range(columns):  # a strip at a time, so that each vertex is handled a few times only
        strip = geo.intersection(region, geo.box(xs[i], ys[0], xs[i + 1], ys[-1]))
        clipped = geo.intersection(strip, geo.box(xs[i], ys[:-1], xs[i + 1], ys[1:]))
        parts, row = geo.get_parts(clipped, return_index=True)
        kept = geo.area(parts) > 1e-12 * step**2
        polygons.append(parts[kept])
        cells.append(np.stack([np.full(kept.sum(), i), row[kept]], -1))
    return Fragments(np.concatenate(polygons), np.concatenate(cells), origin, step)


def doors_of(fragments: Fragments) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of fragments that share a stretch of a cell's side, (k, 2), and a point of that stretch."""
    geo = shapely()
    polygons = fragments.polygons
    a, b = geo.STRtree(polygons).query(polygons)
    beside = (a < b) & (np.abs(fragments.cells[a] - fragments.cells[b]).sum(-1) == 1)
    a, b = a[beside], b[beside]
    shared = geo.intersection(polygons[a], geo.buffer(polygons[b], 1e-11, quad_segs=1))
    is_open = geo.length(shared) > 1e-8
    return np.stack([a, b], -1)[is_open], geo.get_coordinates(geo.centroid(shared[is_open]))
