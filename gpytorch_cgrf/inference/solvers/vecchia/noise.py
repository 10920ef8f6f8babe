"""Small blocks of a large covariance of noise."""

from __future__ import annotations

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor


class CorrelatedNoise(LinearOperator):
    """Independent noise, plus errors that readings share although they may lie far apart."""

    independent: Tensor
    """The variances of the first, (n,)."""

    def correlated(self, first: Tensor, second: Tensor) -> Tensor:
        """The covariance of the shared errors, for two tensors of rows that broadcast."""
        raise NotImplementedError

    def knots(self) -> Tensor:
        """The rows of a few readings whose shared errors explain most of the others'."""
        raise NotImplementedError

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        raise NotImplementedError

    def _size(self) -> torch.Size:
        return torch.Size([len(self.independent)] * 2)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.correlated(row_index, col_index) + (row_index == col_index) * self.independent[row_index]

    def _diagonal(self) -> Tensor:
        rows = torch.arange(len(self.independent))
        return self._get_indices(rows, rows)

    def to_dense(self) -> Tensor:
        rows = torch.arange(len(self.independent))
        return self._get_indices(rows[:, None], rows)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs


def entries_of(rows: Tensor, outputs: int) -> Tensor:
    """Where the values of some rows lie, with the outputs interleaved."""
    return (rows[:, None] * outputs + torch.arange(outputs, device=rows.device)).flatten()


def plain(noise: LinearOperator) -> LinearOperator:
    """In float64. A diagonal is written out, so that it is not made again for each block."""
    if noise.dtype == torch.float64 and not isinstance(noise, DiagLinearOperator):
        return noise
    return DiagLinearOperator(noise.diagonal().double()) if isinstance(noise, DiagLinearOperator) else noise.double()


def noise_among(noise: LinearOperator, entries: Tensor) -> Tensor:
    if isinstance(noise, DiagLinearOperator):
        return noise.diagonal()[entries].diag()
    if isinstance(noise, CorrelatedNoise):
        return noise.correlated(entries[:, None], entries) + noise.independent[entries].diag()
    return noise[entries[:, None], entries[None, :]]


def draw_noise(noise: LinearOperator, like: Tensor, generator: torch.Generator) -> Tensor:
    """Rows with this covariance, as many as `like` has."""
    if isinstance(noise, CorrelatedNoise):
        return noise.draw(len(like), generator)
    root = noise.root_decomposition(method="cholesky").root
    normals = like.new_empty(root.shape[-1], len(like)).normal_(generator=generator)
    return (root @ normals).mT
