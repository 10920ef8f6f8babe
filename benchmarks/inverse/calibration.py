"""Whether the intervals of learnt coefficients cover the truth, over many draws of the readings."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from benchmarks.equations.problems import PI, SQUARE, Problem, posed
from benchmarks.equations.rough import ends
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Partial
from tutorials.models.report import print_table

DRAWS = 40


def _sines(x: Tensor) -> Tensor:
    return (PI * x).sin().prod(-1)


def _posed(domain: cgrf.Domain, *problem: Any, theta: float, readings: int, noise: float) -> Problem:
    """`data` holds the number of readings and their noise, until they are drawn."""
    return posed(domain, *problem, coefficients=[theta], data=(readings, noise))


def fin(theta: Tensor) -> Problem:
    rod = cgrf.Interval(0, 1)
    truth = lambda x: (2 * (1 - x[..., 0])).cosh() / np.cosh(2)
    conditions = [Dirichlet(rod.left, 1.0), Neumann(rod.right)]
    return _posed(rod, Laplacian() - theta * Identity(), conditions, truth, theta=4, readings=30, noise=0.01)


def spring(theta: Tensor) -> Problem:
    span = cgrf.Interval(0, 6)
    truth = lambda x: (-0.2 * x[..., 0]).exp() * ((2 * x[..., 0]).cos() + 0.1 * (2 * x[..., 0]).sin())
    equation = Partial(0, 0) + theta * Partial(0) + 4.04 * Identity()
    conditions = [Dirichlet(span.left, 1.0), Neumann(span.left)]
    return _posed(span, equation, conditions, truth, theta=0.4, readings=40, noise=0.05)


def rod(theta: Tensor) -> Problem:
    box = cgrf.Box([0, 0], [0.5, 1])
    mode = lambda x, k: (-0.2 * (k * PI) ** 2 * x[..., 0]).exp() * (k * PI * x[..., 1]).sin() / k
    truth = lambda x: mode(x, 1) + mode(x, 2)
    conditions = [Dirichlet(box.face(0, "lower"), truth), Dirichlet(ends(box))]
    return _posed(box, Partial(0) - theta * Partial(1, 1), conditions, truth, theta=0.2, readings=60, noise=0.002)


def membrane(theta: Tensor) -> Problem:
    load = lambda x: 3 * PI**2 * _sines(x)
    conditions = [Dirichlet(SQUARE.boundary)]
    return _posed(SQUARE, -(theta * Laplacian()), conditions, _sines, load, theta=1.5, readings=40, noise=0.05)


def string(theta: Tensor) -> Problem:
    truth, start = lambda x: (1.2 * PI * x[..., 0]).cos() * _sines(x[..., 1:]), SQUARE.face(0, "lower")
    conditions = [Dirichlet(start, truth), Neumann(start), Dirichlet(ends(SQUARE))]
    return _posed(SQUARE, Partial(0, 0) - theta * Partial(1, 1), conditions, truth, theta=1.44, readings=50, noise=0.03)


def plate(theta: Tensor) -> Problem:
    cube = cgrf.Box([0, 0, 0], [1, 1, 1])
    truth = lambda x: (-0.1 * PI**2 * x[..., 0]).exp() * _sines(x[..., 1:])
    sides = cube.boundary.where(lambda x: x[..., 0] == 0.5)
    conditions = [Dirichlet(cube.face(0, "lower"), truth), Dirichlet(sides)]
    return _posed(cube, Partial(0) - theta * Laplacian(1, 2), conditions, truth, theta=0.05, readings=200, noise=0.02)


def estimate(make: Callable[[Tensor], Problem], seed: int, is_at_points: bool) -> tuple[float, float, bool]:
    """The coefficient's miss, its standard error, and whether the solve is ok. The first guess is 0.4 of the truth."""
    (theta,) = make(torch.ones(())).coefficients
    problem, generator = make(Parameter(torch.tensor(0.4 * theta))), torch.Generator().manual_seed(seed)
    (count, noise), source = problem.arguments["data"], problem.arguments["source"]
    x = problem.domain.sample(count, generator=generator)
    data = x, problem.truth(x) + noise * torch.randn(count, generator=generator)
    if is_at_points:
        at = problem.domain.sample(200, generator=generator)
        source = at, source(at) if callable(source) else torch.zeros(200)
    with warnings.catch_warnings(action="ignore"):
        solution = cgrf.solve_pde(**{**problem.arguments, "data": data, "source": source})
    ((_, value, error),) = solution.coefficients
    return value - theta, error, solution.ok


PROBLEMS = (fin, spring, rod, membrane, string, plate)


def main() -> None:
    rows = []
    for make in PROBLEMS:
        row = [make.__name__]
        for is_at_points in (False, True):
            misses, errors, ok = np.array([estimate(make, seed, is_at_points) for seed in range(DRAWS)]).T
            row += [
                f"{(abs(misses) <= 1.96 * errors).sum()}",
                f"{misses.mean() / errors.mean():+.2f}",
                f"{ok.sum():.0f}",
            ]
        rows.append(row)
    header = ["problem", "covered", "bias", "ok", "source at points: covered", "bias", "ok"]
    print_table(f"Learnt coefficients, of {DRAWS} draws; the bias is in standard errors", header, rows)
