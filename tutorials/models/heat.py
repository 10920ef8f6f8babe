"""A probabilistic solver for u_t = u_xx (Chkrebtii and others, 2016), with a prior that meets the conditions."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import gpytorch
import numpy as np
import scipy.linalg
import skfem
import torch
from gpytorch.kernels import Kernel
from matplotlib import pyplot
from matplotlib.figure import Figure
from skfem.models.poisson import laplace, mass
from torch import Tensor

import gpytorch_cgrf as cgrf

from .report import print_table

DOMAIN = cgrf.Box([0, 0], [0.25, 1])
START, LEFT, RIGHT = DOMAIN.face(0, "lower"), DOMAIN.face(1, "lower"), DOMAIN.face(1, "upper")
RATE, CURVATURE = cgrf.Partial(0), cgrf.Partial(1, 1)


class Case(NamedTuple):
    initial: Callable[[Tensor], Tensor]
    ends: list[cgrf.Condition]
    truth: Callable[[Tensor], Tensor]
    held: tuple[str, str]
    """What the conditions fix at the left and at the right end."""


def _by_finite_elements(x: Tensor) -> Tensor:
    """The mixed case on quadratic elements, exactly in time. u - 3 meets the homogeneous conditions."""
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 101)), skfem.ElementLineP2())
    stiffness, inertia = laplace.assemble(basis).toarray(), mass.assemble(basis).toarray()
    stiffness[0, 0] -= 1
    rates, modes = scipy.linalg.eigh(stiffness, inertia)
    amplitudes = modes.T @ inertia @ (np.cos(np.pi * basis.doflocs[0]) - 1)
    shapes = basis.probes(x[None, :, 1].numpy()) @ modes
    return torch.from_numpy(3 + (shapes * np.exp(-rates * x[:, :1].numpy())) @ amplitudes)


CASES = {
    "Dirichlet": Case(
        lambda x: (torch.pi * x[..., 1]).sin(),
        [cgrf.Dirichlet(LEFT | RIGHT)],
        lambda x: (-(torch.pi**2) * x[:, 0]).exp() * (torch.pi * x[:, 1]).sin(),
        ("u", "u"),
    ),
    # The paper's u + u_x = 3 has b = -1, because the outward normal points left there.
    "Robin and Neumann": Case(
        lambda x: (torch.pi * x[..., 1]).cos() + 2,
        [cgrf.Robin(LEFT, 1.0, -1.0, 3.0), cgrf.Neumann(RIGHT)],
        _by_finite_elements,
        ("u + u_x", "u_x"),
    ),
}


class Solver:
    """Steps through time. At each step a draw of u_xx from the posterior so far is an observation of u_t.

    No covariance depends on the draws, so one Cholesky factor, grown a block at a time, serves all solves.
    """

    @torch.no_grad()
    def __init__(
        self, case: Case, solves: int = 100, times: int = 100, places: int = 16, kernel: Kernel | None = None
    ) -> None:
        """`kernel` is the prior's. By default it holds all the case's conditions."""
        t = torch.arange(times) * 0.25 / times
        x = torch.linspace(0.01, 0.99, places)
        if kernel is None:
            base = gpytorch.kernels.RBFKernel(ard_num_dims=2)
            base.lengthscale = 7 * torch.stack([t[1] - t[0], x[1] - x[0]])
            kernel = cgrf.ConstrainedKernel(base, [cgrf.Dirichlet(START, case.initial), *case.ends])
        self.case = case
        self.kernel = kernel
        self.grid = grid = torch.cartesian_prod(t, x)
        rates = cgrf.covariance(self.kernel, grid, grid, RATE, RATE)
        mixed = cgrf.covariance(self.kernel, grid, grid, RATE, CURVATURE)
        curvatures = cgrf.covariance(self.kernel, grid, grid, CURVATURE, CURVATURE)
        # The prior mean is the initial condition, which meets the conditions at both ends and has u_t = 0.
        initial_curvature = CURVATURE(case.initial)(grid[:places])[:, None]

        self.factor, self.surprises = torch.zeros_like(rates), torch.zeros(len(grid), solves)
        for step in range(times):
            past, now = slice(step * places), slice(step * places, (step + 1) * places)
            covariances = torch.cat([rates[past, now], mixed[past, now]], -1)
            whitened = torch.linalg.solve_triangular(self.factor[past, past], covariances, upper=False)
            with_rate, with_curvature = whitened.split(places, -1)
            drawn = initial_curvature
            if step >= 2:
                values, vectors = torch.linalg.eigh(curvatures[now, now] - with_curvature.mT @ with_curvature)
                scatter = vectors * values.clamp_min(0).sqrt() @ torch.randn(places, solves)
                drawn = drawn + with_curvature.mT @ self.surprises[past] + scatter
            remaining = rates[now, now] - with_rate.mT @ with_rate
            noise = remaining.diagonal() * (step > 0) + 1e-9 * rates.diagonal().max()
            self.factor[now, past] = with_rate.mT
            self.factor[now, now] = block = torch.linalg.cholesky(remaining + noise.diag())
            innovation = drawn - with_rate.mT @ self.surprises[past]
            self.surprises[now] = torch.linalg.solve_triangular(block, innovation, upper=False)

    @torch.no_grad()
    def __call__(self, x: Tensor, operator: cgrf.Operator = cgrf.Identity()) -> Tensor:
        """Each solve's final posterior mean of L u, (n, solves)."""
        amounts = torch.linalg.solve_triangular(self.factor.mT, self.surprises, upper=True)
        change = cgrf.covariance(self.kernel, x, self.grid, operator, RATE) @ amounts
        return operator(self.case.initial)(x)[:, None] + change


def accuracy(solver: Solver) -> tuple[float, float]:
    """On the grid, after the start: the largest error of the solves' mean, and the coverage of their 95% bands."""
    x = solver.grid[solver.grid[:, 0] > 0]
    solves = solver(x)
    errors = (solves.mean(-1) - solver.case.truth(x)).abs()
    return float(errors.max()), float((errors <= 1.96 * solves.std(-1)).double().mean())


def picture(solver: Solver, times: tuple[float, ...] = (0.05, 0.2)) -> Figure:
    """The bands are thin, so it shows errors: in u, and in what the conditions fix. Each time has its own row."""
    names = list(dict.fromkeys(("u", *solver.case.held)))
    size = (1 + 3.3 * len(names), 2.2 * len(times))
    figure, panels = pyplot.subplots(
        len(times), len(names), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    x = torch.linspace(0, 1, 201)
    for ax, (now, name) in zip(panels.flat, itertools.product(times, names)):
        a, b = {"u": (1, 0), "u_x": (0, 1), "u + u_x": (1, 1)}[name]
        points = torch.stack([torch.full_like(x, now), x], -1)
        truth = solver.case.truth(points)
        truth = a * truth + b * torch.gradient(truth, spacing=(x,), edge_order=2)[0]
        errors = solver(points, a * cgrf.Identity() + b * cgrf.Partial(1)) - truth[:, None]
        centre = errors.mean(-1)
        reach = 1.96 * errors.std(-1)
        ax.plot(x, centre, label="mean")
        ax.fill_between(x, centre - reach, centre + reach, alpha=0.2, label="95% band")
        ax.axhline(0, color="black", linestyle="dashed", linewidth=0.8, label="truth")
        ax.set_title(f"error in {name} at t = {now}", fontsize="medium")
    figure.supxlabel("x", fontsize="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper")
    return figure


def study() -> dict[str, Figure]:
    rows, figures = [], {}
    for name, case in CASES.items():
        seconds = []
        for solves in (1, 100) * 5:
            start = time.perf_counter()
            solver = Solver(case, solves)
            solver(solver.grid)
            seconds.append(time.perf_counter() - start)
        (error, coverage), (coarse, _) = accuracy(solver), accuracy(Solver(case, 100, 50, 8))
        cost = min(seconds[1::2]) / min(seconds[::2])
        rows.append([name, f"{coarse:.1e}", f"{error:.1e}", f"{coverage:.1%}", f"{cost:.2f}"])
        figures[f"heat_{name.split()[0].lower()}"] = picture(solver)
    header = ["conditions", "largest error, 50 × 8", "100 × 16", "coverage", "time of 100 solves / one"]
    print_table("Heat solver, mean of 100 solves", header, rows)
    return figures
