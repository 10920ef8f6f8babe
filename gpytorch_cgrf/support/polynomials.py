"""Polynomials along a line that meet given conditions."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def monomials(t: Tensor, count: int, order: int = 0) -> Tensor:
    """Derivative `order` of 1, t, ..., t^(count - 1), along a new last dimension. Order -1 integrates."""
    powers = [torch.ones_like(t)]
    while len(powers) < count - order:
        powers.append(powers[-1] * t)
    terms = [
        powers[k - order] * (math.factorial(k) / math.factorial(k - order)) if k >= order else torch.zeros_like(t)
        for k in range(count)
    ]
    return torch.stack(terms, -1)


def _normalised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    norms = matrix.detach().norm(dim=-1, keepdim=True).clamp_min(1e-300)
    return matrix / norms, norms


def independent(matrix: Tensor) -> Tensor:
    """Whether the rows of each matrix, (..., conditions, monomials), are linearly independent."""
    if matrix.shape[-2] > matrix.shape[-1]:
        return matrix.new_zeros(matrix.shape[:-2], dtype=torch.bool)
    return torch.linalg.svdvals(_normalised(matrix.detach())[0])[..., -1] > 1e-9


def least_norm(matrix: Tensor) -> Tensor:
    """The smallest coefficients P, (..., monomials, conditions), with matrix P = I. Smooth in the matrix."""
    unit_rows, norms = _normalised(matrix)
    q, r = torch.linalg.qr(unit_rows.mT)
    return torch.linalg.solve_triangular(r.mT, q, upper=False, left=False) / norms.mT


def lowest_degree(matrix: Tensor) -> Tensor:
    """Like `least_norm`, but with only the first monomials that tell the conditions apart."""
    rest = _normalised(matrix.detach())[0]
    kept = []
    for k in range(matrix.shape[-1]):
        column = rest[..., k : k + 1]
        length = column.norm(dim=-2, keepdim=True)
        kept.append(length > 1e-5)
        direction = torch.where(kept[-1], column / length, 0.0)
        rest = rest - direction * (direction * rest).sum(-2, keepdim=True)
    mask = torch.cat(kept, -1)
    return least_norm(matrix * (mask | (mask.sum(-1, keepdim=True) < matrix.shape[-2])))
