"""Kriging from neighbours, with the broad shape of the field taken from all the readings.

Split the field as u(x) = phi(x)' w + r(x). The first term is what its values at some inducing points explain, with
weights w ~ N(0, I). The rest r varies over short distances, which is where Vecchia's approximation is good.
With the kriging weights a(x) of r from the neighbours N, and g = phi(x) - Phi_N' a,

    mean = a' y_N + g' E[w | y],    variance = Var(r(x) | neighbours) + g' Cov[w | y] g.

Neighbours alone could neither average heavy noise away nor bridge a wide gap. Where a condition is exact, every
covariance is zero, and so are a and g.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ....constructions import recipe
from ....derivatives.covariance import OutputCovariance
from ....derivatives.function import CovarianceFunction, Derivatives
from ....derivatives.tiles import Rows
from ....support.cache import PointCache, forgetting
from ....support.chunks import chunks
from ....support.indices import Index
from ....support.progress import Progress
from ....support.tensors import constant
from .cells import Neighbourhoods
from .noise import CorrelatedNoise, entries_of, noise_among
from .ordering import blocks_by_scale, coarse_to_fine

_JITTER = 1e-8
"""On the inducing points, as a share of their variance. What it takes from phi goes to r."""
_ROUNDING = 1e-13


class _Reusing(CovarianceFunction):
    """It encodes the same rows once. A cell's neighbours meet themselves, the inducing points and the new points."""

    is_plain = False

    def __init__(self, inner: CovarianceFunction, is_symmetric: bool) -> None:
        self.inner = inner
        self.is_symmetric = is_symmetric
        self.columns = inner.columns
        self.is_pure = False
        self.expansion = inner.expansion
        self.cache = PointCache()

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        right = right and not self.is_symmetric
        return self.cache((right, *indices), x, lambda rows: self.inner.encode(rows, indices, right))

    def derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        return self.inner.derivatives(left, right, diag)


class _Local(NamedTuple):
    """Some readings, ready to be conditioned on."""

    rows: Rows
    Phi: Tensor
    factor: Tensor
    """The Cholesky factor of the covariance of r and the noise."""
    residuals: Tensor


class _Kriged(NamedTuple):
    """Some values in one cell."""

    effects: Tensor
    explained: Tensor
    """Rows whose products are the covariance that the readings take away, if w were known."""
    left_open: Tensor
    """Rows whose products are the covariance that the doubt in w brings back."""


class Kriging:
    """The posterior of a field of zero mean.

    Args:
        covariance: The prior's.
        x: Where the readings lie, (n, d).
        residuals: One or more sets of readings, (sets, n outputs).
        noise: Their noise's covariance.
        lengths: For each column, a distance over which the field changes alike.
        inducing: The points that phi comes from.
    """

    @torch.no_grad()
    def __init__(
        self,
        covariance: OutputCovariance,
        x: Tensor,
        residuals: Tensor,
        noise: LinearOperator,
        lengths: Tensor,
        inducing: Tensor,
    ) -> None:
        self.covariance = copy.copy(covariance)
        self.covariance.covars = {(s, t): _Reusing(covar, s == t) for (s, t), covar in covariance.covars.items()}
        self.x = x
        self.residuals = residuals
        self.noise = noise
        self.lengths = lengths
        places = self._places(x)
        order = coarse_to_fine(places)
        self.neighbourhoods = Neighbourhoods(places, order)

        self.inducing = Rows.values(inducing)
        gram = self._between(self.inducing, None)
        self.variances = gram.diagonal().reshape(-1, covariance.outputs).mean(0).clamp_min(1e-300)
        """Of each output."""
        self.inducing_factor = recipe.factorise(gram, _JITTER * self.variances.repeat(len(self.inducing.x)))
        self.knots: Tensor | None = None
        if isinstance(noise, CorrelatedNoise):
            self.knots = noise.knots()
            gram = noise.correlated(self.knots[:, None], self.knots)
            self.knots_factor = recipe.factorise(gram, _JITTER * gram.diagonal())
        self.rank = len(self.inducing_factor) + (0 if self.knots is None else len(self.knots))
        self._learn_weights(places, order)

    def _places(self, x: Tensor) -> np.ndarray:
        return (constant(x) / self.lengths).numpy()

    def _between(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        return self.covariance(left, right, diag, torch.float64)

    def _phi(self, rows: Rows, entries: Tensor | None = None) -> Tensor:
        """Errors that readings share have weights too. They bear on readings, with these `entries`, and on no field."""
        phi = recipe.whiten(self.inducing_factor, self._between(rows, self.inducing))
        if self.knots is None:
            return phi
        if entries is None:
            return torch.nn.functional.pad(phi, (0, len(self.knots)))
        return torch.cat(
            [phi, recipe.whiten(self.knots_factor, self.noise.correlated(entries[:, None], self.knots))], -1
        )

    @torch.no_grad()
    def _local(self, members: Tensor) -> _Local:
        rows = Rows.values(self.x[members])
        entries = entries_of(members.to(self.x.device), self.covariance.outputs)
        Phi = self._phi(rows, entries)
        gram = (self._between(rows, None) + noise_among(self.noise, entries)).addmm_(Phi, Phi.mT, alpha=-1)
        factor = recipe.factorise(gram, _ROUNDING * self.variances.repeat(len(members)))
        return _Local(rows, Phi, factor, self.residuals[:, entries])

    def _learn_weights(self, places: np.ndarray, order: np.ndarray) -> None:
        """The posterior of w. Given their neighbours, the blocks are independent readings of it."""
        precision = torch.eye(self.rank).to(self.residuals)
        pull = self.residuals.new_zeros(len(self.residuals), len(precision))
        blocks = [block for scale in blocks_by_scale(places, order) for block in scale]
        with Progress("conditioning") as progress:
            for k, block in enumerate(blocks):
                progress.show(k / len(blocks))
                with forgetting():
                    local = self._local(block.members)
                new = slice(block.given * self.covariance.outputs, None)
                whitened = recipe.whiten(local.factor, torch.cat([local.Phi.mT, local.residuals]))[:, new]
                Phi, residuals = whitened.split([len(precision), len(pull)])
                precision.addmm_(Phi, Phi.mT)
                pull.addmm_(residuals, Phi.mT)
        self.weights_factor = recipe.factorise(precision, None)
        self.weights = recipe.solve(self.weights_factor, pull)

    def _kriged(self, rows: Rows, local: _Local) -> _Kriged:
        phi = self._phi(rows)
        of_r = recipe.whiten(local.factor, self._between(rows, local.rows) - phi @ local.Phi.mT)
        a = torch.linalg.solve_triangular(local.factor, of_r, upper=False, left=False)
        g = phi - a @ local.Phi
        effects = local.residuals @ a.mT + self.weights @ g.mT
        return _Kriged(effects, torch.cat([phi, of_r], -1), recipe.whiten(self.weights_factor, g))

    def _by_cell(self, x: Tensor) -> Iterator[tuple[Tensor, _Local]]:
        done = 0
        with Progress("predicting") as progress:
            for rows, neighbours in self.neighbourhoods.cells(self._places(x)):
                progress.show(done / len(x))
                done += len(rows)
                with forgetting():
                    yield rows.to(x.device), self._local(neighbours)

    def _outputs_of(self, rows: Rows) -> int:
        return 1 if rows.picked else self.covariance.outputs

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The means for each set of readings, (sets, values), and the variances."""
        outputs = self._outputs_of(rows)
        means = self.residuals.new_zeros(len(self.residuals), len(rows.x) * outputs)
        variances = means.new_zeros(means.shape[-1])
        for in_cell, local in self._by_cell(rows.x):
            for some in chunks(in_cell, len(local.factor)):
                part = rows.sliced(some)
                kriged = self._kriged(part, local)
                change = kriged.left_open.square().sum(-1) - kriged.explained.square().sum(-1)
                means[:, entries_of(some, outputs)] = kriged.effects
                variances[entries_of(some, outputs)] = self._between(part, None, True) + change
        return means, variances

    def joint(self, left: Rows, right: Rows) -> Tensor:
        """The covariance between two sets of rows. Cells depend on each other through w."""
        sides = (left, right)
        n, m = (len(rows.x) * self._outputs_of(rows) for rows in sides)
        result = self.weights.new_zeros(n, m)
        left_open = [self.weights.new_zeros(count, self.rank) for count in (n, m)]
        for in_cell, local in self._by_cell(torch.cat([left.x, right.x])):
            numbers = in_cell[in_cell < len(left.x)], in_cell[in_cell >= len(left.x)] - len(left.x)
            parts = [rows.sliced(some) for rows, some in zip(sides, numbers)]
            i, j = (entries_of(some, self._outputs_of(rows)) for rows, some in zip(sides, numbers))
            first, second = (self._kriged(part, local) for part in parts)
            left_open[0][i], left_open[1][j] = first.left_open, second.left_open
            result[i[:, None], j] = self._between(parts[0], parts[1]) - first.explained @ second.explained.mT
        return result + left_open[0] @ left_open[1].mT

    def paired(self, left: Rows, right: Rows) -> Tensor:
        """The diagonal of that."""
        pieces = chunks(torch.arange(len(left.x)), 1024)
        return torch.cat([self.joint(left.sliced(some), right.sliced(some)).diagonal() for some in pieces])
