"""Plain GP regression, with or without conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gpytorch
from torch import Tensor

import gpytorch_cgrf as cgrf

from .scales import on_log_scale


class Regression(gpytorch.models.ExactGP):
    """A constant mean and an ARD RBF kernel, which start at the scales of the data."""

    def __init__(self, x: Tensor, y: Tensor, conditions: Sequence[Any] = ()) -> None:
        floor = on_log_scale(1e-9 * float(y.var()))
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=floor))
        extent = x.amax(0) - x.amin(0)
        # With a handful of points, the likelihood alone has many optima at absurd length-scales.
        prior = gpytorch.priors.LogNormalPrior(extent.log(), 1.0)
        shape = gpytorch.kernels.RBFKernel(x.shape[-1], lengthscale_prior=prior, lengthscale_constraint=on_log_scale())
        self.covar_module = gpytorch.kernels.ScaleKernel(shape, outputscale_constraint=on_log_scale())
        self.mean_module = gpytorch.means.ConstantMean()
        shape.lengthscale, self.covar_module.outputscale = extent / 2, y.var()
        self.mean_module.constant, self.likelihood.noise = y.mean(), 1e-5 * y.var()
        if conditions:
            self.covar_module = cgrf.ConstrainedKernel(self.covar_module, conditions)
            self.mean_module = cgrf.ConstrainedMean(self.mean_module, self.covar_module)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def fit(model: Regression) -> Regression:
    """By marginal likelihood: without an equation among its rows, that is all that `fit_pde` does."""
    cgrf.fit_pde(model, steps=60)
    return model
