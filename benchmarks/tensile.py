"""Two more arms of the paper's tensile tests: sides free of traction, and end values that are learnt."""

from __future__ import annotations

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

import gpytorch_cgrf as cgrf
from tutorials.models import measured, simulated
from tutorials.models.displacement import Displacement
from tutorials.models.report import outside_data, print_table, with_error


class FreeSides(Displacement):
    """Both components over the outline and time. Only the axial one is read, as in the paper."""

    def __init__(self, x: Tensor, u: Tensor) -> None:
        super().__init__(x, u, [], [5.0, 5.0, 1.0], 1e-4)
        plate, _ = cgrf.Product(simulated.outline(), cgrf.Interval(0, 1)).factors
        fixed, pulled = (plate.boundary.where(lambda p, s=sign: s * p[..., 1] > 9.9) for sign in (-1, 1))  # type: ignore[misc]
        conditions = [
            cgrf.Dirichlet(fixed),
            cgrf.Dirichlet(pulled, task=0),
            cgrf.Dirichlet(pulled, lambda p: simulated.SPEED * p[..., 2], task=1),
            cgrf.Traction(
                plate.boundary.where(lambda p: p[..., 1].abs() < 9.9), cgrf.LinearElasticity(1.0, 0.3, plane="stress")
            ),
        ]
        base = gpytorch.kernels.MultitaskKernel(self.covar_module, 2, rank=0)
        base.task_covar_module.requires_grad_(False)
        self.covar_module = cgrf.ConstrainedKernel(base, conditions)
        self.mean_module = cgrf.ConstrainedMean(gpytorch.means.MultitaskMean(self.mean_module, 2), self.covar_module)

    def moments(self, rows: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        axial = cgrf.Component(1)
        return self.mean_module(rows)[:, 1], cgrf.covariance(self.covar_module, rows, seen, axial, axial)


def free_sides(repeats: int = 3) -> None:
    truth, points, rows = simulated.Truth(), simulated.design("medium"), []
    bounds = [(0.05, 10), (0.1, 20), (1e-10, 1.0)]

    def in_the_plane(x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return torch.cat([torch.from_numpy(points).repeat(len(x) // len(points), 1), x[:, :1]], -1), u

    test = simulated.observe(truth, points, simulated.TEST, 0.0)
    for noise in (1e-4, 1e-3):
        errors = []
        for _ in range(repeats):
            training, validation = (
                simulated.observe(truth, points, times, noise) for times in (simulated.TRAINING, simulated.VALIDATION)
            )
            papers = [Displacement(*training, grips, [1.0, 5.0], 1e-4) for grips in ([], simulated.GRIPS)]
            free = FreeSides(*in_the_plane(*training)).validate(
                *in_the_plane(*validation), [bounds[1], bounds[1], bounds[0], bounds[2]]
            )
            found = [model.validate(*validation, bounds).log_mspe(*test) for model in papers]
            errors.append([error.item() for error in (*found, free.log_mspe(*in_the_plane(*test)))])
        rows.append([noise, *(with_error(own, 2) for own in np.array(errors).T)])
    header = ["σ", "unconstrained", "grips", "grips and free sides"]
    print_table(f"Simulated, medium design: log MSPE over {repeats} repeats", header, rows)


class LearntEnd(nn.Module):
    """An end's estimated displacement, plus a learnt share of it in each frame."""

    def __init__(self, estimate: cgrf.Condition, frames: Tensor) -> None:
        super().__init__()
        self.estimate = estimate.target_at
        self.frames = frames
        self.shares = nn.Parameter(torch.zeros(len(frames)))

    def forward(self, x: Tensor) -> Tensor:
        return self.estimate(x) * (1 + measured.interpolated(self.frames, self.shares, x))


def with_learnt_ends(specimen: measured.Specimen, fitted: Displacement, variance: float, order: Tensor) -> float:
    """The ends by the training points' likelihood, at the kernel that was fitted with the estimates."""
    (x,), u, test = fitted.train_inputs, fitted.train_targets, order[3 * len(order) // 4 :]
    start, *ends = specimen.conditions
    values = nn.ModuleList(LearntEnd(end, x[:, 0].unique()) for end in ends)
    conditions = [start, *(cgrf.Dirichlet(end.part, value) for end, value in zip(ends, values))]
    model = Displacement(x, u, conditions, fitted.covar_module.base_kernel.lengthscale[0].tolist(), variance)
    factor = torch.linalg.cholesky(model.covar_module(x).to_dense().detach() + variance * torch.eye(len(x)))
    optimiser = torch.optim.LBFGS(values.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def misfit() -> Tensor:
        optimiser.zero_grad()
        value = torch.linalg.solve_triangular(factor, (u - model.mean_module(x))[:, None], upper=False).square().mean()
        value.backward()
        return value.detach()

    optimiser.step(misfit)
    return model.log_mspe(specimen.x[test], specimen.u[test]).item()


def learnt_ends(splits: int = 3) -> None:
    if (folder := outside_data("tensile")) is None:
        return
    specimen, rows = measured.on_design(measured.load(folder / "duodic_specimen_axes.csv")), []
    for variance in (1e-6, 1e-4):
        errors = []
        for order in (torch.randperm(len(specimen.u)) for _ in range(splits)):
            (fitted, estimated), (_, plain) = measured.fit_pair(specimen, variance, order)
            errors.append([plain, estimated, with_learnt_ends(specimen, fitted, variance, order)])
        rows.append([f"{variance:.0e}", *(with_error(own, 2) for own in np.array(errors).T)])
    header = ["noise variance", "unconstrained", "estimated ends", "learnt ends"]
    print_table(f"Measured: log MSPE over {splits} splits", header, rows)


def main() -> None:
    free_sides()
    learnt_ends()
