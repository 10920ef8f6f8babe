"""A GP that solves a linear PDE and learns its coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor

import gpytorch_cgrf as cgrf

Observed = tuple[cgrf.Operator, Tensor, Tensor]
"""An operator L, points x, and the values of L u there."""

ANCHORS = 64
"""For outlines. Fewer than the default make the boundary layer thick enough to hold some of the equation's rows."""


class Positive(torch.nn.Module):
    """An unknown positive coefficient."""

    def __init__(self, start: float) -> None:
        super().__init__()
        self.log_value = torch.nn.Parameter(torch.tensor(math.log(start)))

    @property
    def value(self) -> float:
        return math.exp(self.log_value.item())

    def forward(self, x: Tensor) -> Tensor:
        return self.log_value.exp()


def on_log_scale(floor: float = 0.0) -> GreaterThan:
    return GreaterThan(floor, transform=torch.exp, inv_transform=torch.log)


class EquationModel(gpytorch.models.ExactGP):
    """An ARD field, RBF unless `nu` names a Matérn order. Each kind of row has its own learnt noise."""

    def __init__(
        self,
        observed: Sequence[Observed],
        conditions: Sequence[Any],
        weights: Any = None,
        nu: float | None = None,
        shortest: float = 0.0,
    ) -> None:
        operators = [operator for operator, _, _ in observed]
        x = torch.cat([cgrf.tag(points, kind) for kind, (_, points, _) in enumerate(observed)])
        noise = gpytorch.likelihoods.HadamardGaussianLikelihood(
            len(observed), noise_constraint=on_log_scale(1e-8), task_feature_index=-1
        )
        super().__init__(x, torch.cat([values for _, _, values in observed]), noise)
        noise.noise = 1e-3
        options = {"ard_num_dims": x.shape[-1] - 1, "lengthscale_constraint": on_log_scale(shortest)}
        base = cgrf.HalfIntegerMaternKernel(nu, **options) if nu else gpytorch.kernels.RBFKernel(**options)
        base.lengthscale = shortest + (x.amax(0) - x.amin(0))[:-1] / 3
        # Without a prior the variance can grow until rounding, not the data, decides the fit.
        prior = gpytorch.priors.LogNormalPrior(0.0, 3.0)
        kernel = gpytorch.kernels.ScaleKernel(base, outputscale_prior=prior, outputscale_constraint=on_log_scale())
        mean = gpytorch.means.ZeroMean()
        if conditions:
            kernel = cgrf.ConstrainedKernel(kernel, conditions, weights)
            mean = cgrf.ConstrainedMean(mean, kernel)
        self.covar_module = cgrf.OperatorKernel(kernel, operators)
        self.mean_module = cgrf.OperatorMean(mean, operators)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))
