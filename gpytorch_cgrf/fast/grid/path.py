"""Where a kernel call enters the algebra of grids."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator

from ...calculus.autodiff import outside_inference_mode
from ...calculus.grids import Grid, grid_of
from ...derivatives.covariance import result_dtype, same_rows
from ..base import Call, FastPath
from .operators import MaskedGrid, NoisyGrid, WholeGrid
from .prediction import GridPrediction
from .separable import Separable

_ALWAYS_A_GRID_FROM = 10_000
"""Rows. Below, a grid is dense like any other rows if GPyTorch's ``max_cholesky_size`` asks for a Cholesky factor."""


class OnAGrid(FastPath):
    """Many rows that make up a grid, under a covariance that is a product over its blocks."""

    def grid(self, call: Call) -> Grid | None:
        kernel, x = call.kernel, call.x2
        is_small = x.dim() != 2 or len(x) <= min(gpytorch.settings.max_cholesky_size.value(), _ALWAYS_A_GRID_FROM)
        if is_small or kernel.input_dims is not None or kernel.batch_shape or kernel.num_outputs_per_input(x, x) > 1:
            return None
        return grid_of(x, kernel.plans[0].factor_columns)

    def operator(self, call: Call) -> LinearOperator | None:
        is_due = gpytorch.settings.lazily_evaluate_kernels.off() and not call.params.get("is_deferred")
        if not is_due or call.x1.dim() != 2 or (grid := self.grid(call)) is None:
            return None
        if call.x1.shape != call.x2.shape or not same_rows(call.x1, call.x2):
            # GPyTorch evaluates the covariance with the test points before `GridPrediction` gets to see it.
            return LazyEvaluatedKernelTensor(call.x1, call.x2, call.kernel, is_deferred=True)
        return _kronecker_product(call, grid)

    def prediction(self, call: Call, *arguments: Any) -> Any:
        inputs, prior, labels, _ = arguments
        covariance = prior.lazy_covariance_matrix
        is_plain = covariance.kernel is call.kernel and labels.dim() == 1 and covariance.x1.shape == inputs[0].shape
        if not (is_plain and torch.equal(covariance.x1, inputs[0])) or self.grid(call) is None:
            return None
        strategy = GridPrediction(*arguments)
        return strategy if isinstance(strategy.lik_train_train_covar.evaluate_kernel(), NoisyGrid) else None


@outside_inference_mode
def _kronecker_product(call: Call, grid: Grid) -> LinearOperator:
    whole = WholeGrid(*Separable(call.kernel, call.x2, grid).factors(result_dtype(call.kernel, call.x2)))
    return whole if grid.is_whole_and_in_order else MaskedGrid(whole, grid.places)
