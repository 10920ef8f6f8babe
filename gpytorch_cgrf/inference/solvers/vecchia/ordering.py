"""Vecchia's order of the readings, and the neighbours that each block of them is conditioned on.

*Places* are positions in units that make distance mean the same in every column.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

_NEW = 128
"""The most readings that are conditioned together."""
_GIVEN = 192
"""The most neighbours that they get."""
_SEARCHED = 24
_HALVINGS = 40


class Block(NamedTuple):
    """One factor of the readings' density: that of some new ones, given their earlier neighbours."""

    members: Tensor
    """The rows of the neighbours, and then those of the new readings."""
    given: int

    def with_nearest(self, count: int) -> Block:
        """With at most so many neighbours. The nearest come first."""
        kept = min(count, self.given)
        return Block(torch.cat([self.members[:kept], self.members[self.given :]]), kept)


def coarse_to_fine(places: np.ndarray) -> np.ndarray:
    """An order whose every beginning is spread evenly, however the readings crowd.

    A grid is halved again and again, and each cell that has no reading yet gives one. That is close to the max-min
    order, and takes n log n.
    """
    generator = np.random.default_rng(0)
    shuffled = generator.permutation(len(places))
    shares = (places[shuffled] - places.min(0)) / (np.ptp(places, axis=0).max() * (1 + 1e-9) or 1.0)
    hashing = generator.integers(1 << 62, size=places.shape[-1]) | 1
    levels = np.full(len(places), _HALVINGS)
    crowded = np.arange(len(places))
    for level in range(_HALVINGS):
        crowded = crowded[np.argsort(levels[crowded], kind="stable")]  # so a cell's first is taken already, if any is
        cells = (shares[crowded] * 2.0**level).astype(np.int64) @ hashing
        _, first, owners, counts = np.unique(cells, return_index=True, return_inverse=True, return_counts=True)
        levels[crowded[first]] = levels[crowded[first]].clip(max=level)
        crowded = crowded[counts[owners] > 1]
        if not len(crowded):
            break
    return shuffled[np.argsort(levels, kind="stable")]


def blocks_by_scale(places: np.ndarray, order: np.ndarray) -> list[list[Block]]:
    """All readings, each in one block. Each scale holds twice as many as the one before it, and so is finer."""
    ends = [len(order)]
    while ends[0] > 2 * _NEW:
        ends.insert(0, ends[0] // 2)
    scales = [[Block(torch.from_numpy(order[: ends[0]]), 0)]]
    for start, end in zip(ends, ends[1:]):
        scales.append(list(_blocks_of(places, order[:start], order[start:end])))
    return scales


def _blocks_of(places: np.ndarray, earlier: np.ndarray, new: np.ndarray) -> Iterator[Block]:
    groups = list(compact_groups(places, new))
    rows = np.concatenate([earlier, *groups])
    tree = cKDTree(places[rows], balanced_tree=False)
    start = len(earlier)
    for group in groups:
        # Each new reading gets its nearest earlier one, then its second nearest, and so on.
        by_rank = tree.query(places[group], _SEARCHED)[1].T.flatten()
        by_rank = by_rank[by_rank < start]
        first_seen = np.sort(np.unique(by_rank, return_index=True)[1])
        neighbours = rows[by_rank[first_seen[:_GIVEN]]]
        yield Block(torch.from_numpy(np.concatenate([neighbours, group])), len(neighbours))
        start += len(group)


def compact_groups(places: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """The rows, cut across their widest column until each group is small enough."""
    count = -(-len(rows) // _NEW)
    if count == 1:
        yield rows
        return
    points = places[rows]
    middle = len(rows) * (count // 2) // count
    by_side = rows[np.argpartition(points[:, np.ptp(points, axis=0).argmax()], middle)]
    yield from compact_groups(places, by_side[:middle])
    yield from compact_groups(places, by_side[middle:])
