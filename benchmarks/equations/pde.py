"""The six problems of Dalton, Lazarus, Gao and Husmeier (JMLR 2024), on one core, by `solve_pde` with its defaults.

Every unknown coefficient starts at 0.3.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Partial
from tutorials.models.report import outside_data, print_table


class Problem(NamedTuple):
    equation: cgrf.Operator
    conditions: Sequence[cgrf.BaseCondition]
    rows: tuple[int, int]
    their_error: float


def unknown() -> Parameter:
    return Parameter(torch.tensor(0.3))


def half_disk(s: Tensor) -> Tensor:
    angle = torch.pi * s / 0.6
    diameter = torch.stack([5 * s - 4, torch.zeros_like(s)], -1)
    return torch.where(s[:, None] <= 0.6, torch.stack([angle.cos(), angle.sin()], -1), diameter)


def heat(folder: Path) -> Problem:
    box, theta = cgrf.Box([-math.pi / 2, 0], [math.pi / 2, 1]), unknown()
    conditions = [
        Dirichlet(box.face(1, "lower"), lambda x: x[..., 0].sin()),
        Dirichlet(box.face(0, "lower"), lambda x: -(-x[..., 1]).exp()),
        Dirichlet(box.face(0, "upper"), lambda x: (-x[..., 1]).exp()),
    ]
    return Problem(Partial(1) - theta * Partial(0, 0), conditions, (25, 25), 6.26e-4)


def wave(folder: Path) -> Problem:
    box, theta = cgrf.Box([0, 0], [math.pi, 1]), unknown()
    conditions = [
        Dirichlet(box.face(1, "lower"), lambda x: x[..., 0].cos()),
        Neumann(box.face(1, "lower"), lambda x: -x[..., 0].cos().square()),
        Neumann(box.face(0, "lower"), 0.0),
        Neumann(box.face(0, "upper"), 0.0),
    ]
    return Problem(Partial(1, 1) - theta * Partial(0, 0), conditions, (25, 25), 5.67e-3)


def advection(folder: Path) -> Problem:
    box, speed, diffusion = cgrf.Box([0, 0], [1, 1]), unknown(), unknown()
    conditions = [
        Dirichlet(box.face(1, "lower"), lambda x: x[..., 0].exp() * (math.tau * x[..., 0]).sin()),
        Dirichlet(box.face(0, "lower") | box.face(0, "upper"), 0.0),
    ]
    equation = Partial(1) + speed * Partial(0) - diffusion * Partial(0, 0)
    return Problem(equation, conditions, (25, 25), 5.78e-3)


def helmholtz(folder: Path) -> Problem:
    box, theta = cgrf.Box([0, 0], [1, 1]), unknown()
    conditions = [
        Dirichlet(box.face(0, "upper") | box.face(1, "upper"), 0.0),
        Neumann(box.face(0, "lower"), 0.0),
        Neumann(box.face(1, "lower"), 0.0),
    ]
    return Problem(theta * (theta * Identity()) - Laplacian(), conditions, (10, 10), 4.94e-3)


def pentagon(folder: Path) -> Problem:
    polygon = cgrf.Polygon(np.load(folder / "geometryData" / "exterior_line_segments.npy")[:, :2])
    return Problem(-Laplacian(), [Dirichlet(polygon.boundary)], (0, 1000), 7.22e-5)


def semicircle(folder: Path) -> Problem:
    region, theta = cgrf.CurvedRegion(half_disk), unknown()
    conditions = [Dirichlet(region.segment(0, 0.6)), Neumann(region.segment(0.6, 1))]
    return Problem(theta * Laplacian(), conditions, (25, 25), 5.61e-3)


PROBLEMS: dict[str, Callable[[Path], Problem]] = {
    "heatIBVP1": heat,
    "waveIBVP1": wave,
    "advectionDiffusion": advection,
    "helmholtz": helmholtz,
    "poissonBVP2": pentagon,
    "poissonBVP3": semicircle,
}


def load(folder: Path, inputs: str, values: str, count: int | None = None) -> tuple[Tensor, Tensor]:
    x, y = (torch.from_numpy(np.load(folder / f"{name}.npy")[:count]).double() for name in (inputs, values))
    return x, y[:, 0]


def solve(folder: Path, uses_their_rows: bool) -> tuple[float, list[str]]:
    """The error over the published one, and the table's cells. Five of the sources are a known constant."""
    problem = PROBLEMS[folder.name](folder)
    data = load(folder, "Xu", "yu", problem.rows[0]) if problem.rows[0] else None
    rows = load(folder, "Xf", "yf", problem.rows[1])
    source = rows if uses_their_rows or rows[1].std() > 0 else float(rows[1][0])
    start = time.perf_counter()
    solution = cgrf.solve_pde(problem.equation, problem.conditions, source, data)
    elapsed = time.perf_counter() - start
    x, truth = load(folder, "Xs", "us")
    belief = solution(x)
    errors = (belief.mean - truth).abs()
    coverage = (errors <= 1.96 * belief.stddev + 1e-12).double().mean()
    learnt = ", ".join(f"{c.value:.4g} ± {c.standard_error:.1g}" for c in solution.coefficients) or "-"
    ratio = float(errors.mean()) / problem.their_error
    cells = [f"{errors.mean():.1e}", f"{ratio:.2f}", f"{coverage:.0%}", "yes" if solution.ok else "no", learnt]
    return ratio, [folder.name, *cells, f"{elapsed:.0f} s"]


def main() -> None:
    if (root := outside_data("pde")) is None:
        return
    header = ["problem", "MAE", "over the published", "coverage", "ok", "learnt", "time"]
    for uses_their_rows, title in ((False, "the source as a number"), (True, "the source at their points only")):
        ratios, rows = zip(*(solve(root / name, uses_their_rows) for name in PROBLEMS))
        print_table(f"With {title}: geometric mean ratio {np.exp(np.log(ratios).mean()):.2f}", header, rows)
