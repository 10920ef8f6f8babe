"""A solution as an ordinary ExactGP, for `sample_paths`, `verify` and the plots."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from scipy.spatial import cKDTree
from torch import Tensor, nn

from ...conditions.operators import Identity
from ...kernels.operator import OperatorKernel, tag
from ...means import OperatorMean
from ...saving.plain import Saved
from ...support.indices import total
from ...support.modules import on_log_scale
from ...support.rows import as_points
from ...support.tensors import constant
from .collocation import Posterior
from .priors import Prior

_NUGGET = 1e-10
"""Of the largest variance in each set of rows. With less, rounding in the rows' weights shows in the conditions."""
_BASE_NUGGET = 5e-12
"""Of each row's variance under the base kernel. Rounding goes by that, however much of it the conditions remove."""


class _AtPoints(Saved, nn.Module):
    """A coefficient that is known at the collocation points: any other point takes the nearest one's."""

    def __init__(self, points: Tensor, values: Tensor) -> None:
        super().__init__()
        self.points = points
        self.values = values

    def forward(self, x: Tensor) -> Tensor:
        nearest = cKDTree(self.points.numpy()).query(constant(x).numpy())[1]
        return self.values[torch.as_tensor(nearest)].to(x)


class SolvedModel(Saved, gpytorch.models.ExactGP):
    """Its rows are the equations, linearised at the solution, and any readings. Tag 0 is u, or its first component."""

    def __init__(self, prior: Prior, posterior: Posterior, variance: float, has_uncertain_source: bool) -> None:
        observed = posterior.collocation.observed
        operators = list(prior.family.problem.components)
        x = torch.cat([tag(group.x, len(operators) + k) for k, group in enumerate(observed)])
        for group, span in zip(observed, posterior.collocation.spans):
            slopes = (posterior.slopes[i] for i in span)
            terms = [
                _AtPoints(group.x, slope.detach()) * term if isinstance(slope, Tensor) else term
                for slope, term in zip(slopes, group.equation.operators)
            ]
            operators.append(total(terms))
        variances = posterior.gram.diagonal().detach().split([len(group.x) for group in observed])
        floor = _NUGGET * torch.cat([v.max().expand_as(v) for v in variances])
        with torch.no_grad():
            floor = floor.maximum(_BASE_NUGGET * OperatorKernel(prior.base, operators)(x, diag=True))
        noise = variance * (posterior.noise.detach() + floor)
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        likelihood.noise = noise  # past GPyTorch's floor
        # An uncertain source stands at its estimate.
        source_error = (
            (posterior.covariance - posterior.gram - posterior.noise.diag()) @ posterior.coefficients
            if has_uncertain_source
            else 0.0
        )
        super().__init__(x, (torch.cat(posterior.targets) - source_error).detach(), likelihood)
        scaled = gpytorch.kernels.ScaleKernel(prior.kernel, outputscale_constraint=on_log_scale()).double()
        scaled.raw_outputscale.data.fill_(math.log(variance))
        self.covar_module = OperatorKernel(scaled, operators)
        self.mean_module = OperatorMean(prior.mean_module, operators)
        self.eval()

    def __call__(self, *inputs: Tensor, **options: Any) -> Any:
        """By a Cholesky factor, since conjugate gradients do not converge on rows with so little noise.

        Points without a tag ask for u.
        """
        x, *others = inputs
        width = self.train_inputs[0].shape[-1] - 1
        if x.dim() == 1 or x.shape[-1] == width:
            if not isinstance(self.covar_module.operators[0], Identity):
                raise ValueError("The field has several components. Ask for one with model(cgrf.tag(x, component)).")
            inputs = (tag(as_points(x, width).double(), 0), *others)
        with gpytorch.settings.fast_computations(False, False, False):
            return super().__call__(*inputs, **options)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))
