"""The posterior of any linear operator of the field."""

from __future__ import annotations

from typing import Any, Protocol

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_linear_operator
from torch import Tensor

from ..conditions.operators import Identity, Operator, as_operator
from ..derivatives.covariance import rows_of, same_rows
from ..derivatives.tiles import Rows
from ..support.autodiff import outside_inference_mode
from ..support.chunks import chunks, end_to_end
from ..support.progress import Progress
from ..support.rows import as_points
from .solvers.model import ModelParts
from .solvers.process import PosteriorProcess

_DENSE_BATCHES_UP_TO = 512


class Process(Protocol):
    """The moments of linear operators of a field."""

    dtype: torch.dtype
    num_tasks: int | None

    def cost_of_a_row(self) -> int: ...

    def mean(self, rows: Rows) -> Tensor: ...

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor | None]:
        """The mean, and the variances if it is best to find both at once."""
        return self.mean(rows), None

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor: ...


class _PosteriorKernel(Kernel):
    """Lets GPyTorch evaluate the covariance lazily, so that variances need no n x n matrix."""

    def __init__(self, process: Process, operator: Operator, batch_shape: torch.Size, home: torch.device) -> None:
        super().__init__(batch_shape=batch_shape)
        self.home = home
        """Where the process lives."""
        self.process = process
        self.operator = operator
        self.known: tuple[Tensor, Tensor] | None = None
        """Some rows, and their variances."""

    @property
    def dtype(self) -> torch.dtype:
        return self.process.dtype

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return 1 if self.operator.named_components() else self.process.num_tasks or 1

    def __getitem__(self, index: Any) -> Kernel:
        if self.batch_shape:
            raise ValueError("Index the mean or the variance of a large batched posterior, not the distribution.")
        return self

    @outside_inference_mode
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        same = same_rows(x1, x2)

        def block(left: Tensor, right: Tensor) -> Tensor:
            left, right = left.to(self.home), right.to(self.home)
            rows = rows_of(self.operator, left), None if same else rows_of(self.operator, right)
            return self.process.covariance(*rows, diag).to(x1.device, self.dtype)

        if not diag:
            return block(x1, x2)
        if same and self.known is not None and torch.equal(x1, self.known[0]):
            return self.known[1].to(self.dtype)
        cost = self.process.cost_of_a_row()
        return end_to_end(
            map(block, chunks(x1, cost, -2), chunks(x2, cost, -2)), x1.shape[-2] * self.num_outputs_per_input(x1, x2)
        )


@outside_inference_mode
def posterior(model: Any, x: Tensor, operator: Operator = Identity()) -> MultivariateNormal:
    """The distribution of L u at untagged points x, without observation noise, for an exact or variational model.

    It is the prior if the model has no data, or under ``gpytorch.settings.prior_mode()``. The mean and the variances
    take memory linear in the number of points; under ``torch.no_grad()`` they keep nothing but the result.
    Beyond 11,000 scattered readings it conditions each point on its neighbours, and warns that it does.

    Args:
        model: A model with a `mean_module` and a `covar_module`.
        x: Points, (..., n, d).
        operator: L. If it picks components, the result has one value at each point.

    >>> model = example_model()  # u(0) = 0 and du/dx(1) = 0
    >>> slope = cgrf.posterior(model, torch.tensor([[1.0]]), cgrf.Partial(0))
    >>> abs(slope.mean.item()) < 1e-5
    True
    """
    parts = ModelParts(model)
    x = as_points(x)
    operator = as_operator(operator)
    parts.require_plain()
    process = PosteriorProcess(parts, x)
    return distribution_of(process, x, operator)


def _moments_in_chunks(process: Process, x: Tensor, operator: Operator, row_dim: int) -> Tensor:
    """The mean, stacked on the variances if the process gives those too."""
    pieces = chunks(x, process.cost_of_a_row(), -2)

    def of_piece(k: int) -> Tensor:
        progress.show(k / len(pieces))
        mean, variances = process.moments(rows_of(operator, pieces[k]))
        return mean[None] if variances is None else torch.stack([mean, variances.reshape(mean.shape)])

    with Progress("predicting") as progress:
        return end_to_end(map(of_piece, range(len(pieces))), x.shape[-2], row_dim)


def distribution_of(process: Process, x: Tensor, operator: Operator, device: Any = None) -> MultivariateNormal:
    """The mean at once, and the covariance when it is asked for. Both are on the `device`, by default that of x."""
    has_tasks = process.num_tasks and not operator.named_components()
    row_dim = -2 if has_tasks else -1
    mean, *variances = _moments_in_chunks(process, x, operator, row_dim).to(device, process.dtype)
    kernel = _PosteriorKernel(process, operator, mean.shape[:row_dim], x.device)
    x = x.to(mean.device)
    if variances:
        kernel.known = x.detach().clone(), variances[0].flatten(row_dim)
    if mean.shape[:row_dim] and x.shape[-2] <= _DENSE_BATCHES_UP_TO:
        covariance = to_linear_operator(kernel.forward(x, x))
    else:
        covariance = LazyEvaluatedKernelTensor(x, x, kernel)
    return (MultitaskMultivariateNormal if has_tasks else MultivariateNormal)(mean, covariance)
