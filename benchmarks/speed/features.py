"""Kernels with features: a training step over the unconstrained one, in time and in memory."""

from __future__ import annotations

import resource
from collections.abc import Callable

import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf
from benchmarks.common import Model, median_seconds, observations, peak_megabytes, star, training_step
from tutorials.models.report import print_table

MEMORY_CAP = 16 << 30


def kiss() -> kernels.Kernel:
    inner = kernels.RBFKernel()
    inner.lengthscale = 0.25
    return kernels.ScaleKernel(kernels.GridInterpolationKernel(inner, 100, grid_bounds=[(0.0, 1.0)] * 2))


def random_features() -> kernels.Kernel:
    inner = kernels.RFFKernel(256, num_dims=2)
    inner.lengthscale = 0.25
    return kernels.ScaleKernel(inner)


def ratios(domain: cgrf.Domain, make: Callable[[], kernels.Kernel], n: int) -> list[str]:
    x, y = observations(domain, n)
    steps = {}
    for name, conditions in (("plain", []), ("ours", [cgrf.Dirichlet(domain.boundary)])):
        torch.manual_seed(0)
        steps[name] = training_step(Model(x, y, make().double(), conditions))
    plain, ours = median_seconds(steps, 0.0).values()
    plain_memory, our_memory = map(peak_megabytes, steps.values())
    return [f"{plain:.1f} s, {plain_memory:,.0f} MB", f"{ours / plain:.2f}", f"{our_memory / plain_memory:.2f}"]


def main() -> None:
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, limits[1]))
    rows = []
    for shape, domain in (("square", cgrf.Box([0, 0], [1, 1])), ("star", star())):
        rows.append(["KISS-GP, 100 × 100 nodes", "10,000", shape, *ratios(domain, kiss, 10_000)])
        rows.append(["256 random frequencies", "100,000", shape, *ratios(domain, random_features, 100_000)])
    resource.setrlimit(resource.RLIMIT_AS, limits)
    print_table("A training step", ["kernel", "readings", "shape", "unconstrained", "time", "memory"], rows)
