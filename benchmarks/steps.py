"""A training step over the unconstrained one, from small models to large."""

from __future__ import annotations

import torch

import gpytorch_cgrf as cgrf
from tutorials.models.report import print_table

from .common import Model, base_kernel, median_seconds, observations, star, training_step

SIZES = {100: 4.0, 1000: 6.0, 4000: 20.0}
"""With the seconds spent on each."""


def ratio(domain: cgrf.Domain, kernel: str, kind: type, n: int, dtype: torch.dtype = torch.float64) -> str:
    data = observations(domain, n)
    pair = {str(own): Model(*data, base_kernel(kernel), own).to(dtype) for own in ([], [kind(domain.boundary)])}
    plain, ours = median_seconds({name: training_step(model) for name, model in pair.items()}, SIZES[n]).values()
    return f"{ours / plain:.2f}"


def main() -> None:
    square = cgrf.Box([0, 0], [1, 1])
    rows = [
        ["square, ARD RBF", *(ratio(square, "RBF", cgrf.Dirichlet, n) for n in SIZES)],
        ["the same in float32", *(ratio(square, "RBF", cgrf.Dirichlet, n, torch.float32) for n in SIZES)],
        ["ten-edge star, Matérn 5/2", *(ratio(star(), "Matérn", cgrf.Dirichlet, n) for n in SIZES)],
        ["the same with du/dn = 0", *(ratio(star(), "Matérn", cgrf.Neumann, n) for n in SIZES)],
    ]
    title = f"Training step over the unconstrained one, {torch.get_num_threads()} thread(s)"
    print_table(title, ["model", *(f"n = {n:,}" for n in SIZES)], rows)
