"""Closed chains of vertices, and the check that some of them bound a region."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from ...support.rows import ranges
from ...support.tensors import EPSILON, constant, cross, format_point
from .crossings import level_with, meetings, winding


class Ring:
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


def require_simple(rings: Sequence[Ring], num_exteriors: int) -> None:
    """The exteriors come first. Rings may touch each other at points, but none may cross, or touch itself."""
    sizes = rings[0].numbers.new_tensor([len(ring.first) for ring in rings])
    starts = sizes.cumsum(0) - sizes
    ring_of, place = ranges(torch.zeros_like(sizes), sizes)
    following = starts[ring_of] + (place + 1) % sizes[ring_of]
    first = torch.cat([ring.first for ring in rings])
    last = first[following]

    # One edge tells where a ring lies. Where rings touch, one might pass through another, so those edges count too.
    witnesses = [starts]
    for a, b, points, is_touch in meetings(first, last, following, 4 * EPSILON * float(first.abs().max())):
        for k in (~is_touch | (ring_of[a] == ring_of[b])).nonzero()[:1, 0]:
            names = [
                f"edge {int(rings[int(ring_of[e])].numbers[place[e]])} of {rings[int(ring_of[e])].name}"
                for e in sorted((a[k], b[k]))
            ]
            raise ValueError(
                f"The outline crosses or touches itself at {format_point(points[k])}, where {names[0]} meets "
                f"{names[1]}. Put the vertices in order along the outline. Two rings may share single points only: "
                "merge pieces that share an edge, for example with shapely's union_all."
            )
        witnesses += [a, b]

    edges = torch.cat(witnesses).unique()
    points = first[edges].lerp(last[edges], 1 / math.e)  # no touching vertex is likely to lie just there
    signs = constant([ring.turn if i < num_exteriors else -ring.turn for i, ring in enumerate(rings)])
    depth = torch.zeros_like(points[:, 0])
    for rows, edge in level_with(points, first, last):
        others = signs[ring_of[edge]] * (ring_of[edge] != ring_of[edges[rows]])
        depth.index_add_(0, rows, others * winding(points[rows], first[edge], last[edge]))
    is_hole = ring_of[edges] >= num_exteriors
    misplaced = depth != is_hole.double()
    for k in torch.cat([(misplaced & is_hole).nonzero(), misplaced.nonzero()])[:1, 0]:
        where = "outside the exterior, or inside another hole" if is_hole[k] else "inside another piece"
        name = rings[int(ring_of[edges[k]])].name.capitalize()
        raise ValueError(f"{name}, at {format_point(points[k])}, lies {where}. Move or drop it.")
