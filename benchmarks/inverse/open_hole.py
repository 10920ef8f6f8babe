"""A measured open hole in a laminate: a ring near the hole, predicted from points farther out.

Lengths are in radii of the hole, and displacements in pixels. Everything is chosen by the training points' likelihood.
"""

from __future__ import annotations

from typing import Any

import gpytorch
import numpy as np
import pandas as pd
import scipy.optimize
import torch
from torch import Tensor, nn

import gpytorch_cgrf as cgrf
from tutorials.models.report import outside_data, print_table
from tutorials.models.scales import on_log_scale

CENTRE, RADIUS = (143.5, 472.3), 50.9
PLATE = cgrf.Polygon([(-2.6, -4), (2.6, -4), (2.6, 4), (-2.6, 4)], [cgrf.Disk([0, 0], 1)])
STIFFNESSES = np.array([[1, 0, 0, 0, 0.2, 0, 0, 0, 0.03], [1.2, 0.4, 0, 0.4, 20, 0, 0, 0, 2]]).T
"""Bounds on the 3 x 3 matrix, which keep it orthotropic and positive definite."""


class Plate(nn.Module):
    def __init__(self, material: cgrf.LinearElasticity | None, has_correlated_noise: bool) -> None:
        super().__init__()
        smooth = cgrf.HalfIntegerMaternKernel(3.5, lengthscale_constraint=on_log_scale())
        smooth.lengthscale = 3.0
        self.field = gpytorch.kernels.MultitaskKernel(smooth, 2, rank=0)
        self.speckle = gpytorch.kernels.RBFKernel(lengthscale_constraint=on_log_scale())
        self.speckle.lengthscale = 0.2
        self.has_correlated_noise = has_correlated_noise
        self.log_noises = nn.Parameter(torch.tensor([-10.0, -10.0]))
        if material:
            self.field = cgrf.ConstrainedKernel(self.field, [cgrf.Traction(PLATE.hole(0), material)])
        self.forces = material.equilibrium if material else []
        self.operators = cgrf.OperatorKernel(self.field, [cgrf.Component(0), cgrf.Component(1), *self.forces])
        # Rings that lie closer together near the hole.
        radii, angles = 1.03 * 1.155 ** torch.arange(11.0), torch.arange(34.0) * 2 * torch.pi / 34
        points = torch.view_as_real(torch.polar(radii[:, None], angles + 0.0924 * torch.arange(11.0)[:, None]))
        self.points = points[PLATE.contains(points)]

    def covariance(self, x: Tensor) -> Tensor:
        """Of readings at x, given equilibrium."""
        readings = cgrf.tag(x.repeat_interleave(2, 0), torch.arange(2 * len(x)) % 2)
        forces = [cgrf.tag(self.points, 2 + k) for k in range(len(self.forces))]
        joint, n = self.operators(torch.cat([readings, *forces])).to_dense(), len(readings)
        gram = joint[n:, n:] + 1e-8 * joint[n:, n:].diag().diag()
        covariance = joint[:n, :n] - joint[:n, n:] @ torch.linalg.solve(gram, joint[n:, :n])
        white, speckle = self.log_noises.exp()
        noise = (white + 1e-7) * torch.eye(len(x)) + self.has_correlated_noise * speckle * self.speckle(x).to_dense()
        return covariance + torch.kron(noise, torch.eye(2))

    def fit(self, x: Tensor, u: Tensor) -> float:
        parameters = list(self.parameters())
        start = nn.utils.parameters_to_vector(parameters).detach().numpy()
        limits = [
            STIFFNESSES if p.shape == (3, 3) else np.add.outer(p.detach().flatten().numpy(), [-5, 5])
            for p in parameters
        ]

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            nn.utils.vector_to_parameters(torch.tensor(vector), parameters)
            factor = torch.linalg.cholesky(self.covariance(x))
            whitened = torch.linalg.solve_triangular(factor, u.reshape(-1, 1), upper=False)
            value = whitened.square().mean() / 2 + factor.diag().log().mean()
            gradients = torch.autograd.grad(value, [p for p in parameters if p.numel()], materialize_grads=True)
            return value.item(), torch.cat([g.flatten() for g in gradients]).numpy()

        best = scipy.optimize.minimize(loss, start, jac=True, bounds=np.concatenate(limits), options={"maxfun": 50})
        return loss(best.x)[0]

    @torch.no_grad()
    def predict(self, x: Tensor, u: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        covariance, n = self.covariance(torch.cat([x, new])), u.numel()
        gains = torch.linalg.solve(covariance[:n, :n], covariance[:n, n:])
        return u.flatten() @ gains, (covariance.diag()[n:] - (gains * covariance[:n, n:]).sum(0)).sqrt()


def with_uncertain_equilibrium(x: Tensor, u: Tensor, new: Tensor, truth: Tensor, material: Any) -> list[str]:
    forces = [cgrf.Uncertain(), cgrf.Uncertain()]
    solution = cgrf.solve_pde(material.equilibrium, [cgrf.Traction(PLATE.hole(0), material)], forces, (x, u))
    belief = solution(new)
    misses = (belief.mean - truth).square()
    coverage = (misses < 1.96**2 * (belief.variance + torch.as_tensor(solution.noise) ** 2)).double().mean()
    name = "solve_pde, uncertain equilibrium" + ("" if solution.ok else " (not ok)")
    return [name, "", f"{misses.mean().sqrt():.4f}", f"{coverage:.0%}"]


def main() -> None:
    if (folder := outside_data("dic-exports")) is None:
        return
    table = pd.read_csv(folder / "opencorr" / "oht_cfrp_4_fftcc_nr1_r16.csv").query("ZNCC >= 0.98")
    x = (torch.tensor(table[["x", "y"]].to_numpy(float)) - torch.tensor(CENTRE)) / RADIUS
    u, r = torch.tensor(table[["u", "v"]].to_numpy(float)), x.norm(dim=-1)
    far, near = (((low < r) & (r < high)).nonzero()[:, 0] for low, high in ((2, 4), (1.45, 1.7)))
    far, near = far[torch.randperm(len(far))[:250]], near[torch.randperm(len(near))[:200]]
    u = u - u[far].mean(0)
    isotropic = cgrf.LinearElasticity(1.0, 0.3, plane="stress")
    arms = {
        "plain GP": lambda: Plate(None, False),
        "plain GP, correlated noise": lambda: Plate(None, True),
        "isotropic, correlated noise": lambda: Plate(isotropic, True),
        "learnt stiffness, correlated noise": lambda: Plate(
            cgrf.LinearElasticity.from_stiffness(nn.Parameter(isotropic.stiffness())), True
        ),
    }
    rows = []
    for name, make in arms.items():
        loss = (model := make()).fit(x[far], u[far])
        mean, deviation = model.predict(x[far], u[far], x[near])
        errors = mean - u[near].flatten()
        coverage = (errors.abs() < 1.96 * deviation).double().mean()
        rows.append([name, f"{loss:.2f}", f"{errors.square().mean().sqrt():.4f}", f"{coverage:.0%}"])
    rows.append(with_uncertain_equilibrium(x[far], u[far], x[near], u[near], isotropic))
    print_table("The measured open hole", ["model", "training loss", "RMSE in pixels", "coverage"], rows)
