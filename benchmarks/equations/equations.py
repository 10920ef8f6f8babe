"""`solve_pde` with its defaults, against closed forms and finite elements."""

from __future__ import annotations

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations import problems
from benchmarks.equations.problems import Problem
from tutorials.models.report import print_table

TGPS = {"cubic": (2.6e-7, 8.2e-8), "burgers": (3.3e-4, 7.8e-5)}
"""The tensor GP solver's published RMS errors, at 1,225 and 2,401 inner points."""


class Outcome(NamedTuple):
    error: float
    """The RMS error over the truth's deviation."""
    coverage: float
    seconds: float
    ok: bool
    cells: list[str]


def relative_error(values: Tensor, truth: Tensor) -> float:
    return float((values - truth).square().mean().sqrt() / truth.std())


def measure(problem: Problem) -> Outcome:
    x = problem.domain.sample(500, generator=torch.Generator().manual_seed(7))
    truth = problem.truth(x)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        solution = cgrf.solve_pde(**problem.arguments)
    seconds = time.perf_counter() - start
    with torch.no_grad():
        belief = solution(x)
        error = relative_error(belief.mean, truth)
        coverage = float(((belief.mean - truth).abs() <= 1.96 * belief.stddev).double().mean())
        band = float(1.96 * belief.variance.mean().sqrt() / truth.std())
    notes = [
        f"{c.value:.4g} ± {c.standard_error:.1g}, truth {t:.4g}"
        for c, t in zip(solution.coefficients, problem.coefficients)
    ]
    if problem.rival is not None:
        start = time.perf_counter()
        rival = problem.rival()
        elapsed = time.perf_counter() - start
        notes.append(f"scikit-fem: {relative_error(rival(x), truth):.0e} in {elapsed:.1f} s")
    cells = [
        f"{error:.0e}",
        f"{band:.0e}",
        f"{coverage:.0%}",
        "yes" if solution.ok else "no",
        f"{seconds:.1f} s",
        "; ".join(notes),
    ]
    return Outcome(error, coverage, seconds, solution.ok, cells)


def table(title: str, makers: Sequence[Callable[[], Problem]]) -> None:
    outcomes = {make.__name__.replace("_", " "): measure(make()) for make in makers}
    coverage = sum(outcome.coverage for outcome in outcomes.values()) / len(outcomes)
    header = ["problem", "error", "band", "coverage", "ok", "time", "notes"]
    print_table(f"{title}: mean coverage {coverage:.0%}", header, [[name, *o.cells] for name, o in outcomes.items()])


def beside_tgps() -> None:
    rows = []
    for name, published in TGPS.items():
        problem = getattr(problems, name)()
        grid = torch.cartesian_prod(
            *(torch.linspace(a, b, 60) for a, b in zip(problem.domain.lower, problem.domain.upper))
        )
        for points, theirs in zip((1200, 2400), published):
            start = time.perf_counter()
            solution = cgrf.solve_pde(**problem.arguments, points=points)
            seconds = time.perf_counter() - start
            error = (solution(grid).mean - problem.truth(grid)).square().mean().sqrt()
            rows.append([name, f"{points:,}", f"{error:.1e}", f"{theirs:.1e}", f"{seconds:.0f} s"])
    print_table(
        "Nonlinear problems: RMS error on a 60 x 60 grid", ["problem", "points", "ours", "TGPS", "our time"], rows
    )


def with_a_tolerance() -> None:
    ratios, errors = [], []
    for make in problems.PROBLEMS:
        usual, loose = make()._replace(rival=None), make()._replace(rival=None)
        loose.arguments["tolerance"] = 1e-3
        outcome = measure(loose)
        ratios.append(outcome.seconds / measure(usual).seconds)
        errors += [] if "data" in loose.arguments else [outcome.error]
    row = [f"{statistics.geometric_mean(ratios):.2f}", f"{max(errors):.0e}"]
    print_table("With tolerance=1e-3", ["time / the default's", "largest error without readings"], [row])


def main() -> None:
    table("Problems used in development", problems.PROBLEMS)
    with_a_tolerance()
    beside_tgps()
