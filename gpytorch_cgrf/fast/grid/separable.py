"""A constrained kernel as a product over the blocks of a grid, and its covariances with any other rows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...constructions.plans.factored import FactoredField
from ...derivatives.tiles import Rows, diagonal, matrix
from ...support.chunks import chunks, end_to_end, rows_at_once
from ...support.grids import Grid, distinct, grid_of
from ...support.indices import Index, times, total
from ...support.rows import per_row
from .algebra import outer


class Separable:
    """At the kernel's current hyperparameters. `x` holds the rows of the grid."""

    def __init__(self, kernel: Any, x: Tensor, grid: Grid | None = None) -> None:
        field = kernel.bound().field(0)
        grid = grid or grid_of(x, field.plan.factor_columns)
        assert grid is not None
        self.field: FactoredField = field
        self.grid = grid
        self.prepare = field.plan.snapped
        self.covars = [field.covariance_in(block) for block in grid.blocks]
        self.values = [Rows.values(self.prepare(x[examples])) for examples in grid.examples]

    def factors(self, dtype: torch.dtype = torch.float64) -> list[Tensor]:
        return [matrix(covar, values, None, (), dtype) for covar, values in zip(self.covars, self.values)]

    def _rows(self, axis: int, x: Tensor, index: Index) -> Rows:
        in_block = tuple(order * (column in self.grid.blocks[axis]) for column, order in enumerate(index))
        return Rows(self.prepare(x), {in_block: 1.0})

    def factor(self, index: Index, axis: int, x: Tensor) -> Tensor:
        """One block's share of Cov(D^index u(x), u(grid))."""
        return matrix(self.covars[axis], self._rows(axis, x, index), self.values[axis], (), torch.float64)

    def variances(self, rows: Rows) -> Tensor:
        def of_block(axis: int, a: Index, b: Index) -> Tensor:
            examples, codes = distinct(rows.x, self.grid.blocks[axis])
            left, right = (self._rows(axis, rows.x[examples], index) for index in (a, b))
            return diagonal(self.covars[axis], left, None if a == b else right, (), torch.float64)[codes]

        return total(
            functools.reduce(times, (of_block(axis, a, b) for axis in range(len(self.covars))), times(c, d))
            for (a, c), (b, d) in itertools.product(rows.coefficients.items(), repeat=2)
        )

    def dense(self, rows: Rows) -> Tensor:
        """Cov(rows, u(grid)), (n, all places)."""
        return total(
            per_row(c, rows.x)[:, None] * outer([self.factor(a, axis, rows.x) for axis in range(len(self.covars))])
            for a, c in rows.coefficients.items()
        )

    def cross_times(self, rows: Rows, table: Tensor) -> Tensor:
        """Cov(rows, u(grid)) times each vector of a table, (k, n)."""
        terms = (
            c * self.summed(table, rows.x, functools.partial(self.factor, a)) for a, c in rows.coefficients.items()
        )
        return total(terms) if rows.coefficients else table.new_zeros(len(table), len(rows.x))

    def summed(self, table: Tensor, x: Tensor, factor: Callable[[int, Tensor], Tensor]) -> Tensor:
        """For each row, the sum of a table against the row's factors, (k, n).

        The costliest factor is made once for each of its distinct values, however many frames share it.
        """
        widest = int(np.argmax(self.grid.shape))
        others = [axis for axis in range(table.dim() - 1) if axis != widest]
        flat = table.movedim(widest + 1, 0).reshape(table.shape[widest + 1], -1)
        examples, codes = distinct(x, self.grid.blocks[widest])
        order = codes.argsort(stable=True)
        values_at_once = rows_at_once(max(flat.shape))
        starts = range(0, len(examples), values_at_once)
        counts = torch.bincount(codes // values_at_once).tolist()

        def shared(axis: int, rows: Tensor) -> Tensor:
            repeats = distinct(rows, self.grid.blocks[axis])
            return factor(axis, rows[repeats.examples])[repeats.codes]

        def sums() -> Iterator[Tensor]:
            for start, members in zip(starts, order.split(counts)):
                reduced = factor(widest, x[examples[start : start + values_at_once]]) @ flat
                for rows in chunks(members, flat.shape[1]):
                    rest = outer([shared(axis, x[rows]) for axis in others])
                    yield (reduced[codes[rows] - start].view(len(rows), len(table), -1) * rest[:, None]).sum(-1).mT

        return end_to_end(sums(), len(x))[:, order.argsort()] if len(x) else table.new_zeros(len(table), 0)
