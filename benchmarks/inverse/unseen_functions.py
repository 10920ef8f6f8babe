"""Six unknown functions, written after the defaults were frozen. Each is posed in two sets of units."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations.problems import PI
from benchmarks.equations.rough import TOP_HAT, K, ends, top_hat
from benchmarks.inverse.functions import Inverse, measure, moments, noisy, on_line
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Partial, Uncertain
from tutorials.models.report import print_table

DRAWS = 4
PLACES = (torch.arange(100, dtype=torch.float64) + 0.5) / 100


def _inverse(arguments: list, data: tuple[Tensor, Tensor], unknown: Uncertain, at: Tensor, truth: Tensor) -> Inverse:
    named = dict(zip(("equation", "conditions", "source"), arguments), data=data)
    return Inverse(named, lambda solution: moments(solution.of(unknown, at)), truth)


def load_on_a_cable(generator: torch.Generator, length: float, size: float) -> Inverse:
    """The load is a top hat."""
    cable, x, load = cgrf.Interval(0, length), torch.rand(60, generator=generator), Uncertain()
    y = noisy((TOP_HAT / K**2 * (K * x[:, None]).sin()).sum(-1), 5e-5, generator)
    problem = [-(length**2) * Laplacian(), [Dirichlet(cable.boundary)], load]
    return _inverse(problem, (length * x, size * y), load, length * PLACES, size * top_hat(PLACES))


def past_temperature(generator: torch.Generator, length: float, size: float) -> Inverse:
    """The first state of a rod, from two later ones."""
    box, start = cgrf.Box([0, 0], [0.02, length]), Uncertain()
    amounts = 1 / (1 + (K[:8] / 9) ** 4) * torch.tensor([1, -0.6, 0.8, 0.3, -0.7, 0.5, 0.4, -0.2])
    truth = lambda x: (amounts * (-(K[:8] ** 2) * x[:, :1]).exp() * (K[:8] * x[:, 1:]).sin()).sum(-1)
    x, at = torch.cartesian_prod(torch.tensor([0.01, 0.02]), PLACES[::4]), on_line(PLACES, 1, 0.0)
    problem = [Partial(0) - length**2 * Partial(1, 1), [Dirichlet(box.face(0, "lower"), start), Dirichlet(ends(box))]]
    units = torch.tensor([1, length])
    return _inverse(problem, (x * units, size * noisy(truth(x), 0.003, generator)), start, at * units, size * truth(at))


def tapering_bar(generator: torch.Generator, length: float, size: float) -> Inverse:
    """Its stiffness, from its stretch under a known pull along it."""
    bar, x = cgrf.Interval(0, length), torch.rand(50, generator=generator)
    stiffness, fine = Uncertain(1.0, positive=True), torch.linspace(0, 1, 4001)
    truth = lambda z: 2 - z - 0.6 * (-(((z - 0.4) / 0.12) ** 2)).exp()
    stretch = np.interp(x, fine[1:], torch.cumulative_trapezoid((1 - fine) / truth(fine), fine))
    problem = [-Partial(0) @ (stiffness * Partial(0)), [Dirichlet(bar.left), Neumann(bar.right)], size / length**2]
    return _inverse(
        problem, (length * x, size * noisy(stretch, 0.001, generator)), stiffness, length * PLACES, truth(PLACES)
    )


def rim_of_a_disk(generator: torch.Generator, length: float, size: float) -> Inverse:
    """From sensors within 0.7 of the radius."""
    disk, rim = cgrf.Disk([0, 0], length), Uncertain()
    truth = lambda x: (1 / (1.4 - torch.view_as_complex(x))).real
    x, at = cgrf.Disk([0, 0], 0.7).sample(50, generator=generator), torch.view_as_real((2j * PI * PLACES).exp())
    data = length * x, size * noisy(truth(x), 0.003, generator)
    return _inverse([Laplacian(), [Dirichlet(disk.boundary, rim)]], data, rim, length * at, size * truth(at))


def weather_from_a_borehole(generator: torch.Generator, length: float, size: float) -> Inverse:
    """The surface's history, from two depths, where it repeats each year."""
    ground, surface = cgrf.Box([0, 0], [1, 4 * length]), Uncertain()
    wave = lambda x, k: (
        (-math.sqrt(k * PI) * x[:, 1]).exp() * (2 * k * PI * x[:, 0] - math.sqrt(k * PI) * x[:, 1] + k).sin()
    )
    truth = lambda x: wave(x, 1) + 0.4 * wave(x, 2) + 0.25 * wave(x, 5)
    x, at = torch.cartesian_prod(PLACES[::3], torch.tensor([0.3, 0.6])), on_line(PLACES, 0, 0.0)
    walls = [cgrf.Periodic(ground, 0), Dirichlet(ground.face(1, "lower"), surface), Dirichlet(ground.face(1, "upper"))]
    data = x * torch.tensor([1, length]), size * noisy(truth(x), 0.01, generator)
    return _inverse([Partial(0) - length**2 * Partial(1, 1), walls], data, surface, at, size * truth(at))


def leak_in_a_plate(generator: torch.Generator, length: float, size: float) -> Inverse:
    """A source beside a loss, on a plate whose edges are insulated."""
    plate, leak = cgrf.Box([0, 0], [2 * length, length]), Uncertain()
    modes = lambda x: torch.stack([(PI * x[:, 0]).cos(), (1.5 * PI * x[:, 0]).cos() * (PI * x[:, 1]).cos()], -1)
    x, at = (cgrf.Box([0, 0], [2, 1]).sample(n, generator=generator) for n in (80, 300))
    y = noisy(1 + modes(x).sum(-1), 0.02, generator)
    truth = 5 + modes(at) @ (5 + PI**2 * torch.tensor([1, 3.25]))
    problem = [5 * Identity() - length**2 * Laplacian(), [Neumann(plate.boundary)], leak]
    return _inverse(problem, (length * x, size * y), leak, length * at, size * truth)


PROBLEMS = (load_on_a_cable, past_temperature, tapering_bar, rim_of_a_disk, weather_from_a_borehole, leak_in_a_plate)


def change_in_other_units(make: Callable[..., Inverse]) -> float:
    """The largest, over the truth's deviation, with lengths times 1,000 and values times 0.001."""
    misses = []
    for units in ((1.0, 1.0), (1e3, 1e-3)):
        problem = make(torch.Generator().manual_seed(0), *units)
        misses.append((problem.estimate(cgrf.solve_pde(**problem.arguments))[0] - problem.truth) / problem.truth.std())
    return float((misses[0] - misses[1]).abs().max())


def main() -> None:
    rows = []
    for make in PROBLEMS:
        problems = [make(torch.Generator().manual_seed(seed), 1.0, 1.0) for seed in range(DRAWS)]
        error, _, covered, ok, _ = np.mean([measure(problem) for problem in problems], 0)
        with warnings.catch_warnings(action="ignore"):
            change = change_in_other_units(make)
        cells = [f"{error / problems[0].truth.std():.2f}", f"{covered:.0%}", f"{ok * DRAWS:.0f}", f"{change:.0e}"]
        rows.append([make.__name__.replace("_", " "), *cells])
    print_table(f"Over {DRAWS} draws", ["problem", "error", "coverage", "ok", "change in other units"], rows)
