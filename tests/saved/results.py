"""What users pickle beside plain models: a model on a grid with its caches, sample paths, and solutions.

`python -m tests.saved.results FOLDER` saves those that a folder lacks.
"""

import sys
from pathlib import Path

import gpytorch
import torch

import gpytorch_cgrf as cgrf

from ..helpers import ExactModel, model_of, rbf, wave

SQUARE = cgrf.Box([0, 0], [1, 1])
ROD = cgrf.Interval(0, 1)
ENDS = [cgrf.Dirichlet(ROD.boundary)]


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


def few_readings():
    """Draws of the hyperparameters are mixed in, and a boundary value is learnt."""
    rod = cgrf.Interval(0, 1)
    x, level = rod.sample(12), torch.nn.Parameter(torch.tensor(0.0))
    return cgrf.fit_field(x, wave(x) + 0.02 * torch.randn(12), [cgrf.Dirichlet(rod.left, level)])


def two_outputs():
    x = SQUARE.sample(12)
    return cgrf.fit_field(x, torch.stack([wave(x), x[:, 0]], -1), noise=0.05)


def sine(x):
    return (torch.pi * x[..., 0]).sin()


def cubic(x, curvature, u):
    return u**3 - curvature


def radiating(x, u, slope):
    return slope + u**4


def noisy_sine(count):
    x = ROD.sample(count)
    return x, sine(x) + 0.01 * torch.randn(count)


def poisson():
    """Collocation, judged by the residual, with a learnt number."""
    k = torch.nn.Parameter(torch.tensor(0.2))
    return cgrf.solve_pde(-1 * (k * cgrf.Laplacian()), ENDS, sine, noisy_sine(12), points=16)


def nonlinear():
    return cgrf.solve_pde(cgrf.Nonlinear(cubic, cgrf.Laplacian(), cgrf.Identity()), ENDS, 5.0, points=16)


def measured():
    """Collocation, judged by the likelihood."""
    return cgrf.solve_pde(-cgrf.Laplacian(), ENDS, noisy_sine(20))


def doubted():
    """Collocation with an uncertain source. No lattice serves an equation of fourth order."""
    hinged = [*ENDS, cgrf.Condition(cgrf.Partial(0, 0), ROD.boundary)]
    return cgrf.solve_pde(cgrf.Partial(0, 0, 0, 0), hinged, cgrf.Uncertain(), noisy_sine(15), points=20)


def hole():
    """Collocation in log-polar coordinates."""
    plate = cgrf.Polygon([(-2, -2), (2, -2), (2, 2), (-2, 2)], [cgrf.Disk([-1, -1], 0.5)])
    x, (u, v) = plate.sample(12), map(cgrf.Component, range(2))
    equations = [cgrf.Laplacian() @ u, cgrf.Laplacian() @ v]
    readings = ((x + 1).norm(dim=-1, keepdim=True) / 0.5).log().expand(-1, 2) + 0.01 * torch.randn(12, 2)
    return cgrf.solve_pde(equations, [cgrf.Dirichlet(plate.hole(0))], data=(x, readings), points=20)


def step(x):
    return (x[..., 1] > 0.5).double()


def diffusing():
    """On a lattice, in time."""
    conditions = [cgrf.Dirichlet(SQUARE.face(0, "lower"), step), cgrf.Neumann(SQUARE.face(1, "lower"))]
    conditions.append(cgrf.Neumann(SQUARE.face(1, "upper")))
    return cgrf.solve_pde(cgrf.Partial(0) - 0.1 * cgrf.Partial(1, 1), conditions, tolerance=0.01)


def travelling():
    """On the lattice for waves."""
    conditions = [cgrf.Dirichlet(SQUARE.face(0, "lower"), step), cgrf.Dirichlet(SQUARE.face(1, "lower"))]
    return cgrf.solve_pde(cgrf.Partial(0) + 0.1 * cgrf.Partial(1), conditions, tolerance=0.1)


def glowing():
    """On a lattice, with a nonlinear condition."""
    balance = cgrf.Nonlinear(radiating, cgrf.Identity(), cgrf.NormalDerivative())
    return cgrf.solve_pde(cgrf.Laplacian(), [cgrf.Dirichlet(ROD.left, 2.0), cgrf.Condition(balance, ROD.right, 1.0)])


def open_wall():
    """On a lattice, with an uncertain target and a learnt number."""
    top = SQUARE.face(1, "upper")
    rest = SQUARE.face(0, "lower") | SQUARE.face(0, "upper") | SQUARE.face(1, "lower")
    x, k = SQUARE.sample(20), torch.nn.Parameter(torch.tensor(0.2))
    conditions = [cgrf.Dirichlet(rest), cgrf.Dirichlet(top, cgrf.Uncertain())]
    readings = sine(x) * (torch.pi * x[:, 1]).sinh() / 10 + 0.01 * torch.randn(20)
    return cgrf.solve_pde(cgrf.Partial(0, 0) + k * cgrf.Partial(1, 1), conditions, data=(x, readings))


def slope_of_the_bed(x):
    return (5 * x[..., 0]).sin()


def raw_survey():
    """In degrees, with groups, a covariate, an outlier and a positive field."""
    pond = cgrf.Polygon.from_geometry("POLYGON ((0 0, 1 0, 1 1, 0 1, 0 0))", crs="EPSG:4326")
    x = pond.sample(90)
    y = x[:, 1] * (2 + slope_of_the_bed(x)) + 0.02 * torch.randn(90)
    y[3] = -9999
    shore = cgrf.Dirichlet(pond.edges(0), low_bank)
    return cgrf.fit_field(x, y, [shore], groups=torch.arange(90) // 30, covariates=slope_of_the_bed, positive=True)


def low_bank(x):
    return 0.01 * x[..., 0].sin()


def many_readings():
    """From neighbours, with ridges."""
    x = SQUARE.sample(2100)
    return cgrf.fit_field(x, (9 * x.sum(-1)).sin() + 0.1 * torch.randn(2100))


def clamped():
    """By the energy."""
    block, steel = cgrf.Box([0, 0], [1, 0.5]), cgrf.LinearElasticity(210.0, 0.3, plane="stress")
    free = block.face(0, "upper") | block.face(1, "lower") | block.face(1, "upper")
    conditions = [cgrf.Dirichlet(block.face(0, "lower")), cgrf.Traction(free, steel)]
    return cgrf.solve_pde(steel.equilibrium, conditions, [0.0, 1.0], points=40)


def sheared():
    """A system on an interval, with a condition that mixes its components."""
    deflection, turn = map(cgrf.Component, range(2))
    shear, moment = 100 * (cgrf.Partial(0) @ deflection - turn), cgrf.Partial(0) @ turn
    ends = [cgrf.Dirichlet(ROD.left), cgrf.Condition(shear, ROD.right, 1.0), cgrf.Condition(moment, ROD.right)]
    return cgrf.solve_pde([cgrf.Partial(0) @ shear, cgrf.Partial(0) @ moment + shear], ends, points=12)


RESULTS = {
    make.__name__: make
    for make in (
        *(grid, paths, quench, warming, oscillator, quench_model, survey, layers),
        *(few_readings, two_outputs, poisson, nonlinear, measured, doubted, hole),
        *(diffusing, travelling, glowing, open_wall, raw_survey, many_readings, clamped, sheared),
    )
}


def answers(name, result):
    width = result.points.shape[-1] if isinstance(result, cgrf.Solution) else 2
    x = 0.5 * torch.rand(6, width, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        if name == "paths":
            return result(x)
        belief = result(cgrf.tag(x, 0) if name == "quench_model" else x)
        return torch.stack([belief.mean, belief.variance])


def report_of(solution):
    """All else that a user can read of a Solution."""
    return {
        "text": repr(solution),
        "ok": solution.ok,
        "coefficients": [list(estimate) for estimate in solution.coefficients],
        "covariance": solution.covariance,
        "noise": solution.noise,
        "residual": solution.residual,
        "points": solution.points,
    }


def main(folder):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    for name, make in RESULTS.items():
        torch.manual_seed(0)
        if (path := folder / f"{name}.result").exists():
            continue
        result = make()
        with gpytorch.settings.fast_computations():
            expected = [answers(name, result)]
        if isinstance(result, cgrf.Solution):
            expected.append(report_of(result))
        torch.save((result, *expected), path)


if __name__ == "__main__":
    from tests.saved import results  # so that pickles name this module's functions by a name that imports

    results.main(Path(__file__).parent / sys.argv[1])
