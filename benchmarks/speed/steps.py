"""A training step over the unconstrained one, from small models to large."""

from __future__ import annotations

from typing import Any

import torch

import gpytorch_cgrf as cgrf
from benchmarks.common import Model, Task, base_kernel, median_seconds, observations, star, training_step
from gpytorch_cgrf import Dirichlet, Neumann
from tutorials.models import parts
from tutorials.models.report import print_table

SIZES = {100: 4.0, 1000: 6.0, 4000: 20.0}
"""With the seconds spent on each."""


def step_of(
    domain: cgrf.Domain, conditions: Any, n: int, kernel: str = "Matérn", weights: Any = None, dtype: Any = None
) -> Task:
    torch.manual_seed(0)
    x, y = observations(domain, n)
    return training_step(Model(x, y, base_kernel(kernel), conditions, weights=weights).to(dtype or x.dtype))


def ratios(domain: cgrf.Domain, condition: Any, rival: Any = (), **options: Any) -> list[str]:
    """Over the model with the conditions `rival`."""
    cells = []
    for n, budget in SIZES.items():
        steps = {"rival": step_of(domain, rival, n, **options), "ours": step_of(domain, [condition], n, **options)}
        theirs, ours = median_seconds(steps, budget).values()
        cells.append(f"{ours / theirs:.2f}")
    return cells


def main() -> None:
    square, outline = cgrf.Box([0, 0], [1, 1]), star()
    vertices, faces = parts.surface(parts.tetrahedra(parts.bearing_block()))
    solid = cgrf.Solid(vertices / 120, faces)
    held, roughly_held = Dirichlet(outline.boundary), Dirichlet(outline.boundary, cgrf.Uncertain())
    rows = {
        "square, ARD RBF": ratios(square, Dirichlet(square.boundary), kernel="RBF"),
        "the same in float32": ratios(square, Dirichlet(square.boundary), kernel="RBF", dtype=torch.float32),
        "ten-edge star": ratios(outline, held),
        "star, du/dn = 0": ratios(outline, Neumann(outline.boundary)),
        "star, Robin": ratios(outline, cgrf.Robin(outline.boundary, 1.0, 0.1)),
        "star, TaperWeights": ratios(outline, held, weights=cgrf.TaperWeights()),
        "star, Uncertain over exact": ratios(outline, roughly_held, [held]),
        "solid": ratios(solid, Dirichlet(solid.boundary)),
        "solid, du/dn = 0": ratios(solid, Neumann(solid.boundary)),
        "solid, TaperWeights": ratios(solid, Dirichlet(solid.boundary), weights=cgrf.TaperWeights()),
    }
    title = f"Training step over the unconstrained one, {torch.get_num_threads()} thread(s)"
    print_table(title, ["model", *(f"n = {n:,}" for n in SIZES)], [[name, *cells] for name, cells in rows.items()])
