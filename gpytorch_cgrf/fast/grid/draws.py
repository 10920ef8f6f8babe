"""Sums of random features on a grid, where each feature is a product over its blocks."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...method import Field
from ...support.chunks import in_row_chunks
from ...support.grids import Grid
from ...support.indices import times
from .algebra import outer


def sums_on_grid(heights: Tensor, factors: Sequence[Field], grid: Grid, x: Tensor) -> Tensor:
    """sum_s heights[k, s] features[s](x), (k, n), for features that are the products of some factors."""

    def of_block(axis: int, rows: Tensor) -> Tensor:
        return functools.reduce(
            times, (factor.function(rows) for factor in factors if factor.columns <= grid.blocks[axis])
        )

    widest = int(np.argmax(grid.shape))
    others = [axis for axis in range(len(grid.blocks)) if axis != widest]
    rest = outer([of_block(axis, x[grid.examples[axis]]) for axis in others])

    def at(rows: Tensor) -> Tensor:
        features = of_block(widest, rows)
        return torch.stack([rest.mT @ (of_path[:, None] * features) for of_path in heights])

    table = in_row_chunks(at, x[grid.examples[widest]], heights.shape[-1])
    return table.unflatten(1, [grid.shape[axis] for axis in others]).movedim(-1, widest + 1).flatten(1)[:, grid.places]
