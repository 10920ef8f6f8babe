"""A stochastic variational GP, with or without conditions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf


class SparseModel(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: Tensor, base: gpytorch.kernels.Kernel, conditions: Sequence[Any] = ()) -> None:
        belief = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, inducing, belief, learn_inducing_locations=True)
        )
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), base
        if conditions:
            self.covar_module = cgrf.ConstrainedKernel(base, conditions)
            self.mean_module = cgrf.ConstrainedMean(self.mean_module, self.covar_module)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def minibatch_step(
    model: SparseModel, likelihood: gpytorch.likelihoods.Likelihood, size: int, rate: float = 0.01
) -> Callable[..., None]:
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, size)
    optimiser = torch.optim.Adam(elbo.parameters(), lr=rate)

    def step(x: Tensor, y: Tensor) -> None:
        optimiser.zero_grad()
        (-elbo(model(x), y)).backward()
        optimiser.step()

    return step
