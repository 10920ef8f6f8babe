"""`fit_field` on few readings, and its map, over a plain GP's."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import Task, median_seconds
from benchmarks.regression.gaps import Map
from benchmarks.regression.surveys import Survey, plain_model, table_in
from tutorials.models.report import outside_data, print_table


@torch.no_grad()
def plain_map(model: Map, at: Tensor) -> None:
    """Exact means and variances with GPyTorch's kernel, and no work done twice."""
    (x,) = model.train_inputs
    prior = model.likelihood(model.forward(x))
    factor = torch.linalg.cholesky(prior.covariance_matrix)
    coefficients = torch.cholesky_solve((model.train_targets - prior.mean)[:, None], factor)
    for some in at.split(1000):
        cross = model.covar_module(some, x).to_dense()
        _ = cross @ coefficients, torch.linalg.solve_triangular(factor, cross.mT, upper=False).square().sum(0)


def our_map(field: cgrf.Solution, at: Tensor) -> Tensor:
    return field(at).stddev


def main() -> None:
    if (root := outside_data("surveys")) is None:
        return
    rows = []
    for name in ("rotoma", "south_glacier"):
        survey, whole = Survey.load(root / name), table_in(root / name / "all.csv")
        shore = [cgrf.Dirichlet(survey.domain.boundary, cgrf.Uncertain())]
        few = survey.points[:, :2], survey.points[:, 2]
        fits: dict[str, Task] = {
            "plain": functools.partial(plain_model, *few),
            "ours": functools.partial(cgrf.fit_field, *few, shore),
        }
        plain_fit, our_fit = median_seconds(fits).values()

        more = whole[torch.randperm(len(whole))[:1000]]
        x, y, at = more[:, :2], more[:, 2], survey.domain.sample(100_000)
        maps: dict[str, Task] = {
            "plain": functools.partial(plain_map, plain_model(x, y), at),
            "ours": functools.partial(our_map, cgrf.fit_field(x, y, shore), at),
        }
        plain, ours = median_seconds(maps).values()
        rows.append([name, f"{our_fit / plain_fit:.1f}", f"{ours / plain:.1f}", f"{plain:.1f} s"])
    header = ["survey", "a fit to 400 readings", "a map of 100,000 points from 1,000", "the plain map"]
    print_table("Time over a plain GP's, with an uncertain shore", header, rows)
