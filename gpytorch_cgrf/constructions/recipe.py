"""The paper's recipe w = v' M^-1, made to survive a singular M.

Let H be any weights that meet the conditions, L H = I, and J a small diagonal matrix. Since L v = M,

    w = (v + H J) (M + J)^-1

also has L w = I, whatever J is. J is zero, and w is the paper's, unless M is close to singular.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

SINGULAR_BELOW = 1e-5
"""The least eigenvalue of the scaled M that is inverted as it is. Rounding in w is about 1e-16 over this."""


class NotPositiveDefinite(ValueError):
    """The base kernel cannot be factorised on the boundary."""


def variance_scales(gram: Tensor, floors: Tensor) -> Tensor:
    """A positive variance for each condition.

    The floors, the field's variance in units of the domain, keep a derivative that a very long length-scale all but
    rules out from being amplified at the expense of the other conditions.
    """
    scales = torch.maximum(gram.diagonal(dim1=-2, dim2=-1), floors)
    return torch.where(scales > 0, scales, 1.0)


def jitter(gram: Tensor, scales: Tensor, threshold: float = SINGULAR_BELOW) -> Tensor | None:
    """The diagonal of J, (..., q), as a smooth function of M; None where it is zero throughout."""
    roots = scales.rsqrt()
    scaled = gram * roots[..., None] * roots[..., None, :]
    size = gram.shape[-1]
    if not scaled.numel() or torch.linalg.eigvalsh(scaled.detach())[..., 0].min() >= size * threshold:
        return None
    identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
    least = 1 / torch.linalg.inv(scaled + 1e-4 * threshold * identity).diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    return threshold * (1 - least / threshold).clamp_min(0) ** 5 * scales


def factorise(gram: Tensor, extra: Tensor | None) -> Tensor:
    """The Cholesky factor of M + J."""
    factor, failed = torch.linalg.cholesky_ex(gram if extra is None else gram + torch.diag_embed(extra))
    if failed.any():
        raise NotPositiveDefinite(
            "The base kernel is not positive definite on the boundary, or a hyperparameter is NaN, zero or infinite. "
            "Check the kernel, or lower the learning rate."
        )
    return factor


def solve(factor: Tensor, rows: Tensor) -> Tensor:
    """rows (M + J)^-1."""
    return _divided(whiten(factor, rows), factor, is_upper=False)


def whiten(factor: Tensor, rows: Tensor) -> Tensor:
    return _divided(rows, factor.mT, is_upper=True)


def _divided(rows: Tensor, triangle: Tensor, is_upper: bool) -> Tensor:
    extra = rows.dim() - triangle.dim()
    if extra <= 0:
        return torch.linalg.solve_triangular(triangle, rows, upper=is_upper, left=False)
    # Broadcasting would copy the triangle for each of thousands of random features, so those become more rows.
    stacked = rows.flatten(0, extra - 1).movedim(0, -3)
    result = _divided(stacked.flatten(-3, -2), triangle, is_upper).unflatten(-2, stacked.shape[-3:-1])
    return result.movedim(-3, 0).unflatten(0, rows.shape[:extra])


def solve_with(gram: Tensor, extra: Tensor, factor: Tensor, rows: Tensor) -> Tensor:
    """`solve`, for the factor of M + J. Gradients go straight to M and J, and spare Cholesky's own backward pass."""
    return _Solve.apply(gram, extra, factor.detach(), rows)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gram: Tensor, extra: Tensor, factor: Tensor, rows: Tensor) -> Tensor:
        result = solve(factor, rows)
        ctx.save_for_backward(gram, extra, factor, result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gram, extra, factor, result = ctx.saved_tensors
        by_rows = _Solve.apply(gram, extra, factor, gradient) if torch.is_grad_enabled() else solve(factor, gradient)
        against = -by_rows
        by_gram = against.mT @ result if ctx.needs_input_grad[0] else None
        return by_gram, (against * result).sum(-2) if ctx.needs_input_grad[1] else None, None, by_rows
