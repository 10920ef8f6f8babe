"""The paper's recipe w = v' M^-1, made to survive a singular M.

Let H be any weights that meet the conditions, L H = I, and J a small diagonal matrix. Since L v = M,

    w = (v + H J) (M + J)^-1

also has L w = I, whatever J is. J is zero, and w is the paper's, unless M is close to singular.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from ..support.cache import Latest

_Division = Callable[[Tensor, Tensor], Tensor]

SINGULAR_BELOW = 1e-5
"""The least eigenvalue of the scaled M that is inverted as it is. Rounding in w is about 1e-16 over this."""


class NotPositiveDefinite(ValueError, NanError):
    """The base kernel cannot be factorised on the boundary. BoTorch steps back from it, as from any NanError."""


def variance_scales(gram: Tensor, floors: Tensor) -> Tensor:
    """A positive variance for each condition.

    The floors, the field's variance in units of the domain, keep a derivative that a very long length-scale all but
    rules out from being amplified at the expense of the other conditions.
    """
    scales = torch.maximum(gram.diagonal(dim1=-2, dim2=-1), floors)
    return torch.where(scales > 0, scales, 1.0)


def jitter(gram: Tensor, scales: Tensor, threshold: float = SINGULAR_BELOW) -> Tensor | None:
    """The diagonal of J, (..., q), as a smooth function of M; None where it is zero throughout."""
    size = gram.shape[-1]
    with torch.no_grad():
        is_singular = torch.linalg.cholesky_ex(gram - torch.diag_embed(scales * (size * threshold))).info
    if not is_singular.any():
        return None
    roots = scales.rsqrt()
    scaled = gram * roots[..., None] * roots[..., None, :]
    identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
    least = 1 / torch.linalg.inv(scaled + 1e-4 * threshold * identity).diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    return threshold * (1 - least / threshold).clamp_min(0) ** 5 * scales


def factorise(gram: Tensor, extra: Tensor | None = None) -> Tensor:
    """The Cholesky factor C of M + J."""
    factor, failed = torch.linalg.cholesky_ex(gram if extra is None else gram + torch.diag_embed(extra))
    if failed.any():
        raise NotPositiveDefinite(
            "The base kernel is not positive definite on the boundary, or a hyperparameter is NaN, zero or infinite. "
            "Check the kernel, or lower the learning rate."
        )
    return factor


def solve(factor: Tensor, rows: Tensor) -> Tensor:
    """rows (M + J)^-1."""
    return _whiten_back(factor, whiten(factor, rows))


def whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """rows C'^-1."""
    return _divided(rows, factor.mT, is_upper=True)


def _whiten_back(factor: Tensor, rows: Tensor) -> Tensor:
    """rows C^-1."""
    return _divided(rows, factor, is_upper=False)


def _divided(rows: Tensor, triangle: Tensor, is_upper: bool) -> Tensor:
    extra = rows.dim() - triangle.dim()
    if extra <= 0:
        return torch.linalg.solve_triangular(triangle, rows, upper=is_upper, left=False)
    # Broadcasting would copy the triangle for each of thousands of random features, so those become more rows.
    stacked = rows.flatten(0, extra - 1).movedim(0, -3)
    result = _divided(stacked.flatten(-3, -2), triangle, is_upper).unflatten(-2, stacked.shape[-3:-1])
    return result.movedim(-3, 0).unflatten(0, rows.shape[:extra])


class Factorisation:
    """M + J, to divide rows by. With `latest`, a matrix that has not changed is not factorised again.

    Gradients go straight to M and J, and spare Cholesky's own backward pass.
    """

    def __init__(self, gram: Tensor, extra: Tensor | None, latest: Latest | None = None) -> None:
        self.matrix = gram if extra is None else gram + torch.diag_embed(extra)
        if torch.jit.is_tracing():  # a trace can hold only torch's own operations
            self.matrix, self.triangle = self.matrix.detach(), factorise(self.matrix)
        else:
            self.triangle = factorise(self.matrix.detach()) if latest is None else latest(self.matrix, factorise)

    def solve(self, rows: Tensor) -> Tensor:
        return _with_gradients(solve, self.matrix, self.triangle, rows)

    def whiten(self, rows: Tensor) -> Tensor:
        """Its gradient is right only for results that any other root of M + J would give too."""
        return _with_gradients(whiten, self.matrix, self.triangle, rows)


def _with_gradients(division: _Division, matrix: Tensor, triangle: Tensor, rows: Tensor) -> Tensor:
    if torch.is_grad_enabled() and matrix.requires_grad:
        return _Divide.apply(division, matrix, triangle, rows)
    return division(triangle, rows)


class _Divide(torch.autograd.Function):
    """Rows times T, T' or T T', where T = C'^-1 is a root of M^-1.

    Any root serves, so we let it change as dT = -M^-1 dM T / 2. Each gradient is then made of the same three
    products, and costs no more than the rows do.
    """

    @staticmethod
    def forward(ctx: Any, division: _Division, matrix: Tensor, triangle: Tensor, rows: Tensor) -> Tensor:
        result = division(triangle, rows)
        ctx.division = division
        ctx.save_for_backward(matrix, triangle, result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        matrix, triangle, result = ctx.saved_tensors

        def divided(division: _Division, rows: Tensor) -> Tensor:
            return _with_gradients(division, matrix, triangle, rows)

        if ctx.division is solve:
            by_rows = divided(solve, gradient)
            left, right = -result, by_rows
        elif ctx.division is whiten:
            by_rows = divided(_whiten_back, gradient)
            left, right = -0.5 * divided(_whiten_back, result), by_rows
        else:
            by_rows = divided(whiten, gradient)
            left, right = -0.5 * result, divided(_whiten_back, by_rows)
        if matrix.dim() == 2:  # a batch of rows needs no batch of such matrices
            left, right = left.flatten(0, -2), right.flatten(0, -2)
        return None, left.mT @ right, None, by_rows
