"""Reading a model's moments at points of its domain, for `verify`."""

from __future__ import annotations

import functools

import torch
from gpytorch.models.deep_gps import DeepGP
from torch import Tensor

from ..derivatives.tiles import Rows
from ..kernels.constrained import ConstrainedKernel
from ..kernels.operator import tag
from ..support.autodiff import apply_coefficients
from ..support.indices import Coefficient, Coefficients, Components
from ..support.rows import per_row
from ..support.tensors import seeded
from .solvers.model import ModelParts
from .solvers.process import PosteriorProcess


class Reader:
    """Moments of the model's posterior, (..., n, tasks), at points in the domain's columns."""

    def __init__(self, parts: ModelParts, kernel: ConstrainedKernel, use_data: bool) -> None:
        self.parts = parts
        self.sizes = kernel.space.sizes
        self.columns = kernel.input_dims or list(range(kernel.space.width))
        self.template = kernel.blank_row().new_zeros(1, max(self.columns) + 1)
        if use_data and parts.inputs is not None and (parts.width or 0) > max(self.columns):
            self.template = parts.inputs.detach().flatten(0, -2)[:1, : parts.width].double()
        self.inner = kernel.space.sample(32, seeded())
        self._prepare(use_data)

    def _prepare(self, use_data: bool) -> None:
        self.process = PosteriorProcess(self.parts, self.template, use_data)
        self.base = self.parts.latent_covariance(self.template, constrained=False)

    def rows(self, x: Tensor, components: Components) -> Rows:
        """From the domain's columns to the model's."""
        width = self.template.shape[-1]

        def placed(coefficients: Coefficients) -> Coefficients:
            return {
                tuple(dict(zip(self.columns, a)).get(c, 0) for c in range(width)): per_row(value, x).to(self.template)
                for a, value in coefficients.items()
            }

        points = self.template.repeat(len(x), 1)
        points[:, self.columns] = x.to(self.template)
        return Rows.of(points, {component: placed(coefficients) for component, coefficients in components.items()})

    def values(self, x: Tensor, weights: Coefficient = 1.0) -> Rows:
        return self.rows(x, {None: {(0,) * x.shape[-1]: weights}})

    @functools.cached_property
    def inner_mean(self) -> Tensor:
        """The mean at some inner points, for the scale of the field."""
        return self.mean(self.values(self.inner))

    def _by_task(self, interleaved: Tensor, rows: Rows) -> Tensor:
        return interleaved.unflatten(-1, (rows.x.shape[-2], -1))

    def mean(self, rows: Rows) -> Tensor:
        values = self.process.mean(rows)
        return values if self.process.num_tasks and not rows.picked else values[..., None]

    def target(self, values: Tensor) -> Tensor:
        """Where the model turns a batch into tasks, a batch of targets has one for each task, however they mix."""
        values = values.to(self.template)
        layout = self.process.layout
        if values.dim() == 1 or layout.mixing is None:
            return values[..., None]
        # With other numbers of latent functions and tasks, no task is promised any one of the values but zero.
        latents, tasks = layout.mixing.shape[-2:]
        selector = torch.eye(tasks).to(values) if latents == tasks else values.new_full((latents, tasks), 1 / latents)
        return layout._replace(mixing=selector).as_tasks(values)

    def covariance(self, left: Rows, right: Rows | None = None) -> Tensor:
        return self._by_task(self.process.covariance(left, right, diag=True), left)

    def base_variance(self, rows: Rows) -> Tensor:
        return self._by_task(self.process.mixed(self.base(rows, None, True, torch.float64), True), rows)

    def covariance_of_sums(self, rows: Rows, other: Rows) -> Tensor:
        tasks = self.process.num_tasks or 1
        full = self.process.covariance(rows, other).unflatten(-1, (-1, tasks)).unflatten(-3, (-1, tasks))
        return full.sum((-2, -4)).diagonal(dim1=-2, dim2=-1)[..., None, :]


class PredictionReader(Reader):
    """For a model with transforms: what its own predictions give. Of derivatives, only the mean can be had."""

    def _prepare(self, use_data: bool) -> None:
        assert self.parts.inputs is not None
        self.dtype = self.parts.inputs.dtype
        if isinstance(self.parts.outer, DeepGP):  # the inputs of a later layer say nothing of the model's
            self.template = self.template.new_zeros(1, max(self.columns) + 1)

    def _predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        model = self.parts.outer
        x = x.to(self.dtype)
        x = x if self.parts.operator_kernel is None else tag(x, 0)
        belief = model.posterior(x) if hasattr(model, "posterior") else model(x)
        has_tasks = hasattr(model, "posterior") or len(belief.event_shape) > 1
        lazy = getattr(getattr(belief, "distribution", belief), "lazy_covariance_matrix", None)
        is_flat = lazy is not None and belief.mean.shape[-1] == 1 or not has_tasks
        # `variance` would warn where it is zero.
        variance = lazy.diagonal().reshape(belief.mean.shape) if is_flat and lazy is not None else belief.variance
        mean, variance = (t.double() if has_tasks else t.double()[..., None] for t in (belief.mean, variance))
        return mean, variance

    def mean(self, rows: Rows) -> Tensor:
        return apply_coefficients(rows.coefficients, lambda x: self._predict(x)[0].movedim(-1, 0), rows.x).movedim(
            0, -1
        )

    def target(self, values: Tensor) -> Tensor:
        return values.to(self.template)[..., None]

    def covariance(self, left: Rows, right: Rows | None = None) -> Tensor:
        variance = self._predict(left.x)[1]
        is_value = right is None and not any(map(any, left.coefficients))
        floor = 2e-6 if self.dtype == torch.float64 else 2e-4  # GPyTorch's own floor and jitter
        return (variance - floor).clamp_min(0) * is_value

    def base_variance(self, rows: Rows) -> Tensor:
        largest = self._predict(self.values(self.inner).x)[1].amax(-2, keepdim=True)
        return largest.repeat_interleave(len(rows.x), -2)

    def covariance_of_sums(self, rows: Rows, other: Rows) -> Tensor:
        return torch.zeros_like(self.base_variance(rows)[..., :1, :])
