"""Which readings a new point is conditioned on. It depends on the point alone, not on the others that are asked for.

Space is halved into cells, until few readings lie in or close to each. All points of a cell share its neighbours, and
so one factorisation.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ....support.tensors import distinct_rows

_NEAREST = 256
_REACH = 1.25
"""The nearest readings must reach this many times as far from a cell's centre as its corners do."""
_FARTHER = 48
"""From each sparser subset of the readings. These reach across a gap, or from one track to the next."""
_THINNING = 8
_SPARSEST = 256
_HALVINGS = 30
"""Of each column. Very many readings at one place would never be parted."""


class Neighbourhoods:
    """`order` runs from coarse to fine."""

    def __init__(self, places: np.ndarray, order: np.ndarray) -> None:
        self.order = order
        self.origin = places.min(0)
        self.size = np.ptp(places, axis=0).max() * (1 + 1e-9) or 1.0
        self.all = cKDTree(places[order], balanced_tree=False)
        self.sparser = []
        count = len(order) // _THINNING
        while count >= _SPARSEST:
            self.sparser.append(cKDTree(places[order[:count]], balanced_tree=False))
            count //= _THINNING

    def cells(self, places: np.ndarray) -> Iterator[tuple[Tensor, Tensor]]:
        """For each cell that holds any of these places, the rows of those and the rows of its neighbours."""
        width = places.shape[-1]
        sides = np.full(width, self.size)
        left = np.arange(len(places))
        for depth in range(_HALVINGS * width + 1):
            corners, owners = _distinct(np.floor((places[left] - self.origin) / sides))
            centres = self.origin + (corners + 0.5) * sides
            radius = _REACH * np.linalg.norm(sides) / 2
            is_crowded = self.all.query(centres, [_NEAREST], distance_upper_bound=radius)[0][:, 0] < radius
            is_crowded &= depth < _HALVINGS * width
            members = np.split(left[np.argsort(owners, kind="stable")], np.bincount(owners).cumsum()[:-1])
            for cell in np.flatnonzero(~is_crowded):
                yield torch.from_numpy(members[cell]), self._neighbours(centres[cell])
            left = left[is_crowded[owners]]
            if not len(left):
                return
            sides[depth % width] /= 2

    def _neighbours(self, centre: np.ndarray) -> Tensor:
        found = [self.all.query(centre, min(_NEAREST, self.all.n))[1]]
        found += [tree.query(centre, _FARTHER)[1] for tree in self.sparser]
        return torch.from_numpy(self.order[np.unique(np.concatenate(found))])


def _distinct(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, owners = distinct_rows(corners)
    return corners[first], owners
