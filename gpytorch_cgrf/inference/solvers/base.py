"""The Solver protocol: exact, sparse and variational posteriors in one shape.

With Z the observed rows, C C' their covariance and A(x) = Cov(u(x), u(Z)) C^-T, the posterior has mean m(x) + A(x) mu
and covariance k(x, x') - A(x) (I - S) A(x')'. S is zero in an exact GP. A solver knows Z, C, mu and S, or
overrides the methods that are made from them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ...constructions import recipe
from ...derivatives.covariance import Groups
from ...derivatives.tiles import Rows
from ...support.grids import Grid
from ...support.indices import Components
from ...support.rows import broadcast_shapes, per_row
from .prior import PriorProcess

COST_OF_THE_PRIOR = 256
"""About the numbers that a row of the prior holds: its covariances with the anchors."""


class Solver:
    """It is made only if it `serves` the model. Vectors are rows, (..., k, observed)."""

    observed: Groups
    """Z."""
    centre: Tensor
    """mu, (..., observed)."""
    spread: Tensor | None = None
    """S, or None for zero."""
    grid: Grid | None = None
    """Where Z lies, if the solver uses that."""
    has_free_variances = False
    """Whether `moments` costs no more than `effect`."""

    def __init__(self, prior: PriorProcess) -> None:
        self.prior = prior

    @classmethod
    def serves(cls, prior: PriorProcess) -> bool:
        raise NotImplementedError

    @functools.cached_property
    def coefficients(self) -> Tensor:
        """What multiplies Cov(u(x), u(Z)) in the mean, (..., 1, observed)."""
        return self.unwhiten(self.centre[..., None, :])

    @property
    def batch_shape(self) -> torch.Size:
        return self.coefficients.shape[:-2]

    def coefficients_for_paths(self, drawn: Tensor, generator: torch.Generator) -> Tensor:
        """The same for each path, given the prior's draws at Z, by Matheron's rule."""
        drawn = drawn + self.draw_noise(drawn, generator)
        wanted = self.centre[..., None, :]
        if self.spread is not None:
            wanted = wanted + draw_normal(self.spread, drawn, generator)
        return self.unwhiten(wanted - self.whiten(drawn))

    def cost_of_a_row(self, outputs: int) -> int:
        """How many numbers it holds for each row that it is asked about."""
        return max(COST_OF_THE_PRIOR, self.coefficients.shape[-1] * outputs)

    def _cross(self, rows: Rows) -> Tensor:
        return self.prior.covariance.between(Groups([rows]), self.observed, dtype=torch.float64)

    def effect(self, rows: Rows) -> Tensor:
        """What the data add to the prior mean."""
        return (self._cross(rows) @ self.coefficients.mT)[..., 0]

    def covariance(self, left: Rows, right: Rows | None, diag: bool) -> Tensor:
        """The posterior's. `right=None` means the left rows again."""
        first = self.whiten(self._cross(left))
        second = first if right is None else self.whiten(self._cross(right))
        return self.prior.covariance(left, right, diag, torch.float64) - self._explained(first, second, diag)

    def _explained(self, first: Tensor, second: Tensor, diag: bool) -> Tensor:
        if self.spread is not None:
            first = first - first @ self.spread
        return torch.linalg.vecdot(first, second) if diag else first @ second.mT

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The `effect` and the variances, which share most of their work."""
        cross = self._cross(rows)
        A = self.whiten(cross)
        variances = self.prior.covariance(rows, None, True, torch.float64) - self._explained(A, A, True)
        return (cross @ self.coefficients.mT)[..., 0], variances

    def whiten(self, rows: Tensor) -> Tensor:
        """rows C^-T."""
        raise NotImplementedError

    def unwhiten(self, rows: Tensor) -> Tensor:
        """rows C^-1: from whitened values to what multiplies Cov(u(x), u(Z))."""
        raise NotImplementedError

    def solve(self, rows: Tensor) -> Tensor:
        """rows (C C')^-1."""
        return self.unwhiten(self.whiten(rows))

    def draw_noise(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Rows whose covariance is what C C' holds beyond the prior covariance of Z."""
        raise NotImplementedError


def one_by_one(function: Callable[..., Tensor], *sides: Rows) -> Tensor:
    """A function of rows without a batch, over any batch of them."""
    batch = broadcast_shapes(*(rows.x.shape[:-2] for rows in sides))

    def member(rows: Rows, place: tuple[int, ...]) -> Rows:
        components: Components = {}
        for component, coefficients in rows.components.items():
            components[component] = {a: per_row(c, rows.x).expand(*batch, -1)[place] for a, c in coefficients.items()}
        return Rows.of(rows.x.expand(*batch, -1, -1)[place], components)

    if not batch:
        return function(*sides)
    stacked = torch.stack([function(*(member(rows, place) for rows in sides)) for place in np.ndindex(*batch)])
    return stacked.reshape(*batch, *stacked.shape[1:])


def draw_normal(covariance: Tensor, like: Tensor, generator: torch.Generator) -> Tensor:
    """Zero-mean rows of the shape of `like`. The covariance may be singular."""
    normals = torch.empty_like(like).normal_(generator=generator)
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    if covariance.count_nonzero() == variances.count_nonzero():
        return normals * variances.sqrt()[..., None, :]
    values, vectors = torch.linalg.eigh(covariance)
    return normals @ (vectors * values.clamp_min(0).sqrt()[..., None, :]).mT


class CholeskySolver(Solver):
    """C is a dense triangular matrix."""

    def factorise(self, inputs: Tensor, noise: LinearOperator | float) -> None:
        self.observed = self.prior.parts.groups(inputs)
        gram = self.prior.covariance.between(self.observed, None, dtype=torch.float64)
        self.noise = (
            noise if isinstance(noise, LinearOperator) else DiagLinearOperator(gram.new_full(gram.shape[-1:], noise))
        )
        if isinstance(self.noise, DiagLinearOperator):  # this spares a dense matrix of zeros
            gram = gram.expand(*broadcast_shapes(gram.shape[:-2], self.noise.batch_shape), -1, -1).contiguous()
            gram = gram.diagonal_scatter(gram.diagonal(0, -2, -1) + self.noise.diagonal(), 0, -2, -1)
        else:
            gram = gram + self.noise.to_dense()
        self.factor = psd_safe_cholesky(gram)

    def whiten(self, rows: Tensor) -> Tensor:
        return recipe.whiten(self.factor, rows)

    def unwhiten(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False)

    def draw_noise(self, like: Tensor, generator: torch.Generator) -> Tensor:
        return draw_normal(self.noise.to_dense(), like, generator)
