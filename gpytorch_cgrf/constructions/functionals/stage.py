"""The stage that conditions a field, which already meets all earlier conditions, on a few numbers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...method import Field, FixedFeet
from ...support.autodiff import partials
from ...support.chunks import in_row_chunks
from ...support.indices import Index
from ...support.rows import side_by_side
from ...support.tensors import on_device
from .. import recipe

_COST_OF_A_ROW = 2048
"""About the points of a quadrature rule, each of which a row is compared with."""


class Rules:
    """What the numbers are. Each is a weighted sum of a function, or of its antiderivative, at some nodes."""

    nodes: list[tuple[Tensor, Index]]
    """Sets of points, each with what is read there."""
    mixer: Tensor | None = None
    """From the nodes to the numbers, (nodes, numbers). None if each node is one number."""
    singular_below = recipe.SINGULAR_BELOW

    def of(self, field: Field, like: Tensor) -> Tensor:
        """The numbers of a function, (..., numbers)."""
        raise NotImplementedError

    def targets(self, like: Tensor) -> Tensor:
        raise NotImplementedError

    def bumps(self, like: Tensor) -> list[Field]:
        """For each number, a smooth function that mostly moves that one."""
        raise NotImplementedError

    def floors(self, base: CovarianceFunction, like: Tensor) -> Tensor:
        """About each number's variance under the base kernel."""
        raise NotImplementedError

    def check(self, stage: FunctionalStage) -> None:
        """Refuse numbers that the earlier conditions have fixed already."""
        raise NotImplementedError


class FunctionalStage(FixedFeet):
    """`covar` is the covariance after the earlier stages, and `homogeneous` applies those to a function."""

    def __init__(
        self,
        rules: Rules,
        covar: CovarianceFunction,
        homogeneous: Callable[[Field], Field],
        base: CovarianceFunction,
        like: Tensor,
    ) -> None:
        self.rules = rules
        self.covar = covar
        self.homogeneous = homogeneous
        self.base = base
        self.like = like
        self._kept_encodings = self._encode(covar, False)
        self._gram = self.gram(covar, self)
        self.floors = rules.floors(base, like)
        self.jitter = recipe.jitter(self._gram, recipe.variance_scales(self._gram, self.floors), rules.singular_below)
        self.factor = recipe.Factorisation(self._gram, self.jitter)

    def _encode(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return [(covar.encode(on_device(x, self.like), [a], right), a, len(x)) for x, a in self.rules.nodes]

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return self._kept_encodings if covar is self.covar else self._encode(covar, right)

    def mix(self, columns: Tensor) -> Tensor:
        return columns if self.rules.mixer is None else columns @ on_device(self.rules.mixer, columns)

    def own_gram(self) -> Tensor:
        return self._gram

    @functools.cached_property
    def bumps(self) -> list[Field]:
        """Functions that meet the earlier conditions. They stand in for the kernel where its matrix is singular."""
        return [self.homogeneous(bump) for bump in self.rules.bumps(self.like)]

    @functools.cached_property
    def responses(self) -> Tensor:
        """The bumps' numbers, (..., bumps, numbers)."""
        return side_by_side([self.rules.of(bump, self.like)[..., None, :] for bump in self.bumps], -2)

    def weights(self, x: Tensor, index: Index, covariances: Tensor) -> Tensor:
        if self.jitter is not None:
            values = side_by_side([partials(bump.function, x, [index])[index][..., None] for bump in self.bumps])
            cardinal = values @ torch.linalg.inv(self.responses).mT  # each gives one number 1, and the others 0
            covariances = covariances + cardinal * self.jitter[..., None, :]
        return self.factor.solve(covariances)

    def constrain_function(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        residuals = -self.rules.of(field, self.like)
        if with_targets:
            residuals = residuals + self.rules.targets(self.like)
        width = self.like.shape[-1]
        zero = (0,) * width

        def corrected(x: Tensor) -> Tensor:
            v = self.mix(self.encoded(x, [zero])[1][zero])
            return field.function(x) + torch.einsum("...nq,...q->...n", self.weights(x, zero, v), residuals)

        return Field(lambda x: in_row_chunks(corrected, x, _COST_OF_A_ROW), frozenset(range(width)), field.cost)
