"""Whole surveys with blocks held out: `fit_field` beside its peers, and its neighbours beside the exact solver."""

from __future__ import annotations

import copy
import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks import peers
from benchmarks.regression.surveys import Survey, table_in
from tutorials.models.report import outside_data, print_table


def splits(survey: Survey, whole: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Each reading belongs to the block of the nearest reading of the survey's sample."""
    blocks = survey.points[torch.cdist(whole[:, :2], survey.points[:, :2]).argmin(-1), 4]
    for block in blocks.unique():
        yield whole[blocks != block], whole[blocks == block]


def fitted(survey: Survey, x: Tensor, y: Tensor) -> cgrf.Solution:
    return cgrf.fit_field(x, y, [cgrf.Dirichlet(survey.domain.boundary, cgrf.Uncertain())])


def ours(survey: Survey, x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    belief = fitted(survey, x, y)(at)
    return belief.mean, belief.stddev


def beside_peers(survey: Survey, whole: Tensor) -> Iterator[list[str]]:
    methods: dict[str, Any] = {"fit_field": functools.partial(ours, survey), "GPBoost": peers.gpboost}
    for name, method in (methods | {"PyKrige": peers.moving_window, "triangles": peers.triangulation}).items():
        start, misses, covered = time.perf_counter(), [], []
        for train, test in splits(survey, whole):
            train = train[torch.randperm(len(train), generator=torch.Generator().manual_seed(0))]
            mean, deviation = method(train[:, :2], train[:, 2], test[:, :2])
            misses.append(mean - test[:, 2])
            covered += [] if deviation is None else [misses[-1].abs() <= 1.96 * deviation]
        share = f"{torch.cat(covered).double().mean():.0%}" if covered else ""
        seconds = (time.perf_counter() - start) / len(misses)
        yield [name, f"{torch.cat(misses).square().mean().sqrt():.3g}", share, f"{seconds:.0f} s"]


def beside_the_exact_solver(survey: Survey, whole: Tensor) -> list[str]:
    """The range, over the blocks, of the error and of the volume's deviation."""
    ratios = []
    for train, test in splits(survey, whole):
        train = train[torch.randperm(len(train))[:5000]]
        field = fitted(survey, train[:, :2], train[:, 2])
        exact: Any = copy.deepcopy(field)
        for _, model in exact.process.members:
            model.uses_neighbours = False
        errors = [(result(test[:, :2]).mean - test[:, 2]).norm() for result in (field, exact)]
        ratios.append([errors[0] / errors[1], field.integral().stddev / exact.integral().stddev])
    return [f"{column.min():.3f} to {column.max():.3f}" for column in torch.tensor(ratios).T]


def main() -> None:
    if (root := outside_data("surveys")) is None:
        return
    rows, ratios = [], []
    with warnings.catch_warnings(action="ignore"):
        for name in ("rotoma", "south_glacier"):
            survey, whole = Survey.load(root / name), table_in(root / name / "all.csv")
            rows += [[name, *row] for row in beside_peers(survey, whole)]
            ratios.append([name, *beside_the_exact_solver(survey, whole)])
    print_table("Five blocks held out in turn", ["survey", "method", "RMSE", "covered", "a fit and its block"], rows)
    print_table("At 5,000 readings, over the exact solver's", ["survey", "error", "the volume's deviation"], ratios)
