"""Vector fields: the stress at a hole from displacements farther out, the flow past a cylinder, and a step's cost."""

from __future__ import annotations

import math
import time

import gpytorch
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import base_kernel, median_seconds, training_step
from benchmarks.equations.elastic_fem import elliptical_hole
from benchmarks.regression.gaps import kernel_of, predict
from tutorials.models import holes
from tutorials.models.report import print_table

MATERIAL = cgrf.LinearElasticity(1.0, holes.POISSON, plane="stress")
HOOP = MATERIAL.stress(0, 0) + MATERIAL.stress(1, 1)
"""On a free edge the hoop stress is the only one, so it is the trace."""


def scores(mean: Tensor, deviation: Tensor, truth: Tensor) -> list[str]:
    errors = mean - truth
    return [f"{errors.square().mean().sqrt():.3f}", f"{(errors.abs() < 1.96 * deviation).double().mean():.0%}"]


def hoop_stress(plate: cgrf.Polygon, x: Tensor, displacement: Tensor, rim: Tensor, truth: Tensor) -> list[str]:
    start, readings = time.perf_counter(), displacement + 0.02 * torch.randn_like(displacement)
    solution = cgrf.solve_pde(MATERIAL.equilibrium, [cgrf.Traction(plate.hole(0), MATERIAL)], data=(x, readings))
    taken, found = time.perf_counter() - start, solution(rim, HOOP)
    peak = f"{found.mean[truth.argmax()]:.3f} ({truth.max():.3f})"
    return [*scores(found.mean, found.stddev, truth), peak, "yes" if solution.ok else "no", f"{taken:.0f} s"]


def kirsch() -> list[str]:
    x, rim = holes.away_from_the_hole(300), holes.circle(72)
    return hoop_stress(holes.plate(), x, holes.kirsch(x), rim, holes.kirsch_hoop_stress(rim))


def ellipse() -> list[str]:
    displacement, rim, truth = elliptical_hole((0.8, 1.2))
    hole = cgrf.CurvedRegion(lambda t: torch.stack([0.8 * (math.tau * t).cos(), 1.2 * (math.tau * t).sin()], -1))
    x = holes.away_from_the_hole(300, (1.05, 1.45))
    return hoop_stress(holes.plate(hole), x, displacement(x), rim, truth)


def stresses() -> None:
    rows = [*([f"Kirsch's plate, draw {k}", *kirsch()] for k in (1, 2, 3)), ["an elliptical hole", *ellipse()]]
    print_table("The hoop stress", ["problem", "RMSE", "coverage", "peak (truth)", "ok", "time"], rows)


def cylinder() -> None:
    torch.manual_seed(0)
    domain = holes.plate()
    x, grid = domain.sample(50), domain.sample(500)
    readings, truth = holes.potential_flow(x) + 0.05 * torch.randn(50, 2), holes.potential_flow(grid)
    divergence = cgrf.Partial(0) @ cgrf.Component(0) + cgrf.Partial(1) @ cgrf.Component(1)
    found = cgrf.solve_pde(divergence, [cgrf.NoPenetration(domain.hole(0))], data=(x, readings))(grid)
    plain = torch.stack([predict(kernel_of(domain, False), x, y, grid) for y in readings.mT], -1)
    rows = [
        ["no penetration, no divergence", *scores(found.mean, found.stddev, truth)],
        ["plain GP", *scores(plain[:, 0], plain[:, 1], truth)],
    ]
    print_table("The flow past a cylinder", ["model", "RMSE", "coverage"], rows)


class Displacements(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, conditions: list[cgrf.Traction]) -> None:
        super().__init__(x, holes.kirsch(x), gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
        self.covar_module = gpytorch.kernels.MultitaskKernel(base_kernel("Matérn", lengthscale=2.0), 2)
        self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
        if conditions:
            self.covar_module = cgrf.ConstrainedKernel(self.covar_module, conditions)
            self.mean_module = cgrf.ConstrainedMean(self.mean_module, self.covar_module)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultitaskMultivariateNormal:
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def cost() -> None:
    plate = holes.plate()
    x, arms = plate.sample(2000), {"plain": [], "traction": [cgrf.Traction(plate.hole(0), MATERIAL)]}
    steps = median_seconds({name: training_step(Displacements(x, own)) for name, own in arms.items()}, 15.0)
    row = [f"{steps['traction'] / steps['plain']:.2f}", f"{steps['plain']:.2f} s"]
    print_table("A step for two components at n = 2,000", ["with traction / unconstrained", "unconstrained"], [row])


def main() -> None:
    stresses()
    cylinder()
    cost()
