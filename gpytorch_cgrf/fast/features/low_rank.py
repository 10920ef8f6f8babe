"""A covariance (Phi R) (Phi R)' of low rank, for a tall Phi and a small, square R."""

from __future__ import annotations

import functools
from typing import Any

import gpytorch
import torch
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import (
    ConstantMulLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    LowRankRootAddedDiagLinearOperator,
    LowRankRootLinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ...saving.plain import Saved


class FeatureRoot(Saved, LowRankRootLinearOperator):
    """Its root is the lazy product of Phi and R, which would cost as much as the rest of a training step."""

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.root.left_linear_op.to_dense(), self.root.right_linear_op.to_dense()

    def _diagonal(self) -> Tensor:
        return self.root.to_dense().square().sum(-1)

    def _getitem(self, *indices: Any) -> LinearOperator:
        return LowRankRootLinearOperator(self.root.to_dense())._getitem(*indices)

    def _get_indices(self, *indices: Any) -> Tensor:
        return LowRankRootLinearOperator(self.root.to_dense())._get_indices(*indices)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if not (other > 0).all():
            return ConstantMulLinearOperator(self, other)
        Phi, R = self.factors()
        return FeatureRoot(MatmulLinearOperator(Phi, R * other.sqrt()[..., None, None]))

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + DiagLinearOperator(diag.expand(self.shape[:-1]))

    def __add__(self, other: Any) -> Any:
        return NoisyFeatureRoot(self, other) if isinstance(other, DiagLinearOperator) else super().__add__(other)


class _Gram(torch.autograd.Function):
    """Phi' diag(precisions) Phi. It is symmetric, so its backward pass takes one large product in place of two."""

    @staticmethod
    def forward(ctx: Any, Phi: Tensor, precisions: Tensor) -> Tensor:
        ctx.save_for_backward(Phi, precisions)
        return Phi.mT @ (precisions[..., None] * Phi)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        Phi, precisions = ctx.saved_tensors
        pulled = Phi @ (gradient + gradient.mT)
        return precisions[..., None] * pulled, torch.einsum("...nf,...nf->...n", pulled, Phi) / 2


class NoisyFeatureRoot(Saved, LowRankRootAddedDiagLinearOperator):
    """With independent noise. Woodbury's identity solves it."""

    not_saved = ("chol_cap_mat",)

    @functools.cached_property
    def chol_cap_mat(self) -> Tensor:
        """The Cholesky factor of the weights' posterior precision, I + R' Phi' D^-1 Phi R."""
        Phi, R = self._linear_op.factors()
        gram = _Gram.apply(Phi, self._diag_tensor.diagonal().reciprocal())
        return psd_safe_cholesky(torch.eye(R.shape[-1]).to(R) + R.mT @ gram @ R)


class FeaturePrediction(Saved, DefaultPredictionStrategy):
    """Exact variances from the weights' posterior, with no matrix between the new points and the readings."""

    not_saved = ("noisy",)

    @functools.cached_property
    def noisy(self) -> LinearOperator:
        covariance = self.lik_train_train_covar.evaluate_kernel()
        return covariance.detach() if gpytorch.settings.detach_test_caches.on() else covariance

    def exact_predictive_covar(self, test_test_covar: Any, test_train_covar: Any) -> LinearOperator:
        cross = test_train_covar.evaluate_kernel() if isinstance(test_train_covar, LinearOperator) else None
        scale = 1.0
        if isinstance(cross, ConstantMulLinearOperator):  # a ScaleKernel round the constrained one
            cross, scale = cross.base_linear_op, cross.expanded_constant
        is_wanted = gpytorch.settings.skip_posterior_variances.off()
        if not (is_wanted and isinstance(cross, MatmulLinearOperator) and isinstance(self.noisy, NoisyFeatureRoot)):
            return super().exact_predictive_covar(test_test_covar, test_train_covar)
        root = scale**0.5 * cross.left_linear_op.to_dense()
        return RootLinearOperator(torch.linalg.solve_triangular(self.noisy.chol_cap_mat, root.mT, upper=False).mT)
