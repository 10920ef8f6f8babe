"""Small blocks of a large covariance of noise."""

from __future__ import annotations

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor


def entries_of(rows: Tensor, outputs: int) -> Tensor:
    """Where the values of some rows lie, with the outputs interleaved."""
    return (rows[:, None] * outputs + torch.arange(outputs, device=rows.device)).flatten()


def plain(noise: LinearOperator) -> LinearOperator:
    """In float64. A diagonal is written out, so that it is not made again for each block."""
    return DiagLinearOperator(noise.diagonal().double()) if isinstance(noise, DiagLinearOperator) else noise.double()


def noise_among(noise: LinearOperator, entries: Tensor) -> Tensor:
    if isinstance(noise, DiagLinearOperator):
        return noise.diagonal()[entries].diag()
    return noise[entries[:, None], entries[None, :]]


def draw_noise(noise: LinearOperator, like: Tensor, generator: torch.Generator) -> Tensor:
    """Rows with this covariance, as many as `like` has."""
    root = noise.root_decomposition(method="cholesky").root
    normals = like.new_empty(root.shape[-1], len(like)).normal_(generator=generator)
    return (root @ normals).mT
