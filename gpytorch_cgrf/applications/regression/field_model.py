"""A candidate as an ordinary exact model."""

from __future__ import annotations

import copy
import math
from typing import Any

import gpytorch
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ...conditions.uncertain import uncertain_in
from ...constructions.taper.weights import ProfiledTaper, TaperWeights
from ...constructions.weights import Weights
from ...inference.posterior import posterior
from ...kernels.constrained import ConstrainedKernel
from ...means import ConstrainedMean
from ...saving.plain import Saved
from ...support.modules import on_log_scale
from .candidates import Recipe, Setup
from .drift import DriftKernel
from .readings import Readings
from .stretched import StretchedKernel
from .tracks import TrackLikelihood

MOST_SOLVED_EXACTLY = 2000
"""Values. Beyond, a map from neighbours is the quicker, and as good."""


def _stationary(order: float, **options: Any) -> kernels.Kernel:
    options["lengthscale_constraint"] = on_log_scale()
    return kernels.RBFKernel(**options) if order == math.inf else kernels.MaternKernel(order, **options)


def _correlation(recipe: Recipe, setup: Setup, positions: Tensor) -> kernels.Kernel:
    space, order = setup.space, recipe.order
    if recipe.metric == "geodesic":
        assert setup.geodesic is not None and space is not None
        kernel: kernels.Kernel = copy.deepcopy(setup.geodesic)
        kernel.base_kernel = _stationary(order)
        for columns in space.columns:
            if list(columns) != setup.geodesic.domain.own_columns():
                kernel = kernel * _stationary(order, active_dims=columns)
        return kernel
    if recipe.metric == "stretched":
        units = setup.units_of(positions)
        return StretchedKernel(_stationary(order), positions.mean(0), units.max() / units)
    if recipe.metric == "per column" and space is not None and len(space.axes) < setup.width:
        return kernels.ProductKernel(*(_stationary(order, active_dims=columns) for columns in space.columns))
    return _stationary(order, ard_num_dims=setup.width if recipe.metric == "per column" else None)


def _base(recipe: Recipe, setup: Setup, positions: Tensor) -> kernels.Kernel:
    def scaled() -> kernels.Kernel:
        return kernels.ScaleKernel(_correlation(recipe, setup, positions), outputscale_constraint=on_log_scale())

    if setup.outputs == 1:
        return (kernels.AdditiveKernel(scaled(), scaled()) if recipe.has_two_scales else scaled()).double()
    with torch.random.fork_rng([]):  # it draws its first values from the global generator
        tasks = kernels.MultitaskKernel(_correlation(recipe, setup, positions), setup.outputs)
    tasks.task_covar_module.register_constraint("raw_var", on_log_scale())
    return tasks.double()


def _weights(recipe: Recipe, setup: Setup) -> Weights | None:
    """An uncertain value already leaves the field room near the boundary. An exact one needs a free profile."""
    is_exact = not any(uncertain_in(condition.target_value) for condition in setup.conditions)
    if recipe.weights is TaperWeights and is_exact and setup.outputs == 1:
        return ProfiledTaper()
    return recipe.weights and recipe.weights()


def _likelihood(readings: Readings) -> likelihoods.Likelihood:
    outputs, deviations = readings.y.shape[-1], readings.deviations
    if outputs > 1:
        likelihood = likelihoods.MultitaskGaussianLikelihood(
            outputs, noise_constraint=on_log_scale(), has_global_noise=False
        ).double()
        if deviations is not None:
            if (deviations != deviations[0]).any():
                raise ValueError(
                    "With several outputs, noise is one deviation, or one for each output. Fit them apart."
                )
            likelihood.raw_task_noises.requires_grad_(False).copy_(2 * deviations[0].log())
        return likelihood
    if readings.tracks is not None:
        return TrackLikelihood(readings.tracks, None if deviations is None else deviations[:, 0].square()).double()
    if deviations is None:
        return likelihoods.GaussianLikelihood(noise_constraint=on_log_scale()).double()
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(deviations[:, 0]))
    likelihood.noise = deviations[:, 0].square()  # past GPyTorch's floor, which is in absolute units
    return likelihood


class FieldModel(Saved, gpytorch.models.ExactGP):
    """It learns its own copy of all that the conditions hold. Any covariates follow the positions in its rows."""

    likelihood: Any
    uses_neighbours = False
    """Whether its posterior is Vecchia's approximation."""

    def __init__(self, recipe: Recipe, setup: Setup, readings: Readings) -> None:
        super().__init__(readings.x, readings.y.squeeze(-1), _likelihood(readings))
        covariates = readings.x.shape[-1] - setup.width
        self.covar_module = _base(recipe, setup, readings.x[:, : setup.width])
        if covariates:
            self.covar_module.active_dims = torch.arange(setup.width)
        self.mean_module = means.ConstantMean()
        if setup.outputs > 1:
            self.mean_module = means.MultitaskMean(self.mean_module, setup.outputs)
        conditions = copy.deepcopy(list(setup.conditions)) if recipe.is_constrained else []
        if conditions:
            self.covar_module = ConstrainedKernel(self.covar_module, conditions, _weights(recipe, setup))
            self.mean_module = ConstrainedMean(self.mean_module, self.covar_module)
        if covariates:
            drift = DriftKernel(setup.width, covariates, conditions)
            self.covar_module = kernels.AdditiveKernel(self.covar_module, drift)
        self.double()
        self.uses_neighbours = readings.y.numel() > MOST_SOLVED_EXACTLY

    def take(self, readings: Readings) -> None:
        """Condition on other readings, with the hyperparameters as they are."""
        likelihood = _likelihood(readings).train(self.training)
        likelihood.load_state_dict(self.likelihood.state_dict())
        self.likelihood = likelihood
        self.set_train_data(readings.x, readings.y.squeeze(-1), strict=False)
        self.uses_neighbours = readings.y.numel() > MOST_SOLVED_EXACTLY

    @torch.no_grad()
    def noise_variances(self) -> Tensor:
        """Of a new reading, for each output."""
        if isinstance(self.likelihood, TrackLikelihood):
            return self.likelihood.total_variance()
        return self.likelihood.task_noises if self.train_targets.dim() > 1 else self.likelihood.noise.mean()[None]

    def __call__(self, *inputs: Tensor, **options: Any) -> Any:
        """By a Cholesky factor, since GPyTorch's iterative solver stops at a tolerance that depends on the units."""
        if self.uses_neighbours and not self.training and gpytorch.settings.prior_mode.off():
            return posterior(self, inputs[0].double())
        with gpytorch.settings.fast_computations(False, False, False):
            return super().__call__(*(x.double() for x in inputs), **options)

    def forward(self, x: Tensor) -> MultivariateNormal:
        kind = MultitaskMultivariateNormal if self.train_targets.dim() > 1 else MultivariateNormal
        return kind(self.mean_module(x), self.covar_module(x))
