"""Bands of hand-made models on few readings: after `fit`, and after `average_hyperparameters`.

The plate is the README's. The other three were written before the method was first run.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import Model
from tutorials.models.report import print_table

SEEDS = range(20)


class Case(NamedTuple):
    domain: cgrf.Domain
    conditions: Sequence[Any]
    truth: Callable[[Tensor], Tensor]
    kernel: Callable[[], gpytorch.kernels.Kernel]
    readings: int
    noise: float


def plate() -> Case:
    box = cgrf.Box([0, 0], [1, 2])
    held = box.face(0, "upper") | box.face(1, "lower") | box.face(1, "upper")

    def temperature(x: Tensor) -> Tensor:
        across, up = x.unbind(-1)
        return 20 + 10 * (torch.pi * across / 2).cos() * (torch.pi * up / 2).sin() * (1 + (2 * up).sin() * across**2)

    conditions = [cgrf.Dirichlet(held, 20.0), cgrf.Neumann(box.face(0, "lower"))]
    return Case(box, conditions, temperature, lambda: gpytorch.kernels.RBFKernel(ard_num_dims=2), 15, 0.2)


def cantilever() -> Case:
    """A beam of 3 m that is clamped at one end, under a load near its middle. The deflection is in mm."""
    beam = cgrf.Interval(0, 3)

    def deflection(x: Tensor) -> Tensor:
        near, far = x[..., 0].clamp_max(1.8), x[..., 0].clamp_min(1.8)
        return -(near**2) * (3 * far - near)

    clamped = [cgrf.Dirichlet(beam.left), cgrf.Neumann(beam.left)]
    return Case(beam, clamped, deflection, gpytorch.kernels.RBFKernel, 7, 0.3)


def membrane() -> Case:
    disk = cgrf.Disk([0, 0], 1)

    def height(x: Tensor) -> Tensor:
        return (1 - x.square().sum(-1)) * (1 + 0.8 * (3 * x[..., 0] + x[..., 1]).sin())

    return Case(disk, [cgrf.Dirichlet(disk.boundary)], height, gpytorch.kernels.MaternKernel, 14, 0.05)


def warming() -> Case:
    """A rod that starts cold, and whose left end is held, over 60 s and 0.2 m."""
    record = cgrf.Box([0, 0], [60, 0.2])

    def temperature(x: Tensor) -> Tensor:
        time, place = x.unbind(-1)
        return 15 - 40 * (-time / 25).expm1() * (9 * place).sin() * (1 + 0.3 * (time / 12).sin() * place / 0.2)

    known = cgrf.Dirichlet(record.face(0, "lower") | record.face(1, "lower"), 15.0)
    return Case(record, [known], temperature, lambda: gpytorch.kernels.RBFKernel(ard_num_dims=2), 16, 1.0)


def scores(case: Case, seed: int) -> list[float]:
    """The RMSE and the share that the 95% band covers, first of the fit and then of the average."""
    torch.manual_seed(seed)
    x, unseen = case.domain.sample(case.readings), case.domain.sample(500)
    y = case.truth(x) + case.noise * torch.randn(case.readings)
    model = Model(x, y, gpytorch.kernels.ScaleKernel(case.kernel()), case.conditions)
    cgrf.fit(model)
    figures = []
    with torch.no_grad():
        for belief in (cgrf.posterior(model, unseen), cgrf.average_hyperparameters(model)(unseen)):
            misses = (belief.mean - case.truth(unseen)).abs()
            figures += [float(misses.square().mean().sqrt()), float((misses <= 1.96 * belief.stddev).double().mean())]
    return figures


def main() -> None:
    rows = []
    for make in (plate, cantilever, membrane, warming):
        error, covered, new_error, new_covered = zip(*(scores(make(), seed) for seed in SEEDS))
        coverages = [f"{statistics.mean(shares):.0%} ({min(shares):.0%})" for shares in (covered, new_covered)]
        rows.append([make.__name__, *coverages, f"{statistics.mean(new_error) / statistics.mean(error):.2f}"])
    header = ["problem", "covered after fit (at worst)", "after averaging", "error over the fit's"]
    print_table("Over twenty seeds", header, rows)
