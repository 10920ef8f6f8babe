"""Unknown functions: `solve_pde` with its defaults beside a reference, draw by draw."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations.problems import PI, SQUARE
from benchmarks.equations.rough import HEAT
from benchmarks.inverse import references
from gpytorch_cgrf import Dirichlet, Laplacian, Neumann, Partial, Uncertain
from tutorials.models.report import print_table

DRAWS = 8


class Inverse(NamedTuple):
    arguments: dict[str, Any]
    """Those of `solve_pde`."""
    estimate: Callable[[cgrf.Solution], tuple[Tensor, Tensor]]
    """The unknown's mean and deviation at the test points."""
    truth: Tensor
    reference: Callable[[], np.ndarray] | None = None


def moments(belief: Any) -> tuple[Tensor, Tensor]:
    return belief.mean, belief.stddev


def noisy(values: Any, noise: float, generator: torch.Generator) -> Tensor:
    return torch.as_tensor(values) + noise * torch.randn(len(values), generator=generator, dtype=torch.float64)


def on_line(places: Tensor, column: int, other: float) -> Tensor:
    return torch.stack([places, torch.full_like(places, other)][:: 1 - 2 * column], -1)


def beck(generator: torch.Generator, is_open: bool = False) -> Inverse:
    """The flux into a slab, from its insulated back (Beck, Blackwell and St. Clair, 1985)."""
    times = 0.03 * torch.arange(1, 53, dtype=torch.float64)
    box = cgrf.Box([0, 0], [float(times[-1]), 1])
    triangle = lambda t: (0.6 - abs(t - 0.6)).clip(0)
    response, nodes = references.beck_response(times.numpy(), 312)
    y = noisy(response @ triangle(nodes[:, 0]), 0.0017, generator)
    flux, at = Uncertain(), on_line(torch.linspace(0, float(times[-1]), 105, dtype=torch.float64)[1:], 0, 0.0)
    conditions = [Dirichlet(box.face(0, "lower")), Neumann(box.face(1, "upper")), Neumann(box.face(1, "lower"), flux)]
    return Inverse(
        {"equation": HEAT, "conditions": conditions[: 3 - is_open], "data": (on_line(times, 0, 1.0), y)},
        lambda solution: moments(solution(at, -Partial(1)) if is_open else solution.of(flux, at)),
        triangle(at[:, 0]),
        lambda: references.most_likely(response, nodes, y.numpy(), 0.0017, at[:, :1].numpy(), (1.5, 2.5)),
    )


def two_bumps(generator: torch.Generator) -> Inverse:
    bump = lambda x, centre, deviation: np.exp(-((x - centre) ** 2).sum(-1) / (2 * deviation**2))
    truth = lambda x: 10 * bump(x, (0.3, 0.35), 0.08) + 7 * bump(x, (0.7, 0.7), 0.1)
    x, at = SQUARE.sample(100, generator=generator).double(), references.square_nodes(30)
    response, nodes = references.poisson_response(x.numpy(), 36)
    y, source = noisy(response @ truth(nodes), 0.001, generator), Uncertain()
    return Inverse(
        {"equation": -Laplacian(), "conditions": [Dirichlet(SQUARE.boundary)], "source": source, "data": (x, y)},
        lambda solution: moments(solution.of(source, torch.from_numpy(at))),
        torch.from_numpy(truth(at)),
        lambda: references.most_likely(response, nodes, y.numpy(), 0.001, at),
    )


def in_logs(belief: Any) -> tuple[Tensor, Tensor]:
    return belief.mean.log(), belief.stddev / belief.mean


def darcy(generator: torch.Generator) -> Inverse:
    """The error is that of log k (Chen, Hosseini, Owhadi and Stuart, 2021)."""
    truth = lambda x: np.log(2 * np.cosh(np.sin(2 * PI * x).sum(-1)))
    x, at = SQUARE.sample(40, generator=generator).double(), references.square_nodes(30)
    y = noisy(references.darcy(truth(references.square_nodes(120)), x.numpy())[0], 0.001, generator)
    k = Uncertain(1.0, positive=True)
    equation = -Partial(0) @ (k * Partial(0)) - Partial(1) @ (k * Partial(1))
    return Inverse(
        {"equation": equation, "conditions": [Dirichlet(SQUARE.boundary)], "source": 1.0, "data": (x, y)},
        lambda solution: in_logs(solution.of(k, torch.from_numpy(at))),
        torch.from_numpy(truth(at)),
        lambda: references.darcy_estimate(x.numpy(), y.numpy(), 0.001, at),
    )


def cauchy(generator: torch.Generator, is_open: bool = False) -> Inverse:
    """A hot spot on the top of an insulated plate, from its bottom."""
    box = cgrf.Box([0, 0], [1, 0.5])
    truth = lambda x: np.exp(-((x - 0.4) ** 2) / (2 * 0.08**2))
    x, at = (on_line(torch.from_numpy(references.midpoints(n)), 0, y) for n, y in ((40, 0.0), (100, 0.5)))
    response, nodes = references.cauchy_response(x.numpy(), 100)
    y, top = noisy(response @ truth(nodes[:, 0]), 0.001, generator), Uncertain()
    conditions = [Neumann(box.boundary.where(lambda p: p[..., 1] < 0.4)), Dirichlet(box.face(1, "upper"), top)]
    return Inverse(
        {"equation": Laplacian(), "conditions": conditions[: 2 - is_open], "data": (x, y)},
        lambda solution: moments(solution(at) if is_open else solution.of(top, at)),
        torch.from_numpy(truth(nodes[:, 0])),
        lambda: references.most_likely(response, nodes, y.numpy(), 0.001, nodes),
    )


def beck_left_open(generator: torch.Generator) -> Inverse:
    return beck(generator, True)


def cauchy_left_open(generator: torch.Generator) -> Inverse:
    return cauchy(generator, True)


def rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def measure(problem: Inverse) -> list[float]:
    """The error, the reference's, the coverage, whether it is ok, and the time."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        solution = cgrf.solve_pde(**problem.arguments)
    seconds = time.perf_counter() - start
    with torch.no_grad():
        mean, deviation = problem.estimate(solution)
    theirs = rms(torch.from_numpy(problem.reference()) - problem.truth) if problem.reference else np.nan
    covered = float(((mean - problem.truth).abs() <= 1.96 * deviation).double().mean())
    return [rms(mean - problem.truth), theirs, covered, solution.ok, seconds]


def table(makers: Sequence[Callable[[torch.Generator], Inverse]], draws: int = DRAWS) -> None:
    rows = []
    for make in makers:
        results = np.array([measure(make(torch.Generator().manual_seed(seed))) for seed in range(draws)])
        ours, theirs, covered, ok, seconds = results.T
        ratios = f"{ours.mean() / theirs.mean():.2f} ({(ours / theirs).min():.2f} to {(ours / theirs).max():.2f})"
        cells = [f"{ours.mean():.3g}", f"{theirs.mean():.3g}", ratios, f"{covered.mean():.0%}", f"{ok.sum():.0f}"]
        rows.append([make.__name__.replace("_", " "), *cells, f"{seconds.max():.0f} s"])
    header = ["problem", "RMSE", "reference", "ratio (draw by draw)", "coverage", "ok", "longest"]
    print_table(f"Unknown functions, over {draws} draws", header, rows)


def main() -> None:
    table([beck, two_bumps, darcy, cauchy, beck_left_open, cauchy_left_open])
