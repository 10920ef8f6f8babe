"""The field that collocation arrives at."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import MappingProxyType

import numpy as np
from torch import Tensor

from ...conditions.uncertain import Uncertain
from ...derivatives.tiles import Rows
from ...geometry.space import Space
from ...inference.fitting.vector import least_squares_covariance
from ...inference.posterior import Process
from ...inference.result import FittedField, Summary
from ...saving.plain import Saved
from .collocation import Posterior, Query
from .model import SolvedModel
from .priors import Prior
from .unknowns import Unknowns

_ROUNDING = 2e-15
"""In a covariance, as a share of the two deviations."""


class Expansion(Saved):
    """One conditioned field, exact on the boundary, with the unknowns at the coordinates `z`."""

    share = 1.0
    """Of its difference from the best one, which enters the bands as one deviation."""

    def __init__(self, posterior: Posterior, z: np.ndarray, share: float = 1.0) -> None:
        self.share = share
        relaxed = posterior.collocation.prior
        self.posterior = posterior
        self.z = z
        self.prior = Prior(relaxed.family, relaxed.base.requires_grad_(False), False)

    def query(self, rows: Rows) -> Query:
        return Query(self.posterior.collocation, rows, self.prior)

    def mean(self, rows: Rows) -> Tensor:
        return self.query(rows).mean(self.posterior)


class CollocatedField(FittedField):
    """Its covariance has three parts: the GP's own, times `variance`; a share of the prior, for errors that the GP
    cannot see; and the differences from the fields in `moved`, which are coarser, or have the unknowns moved by one
    standard error.
    """

    sources: Mapping[str, Process] = MappingProxyType({})
    """Those that are uncertain, by their keys."""
    method = "equation imposed"

    def __init__(self, unknowns: Unknowns, posterior: Posterior, variance: float) -> None:
        self.unknowns = unknowns
        self.best = Expansion(posterior, unknowns.get())
        self.variance = variance
        outputs = self.best.prior.covariance.outputs
        self.num_tasks = outputs if outputs > 1 else None
        # The mean is a sum of large terms that cancel, and each is rounded.
        self.prior_share = _ROUNDING**2 * float(posterior.coefficients.square() @ posterior.gram.diagonal().detach())
        self.moved: list[Expansion] = []

    def add_uncertainty(self, precision: np.ndarray, solve: Callable[[], Posterior | None], summary: Summary) -> None:
        """`precision` is that of the unknowns' coordinates, and `solve` conditions at their current values."""
        z = self.best.z
        for step in self.unknowns.report(least_squares_covariance(precision), z, summary):
            self.unknowns.set(z + step)
            if (posterior := solve()) is not None:
                self.moved.append(Expansion(posterior, z + step))
        self.unknowns.set(z)

    @property
    def space(self) -> Space:
        return self.best.prior.family.problem.space

    def points(self) -> Tensor:
        return self.best.posterior.collocation.observed[0].x

    def model(self) -> SolvedModel:
        return SolvedModel(self.best.prior, self.best.posterior, self.variance, bool(self.sources))

    def process_of(self, uncertain: Uncertain) -> Process | None:
        return self.sources.get(uncertain.key)

    def describe(self) -> list[str]:
        prior = self.best.prior
        lengths = [m.lengthscale.mean().item() for m in prior.base.modules() if getattr(m, "has_lengthscale", False)]
        return [
            f"prior: {prior.family}; length-scales {', '.join(f'{length:.3g}' for length in lengths)}",
            f"{self.method} at {len(self.points())} points",
        ]

    def cost_of_a_row(self) -> int:
        columns = sum(len(rows.x) for rows in self.best.posterior.collocation.rows)
        return columns * (self.num_tasks or 1)

    def mean(self, rows: Rows) -> Tensor:
        with self.unknowns.held(self.best.z):
            return self.best.mean(rows)

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        def product(first: Tensor, second: Tensor) -> Tensor:
            return (first * second).sum(-1) if diag else first @ second.mT

        sides = [left] if right is None else [left, right]
        posterior = self.best.posterior
        with self.unknowns.held(self.best.z):
            queries = [self.best.query(rows) for rows in sides]
            prior = self.best.prior.covariance(left, right, diag)
        whitened = [query.whitened(posterior) for query in queries]
        result = self.variance * (prior - product(whitened[0], whitened[-1]))
        if right is None:
            (result.detach() if diag else result.detach().diagonal()).clamp_min_(0)
        result = result + self.prior_share * prior
        for other in self.moved:
            with self.unknowns.held(other.z):
                changes = [(other.mean(q.rows) - q.mean(posterior)).reshape(-1, 1) for q in queries]
            result = result + other.share**2 * product(changes[0], changes[-1])
        return result
