"""Exact GPs whose rows are a grid, or the same points in each frame."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ...derivatives.tiles import Rows
from ...fast.choose import grid_for
from ...fast.grid.operators import variances_of
from ...fast.grid.posterior import GridPosterior
from ...fast.grid.separable import Separable
from ...fast.grid.system import System
from ...kernels.constrained import ConstrainedKernel
from ...support.rows import missing_rows
from .base import Solver, one_by_one
from .prior import PriorProcess


class KroneckerSolver(Solver):
    """Z is the training data. It has no triangular factor, so it answers for the posterior itself."""

    @classmethod
    def serves(cls, prior: PriorProcess) -> bool:
        parts = prior.parts
        if not isinstance(parts.kernel, ConstrainedKernel) or parts.model.train_targets.dim() > 1:
            return False
        if grid_for(parts.kernel, parts.train_inputs[0]) is None:
            return False
        return isinstance(prior.noise(), DiagLinearOperator) and not prior.noise().batch_shape

    def __init__(self, prior: PriorProcess) -> None:
        super().__init__(prior)
        (x, *_), targets = prior.parts.train_inputs, prior.parts.model.train_targets
        is_observed = ~missing_rows(targets)
        separable = Separable(prior.parts.kernel, x)
        self.grid = separable.grid
        self.observed = prior.parts.groups(x)
        self.residuals = (targets.double() - prior.mean(self.observed))[None, is_observed]
        self.rows = is_observed.nonzero()[:, 0]
        self.system = System(
            separable.factors(), separable.grid.places[is_observed], variances_of(prior.noise(), is_observed)
        )
        self.posterior = GridPosterior(separable, self.system)

    @functools.cached_property
    def coefficients(self) -> Tensor:
        return self.solve(self.residuals)

    def coefficients_for_paths(self, drawn: Tensor, generator: torch.Generator) -> Tensor:
        """With zeros for the rows that have no reading."""
        at_readings = drawn[:, self.rows]
        coefficients = self.solve(self.residuals - at_readings - self.draw_noise(at_readings, generator))
        return torch.zeros_like(drawn).index_copy(1, self.rows, coefficients)

    def cost_of_a_row(self, outputs: int) -> int:
        return 1  # it cuts the rows itself, along the grid

    def effect(self, rows: Rows) -> Tensor:
        return _of_one_output(lambda member: self.posterior.effect(member, self.coefficients)[0], rows)

    def covariance(self, left: Rows, right: Rows | None, diag: bool) -> Tensor:
        if right is None:
            return _of_one_output(lambda member: self.posterior.covariance(member, None, diag), left)
        return _of_one_output(functools.partial(self.posterior.covariance, diag=diag), left, right)

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        return self.effect(rows), self.covariance(rows, None, True)

    def solve(self, rows: Tensor) -> Tensor:
        return self.system.solve(rows)

    def draw_noise(self, like: Tensor, generator: torch.Generator) -> Tensor:
        return torch.empty_like(like).normal_(generator=generator) * self.system.noise.sqrt()


def _of_one_output(function: Callable[..., Tensor], *sides: Rows) -> Tensor:
    """Over any batch of rows. The one output may have been picked by name."""
    if any(component for rows in sides for component in rows.components):
        raise ValueError("An operator picks a Component beyond the first, but the kernel has 1 output(s).")
    unpicked = (Rows(rows.x, next(iter(rows.components.values()))) for rows in sides)
    return one_by_one(function, *unpicked)
