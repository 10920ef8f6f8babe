"""The saved models. `python -m tests.saved.models` writes a new format's folder; an existing one never changes."""

from pathlib import Path

import gpytorch
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.kernels.signature import FORMAT

from ..helpers import CONSTRUCTIONS, ExactModel, Level, matern, model_of, rbf, star, toy_model, train, wavy_curve

NAMES = [*CONSTRUCTIONS, "corner", "curve", "operators", "tasks"]


def fresh(name):
    square = cgrf.Box([0, 0], [1, 1])
    left, bottom = square.face(0, "lower"), square.face(1, "lower")
    if name == "corner":
        return toy_model(square, rbf(), [cgrf.Dirichlet(left, 70.0), cgrf.Dirichlet(bottom, Level(100.0))])
    if name == "curve":
        region = cgrf.CurvedRegion.through(wavy_curve(torch.arange(12) / 12))
        return toy_model(region, matern(), [cgrf.Dirichlet(region.segment(0, 0.5), 1.0)])
    if name == "operators":
        shape, operators = cgrf.Polygon(star()), [cgrf.Identity(), Level() * cgrf.Laplacian()]
        x = cgrf.tag(shape.sample(10), torch.arange(10) % 2)
        return ExactModel(x, torch.randn(10), rbf(0.2), [cgrf.Dirichlet(shape.boundary)], operators=operators)
    if name == "tasks":
        base, likelihood = (
            gpytorch.kernels.MultitaskKernel(rbf(), 2),
            gpytorch.likelihoods.MultitaskGaussianLikelihood(2),
        )
        conditions = [cgrf.Dirichlet(left, task=0), cgrf.Dirichlet(bottom, 1.0, task=1)]
        return ExactModel(square.sample(6), torch.randn(6, 2), base, conditions, likelihood=likelihood)
    return model_of(name)[1]


def predictions(model, x):
    with torch.no_grad():
        belief = model.eval()(x)
        return torch.stack([belief.mean, belief.variance])


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    (folder := Path(__file__).parent / f"format-{FORMAT}").mkdir()
    for name in NAMES:
        train(model := fresh(name), 3)
        torch.save(model, folder / f"{name}.pickle")
        (inputs,), targets = model.train_inputs, model.train_targets
        x = inputs.clone()
        kernel = next(m for m in model.modules() if isinstance(m, cgrf.ConstrainedKernel))
        part = next(condition.part for condition in kernel.conditions if isinstance(condition, cgrf.Condition))
        rim = part.sample(len(x))
        # Some points fall inside the boundary layer, and some well away from it.
        x[:, : rim.shape[-1]] = rim - torch.logspace(-3, -0.7, len(x))[:, None] * part.normal(rim)
        saved = {"state_dict": model.state_dict(), "inputs": inputs, "targets": targets, "x": x}
        torch.save(saved | {"predictions": predictions(model, x)}, folder / f"{name}.pt")
