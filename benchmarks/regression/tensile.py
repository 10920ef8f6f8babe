"""Two more arms of the paper's tensile tests: sides free of traction, and end values that are uncertain."""

from __future__ import annotations

import warnings

import gpytorch
import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from tutorials.models import measured, simulated
from tutorials.models.displacement import Displacement
from tutorials.models.report import outside_data, print_table, with_error

SIZES = (15, 30, 100, 300, 700)
DEVIATIONS = (1e-3, 1e-2, 1e-1)
"""Of the ends, in mm."""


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


def with_uncertain_ends(specimen: measured.Specimen) -> list[cgrf.Condition]:
    start, *ends = specimen.conditions
    return [start, *(cgrf.Dirichlet(end.part, cgrf.Uncertain(end.target_value.source)) for end in ends)]


def by_number_of_readings(specimen: measured.Specimen, splits: int = 5) -> None:
    """By `fit_field`. Coverage is that of new readings, so the bands hold the noise."""
    arms = {"plain GP": [], "exact ends": specimen.conditions, "uncertain ends": with_uncertain_ends(specimen)}
    rows = [[name] for name in arms]
    for size in SIZES:
        orders = [torch.randperm(len(specimen.u), generator=torch.Generator().manual_seed(k)) for k in range(splits)]
        for row, conditions in zip(rows, arms.values()):
            scores = []
            for seen, unseen in ((order[:size], order[size : size + 2000]) for order in orders):
                field = cgrf.fit_field(specimen.x[seen], specimen.u[seen], conditions)
                belief = field(specimen.x[unseen])
                misses = (belief.mean - specimen.u[unseen]).square()
                covered = misses <= 1.96**2 * (belief.variance + torch.as_tensor(field.noise) ** 2)
                scores.append([misses.mean().sqrt(), covered.double().mean()])
            errors, coverages = np.array(scores).T
            row.append(f"{np.median(errors):.4f} ({coverages.mean():.0%})")
    print_table(f"Measured: median RMSE in mm (mean coverage) over {splits} splits", ["model", *map(str, SIZES)], rows)


def by_the_papers_protocol(specimen: measured.Specimen, splits: int = 5) -> None:
    """The ends' deviation is chosen on the validation points, at the length-scales of the exact ends."""
    rows = []
    for variance in measured.VARIANCES:
        errors = []
        for order in (torch.randperm(len(specimen.u)) for _ in range(splits)):
            (fitted, exact), (_, plain) = measured.fit_pair(specimen, variance, order)
            _, validation, test = (
                (specimen.x[k], specimen.u[k]) for k in order.tensor_split([len(order) // 2, 3 * len(order) // 4])
            )
            lengths = fitted.covar_module.base_kernel.lengthscale[0].tolist()
            start, *ends = specimen.conditions
            models = []
            for deviation in DEVIATIONS:
                rough = [cgrf.Dirichlet(end.part, cgrf.Uncertain(end.target_value.source, deviation)) for end in ends]
                models.append(
                    Displacement(fitted.train_inputs[0], fitted.train_targets, [start, *rough], lengths, variance)
                )
            with torch.no_grad():
                best = min(models, key=lambda model: float(model.log_mspe(*validation)))  # noqa: B023
                errors.append([plain, exact, float(best.log_mspe(*test))])
        rows.append([f"{variance:.0e}", *(with_error(of_arm, 2) for of_arm in np.array(errors).T)])
    header = ["noise variance", "unconstrained", "exact ends", "uncertain ends"]
    print_table(f"Measured, by the paper's protocol: log MSPE over {splits} splits", header, rows)


def main() -> None:
    if (folder := outside_data("tensile")) is not None:
        specimen = measured.load(folder / "duodic_specimen_axes.csv")
        with warnings.catch_warnings(action="ignore"):
            by_number_of_readings(specimen)
            by_the_papers_protocol(measured.on_design(specimen))
    free_sides()
