"""Finding the pieces near a point, at a cost that does not grow with their number."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..support.chunks import chunks
from ..support.tensors import constant, on_device

_FEW_PAIRS = 1 << 13
_FEW_PAIRS_ON_A_DEVICE = 1 << 24
"""Up to so many, measuring every distance is quicker than a tree, which lives on the CPU."""
_EXACTLY = "donot_use_mm_for_euclid_dist"


class BallSearch:
    """Pieces covered by balls: given are each ball's centre, its radius, and the number of its piece."""

    def __init__(self, centres: Tensor, radii: Tensor, pieces: Tensor) -> None:
        self.count = int(pieces.max()) + 1
        self.origin = centres[:1].clone()
        self.centres, self.radii, self.pieces = centres - self.origin, radii, pieces
        # One tree for each size class, so that a long edge does not widen the search around short ones.
        classes = ((radii / radii.max()).log2() / 2 - 1e-9).floor()
        self.trees = [
            (cKDTree(centres[chosen].numpy()), pieces[chosen].numpy(), float(radii[chosen].max()))
            for chosen in (classes == level for level in classes.unique())
        ]

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if len(x) * len(self.radii) <= (_FEW_PAIRS if x.is_cpu else _FEW_PAIRS_ON_A_DEVICE):
            origin, centres, radii, pieces = (
                on_device(t, x) for t in (self.origin, self.centres, self.radii, self.pieces)
            )
            rows, balls = (torch.cdist(x - origin, centres, compute_mode=_EXACTLY) <= radii).nonzero().unbind(-1)
            if not len(rows):
                return rows, rows
            pairs = (rows * self.count + pieces[balls]).unique()
            return pairs // self.count, pairs % self.count
        of_rows = cKDTree(constant(x).numpy(), balanced_tree=False)
        keys = []
        for tree, numbers, radius in self.trees:
            close = of_rows.sparse_distance_matrix(tree, radius, output_type="ndarray")
            keys.append(close["i"] * self.count + numbers[close["j"]])
        pairs = torch.from_numpy(np.unique(np.concatenate(keys))).to(x.device)
        return pairs // self.count, pairs % self.count


def nearest_candidates(x: Tensor, centres: Tensor, radius: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows of x, and for each some balls, (rows, k), among which is the one that holds the boundary's nearest point."""
    tree = cKDTree(centres.numpy())
    waiting = torch.arange(len(x), device="cpu")
    count = 8
    while len(waiting):
        count = min(count, len(centres))
        unsure = []
        for rows in chunks(waiting, count):
            distances, neighbours = map(torch.from_numpy, tree.query(x[rows].numpy(), range(1, count + 1)))
            sure = (distances[:, -1] > distances[:, 0] + radius) | (count == len(centres))
            yield rows[sure], neighbours[sure]
            unsure.append(rows[~sure])
        waiting = torch.cat(unsure)
        count *= 4
