"""Many dimensions: a bump that is zero on every face of the unit cube, in BoTorch's fit and in 100 Adam steps."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import Model, median_seconds, training_step
from tutorials.models.report import print_table

SEEDS = range(5)
Function = Callable[[Tensor], Tensor]
Fit = Callable[[Tensor, Tensor, Sequence[Any]], Callable[[Tensor], Any]]
"""From readings and conditions, of which there may be none, to a function that predicts."""


class Score(NamedTuple):
    error: float
    """The RMSE over the function's spread."""
    covered: float


def bump(x: Tensor) -> Tensor:
    return (4 * x * (1 - x)).prod(-1) * (1 + (3 * x[..., 0] + 2 * x[..., 1]).sin() / 2)


def cube(width: int) -> cgrf.Box:
    return cgrf.Box([0] * width, [1] * width)


def hand_made(x: Tensor, y: Tensor, conditions: Sequence[Any], kind: type) -> Model:
    """With GPyTorch's own first values."""
    model = Model(x, y, gpytorch.kernels.ScaleKernel(kind(ard_num_dims=x.shape[-1])))
    model.likelihood = gpytorch.likelihoods.GaussianLikelihood()
    if conditions:
        model.covar_module = cgrf.ConstrainedKernel(model.covar_module, conditions, normalize=True)
        model.mean_module = cgrf.ConstrainedMean(model.mean_module, model.covar_module)
    return model


def by_adam(kind: type) -> Fit:
    def fit(x: Tensor, y: Tensor, conditions: Sequence[Any]) -> Callable[[Tensor], Any]:
        model = hand_made(x, y, conditions, kind)
        step, optimiser = training_step(model), torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(100):
            step()
            optimiser.step()
        return model.eval()

    return fit


def by_botorch(x: Tensor, y: Tensor, conditions: Sequence[Any]) -> Callable[[Tensor], Any]:
    from botorch.fit import fit_gpytorch_mll  # importing it changes GPyTorch's settings
    from botorch.models import SingleTaskGP

    from gpytorch_cgrf.botorch import ConstrainedSingleTaskGP

    model = ConstrainedSingleTaskGP(x, y[:, None], conditions) if conditions else SingleTaskGP(x, y[:, None])
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    return model.posterior


FITS: dict[str, Fit] = {
    "Adam, RBF": by_adam(gpytorch.kernels.RBFKernel),
    "Adam, Matérn 5/2": by_adam(gpytorch.kernels.MaternKernel),
    "BoTorch": by_botorch,
}


def score(fit: Fit, function: Function, width: int, conditions: Sequence[Any], seed: int) -> Score:
    """From 10 readings for each dimension at Sobol points, on 500 random ones."""
    torch.manual_seed(seed)
    x = torch.quasirandom.SobolEngine(width, scramble=True, seed=seed).draw(10 * width, dtype=torch.float64)
    unseen = torch.rand(500, width, dtype=torch.float64)
    predict = fit(x, function(x), conditions)
    with torch.no_grad():
        belief, truth = predict(unseen), function(unseen)
        misses = (belief.mean.flatten() - truth).abs()
        covered = misses <= 1.96 * belief.variance.flatten().sqrt()
    return Score(float(misses.square().mean().sqrt() / truth.std()), float(covered.double().mean()))


def main() -> None:
    rows = []
    for name, kind in (("RBF", gpytorch.kernels.RBFKernel), ("Matérn 5/2", gpytorch.kernels.MaternKernel)):
        x = cube(10).sample(100)
        models = {"plain": [], "ours": [cgrf.Dirichlet(cube(10).boundary)]}
        steps = {key: training_step(hand_made(x, bump(x), held, kind)) for key, held in models.items()}
        plain, ours = median_seconds(steps, 4.0).values()
        rows.append([name, f"{ours / plain:.2f}"])
    print_table("A step on 100 readings in 10-D, with normalize", ["kernel", "over the plain step"], rows)

    rows = []
    for name, fit in FITS.items():
        for width in (4, 8, 10):
            held = [cgrf.Dirichlet(cube(width).boundary)]
            plain_error = statistics.mean(score(fit, bump, width, [], seed).error for seed in SEEDS)
            errors, covered = zip(*(score(fit, bump, width, held, seed) for seed in SEEDS))
            figures = [f"{plain_error:.2f}", f"{statistics.mean(errors):.3f}", f"{statistics.mean(covered):.0%}"]
            rows.append([name, str(width), *figures, f"{min(covered):.0%}"])
    header = ["fit", "dimensions", "plain error", "our error", "covered", "at worst"]
    print_table("The bump, over five seeds", header, rows)
