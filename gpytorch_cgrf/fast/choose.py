"""Where a call leaves the general way. Each function here returns None if no fast path serves.

A fast path gives what the general way gives, up to rounding.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from ..constructions.plans.base import OnInputColumns, Plan
from ..constructions.plans.uncertain import UncertainPlan
from ..derivatives.covariance import result_dtype, same_rows
from ..derivatives.function import CovarianceFunction
from ..derivatives.registry import Request, computes_its_own, forward_covariance
from ..support.forwarding import is_plain_scale
from ..support.grids import Grid, grid_of
from ..support.guards import is_traced
from ..support.rows import as_points
from ..support.tensors import on_cpu
from .anchored_training import AnchoredTraining
from .box_training import BoxTraining
from .features.low_rank import FeaturePrediction
from .features.path import structured
from .grid.path import grid_operator, grid_prediction
from .shared_slices import SliceMemo
from .stacked_box import StackedAxes
from .thin_products import FEWEST_ROWS, DenseCovariance

if TYPE_CHECKING:
    from ..kernels.constrained import ConstrainedKernel

IS_ON = True
"""The switch, for tests and benchmarks. When it is off, every call goes the general way."""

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

_PREPARED: WeakKeyDictionary[Plan, BoxTraining | AnchoredTraining | None] = WeakKeyDictionary()
"""What a fast path has worked out once for a plan. It is kept here, so that plans know nothing of fast paths."""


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
    if not IS_ON:
        return None
    is_lazy = gpytorch.settings.lazily_evaluate_kernels.on()
    # GPyTorch masks NaN readings before it evaluates the kernel, and a grid must be in place by then.
    is_masked = kernel.training and gpytorch.settings.observation_nan_policy.value() == "mask"
    if (is_masked or not is_lazy) and x1.dim() == 2 and not params.get("is_deferred"):
        grid = grid_for(kernel, x2)
        if grid is not None:
            return grid_operator(kernel, x1, x2, grid)

    if is_lazy:
        if x1 is not x2 or "slice_memo" in params or len(kernel.plans) > 1:
            return None
        size = x1.shape[-2] if x1.dim() > 1 else len(x1)
        return Kernel.__call__(kernel, x1, slice_memo=SliceMemo(size), **params)

    if x2.dim() > 2 or len(x2) <= FEWEST_ROWS:
        return None
    result = Kernel.__call__(kernel, x1, None if x2 is x1 else x2, **params)
    return DenseCovariance(result.tensor) if type(result) is DenseLinearOperator else result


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


class Stock(NamedTuple):
    """A base kernel of the usual form, under conditions for which a fast path is prepared."""

    inner: Kernel
    """One kernel with length-scales, on all columns, with one output and no batch."""
    scaled: ScaleKernel | None
    """The ScaleKernel around it, if there is one."""
    plan: Any
    """The plan of the conditions, taken as exact."""
    uncertain: Any
    """The one `Uncertain` that all the conditions share, if they do."""
    path: BoxTraining | AnchoredTraining


def stock_of(kernel: ConstrainedKernel, x: Tensor) -> Stock | None:
    """The kernel as a fast path for its matrix and its mean sees it."""
    if not IS_ON or torch.jit.is_tracing():  # a trace would record what a path prepares on its first call only
        return None
    outer = kernel.base_kernel
    scaled = outer if is_plain_scale(outer) else None
    inner = outer if scaled is None else scaled.base_kernel
    if not inner.has_lengthscale or computes_its_own(inner) or (scaled is not None and computes_its_own(scaled)):
        return None
    if inner.active_dims is not None or outer.active_dims is not None:
        return None
    if inner.raw_lengthscale.dim() > 2 or (scaled is not None and scaled.raw_outputscale.dim()):
        return None

    plan, *other_tasks = kernel.plans
    uncertain = None
    if isinstance(plan, UncertainPlan) and plan.lone_error is not None:
        uncertain, plan = plan.lone_error, plan.exact
    if other_tasks or not plan.factor_columns or x.shape[-1] != plan.space.width:
        return None
    if plan not in _PREPARED:
        with torch.inference_mode(False), torch.no_grad(), on_cpu():
            axes = StackedAxes.of(plan)
            _PREPARED[plan] = AnchoredTraining.of(plan) if axes is None else BoxTraining(axes)
    path = _PREPARED[plan]
    if path is None or (isinstance(path, BoxTraining) and (type(inner) is not RBFKernel or uncertain is not None)):
        return None
    return Stock(inner, scaled, plan, uncertain, path)


def matrix(kernel: ConstrainedKernel, x1: Tensor, x2: Tensor, diag: bool) -> Tensor | None:
    """In place of ``kernel.forward`` for a training step, with the derivatives by the length-scales in closed form."""
    if x1 is not x2 or diag or kernel.normalize or not _is_training(x1):
        return None
    stock = stock_of(kernel, x1)
    return None if stock is None else stock.path.matrix(stock, x1)


def covariance(kernel: ConstrainedKernel, x: Tensor) -> CovarianceFunction | None:
    """In place of the covariance function, where values alone are wanted."""
    stock = stock_of(kernel, x)
    if stock is None or not isinstance(stock.path, BoxTraining):
        return None
    scale = 1.0 if stock.scaled is None else stock.scaled.outputscale.double()
    bound = stock.path.axes.bind(stock.inner.lengthscale, scale)
    if bound is not None and kernel.normalize:
        bound.normalize(stock.plan.even_points.to(x.device))
    return bound


def mean(kernel: ConstrainedKernel, x: Tensor, constant: Tensor) -> Tensor | None:
    """In place of the constrained mean, for a constant base mean, (..., 1), and targets that are numbers."""
    stock = stock_of(kernel, x)
    if stock is None or not all(condition.target_value.is_number for condition in stock.plan.conditions):
        return None
    if stock.plan.is_lifted:
        return None
    result = stock.path.mean(stock, x, constant) if constant.dim() == 1 and _is_training(x) else None
    if result is None and isinstance(stock.path, BoxTraining):
        bound = stock.path.axes.bind(stock.inner.lengthscale)
        result = None if bound is None else bound.mean(x, constant)
    return result


def _is_training(x: Tensor) -> bool:
    """Whether gradients are wanted, by the hyperparameters alone, for one set of rows and outside any trace."""
    return torch.is_grad_enabled() and not x.requires_grad and x.dim() == 2 and not is_traced()
