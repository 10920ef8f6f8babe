"""The cost of derivatives: Laplacians as readings, and a flux under kernels of other kinds."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import torch

import gpytorch_cgrf as cgrf
from benchmarks.common import Model, base_kernel, median_seconds, observations, training_step
from tutorials.models.report import print_table


class DeepKernel(gpytorch.kernels.Kernel):
    def __init__(self) -> None:
        super().__init__()
        self.network = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 3))
        self.inner = gpytorch.kernels.RBFKernel()

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, **params: Any) -> Any:
        return self.inner.forward(self.network(x1), self.network(x2), **params)


def other_kernels() -> None:
    angles = torch.arange(5) * math.tau / 5
    pentagon = cgrf.Polygon(torch.stack([angles.cos(), angles.sin()], -1))
    x, y = observations(pentagon, 20)
    kernels = {
        "RBF": gpytorch.kernels.RBFKernel(),
        "spectral mixture": gpytorch.kernels.SpectralMixtureKernel(4, ard_num_dims=2),
        "deep kernel": DeepKernel(),
    }
    insulated = [cgrf.Neumann(pentagon.boundary)]
    steps = {name: training_step(Model(x, y, kernel, insulated)) for name, kernel in kernels.items()}
    times = median_seconds(steps, 10.0)
    rows = [[name, f"{seconds / times['RBF']:.1f}"] for name, seconds in times.items()]
    print_table("20 readings in an insulated pentagon", ["kernel", "training step over RBF's"], rows)


def laplacians() -> None:
    square, operators = cgrf.Box([0, 0], [1, 1]), [cgrf.Identity(), cgrf.Laplacian()]
    x, y = observations(square, 2000)
    steps = {"unconstrained": training_step(Model(x, y, base_kernel("RBF")))}
    for name, order in (("sorted", torch.arange(2000)), ("shuffled", torch.randperm(2000))):
        tags = (torch.arange(2000) >= 1000).long()
        targets = torch.where(tags == 1, -2 * torch.pi**2 * y, y)
        model = Model(cgrf.tag(x, tags)[order], targets[order], base_kernel("RBF"), [cgrf.Dirichlet(square.boundary)])
        model.covar_module = cgrf.OperatorKernel(model.covar_module, operators)
        model.mean_module = cgrf.OperatorMean(model.mean_module, operators)
        steps[name] = training_step(model)
    times = median_seconds(steps, 15.0)
    rows = [[name, f"{times[name] / times['unconstrained']:.2f}"] for name in ("sorted", "shuffled")]
    print_table(
        "1,000 values and 1,000 Laplacians, against 2,000 unconstrained values", ["rows", "training step"], rows
    )


def main() -> None:
    laplacians()
    other_kernels()
