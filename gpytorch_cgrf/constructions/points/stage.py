"""Values at isolated points: the very last stage, which conditions a field that already meets all else."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...calculus.indices import Index
from ...calculus.stencil import Field
from ...conditions.base import BaseCondition
from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...support.rows import per_row
from .. import recipe
from ..lowrank import Functionals, cardinal, side_by_side


class PointValues(Functionals):
    """`homogeneous` applies the earlier stages to a function, and `base` is the base kernel."""

    def __init__(
        self,
        conditions: Sequence[BaseCondition],
        own: CovarianceFunction,
        homogeneous: Callable[[Field], Field],
        base: CovarianceFunction,
        like: Tensor,
    ) -> None:
        self.conditions = conditions
        self.own = own
        self.homogeneous = homogeneous
        self.points = torch.cat([condition.part.points for condition in conditions]).to(like.device)
        self.zero = (0,) * like.shape[-1]
        self._own_encoding = own.encode(self.points, [self.zero])
        self._gram = self.gram(own, self)
        self.jitter = recipe.jitter(self._gram, recipe.variance_scales(self._gram, base.variances(self.points)[..., 0]))
        self.factor = recipe.factorise(self._gram, self.jitter)

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        encoding = self._own_encoding if covar is self.own else covar.encode(self.points, [self.zero], right)
        return [(encoding, self.zero, len(self.points))]

    def own_gram(self) -> Tensor:
        return self._gram

    @functools.cached_property
    def _bumps(self) -> tuple[list[Field], Tensor]:
        """For each point, a function that meets the other conditions. And their values there, (..., bumps, points)."""
        sizes = self.points.new_tensor(self.conditions[0].space.sizes)
        gaps = ((self.points[:, None] - self.points) / sizes).norm(dim=-1).fill_diagonal_(math.inf)
        widths = gaps.amin(-1).clamp(1e-12, 0.3)[:, None] * sizes / 2

        def bump(k: int, x: Tensor) -> Tensor:
            return (-((x - self.points[k]) / widths[k]).square().sum(-1)).exp()

        columns = frozenset(range(len(sizes)))
        bumps = [self.homogeneous(Field(functools.partial(bump, k), columns)) for k in range(len(self.points))]
        return bumps, side_by_side([own.function(self.points)[..., None, :] for own in bumps], -2)

    def require_independent(self) -> None:
        if self.jitter is not None and torch.linalg.svdvals(self._bumps[1]).min() < 1e-6:
            raise ValueError(
                f"{' and '.join(map(str, self.conditions))}: the other conditions already fix the field at such a "
                "point, so it is dependent or contradictory. Drop that point."
            )

    def weights(self, x: Tensor, index: Index, covariances: Tensor) -> Tensor:
        if self.jitter is not None:
            covariances = covariances + cardinal(*self._bumps, x, index) * self.jitter[..., None, :]
        return recipe.solve(self.factor, covariances)

    def remove_from(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        missing = -field.function(self.points)
        if with_targets:
            own = [(c, c.part.points.to(self.points)) for c in self.conditions]
            missing = missing + side_by_side([per_row(c.target_at(x), x)[..., None, :] for c, x in own])[..., 0, :]
        return self.corrected(field, missing, len(self.zero))
