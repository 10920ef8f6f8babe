"""The paper's priors."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
from torch import Tensor

import gpytorch_cgrf as cgrf

Setting = tuple[cgrf.Domain, list[cgrf.Condition]]
LEFT, RIGHT = cgrf.DirectionalProjection([-1, 0]), cgrf.DirectionalProjection([1, 0])


class Pinned(gpytorch.models.ExactGP):
    """An unconstrained GP that is told it is zero at some points."""

    def __init__(self, base: gpytorch.kernels.Kernel, points: Tensor) -> None:
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(points.new_full((len(points),), 1e-6))
        super().__init__(points, points.new_zeros(len(points)), likelihood)
        self.mean_module, self.covar_module = gpytorch.means.ZeroMean(), base

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def rbf(lengthscale: float) -> gpytorch.kernels.Kernel:
    return gpytorch.kernels.RBFKernel().initialize(lengthscale=lengthscale)


def triangle() -> Setting:
    shape = cgrf.Polygon([(0, 0), (1, 0), (0, 1)])
    return shape, [cgrf.Dirichlet(shape.edges(2), projection=LEFT), cgrf.Dirichlet(shape.edges(1), projection=RIGHT)]


def disk(value: Any = 0.0) -> Setting:
    shape = cgrf.Disk([0, 0], 1)
    halves = {LEFT: shape.arc(math.pi / 2, 3 * math.pi / 2), RIGHT: shape.arc(-math.pi / 2, math.pi / 2)}
    return shape, [cgrf.Dirichlet(half, value, projection=projection) for projection, half in halves.items()]


def annulus() -> Setting:
    ring, radial = cgrf.Annulus([0, 0], 0.2, 1), cgrf.RadialProjection([0, 0])
    return ring, [cgrf.Dirichlet(ring.inner, projection=radial), cgrf.Dirichlet(ring.outer, projection=radial)]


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


def shapes() -> dict[str, tuple[Setting, gpytorch.kernels.Kernel, Any]]:
    """Each with its base kernel and its weights."""
    square, linear, (circle, halves) = cgrf.Box([0, 0], [1, 1]), cgrf.PolynomialWeights(), disk()
    ripples = gpytorch.kernels.PeriodicKernel(active_dims=[0]).initialize(period_length=0.5, lengthscale=2.0)
    ripples *= gpytorch.kernels.MaternKernel(active_dims=[1]).initialize(lengthscale=0.3)
    return {
        "triangle": (triangle(), rbf(0.2), None),
        "half of a disk": ((circle, halves[:1]), rbf(0.4), linear),
        "disk": (disk(lambda x: x.sum(-1).square()), rbf(0.4), linear),
        "V-notch": (v_notch(), rbf(0.2), linear),
        "annulus": (annulus(), rbf(0.3), None),
        "County Laois": (laois(), gpytorch.kernels.MaternKernel().initialize(lengthscale=0.2), None),
        "periodic × Matérn": (
            (square, [cgrf.Dirichlet(square.face(1, "lower") | square.face(1, "upper"))]),
            ripples,
            linear,
        ),
    }
