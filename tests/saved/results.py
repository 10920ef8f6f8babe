"""What users pickle beside plain models: a model on a grid with its caches, sample paths, and solutions.

`python -m tests.saved.results` saves them in the current format, where they are not there yet.
"""

from pathlib import Path

import gpytorch
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.saving.record import FORMAT

from ..helpers import ExactModel, model_of, rbf, wave

SQUARE = cgrf.Box([0, 0], [1, 1])


def grid():
    x = torch.cartesian_prod(*[torch.linspace(0.02, 0.98, 30)] * 2)[3:]
    return ExactModel(x, wave(x), rbf(), [cgrf.Dirichlet(SQUARE.boundary, 1.0)]).eval()


def paths():
    return cgrf.sample_paths(model_of("anchored")[1], 2, num_features=64)


def quench():
    conditions = [cgrf.Dirichlet(SQUARE.face(0, "lower"), 1.0), cgrf.Dirichlet(SQUARE.face(1, "lower"))]
    conditions.append(cgrf.Neumann(SQUARE.face(1, "upper")))
    diffusivity, x = torch.nn.Parameter(torch.tensor(0.1)), SQUARE.sample(12)
    readings = (x[:, 1] / (0.2 * x[:, 0]).sqrt()).erf() + 0.01 * torch.randn(12)
    equation = cgrf.Partial(0) - diffusivity * cgrf.Partial(1, 1)
    return cgrf.solve_pde(equation, conditions, data=(x, readings), points=40)


def warming():
    time, disk = cgrf.Product(cgrf.Interval(0, 1), cgrf.Disk([0, 0], 1)).factors
    equation = cgrf.Partial(0) - 0.1 * cgrf.Laplacian(1, 2)
    return cgrf.solve_pde(equation, [cgrf.Dirichlet(time.left), cgrf.Dirichlet(disk.boundary)], 1.0, points=30)


def oscillator():
    time, (u, v) = cgrf.Interval(0, 1), map(cgrf.Component, range(2))
    conditions = [cgrf.Dirichlet(time.left, 0.0, task=0), cgrf.Dirichlet(time.left, 1.0, task=1)]
    return cgrf.solve_pde([cgrf.Partial(0) @ u - v, cgrf.Partial(0) @ v + u], conditions, points=12)


def quench_model():
    return quench().model


def survey():
    x = SQUARE.sample(90)
    conditions = [cgrf.Dirichlet(SQUARE.face(0, "lower")), cgrf.Dirichlet(SQUARE.face(1, "lower"), cgrf.Uncertain())]
    return cgrf.fit_field(x, x[:, 0].sqrt() * wave(x) + 0.02 * torch.randn(90), conditions)


def layers():
    rod = cgrf.Interval(0, 1)
    regions = cgrf.Regions(rod, cgrf.Interval(0.3, 1))
    k, x = regions.piecewise(1.0, 5.0), rod.sample(20)
    conditions = [cgrf.Dirichlet(rod.boundary), cgrf.Interface(regions, k, 0.1)]
    return cgrf.solve_pde(k * cgrf.Laplacian(), conditions, cgrf.Uncertain(), (x, (x * (1 - x))[:, 0]), noise=0.05)


RESULTS = {make.__name__: make for make in (grid, paths, quench, warming, oscillator, quench_model, survey, layers)}


def answers(name, result):
    x = 0.5 * torch.rand(
        6, {"oscillator": 1, "layers": 1, "warming": 3}.get(name, 2), generator=torch.Generator().manual_seed(0)
    )
    with torch.no_grad():
        if name == "paths":
            return result(x)
        belief = result(cgrf.tag(x, 0) if name == "quench_model" else x)
        return torch.stack([belief.mean, belief.variance])


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    folder = Path(__file__).parent / f"format-{FORMAT}"
    for name, make in RESULTS.items():
        torch.manual_seed(0)
        if not (path := folder / f"{name}.result").exists():
            result = make()
            with gpytorch.settings.fast_computations():
                torch.save((result, answers(name, result)), path)
