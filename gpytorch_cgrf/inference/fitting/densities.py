"""Log densities of normal vectors, with their gradients in closed form."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...support.rows import broadcast_shapes


class _LogNormal(torch.autograd.Function):
    """The gradient by the covariance in closed form, which takes a third of the time of Cholesky's own."""

    @staticmethod
    def forward(ctx: Any, residuals: Tensor, covariance: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(covariance)
        coefficients = torch.cholesky_solve(residuals[..., None], factor)
        ctx.save_for_backward(factor, coefficients)
        return -(
            residuals * coefficients[..., 0] / 2 + factor.diagonal(dim1=-2, dim2=-1).log() + math.log(math.tau) / 2
        ).sum()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        factor, coefficients = ctx.saved_tensors
        return -gradient * coefficients[..., 0], gradient / 2 * (
            coefficients @ coefficients.mT - torch.cholesky_inverse(factor)
        )


def log_normal(residuals: Tensor, covariance: Tensor) -> Tensor:
    """The log density of zero-mean normal vectors, summed over any batch."""
    batch = broadcast_shapes(residuals.shape[:-1], covariance.shape[:-2])
    return _LogNormal.apply(residuals.expand(*batch, -1), covariance.expand(*batch, -1, -1))


class _LogNormalGiven(torch.autograd.Function):
    """From the last rows of the Cholesky factor, which are the factor of the conditional covariance."""

    @staticmethod
    def forward(ctx: Any, residuals: Tensor, covariance: Tensor, given: int) -> Tensor:
        factor = torch.linalg.cholesky(covariance)
        whitened = torch.linalg.solve_triangular(factor, residuals[:, None], upper=False)[:, 0]
        ctx.save_for_backward(factor, whitened)
        ctx.given = given
        return -(whitened.square() / 2 + factor.diagonal().log() + math.log(math.tau) / 2)[given:].sum()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        factor, whitened = ctx.saved_tensors
        # The last rows of the factor's inverse, after the row that the given entries weigh the first ones into.
        selectors = torch.eye(len(factor)).to(factor)[ctx.given :]
        of_given = whitened.masked_fill(torch.arange(len(factor), device=factor.device) >= ctx.given, 0.0)
        solved = torch.linalg.solve_triangular(factor, torch.cat([of_given[None], selectors]), upper=False, left=False)
        known, tail = solved[0], solved[1:]
        new = whitened[ctx.given :] @ tail
        products = new.outer(new + known) + known.outer(new)
        return -gradient * new, gradient / 2 * (products - tail.mT @ tail), None


def log_normal_given(residuals: Tensor, covariance: Tensor, given: int) -> Tensor:
    """The log density of the rest of one zero-mean normal vector, given its first entries.

    As the difference of two densities it would be all rounding wherever the first entries are very unlikely, and an
    optimiser would take that for an optimum.
    """
    return _LogNormalGiven.apply(residuals, covariance, given)
