"""Whole records, a million predictions and hundreds of conditions. Each case has a process of its own."""

from __future__ import annotations

import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gpytorch
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import Model, base_kernel, median_seconds, observations, seconds, star, training_step
from tutorials.models.report import print_table


def peak_megabytes() -> float:
    """Of the whole process, as Linux counts it. `getrusage` would start from the parent's peak."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def alone(task: Callable[..., list[str]], *arguments: Any) -> list[str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), set_up, (torch.get_num_threads(),)) as pool:
        return pool.submit(task, *arguments).result()


def set_up(threads: int) -> None:
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(threads)
    torch.manual_seed(0)


def motion(x: Tensor) -> Tensor:
    return x[..., 0] * (3 * x[..., 1:]).sin().prod(-1)


def record(frames: int, points: int, space: str, lost: float = 0.0) -> Model:
    """The same points of the star in every frame, at rest at first, with the outline's motion known."""
    time: Any
    time, plate = cgrf.Product(cgrf.Interval(0, 1), star()).factors
    x = plate.sample(points).repeat(frames, 1)
    x[:, 0] = torch.linspace(0, 1, frames).repeat_interleave(points)
    x = x[torch.rand(len(x)) >= lost]
    kind = gpytorch.kernels.RBFKernel if space == "RBF" else gpytorch.kernels.MaternKernel
    factors = gpytorch.kernels.RBFKernel(active_dims=[0]), kind(active_dims=[1, 2])
    factors[0].lengthscale, factors[1].lengthscale = 0.3, 0.25
    conditions = [cgrf.Dirichlet(time.left), cgrf.Dirichlet(plate.boundary, motion)]
    base = gpytorch.kernels.ScaleKernel(factors[0] * factors[1])
    return Model(x, motion(x) + 0.1 * torch.randn(len(x)), base, conditions)


def steps_on_grids() -> None:
    square, side = cgrf.Box([0, 0], [1, 1]), torch.linspace(0, 1, 1000)
    lattice = torch.cartesian_prod(side, side)
    models = {
        "plain": Model(*observations(star(), 3000), base_kernel("Matérn")),
        "60 frames of 1,000 points": record(60, 1000, "Matérn"),
        "the same, with a fifth lost": record(60, 1000, "Matérn", 0.2),
        "a 1,000 × 1,000 lattice": Model(
            lattice, torch.randn(10**6), base_kernel("RBF"), [cgrf.Dirichlet(square.boundary)]
        ),
    }
    times = median_seconds({name: training_step(model) for name, model in models.items()})
    rows = [[name, f"{time / times['plain']:.2f}"] for name, time in times.items() if name != "plain"]
    print_table("Steps on grids, over an unconstrained one on 3,000 scattered rows", ["rows", "ratio"], rows)


def whole_record(space: str, lost: float) -> list[str]:
    """One step, then the mean at every reading and the variance at some."""
    model = record(100, 8000, space, lost)
    (x,) = model.train_inputs
    step = seconds(training_step(model))
    checked = x[torch.randperm(len(x))[: 10 if lost else len(x)]]
    errors = []

    @torch.no_grad()
    def predict() -> None:
        belief = cgrf.posterior(model, torch.cat([checked, x]) if lost else x)
        errors.append((belief.mean[-len(x) :] - motion(x)).square().mean().sqrt())
        belief.lazy_covariance_matrix[: len(checked), : len(checked)].diagonal()

    return [f"{step:.0f} s", f"{seconds(predict):.0f} s", f"{errors[0]:.4f}", f"{peak_megabytes() / 1e3:.1f} GB"]


@torch.no_grad()
def streaming(shape: str, job: str) -> list[str]:
    domain = cgrf.Box([0, 0], [1, 1]) if shape == "square" else star()
    model = Model(
        *observations(domain, 500),
        base_kernel("RBF" if shape == "square" else "Matérn"),
        [cgrf.Dirichlet(domain.boundary)],
    )
    x = torch.cat([domain.sample(10_000) for _ in range(100 if job == "variances" else 5)])
    before = peak_megabytes()
    time = seconds(lambda: cgrf.posterior(model, x).variance if job == "variances" else cgrf.sample_paths(model, 10)(x))
    return [f"{len(x):,}", f"{time:.0f} s", f"{peak_megabytes() - before:.0f} MB"]


def perforated(count: int) -> Model:
    """A plate whose holes each have their own value."""
    corners = torch.cartesian_prod(torch.arange(25.0), torch.arange(count / 25)) + 0.3
    holes = corners[:, None] + 0.4 * torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]])
    plate = cgrf.Polygon([(0, 0), (25, 0), (25, count / 25), (0, count / 25)], list(holes))
    conditions = [cgrf.Dirichlet(plate.hole(k), k / count) for k in range(count)]
    return Model(*observations(plate, 50), base_kernel("Matérn", lengthscale=1.0), conditions)


def one_call(job: str, count: int) -> list[str]:
    square = cgrf.Box([0, 0], [1, 1])
    held, (x, y) = [cgrf.Dirichlet(square.boundary)], observations(square, count)
    regions = cgrf.Regions(square, cgrf.Disk([0.5, 0.5], 0.25))
    joined = [*held, cgrf.Interface(regions, regions.piecewise(1.0, 10.0))]
    jobs: dict[str, Callable[[], Any]] = {
        "fit_field": lambda: cgrf.fit_field(x, y, held),
        "a step with regions": lambda: training_step(Model(x, y, base_kernel("Matérn"), joined))(),
        "an unknown source": lambda: cgrf.solve_pde(-cgrf.Laplacian(), held, cgrf.Uncertain(), (x, y)),
    }
    before = peak_megabytes()
    return [f"{seconds(jobs[job]):.1f} s", f"{peak_megabytes() - before:.0f} MB"]


def ten_times_the_readings() -> None:
    jobs = ("fit_field", "a step with regions", "an unknown source")
    rows = [[job, *alone(one_call, job, 400), *alone(one_call, job, 4000)] for job in jobs]
    print_table("Ten times the readings", ["job", "400: time", "memory", "4,000: time", "memory"], rows)


def main() -> None:
    ten_times_the_readings()
    steps_on_grids()
    cases = (("RBF", 0.0), ("RBF", 0.2), ("Matérn", 0.0))
    rows = [[space, f"{lost:.0%}", *alone(whole_record, space, lost)] for space, lost in cases]
    print_table("100 frames of 8,000 points", ["kernel in space", "lost", "step", "prediction", "RMSE", "memory"], rows)
    rows = [
        [shape, job, *alone(streaming, shape, job)]
        for job in ("variances", "ten paths")
        for shape in ("square", "star")
    ]
    print_table("From 500 readings", ["domain", "result", "points", "time", "memory above the baseline"], rows)
    models = {count: perforated(count) for count in (25, 100, 500)}
    times = median_seconds({str(count): functools.partial(cgrf.verify, model) for count, model in models.items()}, 0)
    rows = [[count, f"{time:.1f} s", f"{time / times['25']:.1f}"] for count, time in times.items()]
    print_table("verify", ["holes", "time", "over 25 holes"], rows)
