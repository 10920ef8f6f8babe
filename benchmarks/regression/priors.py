"""How good the priors are: against the conditioned GP on a star, and on measured outlines."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import gpytorch
import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import Model, base_kernel, star_vertices, training_step
from tutorials.models.report import outside_data, print_table, with_error
from tutorials.models.sparse import SparseModel, minibatch_step

Covariance = Callable[[Tensor], Tensor]
NOISE, DRAWS = 0.01, 200
CONDITIONAL = "256 pseudo-observations, fitted by p(data given them)"
CORNERS = 2 * star_vertices() - 1


def along_outline(vertices: Tensor, count: int) -> Tensor:
    closed = torch.cat([vertices, vertices[:1]]).numpy()
    reached = np.concatenate([[0], np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum()])
    wanted = np.arange(count) / count * reached[-1]
    return torch.from_numpy(np.stack([np.interp(wanted, reached, column) for column in closed.T], -1))


def star_priors(base: gpytorch.kernels.Kernel) -> dict[str, Covariance]:
    domain, corners = cgrf.Polygon(CORNERS), CORNERS
    rim = along_outline(corners, 1500)
    factor = torch.linalg.cholesky(base(rim).to_dense() + 1e-10 * torch.eye(len(rim)))

    def conditioned(x: Tensor) -> Tensor:
        reach = torch.linalg.solve_triangular(factor, base(rim, x).to_dense(), upper=False)
        return base(x).to_dense() - reach.mT @ reach

    def times_distance(x: Tensor) -> Tensor:
        distance = 1 / torch.cdist(x, rim).reshape(len(x), 10, -1).amin(-1).reciprocal().sum(-1)
        distance = distance / distance.max()
        return distance[:, None] * base(x).to_dense() * distance

    directions = ([1, 0], [-1, 0], [0, 1], [0, -1])
    cartesian = [cgrf.Dirichlet(domain.boundary, projection=cgrf.DirectionalProjection(d)) for d in directions]
    kernels = {
        "unconstrained": base,
        "the paper's four Cartesian projections": cgrf.ConstrainedKernel(base, cartesian),
        "anchored (the default)": cgrf.ConstrainedKernel(base, [cgrf.Dirichlet(domain.boundary)]),
    }
    priors: dict[str, Covariance] = {name: lambda x, k=kernel: k(x).to_dense() for name, kernel in kernels.items()}  # type: ignore[misc]
    return priors | {"base times a distance function": times_distance, "conditioned on 1,500 points": conditioned}


def star_table() -> None:
    """The truth is drawn from the conditioned GP; each design of 40 noisy points serves 10 draws."""
    x, columns = cgrf.Polygon(CORNERS).sample(600), {}
    designs = [torch.randperm(len(x)) for _ in range(DRAWS // 10)]
    for name, lengthscale in (("RBF", 0.25), ("Matérn 5/2", 0.4), ("RBF", 0.5)):
        matrices = {key: prior(x) for key, prior in star_priors(base_kernel(name, 2, lengthscale).base_kernel).items()}
        values, vectors = torch.linalg.eigh(matrices["conditioned on 1,500 points"])
        errors = dict.fromkeys(matrices, 0.0)
        for order in designs:
            seen, unseen = order[:40], order[40:]
            truth = vectors * values.clamp_min(0).sqrt() @ torch.randn(len(x), 10)
            y = truth[seen] + NOISE * torch.randn(40, 10)
            for key, k in matrices.items():
                mean = k[unseen][:, seen] @ torch.linalg.solve(k[seen][:, seen] + NOISE**2 * torch.eye(40), y)
                errors[key] += float((mean - truth[unseen]).square().mean()) / len(designs)
        columns[f"RMSE, {name}, length-scale {lengthscale}"] = errors
    rows = [[key, *(f"{column[key] ** 0.5:.5f}" for column in columns.values())] for key in errors]
    print_table("Priors on a ten-edge star of radius 1", ["prior", *columns], rows)


def folds(n: int, count: int) -> list[tuple[Tensor, Tensor]]:
    fold = torch.randperm(n) % count
    return [(fold != k, fold == k) for k in range(count)]


def conditional_step(model: Model) -> Callable[[], Tensor]:
    """A step on p(data | pseudo-observations). In the joint likelihood, that many zeros outweigh the data."""
    (x,), y, count = model.train_inputs, model.train_targets, model.likelihood.count

    def step() -> Tensor:
        model.zero_grad()
        joint = model.likelihood(model.forward(x))
        loss = (joint[len(y) - count :].log_prob(y[-count:]) - joint.log_prob(y)) / (len(y) - count)
        loss.backward()
        return loss.detach()

    return step


def regression(folder: Path) -> None:
    outline, x, y = (
        torch.from_numpy(np.loadtxt(folder / f"star_{name}")) for name in ("boundary", "train_X", "train_Y")
    )
    pseudo = {"pseudo": along_outline(outline, 256)}
    options: dict[str, dict] = {
        "unconstrained": {},
        "256 pseudo-observations, fitted as data": pseudo,
        CONDITIONAL: pseudo,
        "gpytorch_cgrf": {"conditions": [cgrf.Dirichlet(cgrf.Polygon(outline).boundary)]},
    }
    rows, splits = [], folds(len(x), 10)
    for name, extra in options.items():
        errors, densities, residuals = [], [], []
        for seen, unseen in splits:
            model = Model(x[seen], y[seen], base_kernel("Matérn"), **extra)
            step = conditional_step(model) if name == CONDITIONAL else training_step(model)
            torch.optim.LBFGS(model.parameters(), max_iter=40, line_search_fn="strong_wolfe").step(step)
            with torch.no_grad():
                belief = model.eval()(x[unseen])
                noisy = torch.distributions.Normal(belief.mean, (belief.variance + model.likelihood.noise).sqrt())
                errors.append(float((belief.mean - y[unseen]).square().mean().sqrt()))
                densities.append(float(noisy.log_prob(y[unseen]).mean()))
                residuals.append(float(model(outline).mean.abs().max()))
        rows.append([name, with_error(errors), with_error(densities), f"{max(residuals):.0e}"])
    header = ["model", "RMSE", "log predictive density", "boundary residual"]
    print_table("Regression in the 725-vertex outline, Matérn 5/2, 10 folds", header, rows)


def classification(folder: Path) -> None:
    names = ("boundary", "X_train", "Y_train")
    outline, x, y = (torch.from_numpy(np.loadtxt(folder / f"banana_{name}", delimiter=",")) for name in names)
    rows, splits = [], folds(len(x), 5)
    for name, conditions in (
        ("unconstrained", []),
        ("gpytorch_cgrf", [cgrf.Dirichlet(cgrf.Polygon(outline).boundary)]),
    ):
        errors, densities, residuals = [], [], []
        for seen, unseen in splits:
            model = SparseModel(
                x[seen][torch.randperm(int(seen.sum()))[:32]], base_kernel("Matérn", 2, 1.0), conditions
            )
            likelihood = gpytorch.likelihoods.BernoulliLikelihood()
            step = minibatch_step(model, likelihood, int(seen.sum()), 0.05)
            for _ in range(200):
                step(x[seen], y[seen])
            with torch.no_grad():
                belief = likelihood(model.eval()(x[unseen]))
                errors.append(float(((belief.probs > 0.5) != y[unseen]).double().mean()))
                densities.append(float(belief.log_prob(y[unseen]).mean()))
                residuals.append(float(model(outline).mean.abs().max()))
        rows.append([name, with_error(errors), with_error(densities), f"{max(residuals):.0e}"])
    header = ["model", "error rate", "log predictive density", "boundary residual"]
    print_table("Classification of the banana data, SVGP with 32 inducing points, 5 folds", header, rows)


def main() -> None:
    with torch.no_grad():
        star_table()
    if folder := outside_data("shapes"):
        regression(folder)
        classification(folder)
