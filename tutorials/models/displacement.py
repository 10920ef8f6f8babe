"""A GP for the axial displacement in a tensile test. Time is the first column and the axis the last."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gpytorch
import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf

from .scales import on_log_scale


class Displacement(gpytorch.models.ExactGP):
    """The paper's model: zero mean, and an ARD RBF kernel of variance 1. Without conditions, it is unconstrained."""

    def __init__(
        self, x: Tensor, u: Tensor, conditions: Sequence[Any], lengthscales: Sequence[float], noise: float
    ) -> None:
        super().__init__(x, u, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=on_log_scale()))
        base = gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[-1], lengthscale_constraint=on_log_scale())
        base.lengthscale, self.likelihood.noise = torch.tensor(lengthscales), noise
        self.mean_module, self.covar_module = gpytorch.means.ZeroMean(), base
        if conditions:
            self.covar_module = cgrf.ConstrainedKernel(base, conditions)
            self.mean_module = cgrf.ConstrainedMean(self.mean_module, self.covar_module)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def moments(self, rows: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean_module(rows), self.covar_module(rows, seen).to_dense()

    def log_mspe(self, x: Tensor, u: Tensor) -> Tensor:
        """By a dense solve: at the paper's noise levels, GPyTorch's iterative one does not converge."""
        (seen,), n = self.train_inputs, len(self.train_targets)
        mean, covariance = self.moments(torch.cat([seen, x]), seen)
        residuals = self.train_targets - mean[:n]
        amounts = torch.linalg.solve(covariance[:n] + self.likelihood.noise * torch.eye(n), residuals)
        return (mean[n:] + covariance[n:] @ amounts - u).square().mean().log()

    def validate(self, x: Tensor, u: Tensor, bounds: Sequence[tuple[float, float]]) -> Displacement:
        """Minimise the error on these points. `bounds` is for the length-scales, and then the noise if it is learnt."""
        noise, lengthscales = (parameter for parameter in self.parameters() if parameter.requires_grad)
        parameters = [lengthscales, noise][: 1 + (len(bounds) > x.shape[-1])]

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            torch.nn.utils.vector_to_parameters(torch.tensor(vector), parameters)
            value = self.log_mspe(x, u)
            return value.item(), torch.cat([g.flatten() for g in torch.autograd.grad(value, parameters)]).numpy()

        start = torch.nn.utils.parameters_to_vector(parameters).detach().numpy()
        options = {"ftol": 1e-4, "maxfun": 30, "maxls": 5}
        best = scipy.optimize.minimize(loss, start, jac=True, bounds=np.log(bounds), options=options).x
        torch.nn.utils.vector_to_parameters(torch.tensor(best), parameters)
        return self
