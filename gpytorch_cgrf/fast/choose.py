"""Where a matrix keeps a structure: on a grid, or under a kernel with features. Each function returns None if not.

A structured matrix gives what the dense one gives, up to rounding.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import gpytorch
from gpytorch import kernels
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from ..constructions.plans.base import OnInputColumns
from ..derivatives.covariance import result_dtype, same_rows
from ..derivatives.registry import Request, forward_covariance
from ..support.forwarding import is_plain_scale
from ..support.grids import Grid, grid_of
from ..support.guards import is_traced
from ..support.rows import as_points
from .features.low_rank import FeaturePrediction
from .features.path import structured
from .grid.path import grid_operator, grid_prediction
from .thin_products import FEWEST_ROWS, DenseCovariance

if TYPE_CHECKING:
    from ..kernels.constrained import ConstrainedKernel

IS_ON = True
"""The switch, for tests and benchmarks. When it is off, every matrix is dense."""

_ALWAYS_A_GRID_FROM = 10_000
"""Rows. Below, a grid is dense like any other rows if GPyTorch's ``max_cholesky_size`` asks for a Cholesky factor."""

_WITH_FEATURES = (
    kernels.GridInterpolationKernel,
    kernels.LinearKernel,
    kernels.RFFKernel,
    kernels.SpectralDeltaKernel,
)
_DENSE_UP_TO = 256
"""Rows of a kernel with features."""


def grid_for(kernel: ConstrainedKernel, x: Tensor) -> Grid | None:
    """The grid that many rows make up, if the covariance is a product over its blocks."""
    most_dense_rows = min(gpytorch.settings.max_cholesky_size.value(), _ALWAYS_A_GRID_FROM)
    if not IS_ON or x.dim() != 2 or len(x) <= most_dense_rows:
        return None
    if kernel.input_dims is not None or kernel.batch_shape or kernel.num_outputs_per_input(x, x) > 1:
        return None
    return grid_of(x, kernel.plans[0].factor_columns)


def operator(kernel: ConstrainedKernel, x1: Tensor, x2: Tensor, params: dict[str, Any]) -> LinearOperator | None:
    """In place of ``kernel(x1, x2)``."""
    is_lazy = gpytorch.settings.lazily_evaluate_kernels.on()
    # GPyTorch masks NaN readings before it evaluates the kernel, and a grid must be in place by then.
    is_masked = kernel.training and gpytorch.settings.observation_nan_policy.value() == "mask"
    if (is_masked or not is_lazy) and x1.dim() == 2 and not params.get("is_deferred"):
        grid = grid_for(kernel, x2)
        if grid is not None:
            return grid_operator(kernel, x1, x2, grid)

    return None


def as_operator(matrix: Tensor | LinearOperator) -> LinearOperator:
    """A large dense matrix becomes one that is quick in conjugate gradients."""
    if not isinstance(matrix, Tensor):
        return matrix
    is_large = IS_ON and matrix.dim() == 2 and matrix.shape[-1] > FEWEST_ROWS and not is_traced()
    return DenseCovariance(matrix) if is_large else DenseLinearOperator(matrix)


def prediction(kernel: ConstrainedKernel, inputs: Any, prior: Any, labels: Tensor, likelihood: Any) -> Any:
    """In place of GPyTorch's prediction strategy."""
    if _keeps_features(kernel, inputs[0], inputs[0]):
        return FeaturePrediction(inputs, prior, labels, likelihood)
    if grid_for(kernel, inputs[0]) is None:
        return None
    return grid_prediction(kernel, inputs, prior, labels, likelihood)


def _keeps_features(kernel: ConstrainedKernel, x1: Tensor, x2: Tensor) -> bool:
    if not IS_ON or max(len(x1), len(x2)) <= _DENSE_UP_TO or max(x1.dim(), x2.dim()) > 2 or is_traced():
        return False
    base = kernel.base_kernel
    inner = base.base_kernel if is_plain_scale(base) else base
    return isinstance(inner, _WITH_FEATURES) and not kernel.batch_shape and bool(len(x1) and len(x2))


def with_features(kernel: ConstrainedKernel, x1: Tensor, x2: Tensor) -> LinearOperator | None:
    """In place of ``kernel.forward``, for a base kernel that has features."""
    if not _keeps_features(kernel, x1, x2):
        return None
    is_symmetric = same_rows(x1, x2)
    x1, x2 = as_points(x1), as_points(x2)
    covar = forward_covariance(kernel, Request(range(x1.shape[-1])))
    if not isinstance(covar, OnInputColumns):  # a subclass computes its own
        return None
    return structured(covar, x1, None if is_symmetric else x2, result_dtype(kernel, x1))
