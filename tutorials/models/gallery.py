"""The paper's priors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gpytorch
from torch import Tensor

import gpytorch_cgrf as cgrf

Setting = tuple[cgrf.Domain, list[cgrf.Condition]]
LEFT, RIGHT = cgrf.DirectionalProjection([-1, 0]), cgrf.DirectionalProjection([1, 0])


class Prior(gpytorch.models.ExactGP):
    """A constrained GP without data."""

    def __init__(self, base: gpytorch.kernels.Kernel, conditions: Sequence[Any], weights: Any = None) -> None:
        super().__init__(None, None, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = cgrf.ConstrainedKernel(base, conditions, weights)
        self.mean_module = cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), self.covar_module)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def v_notch() -> Setting:
    notched = cgrf.Polygon([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)])
    return notched, [cgrf.Dirichlet(notched.edges(3, 4), projection=LEFT)]


def laois() -> Setting:
    """The supplement's 11-segment outline of County Laois, in degrees, with its four Cartesian projections."""
    longitudes = [-7.67, -7.20, -6.97, -6.95, -7.09, -7.07, -7.63, -7.59, -7.71, -7.66, -7.73]
    latitudes = [52.78, 52.89, 52.81, 52.95, 53.00, 53.17, 53.17, 53.10, 53.01, 52.93, 52.86]
    county = cgrf.Polygon(list(zip(longitudes, latitudes)))
    sides = {(0, 1): [5], (0, -1): [0, 1], (-1, 0): [6, 7, 8, 9, 10], (1, 0): [2, 3, 4]}
    return county, [
        cgrf.Dirichlet(county.edges(*edges), projection=cgrf.DirectionalProjection(direction))
        for direction, edges in sides.items()
    ]
