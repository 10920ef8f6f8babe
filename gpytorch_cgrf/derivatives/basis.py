"""Kernels that have features: k(x, x') = phi(x)' S phi(x'), so that the field is phi(x)' w with w ~ N(0, S).

We call phi the *basis*, since `features` are the random ones of sample paths.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.indices import Coefficient, Index, along_axis, times, total
from ..support.rows import add_to_rows, per_row
from .function import CovarianceFunction
from .stencil import Stencil


class FiniteBasis(CovarianceFunction):
    """A kernel with a dense basis, and S = I."""

    def basis(self, x: Tensor, index: Index) -> Tensor:
        """D^index phi(x), (..., n, size)."""
        raise NotImplementedError

    def basis_of(self, stencil: Stencil, index: Index) -> Tensor:
        """Theorem 1 applied to the basis: each row is the sum over its stencil of c_s D^s phi(point_s)."""
        (result, *corrections) = [self._of_tap(tap.points, tap.coefficients[index]) for tap in stencil]
        for tap, correction in zip(stencil[1:], corrections):
            if isinstance(correction, Tensor):
                result = add_to_rows(result, tap.rows, correction, -2)
        return result

    def _of_tap(self, points: Tensor, coefficients: dict[Index, Coefficient]) -> Any:
        return total(times(along_axis(c, -1), self.basis(points, a)) for a, c in coefficients.items())


class SparseRows(NamedTuple):
    """A sparse matrix, as a list of entries. Entries at one place add up."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def merged(self) -> SparseRows:
        """With one entry at each place. On the boundary, a row and its foot then cancel before any rounding."""
        width = int(self.columns.max()) + 1
        places, owners = (self.rows * width + self.columns).unique(return_inverse=True)
        values = self.values.new_zeros(len(places)).index_add(0, owners, self.values)
        return SparseRows(places // width, places % width, values)

    def times_rows(self, factors: Tensor) -> SparseRows:
        return self._replace(values=self.values * factors[self.rows])


class SparseBasis(CovarianceFunction):
    """A kernel whose basis has few entries in each row."""

    def entries(self, x: Tensor, index: Index) -> tuple[Tensor, Tensor]:
        """The columns and the values of D^index phi(x), each (n, entries)."""
        raise NotImplementedError

    def basis_of(self, stencil: Stencil, index: Index) -> SparseRows:
        """Theorem 1 applied to the basis. Each foot adds its entries to those of its row."""
        parts = []
        for tap in stencil:
            rows = torch.arange(tap.size, device=tap.points.device) if tap.rows is None else tap.rows
            for a, coefficient in tap.coefficients[index].items():
                columns, values = self.entries(tap.points, a)
                values = values * per_row(coefficient, tap.points)[:, None]
                parts.append((rows.repeat_interleave(columns.shape[-1]), columns.flatten(), values.flatten()))
        return SparseRows(*map(torch.cat, zip(*parts))).merged()
