"""Where a kernel call enters the algebra of grids."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from ...derivatives.covariance import result_dtype, same_rows
from ...support.autodiff import outside_inference_mode
from ...support.grids import Grid
from .operators import MaskedGrid, NoisyGrid, WholeGrid
from .prediction import GridPrediction
from .separable import Separable


def grid_operator(kernel: Any, x1: Tensor, x2: Tensor, grid: Grid) -> LinearOperator:
    """The covariance of some rows with the rows x2, which make up the grid."""
    if x1.shape != x2.shape or not same_rows(x1, x2):
        # GPyTorch evaluates the covariance with the test points before `GridPrediction` gets to see it.
        return LazyEvaluatedKernelTensor(x1, x2, kernel, is_deferred=True)
    return _kronecker_product(kernel, x2, grid)


@outside_inference_mode
def _kronecker_product(kernel: Any, x: Tensor, grid: Grid) -> LinearOperator:
    whole = WholeGrid(*Separable(kernel, x, grid).factors(result_dtype(kernel, x)))
    return whole if grid.is_whole_and_in_order else MaskedGrid(whole, grid.places)


def grid_prediction(kernel: Any, inputs: Any, prior: Any, labels: Tensor, likelihood: Any) -> GridPrediction | None:
    """A prediction strategy, if the model's covariance is this kernel on its inputs, plus independent noise."""
    covariance = prior.lazy_covariance_matrix
    if covariance.kernel is not kernel or labels.dim() != 1 or not torch.equal(covariance.x1, inputs[0]):
        return None
    strategy = GridPrediction(inputs, prior, labels, likelihood)
    return strategy if isinstance(strategy.lik_train_train_covar.evaluate_kernel(), NoisyGrid) else None
