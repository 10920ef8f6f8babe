"""The cost of observing Laplacians."""

from __future__ import annotations

import torch

import gpytorch_cgrf as cgrf
from benchmarks.common import Model, base_kernel, median_seconds, observations, training_step
from tutorials.models.report import print_table


def main() -> None:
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
