"""Rough data enter a lattice by their mean over each cell, so that a step lies where it should and no heat is lost."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...support.chunks import in_row_chunks
from ...support.rows import per_row
from ...support.tensors import constant, midpoints
from .scan import Datum

_ROUGH = 3e-4
"""A cell is averaged if the function bends across it by this share of its range."""
_MOST_EVALUATIONS = 4_000_000
_RULES = ((233, 144, 89), (55, 34, 21), (13, 8, 5))
"""Fibonacci lattice rules. Their points differ in every column, so a step along any of them is placed finely."""


class CellMeans:
    """Of one function, over the boxes from `lower` to `upper` round the points x.

    The rough cells are found once, so that the result is smooth in any parameter of the function.
    """

    def __init__(self, function: Datum, x: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.function = function
        self.x = x
        with torch.no_grad():
            centre = self._at(x)
            bends = torch.zeros_like(centre)
            for column in (upper > lower).any(0).nonzero()[:, 0].tolist():
                before, after = x.clone(), x.clone()
                before[:, column], after[:, column] = lower[:, column], upper[:, column]
                share = ((x - lower) / (upper - lower))[:, column].nan_to_num(0.5)
                # On a face the point is an end of its cell, so the middle stands in for it.
                is_end = (share < 0.01) | (share > 0.99)
                inner = centre.where(~is_end, self._at((before + after) / 2)) if is_end.any() else centre
                straight = torch.lerp(self._at(before), self._at(after), share.where(~is_end, 0.5))
                bends += (inner - straight).abs().nan_to_num(0.0, 0.0)
            is_rough = bends > _ROUGH * (centre.max() - centre.min()) + 1e-12 * centre.abs()
        self.rough = is_rough.reshape(-1, len(x)).any(0).nonzero()[:, 0]
        self.lower, self.upper = lower[self.rough], upper[self.rough]

    def _at(self, x: Tensor) -> Tensor:
        return in_row_chunks(lambda rows: per_row(self.function(rows), rows), x, 8)

    def __call__(self) -> Tensor:
        values = self._at(self.x)
        if not len(self.rough):
            return values
        count, *steps = next((rule for rule in _RULES if rule[0] * len(self.rough) < _MOST_EVALUATIONS), _RULES[-1])
        steps = [1, steps[0], round(count / 3.7)][: self.x.shape[-1]]
        shares = midpoints(count)[constant(np.outer(np.arange(count), steps) % count).long()]
        points = torch.lerp(self.lower[:, None], self.upper[:, None], shares)
        means = self._at(points.flatten(0, 1)).unflatten(-1, (-1, count)).mean(-1)
        return values.index_copy(-1, self.rough, means.where(means.isfinite(), values[..., self.rough]))
