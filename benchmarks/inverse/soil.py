"""Lambert's soil temperatures: twelve months at seven depths, of which two are held out."""

from __future__ import annotations

import warnings
from pathlib import Path

import gpytorch
import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import Model
from gpytorch_cgrf import Dirichlet, Partial, Uncertain
from tutorials.models.report import outside_data, print_table


def load(folder: Path) -> tuple[Tensor, Tensor]:
    table = torch.from_numpy(np.loadtxt(folder / "temperatures.csv", delimiter=",", skiprows=1))
    return table[:, :2], table[:, 2]


def solve(x: Tensor, y: Tensor, is_doubted: bool) -> cgrf.Solution:
    ground = cgrf.Box([0.5, float(x[:, 1].min())], [12.5, float(x[:, 1].max())])
    equation = Partial(0) - torch.nn.Parameter(torch.tensor(5.0)) * Partial(1, 1)
    ends = [Dirichlet(ground.face(1, side), Uncertain()) for side in ("lower", "upper") if is_doubted]
    return cgrf.solve_pde(equation, [cgrf.Periodic(ground, 0), *ends], Uncertain() if is_doubted else 0.0, (x, y))


def main() -> None:
    if (folder := outside_data("soil")) is None:
        return
    x, y = load(folder)
    held = (x[:, 1] == 1) | (x[:, 1] == 3)
    plain = Model(x[~held], y[~held], gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=2)))
    cgrf.fit(plain)
    rows = []
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        for name, is_doubted in (("ends left open", False), ("ends and source uncertain", True)):
            solution = solve(x[~held], y[~held], is_doubted)
            ((_, value, error),) = solution.coefficients
            misses = solution(x[held]).mean - y[held]
            rows.append(
                [
                    name,
                    f"{misses.square().mean().sqrt():.2f}",
                    f"{value:.1f} ± {error:.1f}",
                    "yes" if solution.ok else "no",
                ]
            )
        rows.append(["plain GP", f"{(plain(x[held]).mean - y[held]).square().mean().sqrt():.2f}", "", ""])
    print_table("Soil", ["model", "RMSE", "diffusivity", "ok"], rows)
