"""Segments of the plane: where they meet each other, and which pass beside a point."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.chunks import rows_at_once
from ...support.rows import ranges
from ...support.tensors import cross


class Meeting(NamedTuple):
    """Pairs of segments that meet other than at the vertex which joins them."""

    a: Tensor
    b: Tensor
    points: Tensor
    is_touch: Tensor
    """Whether they share one point only, which is an end of one of them."""


def meetings(first: Tensor, last: Tensor, following: Tensor, tolerance: float = 0.0) -> Iterator[Meeting]:
    """Some at a time. Segment i is followed by following[i]."""
    step = last - first
    folds = ((cross(step, step[following]) == 0) & ((step * step[following]).sum(-1) < 0)).nonzero()[:, 0]
    if len(folds):
        yield Meeting(folds, following[folds], last[folds], torch.zeros_like(folds, dtype=torch.bool))

    def sides(of: Tensor, line: Tensor) -> Tensor:
        """How far both ends of some segments lie to the left of others, (k, 2)."""
        offsets = torch.stack([first[of], last[of]], 1) - first[line, None]
        distances = cross(step[line, None], offsets) / step[line, None].norm(dim=-1)
        return distances * (distances.abs() > tolerance)

    for a, b in overlapping_boxes(torch.minimum(first, last) - tolerance, torch.maximum(first, last) + tolerance):
        apart = (following[a] != b) & (following[b] != a)
        a, b = a[apart], b[apart]
        meets = (sides(a, b).prod(-1) <= 0) & (sides(b, a).prod(-1) <= 0)
        if meets.any():
            a, b = a[meets], b[meets]
            of_a = sides(a, b)
            of_b = sides(b, a)
            share = (of_b[:, 0] / (of_b[:, 0] - of_b[:, 1])).nan_to_num(0)
            # In line, they touch only if each ends where the other begins.
            places = ((torch.stack([first[b], last[b]], 1) - first[a, None]) * step[a, None]).sum(-1)
            shared = places.amax(-1).minimum(step[a].square().sum(-1)) - places.amin(-1).clamp_min(0)
            overlaps = (of_b == 0).all(-1) & (shared > 4 * tolerance * step[a].norm(dim=-1))
            is_touch = ((of_a == 0) | (of_b == 0)).any(-1) & ~overlaps
            yield Meeting(a, b, first[b] + share[:, None] * step[b], is_touch)


def overlapping_boxes(low: Tensor, high: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """A sweep along one axis pairs only boxes that overlap on it: near-linear for real outlines."""
    order, counts = min((_sweep(low[:, axis], high[:, axis]) for axis in range(2)), key=lambda s: int(s[1].sum()))
    for ranks, later in _in_batches(torch.ones_like(order).cumsum(0), counts):
        a = order[ranks]
        b = order[later]
        overlap = ((low[a] <= high[b]) & (low[b] <= high[a])).all(-1)
        yield a[overlap], b[overlap]


def level_with(x: Tensor, first: Tensor, last: Tensor, margin: float = 0.0) -> Iterator[tuple[Tensor, Tensor]]:
    """Pairs (point, segment) where the segment reaches the point's height. Some at a time."""
    heights, order = x[:, 1].sort()
    starts = torch.searchsorted(heights, torch.minimum(first[:, 1], last[:, 1]) - margin)
    stops = torch.searchsorted(heights, torch.maximum(first[:, 1], last[:, 1]) + margin, right=True)
    for segments, places in _in_batches(starts, stops - starts):
        yield order[places], segments


def winding(x: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """1 where a segment passes upwards on the right of its point, -1 downwards, and otherwise 0."""
    direction = (last[:, 1] > x[:, 1]).double() - (first[:, 1] > x[:, 1]).double()
    return direction * (cross(last - first, x - first) * direction > 0)


def distance_to_segments(x: Tensor, first: Tensor, last: Tensor) -> Tensor:
    step = last - first
    share = (((x - first) * step).sum(-1) / step.square().sum(-1)).clamp(0, 1)
    return (x - first - share[..., None] * step).norm(dim=-1)


def _in_batches(starts: Tensor, counts: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """`ranges`, with bounded memory."""
    batch_of = counts.cumsum(0) // rows_at_once(4)  # a pair holds four ends
    for batch in batch_of.unique():
        chosen = (batch_of == batch).nonzero()[:, 0]
        owners, entries = ranges(starts[chosen], counts[chosen])
        yield chosen[owners], entries


def _sweep(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Segments by their lower end, and how many later ones each overlaps."""
    starts, order = low.sort()
    return order, torch.searchsorted(starts, high[order], right=True) - torch.ones_like(order).cumsum(0)
