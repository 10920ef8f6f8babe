"""Integral conditions: the last stage, which conditions a field that already meets all the others."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...calculus.indices import Index
from ...calculus.stencil import Field
from ...conditions.integral import Integral, joined
from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...support.chunks import in_row_chunks
from ...support.rows import per_row
from .. import recipe
from ..lowrank import Functionals, cardinal, side_by_side

QUADRATURE_VARIANCE = 1e-5
"""The variance that quadrature may leave in the field's average, as a share of the base kernel's."""


class IntegralRules:
    """The rules for the kernel and for functions. They agree wherever the kernel needs quadrature."""

    def __init__(self, integrals: Sequence[Integral], covar: CovarianceFunction, refinement: float = 1.0) -> None:
        self.integrals = list(integrals)
        self.sizes = integrals[0].space.sizes
        for integral in integrals:
            if integral.space.width > 6:
                raise ValueError(f"{integral} has more than 6 dimensions, too many for the mean's quadrature.")
        self.for_kernel = [
            integral.rules(covar.integrates, True, refinement, covar.expansion) for integral in integrals
        ]
        self.for_functions = [
            joined(integral.rules(covar.integrates, False, refinement, covar.expansion)) for integral in integrals
        ]
        self.coarse = [joined(integral.rules(lambda column: False, False, 0.2)) for integral in integrals]

    def integrate(self, field: Field, like: Tensor) -> Tensor:
        """Each integral of a field, (..., integrals)."""
        cost = 256 * field.cost
        parts = [
            in_row_chunks(field.function, p.to(like.device), cost) @ w.to(like.device) for p, w in self.for_functions
        ]
        return torch.stack(torch.broadcast_tensors(*parts), -1)

    def bump(self, number: int) -> Field:
        """A smooth function that is largest on one region."""
        points, weights = self.coarse[number]

        def function(x: Tensor) -> Tensor:
            gaps = (x[..., None, :] - points.to(x)) / x.new_tensor(self.sizes)
            return (-18 * gaps.square().sum(-1)).exp() @ (weights / weights.sum()).to(x)

        return Field(function, frozenset(range(len(self.sizes))))


class Integrals(Functionals):
    """`homogeneous` applies the earlier stages to a function, and `variance` is the base kernel's."""

    def __init__(
        self,
        rules: IntegralRules,
        own: CovarianceFunction,
        homogeneous: Callable[[Field], Field],
        variance: Tensor,
        like: Tensor,
    ) -> None:
        self.rules = rules
        self.own = own
        self.homogeneous = homogeneous
        self.like = like
        self.variance = variance
        self.flat = [rule for found in rules.for_kernel for rule in found]
        self.mixer = torch.block_diag(*(joined(found)[1][:, None] for found in rules.for_kernel)).to(like.device)
        self._own_encodings = self._encode(own, False)
        self._gram = self.gram(own, self)
        self.measures = like.new_tensor([float(w.sum()) for _, w in rules.for_functions], dtype=torch.float64)
        scales = recipe.variance_scales(self._gram, variance * self.measures.square())
        self.jitter = recipe.jitter(self._gram, scales, recipe.SINGULAR_BELOW / 10)
        self.factor = recipe.factorise(self._gram, self.jitter)

    def _encode(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return [(covar.encode(p.to(self.like.device), [a], right), a, len(p)) for p, _, a in self.flat]

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return self._own_encodings if covar is self.own else self._encode(covar, right)

    def mix(self, columns: Tensor) -> Tensor:
        return columns @ self.mixer

    def own_gram(self) -> Tensor:
        return self._gram

    @functools.cached_property
    def _bumps(self) -> tuple[list[Field], Tensor]:
        """Functions that meet the other conditions, and the matrix of their integrals, (..., bumps, integrals)."""
        bumps = [self.homogeneous(self.rules.bump(k)) for k in range(len(self.rules.integrals))]
        return bumps, side_by_side([self.rules.integrate(bump, self.like)[..., None, :] for bump in bumps], -2)

    def require_independent(self) -> None:
        if torch.linalg.svdvals(self._bumps[1] / self.measures).min() < 1e-7:
            raise ValueError(
                f"{' and '.join(map(str, self.rules.integrals))}: the other conditions already fix such an integral, "
                "so it is dependent or contradictory. Drop it."
            )

    def require_resolved(self) -> None:
        """The integrals by a coarser rule must be almost the same random variables."""
        fewer = IntegralRules(self.rules.integrals, self.own, 0.9)
        other = Integrals(fewer, self.own, self.homogeneous, self.variance, self.like)
        gaps = (self._gram + other._gram - 2 * self.gram(self.own, other)).diagonal(dim1=-2, dim2=-1)
        shares = (gaps / (self.variance * self.measures.square())).reshape(-1, len(self.measures)).amax(0)
        for integral, share in zip(self.rules.integrals, shares.tolist()):
            if share > QUADRATURE_VARIANCE:
                raise ValueError(
                    f"{integral} needs quadrature, and the kernel is too rough or its length-scale too short for that: "
                    f"two rules differ by {share**0.5:.1%} of the field's deviation. Set a longer length-scale before "
                    "wrapping the kernel, or use a smoother one."
                )

    def weights(self, x: Tensor, index: Index, covariances: Tensor) -> Tensor:
        if self.jitter is not None:
            covariances = covariances + cardinal(*self._bumps, x, index) * self.jitter[..., None, :]
        return recipe.solve(self.factor, covariances)

    def remove_from(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        missing = -self.rules.integrate(field, self.like)
        if with_targets:
            point = self.rules.coarse[0][0][:1].to(self.like.device)
            targets = [per_row(integral.target_value(point), point) for integral in self.rules.integrals]
            missing = missing + torch.cat(torch.broadcast_tensors(*targets), -1)

        return self.corrected(field, missing, self.like.shape[-1])
