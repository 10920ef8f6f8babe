"""An uncertain source in a collocation: correlated noise on the rows of its equation."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from ...conditions.uncertain import Uncertain
from ...constructions import recipe
from ...derivatives.tiles import Rows
from ...inference.posterior import Process
from ...saving.plain import Saved
from .collocation import Posterior

FIRST_LENGTH = 0.2
"""Where the search starts, in units of the domain's size."""


class SourceError(Saved):
    """`logs` are those of the variance over `size` squared, and of the length-scale over its start."""

    def __init__(self, uncertain: Uncertain, extents: Tensor, size: float, logs: Tensor) -> None:
        self.uncertain = uncertain
        self.lengths = extents * FIRST_LENGTH * logs[1].exp()
        self.variance = uncertain.stddev**2 if uncertain.stddev else size**2 * logs[0].exp()

    def covariance(self, left: Tensor, right: Tensor, diag: bool = False) -> Tensor:
        if self.uncertain.kernel is not None:
            kernel = copy.deepcopy(self.uncertain.kernel).double().requires_grad_(False)
            return self.variance * kernel(left, right, diag=diag).to_dense() / kernel(left[:1], diag=True)
        gaps = (left - right if diag else left[:, None] - right) / self.lengths
        r = math.sqrt(3) * (gaps.square().sum(-1) + 1e-30).sqrt()
        return self.variance * (1 + r) * (-r).exp()


class UncertainSource(Saved, Process):
    """The posterior of the source of one equation. `variance` is the field's, which the rows are relative to."""

    dtype = torch.float64
    num_tasks: int | None = None

    def __init__(self, error: SourceError, posterior: Posterior, equation: int, variance: float) -> None:
        self.error = error
        self.posterior = posterior
        self.equation = equation
        self.variance = variance

    def cost_of_a_row(self) -> int:
        return 4 * len(self.posterior.coefficients)

    def _with_rows(self, x: Tensor) -> Tensor:
        """The rows say L u - error = value, hence the sign."""
        blocks = [
            -self.error.covariance(x, group.x) / self.variance
            if k == self.equation
            else x.new_zeros(len(x), len(group.x))
            for k, group in enumerate(self.posterior.collocation.observed)
        ]
        return torch.cat(blocks, -1)

    def mean(self, rows: Rows) -> Tensor:
        return self.error.uncertain(rows.x) + self._with_rows(rows.x) @ self.posterior.coefficients

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        first, second = (
            recipe.whiten(self.posterior.factor, self._with_rows(rows.x)) for rows in (left, right or left)
        )
        explained = (first * second).sum(-1) if diag else first @ second.mT
        return self.error.covariance(left.x, (right or left).x, diag) - self.variance * explained
