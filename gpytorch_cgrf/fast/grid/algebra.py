"""Products with Kronecker factors. A *table* holds vectors on a grid, with shape (k, *grid)."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...support.tensors import constant

_LOW_RANK_FROM = 400
_MOST_RANK = 0.4
"""The share of a factor's size up to which a pivoted Cholesky factor is the faster way to its eigenvectors."""


def along(table: Tensor, matrices: Iterable[Tensor | None]) -> Tensor:
    """Each axis of the grid multiplied by its matrix, (new, old), or left alone."""
    for axis, matrix in enumerate(matrices, 1):
        if matrix is not None:
            table = (table.movedim(axis, -1) @ matrix.mT).movedim(-1, axis)
    return table


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """From (..., size) each, to all their products, (..., product of sizes)."""
    return functools.reduce(lambda a, b: (a[..., None] * b[..., None, :]).flatten(-2), vectors)


def by_factor(factors: Sequence[Tensor], left: Tensor, right: Tensor, axis: int) -> Tensor:
    """The gradient of sum_k left[k]' K right[k] by one of the factors of K."""
    others = along(right, (None if k == axis else factor for k, factor in enumerate(factors)))
    return left.movedim(axis + 1, 0).flatten(1) @ others.movedim(axis + 1, 0).flatten(1).mT


def spectrum(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors, in float64. A large factor leaves out those that are zero to rounding."""
    size = len(factor)
    if size >= _LOW_RANK_FROM:
        rounding = 16 * torch.finfo(factor.dtype).eps * float(factor.diagonal().max())
        packed, order, rank, _ = scipy.linalg.lapack.dpstrf(constant(factor).numpy().T, rounding, 1, overwrite_a=1)
        if 0 < rank <= _MOST_RANK * size:
            root = torch.from_numpy(np.tril(packed[:, :rank])[order.argsort()]).to(factor.device)
            vectors, values, _ = torch.linalg.svd(root, full_matrices=False)
            return values.square(), vectors
        del packed
    values, vectors = torch.linalg.eigh(factor.double())
    return values.clamp_min(0), vectors
