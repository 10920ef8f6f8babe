"""The coupled conditions at the anchors."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...calculus.autodiff import apply_coefficients
from ...calculus.indices import Index, total
from ...calculus.stencil import Field, Tap
from ...conditions.base import normal_by_column
from ...derivatives.function import filled
from ...derivatives.stenciled import Stenciled
from ...support.cache import PointCache
from ...support.rows import per_row
from .. import recipe
from ..anchored.anchors import Anchors
from ..anchored.conditioning import JITTER_FOR_DERIVATIVES, amounts_for_misfit
from ..lowrank import side_by_side
from .boundary import by_component
from .layer import taps_through


class AnchorValues:
    """The conditions at the anchors, xi, and the Cholesky factor of their covariance."""

    def __init__(self, anchors: Anchors, bare: Stenciled, like: Tensor) -> None:
        self.bare = bare
        self.zero = (0,) * like.shape[-1]
        self.encoded = PointCache(keeps_graph=True)
        """Sets of rows, which each pair of components asks for again."""
        self.groups = []
        for group in anchors.groups:
            x = group.points.to(like.device)
            normal = normal_by_column(group.normal_columns, group.normals.to(x))
            self.groups.append((group.condition, x, by_component(group.condition.components_at(x, normal))))
        self.taps = [
            [Tap(None, x, {self.zero: c}, j) for j, c in components.items()] for _, x, components in self.groups
        ]
        self.gram = side_by_side([self.covariances(taps, [self.zero])[self.zero] for taps in self.taps], -2)
        # A derivative that a very long length-scale all but rules out must not be amplified.
        sizes = anchors.sizes
        floors = [
            total(
                bare.between[j, j].variances(x[:1])[..., 0] * per_row(c / math.prod(map(pow, sizes, a)), x).square()
                for j, coefficients in components.items()
                for a, c in coefficients.items()
            )
            for _, x, components in self.groups
        ]
        self.scales = recipe.variance_scales(self.gram, torch.cat(floors, -1))
        self.jitter = self.gram.new_tensor(JITTER_FOR_DERIVATIVES)
        self.factor = recipe.factorise(self.gram, self.jitter * self.scales)

    def covariances(self, taps: list[Tap], indices: Sequence[Index]) -> dict[Index, Tensor]:
        """Cov(D^a of what some taps stand for, xi), (..., n, anchors)."""
        size = taps[0].points.shape[-2]
        entries = [
            (self.bare.derivatives(taps, anchor_taps, False), len(anchor_taps[0].points)) for anchor_taps in self.taps
        ]
        return {
            a: side_by_side([filled(entry(a, self.zero), size, count) for entry, count in entries]) for a in indices
        }

    def remove_from(self, fields: Sequence[Field], with_targets: bool, noise: torch.Generator | None) -> list[Field]:
        """Every component, conditioned.

        `noise` marks them as random features, whose anchors are as noisy as the jitter.
        """
        parts = []
        for condition, x, components in self.groups:
            residual = -total(
                apply_coefficients(coefficients, fields[j].function, x) for j, coefficients in components.items()
            )
            parts.append((residual + condition.target_at(x) if with_targets else residual)[..., None, :])
        residuals = side_by_side(parts)
        if noise is None:
            solved = amounts_for_misfit(self.gram, self.jitter, self.scales, self.factor, residuals)(residuals)
        else:
            deviations = (self.jitter * self.scales[..., None, :]).sqrt()
            solved = recipe.solve(
                self.factor, residuals + deviations * torch.empty_like(residuals).normal_(generator=noise)
            )
        amounts = solved[..., 0, :]

        def conditioned(task: int, x: Tensor) -> Tensor:
            with_anchors = self.covariances(taps_through([], task, [self.zero], x), [self.zero])[self.zero]
            return fields[task].function(x) + torch.einsum("...nm,...m->...n", with_anchors, amounts)

        return [Field(functools.partial(conditioned, task), self.bare.columns, 2.0) for task in range(len(fields))]
