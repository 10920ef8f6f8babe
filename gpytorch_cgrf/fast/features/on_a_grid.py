"""The constrained covariance of KISS-GP, as an operator for conjugate gradients and LOVE."""

from __future__ import annotations

import math

import torch
from linear_operator.operators import KroneckerProductLinearOperator, LinearOperator, ToeplitzLinearOperator
from torch import Tensor

from ...derivatives.basis import SparseRows
from ...saving.plain import Saved
from ...support.chunks import chunks, spans
from ...support.rows import ranges

_PAIRS_AT_ONCE = 1 << 20


class InterpolatedCovariance(Saved, LinearOperator):
    """W_left S W_right' - A B'. The two W are sparse, and S is a Kronecker product of Toeplitz matrices.

    linear_operator rebuilds it from a flat list of tensors: the entries of each W by row, then A and B, and then the
    first column of each Toeplitz matrix.
    """

    def __init__(self, *tensors: Tensor) -> None:
        super().__init__(*tensors)

    @property
    def W_left(self) -> SparseRows:
        return SparseRows(*self._args[0:3])

    @property
    def W_right(self) -> SparseRows:
        return SparseRows(*self._args[3:6])

    @property
    def low_rank(self) -> tuple[Tensor, Tensor]:
        return self._args[6], self._args[7]

    @property
    def by_lag(self) -> tuple[Tensor, ...]:
        return self._args[8:]

    @property
    def dtype(self) -> torch.dtype:
        return self.W_left.values.dtype

    def _size(self) -> torch.Size:
        return torch.Size(len(factor) for factor in self.low_rank)

    def _transpose_nonbatch(self) -> LinearOperator:
        A, B = self.low_rank
        return InterpolatedCovariance(*self.W_right, *self.W_left, B, A, *self.by_lag)

    def _matmul(self, rhs: Tensor) -> Tensor:
        vectors = rhs.movedim(-2, 0) if rhs.dim() > 1 else rhs
        columns = vectors.reshape(len(vectors), -1)
        cost = max(len(self.W_left.values), len(self.W_right.values)) / 8
        result = torch.cat([self._times(some) for some in chunks(columns, cost, 1)], 1)
        result = result.reshape(-1, *vectors.shape[1:])
        return result.movedim(0, -2) if rhs.dim() > 1 else result

    def _times(self, columns: Tensor) -> Tensor:
        A, B = self.low_rank
        S = KroneckerProductLinearOperator(*map(ToeplitzLinearOperator, self.by_lag))
        left, right = self.W_left, self.W_right
        on_grid = _sparse_times(right.columns, right.rows, right.values, columns, S.shape[-1])
        return _sparse_times(*left, S._matmul(on_grid).contiguous(), len(A)) - A @ (B.mT @ columns)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        """A preconditioner asks for a few whole rows or columns, so those are found by one product."""
        columns, places = col_index.unique(return_inverse=True)
        if len(row_index.unique()) < len(columns):
            return self._transpose_nonbatch()._get_indices(col_index, row_index)
        selectors = torch.arange(self.shape[-1], device=columns.device)[:, None] == columns
        return self._matmul(selectors.to(self.dtype))[row_index, places]

    def _diagonal(self) -> Tensor:
        A, B = self.low_rank
        left, right = self.W_left, self.W_right
        counts = right.rows.bincount(minlength=len(A))
        starts = counts.cumsum(0) - counts
        result = -(A * B).sum(-1)
        for span in spans(len(left.rows), _PAIRS_AT_ONCE * len(A) // len(right.rows)):
            rows, columns, values = (part[span] for part in left)
            first, second = ranges(starts[rows], counts[rows])
            terms = values[first] * self._on_grid(columns[first], right.columns[second]) * right.values[second]
            result = result.index_add(0, rows[first], terms)
        return result

    def _on_grid(self, first: Tensor, second: Tensor) -> Tensor:
        """S[first, second]."""
        stride = math.prod(map(len, self.by_lag))
        result = self.by_lag[0].new_ones(())
        for by_lag in self.by_lag:
            stride //= len(by_lag)
            lags = first // stride % len(by_lag) - second // stride % len(by_lag)
            result = result * by_lag[lags.abs()]
        return result


def _sparse_times(rows: Tensor, columns: Tensor, values: Tensor, dense: Tensor, size: int) -> Tensor:
    """A sparse matrix of `size` rows, times a dense one. Torch's own would make the values' gradient dense."""
    return dense.new_zeros(size, dense.shape[-1]).index_add(0, rows, values[:, None] * dense.index_select(0, columns))
