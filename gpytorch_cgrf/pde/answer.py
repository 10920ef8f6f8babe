"""What a way of solving hands back, and the posterior that it stands for."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..derivatives.tiles import Rows
from .collocation import Posterior, Query
from .priors import Prior
from .unknowns import Unknowns


class Expansion:
    """One conditioned field, exact on the boundary, with the unknowns at the coordinates `z`."""

    def __init__(self, given: Posterior, z: np.ndarray) -> None:
        relaxed = given.collocation.prior
        self.given = given
        self.z = z
        self.prior = Prior(relaxed.family, relaxed.base.requires_grad_(False), False)

    def query(self, rows: Rows) -> Query:
        return Query(self.given.collocation, rows, self.prior)

    def mean(self, rows: Rows) -> Tensor:
        return self.query(rows).mean(self.given)


class Answer:
    """Its covariance has three parts: the GP's own, times `variance`; a share of the prior, for errors that the GP
    cannot see; and the change of the mean when the unknowns move by one standard error in each direction.
    """

    dtype = torch.float64

    def __init__(self, unknowns: Unknowns, given: Posterior, variance: float, noises: Sequence[float]) -> None:
        self.unknowns = unknowns
        self.best = Expansion(given, unknowns.get())
        self.variance = variance
        self.noises = noises
        """The variances of the noise on the data and on the source."""
        outputs = self.best.prior.covariance.outputs
        self.num_tasks = outputs if outputs > 1 else None
        self.prior_share = 0.0
        self.moved: list[Expansion] = []
        self.errors = np.zeros(0)
        """The unknowns' standard errors."""
        self.residual = math.nan
        """At fresh or held-out points, as a share of the size of the equation's terms."""
        self.failures: list[str] = []

    def add_uncertainty(self, precision: np.ndarray, solve: Callable[[], Posterior | None]) -> None:
        """`precision` is that of the unknowns' coordinates, and `solve` conditions at their current values."""
        z = self.best.z
        values, vectors = np.linalg.eigh(precision)
        # A direction that the data leave open is given a deviation of two units: a factor of seven.
        self.errors = np.sqrt((vectors**2 / values.clip(1e-12 * max(values.max(), 1))).sum(-1)) * self.unknowns.slopes(
            z
        )
        for step in (vectors / np.sqrt(values.clip(0.25))).T:
            self.unknowns.set(z + step)
            if (given := solve()) is not None:
                self.moved.append(Expansion(given, z + step))
        self.unknowns.set(z)

    def cost_of_a_row(self) -> int:
        columns = sum(len(rows.x) for rows in self.best.given.collocation.rows)
        return columns * (self.num_tasks or 1)

    def mean(self, rows: Rows) -> Tensor:
        with self.unknowns.held(self.best.z):
            return self.best.mean(rows)

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        def product(first: Tensor, second: Tensor) -> Tensor:
            return (first * second).sum(-1) if diag else first @ second.mT

        sides = [left] if right is None else [left, right]
        given = self.best.given
        with self.unknowns.held(self.best.z):
            queries = [self.best.query(rows) for rows in sides]
            prior = self.best.prior.covariance(left, right, diag)
        whitened = [query.whitened(given) for query in queries]
        result = self.variance * (prior - product(whitened[0], whitened[-1]))
        if right is None:
            (result.detach() if diag else result.detach().diagonal()).clamp_min_(0)
        result = result + self.prior_share * prior
        for other in self.moved:
            with self.unknowns.held(other.z):
                changes = [(other.mean(q.rows) - q.mean(given)).reshape(-1, 1) for q in queries]
            result = result + product(changes[0], changes[-1])
        return result
