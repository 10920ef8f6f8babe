"""The six problems of Dalton, Lazarus, Gao and Husmeier (JMLR 2024), on one core, with one fitting procedure.

The fit sees the training rows and the conditions. Every unknown coefficient starts at 0.3.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Partial
from tutorials.models.pde import ANCHORS, EquationModel, Positive
from tutorials.models.report import outside_data, print_table

PSEUDO_OBSERVATIONS = 128
ON_BOXES = ("heatIBVP1", "waveIBVP1", "advectionDiffusion", "helmholtz")


class Problem(NamedTuple):
    equation: cgrf.Operator
    unknowns: Sequence[Positive]
    boundary: Sequence[tuple[cgrf.Part, cgrf.Operator | None, Any]]
    """Each part, None for a Dirichlet condition or else the outward derivative, and the value."""
    rows: tuple[int, int]
    their_error: float
    their_seconds: float | None = None


def half_disk(s: Tensor) -> Tensor:
    angle = torch.pi * s / 0.6
    diameter = torch.stack([5 * s - 4, torch.zeros_like(s)], -1)
    return torch.where(s[:, None] <= 0.6, torch.stack([angle.cos(), angle.sin()], -1), diameter)


def heat(folder: Path) -> Problem:
    box, theta = cgrf.Box([-math.pi / 2, 0], [math.pi / 2, 1]), Positive(0.3)
    boundary = [
        (box.face(1, "lower"), None, lambda x: x[..., 0].sin()),
        (box.face(0, "lower"), None, lambda x: -(-x[..., 1]).exp()),
        (box.face(0, "upper"), None, lambda x: (-x[..., 1]).exp()),
    ]
    return Problem(Partial(1) - theta * Partial(0, 0), [theta], boundary, (25, 25), 6.26e-4, 27)


def wave(folder: Path) -> Problem:
    box, theta = cgrf.Box([0, 0], [math.pi, 1]), Positive(0.3)
    boundary = [
        (box.face(1, "lower"), None, lambda x: x[..., 0].cos()),
        (box.face(1, "lower"), -Partial(1), lambda x: -x[..., 0].cos().square()),
        (box.face(0, "lower"), -Partial(0), 0.0),
        (box.face(0, "upper"), Partial(0), 0.0),
    ]
    return Problem(Partial(1, 1) - theta * Partial(0, 0), [theta], boundary, (25, 25), 5.67e-3, 338)


def advection(folder: Path) -> Problem:
    box, speed, diffusion = cgrf.Box([0, 0], [1, 1]), Positive(0.3), Positive(0.3)
    boundary = [
        (box.face(1, "lower"), None, lambda x: x[..., 0].exp() * (math.tau * x[..., 0]).sin()),
        (box.face(0, "lower") | box.face(0, "upper"), None, 0.0),
    ]
    equation = Partial(1) + speed * Partial(0) - diffusion * Partial(0, 0)
    return Problem(equation, [speed, diffusion], boundary, (25, 25), 5.78e-3)


def helmholtz(folder: Path) -> Problem:
    box, theta = cgrf.Box([0, 0], [1, 1]), Positive(0.3)
    boundary = [
        (box.face(0, "upper") | box.face(1, "upper"), None, 0.0),
        (box.face(0, "lower"), -Partial(0), 0.0),
        (box.face(1, "lower"), -Partial(1), 0.0),
    ]
    return Problem(theta * (theta * Identity()) - Laplacian(), [theta], boundary, (10, 10), 4.94e-3)


def pentagon(folder: Path) -> Problem:
    polygon = cgrf.Polygon(np.load(folder / "geometryData" / "exterior_line_segments.npy")[:, :2])
    return Problem(-Laplacian(), [], [(polygon.boundary, None, 0.0)], (0, 1000), 7.22e-5)


def semicircle(folder: Path) -> Problem:
    region, theta = cgrf.CurvedRegion(half_disk), Positive(0.3)
    boundary = [(region.segment(0, 0.6), None, 0.0), (region.segment(0.6, 1), -Partial(1), 0.0)]
    return Problem(theta * Laplacian(), [theta], boundary, (25, 25), 5.61e-3, 7200)


PROBLEMS: dict[str, Callable[[Path], Problem]] = {
    "heatIBVP1": heat,
    "waveIBVP1": wave,
    "advectionDiffusion": advection,
    "helmholtz": helmholtz,
    "poissonBVP2": pentagon,
    "poissonBVP3": semicircle,
}


def load(folder: Path, inputs: str, values: str, count: int | None = None) -> tuple[Tensor, Tensor]:
    if count == 0:
        return torch.zeros(0, 2), torch.zeros(0)
    x, y = (torch.from_numpy(np.load(folder / f"{name}.npy")[:count]).double() for name in (inputs, values))
    return x, y[:, 0]


def solve(folder: Path, exact: bool) -> tuple[Problem, float, float]:
    """The problem with its learnt coefficients, the mean absolute error, and the seconds that the fit took."""
    torch.manual_seed(0)
    start, problem = time.perf_counter(), PROBLEMS[folder.name](folder)
    observed = [
        (Identity(), *load(folder, "Xu", "yu", problem.rows[0])),
        (problem.equation, *load(folder, "Xf", "yf", problem.rows[1])),
    ]
    conditions = []
    for part, derivative, value in problem.boundary:
        if exact:
            conditions.append(Dirichlet(part, value) if derivative is None else Neumann(part, value))
        else:
            x = part.sample(PSEUDO_OBSERVATIONS // len(problem.boundary))
            observed.append(
                (derivative or 1.0 * Identity(), x, value(x) if callable(value) else torch.full((len(x),), value))
            )
    weights = None if folder.name in ON_BOXES else cgrf.AnchoredWeights(ANCHORS)
    model = EquationModel(observed, conditions, weights)
    cgrf.fit_pde(model)
    elapsed = time.perf_counter() - start
    x, truth = load(folder, "Xs", "us")
    with torch.no_grad():
        return problem, float((cgrf.posterior(model, x).mean - truth).abs().mean()), elapsed


def main() -> None:
    if (root := outside_data("pde")) is None:
        return
    threads, rows, ratios = torch.get_num_threads(), [], []
    torch.set_num_threads(1)
    for name in PROBLEMS:
        (problem, error, elapsed), (rival, rival_error, _) = (solve(root / name, exact) for exact in (True, False))
        ratios.append(error / problem.their_error)
        learnt = [", ".join(f"{theta.value:.3g}" for theta in p.unknowns) or "-" for p in (problem, rival)]
        theirs = f"{problem.their_seconds:,} s" if problem.their_seconds else "-"
        rows.append(
            [
                name,
                f"{error:.2e}",
                f"{problem.their_error:.2e}",
                f"{ratios[-1]:.2f}",
                learnt[0],
                f"{elapsed:.0f} s",
                theirs,
                f"{rival_error:.2e}",
                learnt[1],
            ]
        )
    torch.set_num_threads(threads)
    header = [
        "problem",
        "MAE",
        "published",
        "ratio",
        "learnt",
        "fit",
        "their fit",
        "pseudo-observations: MAE",
        "learnt",
    ]
    print_table(f"PDE problems: geometric mean ratio {np.exp(np.log(ratios).mean()):.2f}", header, rows)
