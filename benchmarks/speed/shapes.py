"""The cost of polygons, with a Matérn 5/2 kernel and u = 0 on the outline."""

from __future__ import annotations

import functools

import numpy as np

import gpytorch_cgrf as cgrf
from benchmarks.common import (
    Model,
    base_kernel,
    median_seconds,
    observations,
    peak_megabytes,
    prediction,
    star,
    training_step,
)
from tutorials.models.report import outside_data, print_table


def set_up(vertices: int) -> None:
    cgrf.ConstrainedKernel(base_kernel("Matérn"), [cgrf.Dirichlet(star(vertices).boundary)])


def main() -> None:
    cases = [("ten-edge star", star(), 4000), ("10,000 vertices", star(10_000), 4000)]
    if path := outside_data("shapes", "star_boundary"):
        cases.insert(1, ("725-vertex outline", cgrf.Polygon(np.loadtxt(path)), 4000))
    rows = []
    for name, domain, n in cases:
        data, grid = observations(domain, n), domain.sample(2000)
        pair = [
            Model(*data, base_kernel("Matérn"), conditions) for conditions in ([], [cgrf.Dirichlet(domain.boundary)])
        ]
        steps = {str(k): training_step(model) for k, model in enumerate(pair)}
        measured = (
            median_seconds(steps, 12.0).values(),
            median_seconds({str(k): prediction(model, grid) for k, model in enumerate(pair)}).values(),
            map(peak_megabytes, steps.values()),
        )
        rows.append([name, f"{n:,}", *(f"{ours / plain:.2f}" for plain, ours in measured)])
    header = ["outline", "n", "training step", "prediction", "step's memory"]
    print_table("Polygons, Matérn 5/2: ratios to the unconstrained model", header, rows)
    set_up_costs()


def set_up_costs() -> None:
    times = median_seconds({f"{count:,}": functools.partial(set_up, count) for count in (100, 1000, 10_000, 100_000)})
    rows = [[count, f"{time / times['100']:.1f}"] for count, time in times.items()]
    print_table("Building the polygon and the kernel", ["vertices", "time / 100 vertices"], rows)
