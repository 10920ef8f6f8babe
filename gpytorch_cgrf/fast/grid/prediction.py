"""GPyTorch's own prediction, ``model(x)``, for a model trained on a grid."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense, to_linear_operator
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from ...derivatives.covariance import same_rows
from ...derivatives.tiles import Rows
from ...saving.plain import reduce_to_none
from ...support.autodiff import outside_inference_mode
from ...support.rows import missing_rows
from .operators import MaskedGrid, WholeGrid
from .posterior import GridPosterior
from .separable import Separable
from .system import System


class _Remainder(Kernel):
    """Lets GPyTorch evaluate the covariance lazily, so that variances need no n x n matrix."""

    def __init__(self, posterior: GridPosterior, dtype: torch.dtype) -> None:
        super().__init__()
        self.posterior = posterior
        self._dtype = dtype

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @outside_inference_mode
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return self.posterior.covariance(Rows.values(x1), None if same_rows(x1, x2) else Rows.values(x2), diag).to(
            self.dtype
        )


class GridPrediction(DefaultPredictionStrategy):
    """It is exact, whatever ``fast_pred_var`` says."""

    _known: tuple[Any, System, Tensor] | None = None

    def _test_rows(self, cross: Any) -> Tensor | None:
        """The kernel leaves a large cross-covariance unevaluated, and gives a grid's own for the training rows."""
        if isinstance(cross, LazyEvaluatedKernelTensor):
            return cross.x1 if cross.dim() == 2 else None
        return self.train_inputs[0] if isinstance(cross, WholeGrid | MaskedGrid) else None

    def _dense(self, cross: Any) -> Tensor:
        """For a batch of test points, or a few."""
        return to_dense(cross)[..., ~missing_rows(self.train_labels)].double()

    def _posterior(self) -> tuple[GridPosterior, Tensor]:
        """And what multiplies the covariances with the readings."""
        policy = gpytorch.settings.observation_nan_policy.value()
        if self._known is None or self._known[0] != policy:
            is_detached = gpytorch.settings.detach_test_caches.on()
            noisy = self.lik_train_train_covar.evaluate_kernel()
            residuals = self.train_labels - self.train_prior_dist.mean
            is_observed = ~missing_rows(self.train_labels)
            with torch.set_grad_enabled(torch.is_grad_enabled() and not is_detached):
                system = (noisy.detach() if is_detached else noisy).system(is_observed)
                known = policy, system, system.solve(residuals[None, is_observed])
            self._known = known if is_detached else None
        else:
            known = self._known
        separable = Separable(self.train_prior_dist.lazy_covariance_matrix.kernel, self.train_inputs[0])
        return GridPosterior(separable, known[1]), known[2]

    @outside_inference_mode
    def exact_predictive_mean(self, test_mean: Tensor, test_train_covar: LinearOperator) -> Tensor:
        posterior, coefficients = self._posterior()
        if (x := self._test_rows(test_train_covar)) is None:
            return test_mean + (self._dense(test_train_covar) @ coefficients[0]).to(test_mean.dtype)
        return test_mean + posterior.effect(Rows.values(x.clone()), coefficients)[0].to(test_mean.dtype)

    @outside_inference_mode
    def exact_predictive_covar(
        self, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> LinearOperator:
        if gpytorch.settings.skip_posterior_variances.on():
            return ZeroLinearOperator(*test_test_covar.shape)
        posterior, _ = self._posterior()
        if (x := self._test_rows(test_train_covar)) is not None:
            return LazyEvaluatedKernelTensor(x, x, _Remainder(posterior, self.train_labels.dtype))
        cross = self._dense(test_train_covar)
        explained = posterior.system.solve(cross.flatten(0, -2)).view_as(cross) @ cross.mT
        return to_linear_operator(to_dense(test_test_covar) - explained.to(test_test_covar.dtype))

    def get_fantasy_strategy(self, *args: Any, **options: Any) -> DefaultPredictionStrategy:
        """With its new rows, the model is no longer on a grid."""
        strategy = super().get_fantasy_strategy(*args, **options)
        strategy.__class__ = DefaultPredictionStrategy
        return strategy

    __reduce__ = reduce_to_none  # the model then makes it again
