"""Corrections at fixed places, u(x) - w(x)' xi, where xi are finitely many functionals of the field.

They change the covariance by a matrix of low rank: k - w v' - v w' + w M w', with v = Cov(u(x), xi), M = Var(xi).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..calculus.indices import Coefficients, Index, times, total
from ..calculus.stencil import Field
from ..derivatives.function import CovarianceFunction, Derivatives, FeatureRequest, WithContraction, filled
from ..derivatives.tiles import contract
from ..support.chunks import in_row_chunks
from ..support.rows import broadcast_shapes

_COST_OF_A_ROW = 2048
"""About the points of a quadrature rule, each of which a row is compared with."""

Factors = tuple[Tensor, Tensor]
"""A and B such that the covariance loses A(x) B(x')'."""


def side_by_side(parts: Sequence[Tensor], dim: int = -1) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    batch = broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], dim)


def minus_product(full: Tensor, first: Tensor, second: Tensor) -> Tensor:
    if full.dim() == first.dim() == second.dim() == 2:
        return torch.addmm(full, first, second.mT, alpha=-1)
    return full + (-first) @ second.mT


class Functionals:
    """The xi, bound to the covariance function `covar` that their weights come from."""

    covar: CovarianceFunction
    has_antiderivatives = False
    """Whether the weights can be integrated in closed form wherever the kernel can."""
    goes_first = False
    """Whether removing them is much cheaper from a field that ignores the other columns."""

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        """Sets of points that the functionals are made of: each as encoded for `covar`, its index and its size."""
        raise NotImplementedError

    def mix(self, columns: Tensor) -> Tensor:
        """From one column for each of those points to one for each functional."""
        return columns

    def weights(self, x: Tensor, index: Index, covariances: Tensor) -> Tensor:
        """D^a w(x), (..., n, q), given Cov(D^a u(x), xi) under `covar`."""
        raise NotImplementedError

    def self_gram(self) -> Tensor:
        raise NotImplementedError

    def remove_from(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        """u + w' (g - xi) for a function u. `draw` marks u as random features of the base kernel."""
        raise NotImplementedError

    def corrected(self, field: Field, missing: Tensor, width: int) -> Field:
        """The field plus w(x)' missing."""
        zero = (0,) * width

        def function(x: Tensor) -> Tensor:
            covariances = self.covariances(self.covar, self.covar.encode(x, [zero]), x.shape[-2], [zero])[zero]
            return field.function(x) + torch.einsum("...nq,...q->...n", self.weights(x, zero, covariances), missing)

        return Field(lambda x: in_row_chunks(function, x, _COST_OF_A_ROW), frozenset(range(width)), field.cost)

    def covariances(
        self, covar: CovarianceFunction, encoding: Any, size: int, indices: Sequence[Index], right: bool = False
    ) -> dict[Index, Tensor]:
        """Cov(D^a u(x), xi), (..., n, q), for rows encoded as the left or the right argument."""
        return {a: self.mix(columns) for a, columns in self.unmixed(covar, encoding, size, indices, right).items()}

    def unmixed(
        self, covar: CovarianceFunction, encoding: Any, size: int, indices: Sequence[Index], right: bool = False
    ) -> dict[Index, Tensor]:
        columns: dict[Index, list[Tensor]] = {a: [] for a in indices}
        for points, b, count in self.encodings(covar, not right):
            derivatives = (
                covar.derivatives(points, encoding, False) if right else covar.derivatives(encoding, points, False)
            )
            for a in indices:
                columns[a].append(
                    filled(derivatives(b, a), count, size).mT if right else filled(derivatives(a, b), size, count)
                )
        return {a: side_by_side(parts) for a, parts in columns.items()}

    def gram(self, covar: CovarianceFunction, other: Functionals) -> Tensor:
        """Cov(these functionals, the other's)."""
        rows = [other.covariances(covar, points, count, [a])[a] for points, a, count in self.encodings(covar, False)]
        return self.mix(side_by_side(rows, -2).mT).mT

    def factors(self, x: Tensor, index: Index, covariances: Tensor) -> Factors:
        weights = self.weights(x, index, covariances)
        half = covariances - 0.5 * weights @ self.self_gram()
        return side_by_side([weights, half]), side_by_side([half, weights])


class LowRank(CovarianceFunction):
    """`inner` with functionals removed from its left and right arguments, which differ only between tasks."""

    is_plain = False

    def __init__(
        self, inner: CovarianceFunction, left: Functionals | None, right: Functionals | None, closed: bool = False
    ) -> None:
        self.inner = inner
        self.sides = (left, right)
        self.closed = closed
        self.columns = inner.columns
        self.is_pure = inner.is_pure
        self.expansion = inner.expansion

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> tuple[Any, dict[Index, Factors]]:
        encoding = self.inner.encode(x, indices, right)
        n = x.shape[-2]
        mine = self.sides[right]
        theirs = self.sides[not right]
        if mine is not None and mine is theirs:
            with_functionals = mine.covariances(self.inner, encoding, n, indices)
            return encoding, {a: mine.factors(x, a, with_functionals[a]) for a in indices}

        # Between tasks the covariance loses w1 v2' + (v1 - w1 M) w2'.
        weights = {}
        across = {}
        if mine is not None:
            with_functionals = mine.covariances(mine.covar, mine.covar.encode(x, indices), n, indices)
            weights = {a: mine.weights(x, a, with_functionals[a]) for a in indices}
        if theirs is not None:
            across = theirs.covariances(self.inner, encoding, n, indices, right)
        if mine is not None and theirs is not None and not right:
            gram = mine.gram(self.inner, theirs)
            across = {a: across[a] - weights[a] @ gram for a in indices}
        order = (across, weights) if right else (weights, across)
        stacked = {a: side_by_side([part[a] for part in order if part]) for a in indices}
        return encoding, {a: (factor, factor) for a, factor in stacked.items()}

    def _derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        derivatives = self.inner.derivatives(left[0], right[0], diag)

        def minus(full: Tensor, first: Tensor, second: Tensor) -> Tensor:
            return full - (first * second).sum(-1, keepdim=True) if diag else minus_product(full, first, second)

        def entry(a: Index, b: Index) -> Tensor:
            full = derivatives(a, b)
            first = left[1][a][0]
            second = right[1][b][1]
            return minus(full, first, second)

        def contracted(on_left: Coefficients, on_right: Coefficients) -> Tensor:
            """The factors are combined first, so an operator of many terms takes one product."""
            first, second = (
                total(
                    times(c[..., None] if isinstance(c, Tensor) else c, side[1][a][k])
                    for a, c in terms.items()
                    if self.sees(a)
                )
                for k, (side, terms) in enumerate([(left, on_left), (right, on_right)])
            )
            full = contract(derivatives, on_left, on_right, diag)
            return minus(full, first, second) if isinstance(first, Tensor) and isinstance(second, Tensor) else full

        return WithContraction(entry, contracted, any_order=True)

    def require(self, index: Index) -> None:
        self.inner.require(index)

    def integrates(self, column: int) -> bool:
        return self.closed and self.inner.integrates(column)
