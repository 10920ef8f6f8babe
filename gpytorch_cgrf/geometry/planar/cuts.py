"""Cuts in a polygon. Each is taken out as a slit far too narrow to see, so that its two faces are ordinary edges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.guards import from_extra
from ...support.tensors import constant

HALF_WIDTH = 5e-7
"""In units of the polygon's size. It is far above the rounding of map coordinates, and of the tests for crossings."""


def _shapely() -> Any:
    return from_extra("shapely", "maps", "A cut")


def checked_cuts(cuts: Sequence[Any]) -> list[Tensor]:
    lines = []
    for i, cut in enumerate(cuts):
        line = constant(getattr(cut, "coords", cut))
        if line.dim() == 2 and line.shape[-1] == 3:  # with heights
            line = line[:, :2]
        if line.dim() != 2 or line.shape[-1] != 2 or len(line.unique(dim=0)) < 2 or not line.isfinite().all():
            raise ValueError(
                f"Cut {i} must be two or more different points, (n, 2). Give cuts as a list of such lines."
            )
        if not _shapely().LineString(line.numpy()).is_simple:
            raise ValueError(f"Cut {i} crosses itself. Split it into cuts that do not.")
        lines.append(line)
    return lines


def slit(exteriors: Sequence[Tensor], holes: Sequence[Tensor], cuts: Sequence[Tensor]) -> tuple[list[Any], list[Any]]:
    """The exteriors and the holes that are left."""
    geo = _shapely()
    corners = torch.cat(list(exteriors))
    half = HALF_WIDTH * float((corners.amax(0) - corners.amin(0)).max())
    region = geo.Polygon()
    # From the largest ring to the smallest, so that an island in a lake is kept.
    rings = [(geo.Polygon(ring.numpy()), k < len(exteriors)) for k, ring in enumerate([*exteriors, *holes])]
    for filled, is_exterior in sorted(rings, key=lambda ring: -ring[0].area):
        region = region.union(filled) if is_exterior else region.difference(filled)
    for i, cut in enumerate(cuts):
        line = geo.LineString(cut.numpy())
        if region.intersection(line).length <= 100 * half:
            raise ValueError(f"Cut {i} lies outside the polygon. Check its place and its units.")
        # A square cap overshoots the end, so a cut that ends on the boundary opens into it.
        region = region.difference(line.buffer(half, cap_style="square", join_style="mitre"))
    pieces = [piece for piece in geo.get_parts(region) if piece.area > 100 * half * piece.length]
    outer_rings = [np.array(piece.exterior.coords) for piece in pieces]
    inner_rings = [np.array(ring.coords) for piece in pieces for ring in piece.interiors]
    return outer_rings, inner_rings


def nearest_line(points: Tensor, lines: Sequence[Tensor]) -> Tensor:
    geo = _shapely()
    tree = geo.STRtree([geo.LineString(line.numpy()) for line in lines])
    return torch.from_numpy(tree.nearest(geo.points(points.numpy())))
