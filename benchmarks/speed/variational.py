"""One SVGP epoch on 100,000 points: 512 learnt inducing points and minibatches of 1,024."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import gpytorch
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import base_kernel, observations, peak_megabytes, seconds, star
from tutorials.models.report import print_table
from tutorials.models.sparse import SparseModel, minibatch_step

POINTS, INDUCING, BATCH = 100_000, 512, 1024


def run(step: Callable[..., None], batches: Sequence[tuple[Tensor, Tensor]]) -> None:
    for batch in batches:
        step(*batch)


def main(points: int = POINTS) -> None:
    rows = []
    for name, domain, kernel in (("square", cgrf.Box([0, 0], [1, 1]), "RBF"), ("ten-edge star", star(), "Matérn")):
        x, y = observations(domain, points)
        batches = list(zip(x.split(BATCH), y.split(BATCH)))
        plain, ours = (
            minibatch_step(
                SparseModel(x[:INDUCING], base_kernel(kernel), c), gpytorch.likelihoods.GaussianLikelihood(), points
            )
            for c in ([], [cgrf.Dirichlet(domain.boundary)])
        )
        run(plain, batches[:1])
        first = peak_megabytes(functools.partial(run, ours, batches[:3]))
        # The two models take turns, batch by batch.
        spent = torch.tensor([[seconds(functools.partial(step, *b)) for step in (plain, ours)] for b in batches]).sum(0)
        last = peak_megabytes(functools.partial(run, ours, batches[:3]))
        rows.append(
            [
                f"{name}, {kernel}",
                f"{spent[0]:.0f} s",
                f"{spent[1] / spent[0]:.2f}",
                f"{first:.0f} MB",
                f"{last:.0f} MB",
            ]
        )
    header = ["domain", "unconstrained epoch", "ratio", "working memory at first", "after the epoch"]
    print_table(f"SVGP on {points:,} points", header, rows)
