"""A rough field on the star, from ten thousand readings to a million: a fit and a map of 100,000 points with bands."""

from __future__ import annotations

import time
from collections.abc import Callable

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks import peers
from benchmarks.common import star
from benchmarks.speed.growth import alone, peak_megabytes
from benchmarks.speed.rough_field import RoughField
from tutorials.models.report import print_table

NEAR_THE_SHORE = 0.005
Method = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor | None]]


def ours(x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    belief = cgrf.fit_field(x, y, [cgrf.Dirichlet(star().boundary)])(at)
    return belief.mean, belief.stddev


def measured(method: Method, x: Tensor, y: Tensor, at: Tensor, truth: Tensor, is_near: Tensor) -> list[str]:
    start = time.perf_counter()
    mean, deviation = method(x, y, at)
    seconds = time.perf_counter() - start
    misses = mean - truth
    errors = (f"{some.square().mean().sqrt():.4f}" for some in (misses, misses[is_near]))
    covered = "" if deviation is None else f"{(misses.abs() <= 1.96 * deviation).double().mean():.1%}"
    return [*errors, covered, f"{seconds:.0f} s", f"{peak_megabytes() / 1000:.1f} GB"]


def main() -> None:
    field = RoughField()
    at = field.domain.sample(100_000, generator=torch.Generator().manual_seed(2))
    test = at, field(at), field.from_shore(at) < NEAR_THE_SHORE
    rows = []
    for count in (10**4, 10**5, 10**6):
        methods: dict[str, Method] = {"fit_field": ours, "GPBoost": peers.gpboost, "triangles": peers.triangulation}
        if count <= 10**4:
            methods["PyKrige"] = peers.moving_window
        for name, method in methods.items():
            rows.append([f"{count:,}", name, *alone(measured, method, *field.readings(count), *test)])
    header = ["readings", "method", "RMSE", "near the shore", "covered", "time", "memory"]
    print_table("A fit and a map of 100,000 points", header, rows)
