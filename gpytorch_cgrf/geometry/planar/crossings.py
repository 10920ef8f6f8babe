"""Finding where closed chains of segments cross or touch."""

from __future__ import annotations

import torch
from torch import Tensor

from ..tensors import cross

_PAIRS_AT_ONCE = 1 << 21


def first_crossing(first: Tensor, last: Tensor, following: Tensor) -> tuple[int, int, Tensor] | None:
    """Two segments that meet other than at a shared vertex, and where. Segment i is followed by following[i]."""
    step = last - first
    folds = (cross(step, step[following]) == 0) & ((step * step[following]).sum(-1) < 0)
    if folds.any():
        i = int(folds.nonzero()[0])
        return i, int(following[i]), last[i]

    # A sweep along one axis pairs only segments whose extents overlap on it: near-linear for real outlines.
    low = torch.minimum(first, last)
    high = torch.maximum(first, last)
    order, counts = min((_sweep(low[:, axis], high[:, axis]) for axis in range(2)), key=lambda s: int(s[1].sum()))
    batch_of = counts.cumsum(0) // _PAIRS_AT_ONCE
    for batch in batch_of.unique():
        ranks = (batch_of == batch).nonzero()[:, 0]
        owner = torch.repeat_interleave(counts[ranks])
        ahead = torch.ones_like(owner).cumsum(0) - (counts[ranks].cumsum(0) - counts[ranks])[owner]
        a = order[ranks[owner]]
        b = order[ranks[owner] + ahead]
        possible = ((low[a] <= high[b]) & (low[b] <= high[a])).all(-1) & (following[a] != b) & (following[b] != a)
        a = a[possible]
        b = b[possible]
        sides_of_b = cross(step[a], first[b] - first[a]), cross(step[a], last[b] - first[a])
        sides_of_a = cross(step[b], first[a] - first[b]), cross(step[b], last[a] - first[b])
        meets = (sides_of_a[0] * sides_of_a[1] <= 0) & (sides_of_b[0] * sides_of_b[1] <= 0)
        if meets.any():
            k = int(meets.nonzero()[0])
            share = (sides_of_b[0][k] / (sides_of_b[0][k] - sides_of_b[1][k])).nan_to_num(0)
            return int(a[k]), int(b[k]), first[b[k]] + share * step[b[k]]
    return None


def _sweep(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Segments by their lower end, and how many later ones each overlaps."""
    starts, order = low.sort()
    return order, torch.searchsorted(starts, high[order], right=True) - torch.ones_like(order).cumsum(0)
