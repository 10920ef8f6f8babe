"""Conditioning the base field on the conditions at the anchors.

A layer then removes what is left, so neither the anchors nor their jitter bear on exactness.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...calculus.autodiff import apply_coefficients
from ...calculus.grids import repeated_values
from ...calculus.indices import Coefficients, Columns, Index, total
from ...calculus.stencil import Field, Tap
from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...derivatives.stenciled import Stenciled
from ...support.chunks import in_row_chunks
from ...support.rows import Function, per_row, with_columns
from .. import recipe
from ..lowrank import Factors, Functionals, side_by_side
from .anchors import AnchorGroup, Anchors

JITTER = 1e-10

JITTER_FOR_DERIVATIVES = 1e-8
"""Rounding in a sample path grows as 1 / sqrt(jitter), and more so in its derivatives."""

JITTER_FOR_MISFIT = 3e-4


def jitter_for(coefficients: Coefficients) -> float:
    return JITTER_FOR_DERIVATIVES if any(map(any, coefficients)) else JITTER


def in_domain_units(x: Tensor, coefficients: Coefficients, sizes: Sequence[float]) -> Tensor:
    """The variance of L u, for a field of variance 1 that changes over the domain."""
    return total(
        per_row(c * math.prod(size**-order for size, order in zip(sizes, a)), x).square()
        for a, c in coefficients.items()
    )


class AnchorFunctionals(Functionals):
    """The anchors' values, whitened. `covar` is the base kernel with the layer applied."""

    goes_first = True

    def __init__(self, anchors: Anchors, covar: Stenciled, like: Tensor) -> None:
        self.anchors = anchors
        self.covar = covar
        self.zero = (0,) * like.shape[-1]
        self.bare = Stenciled(covar.base, (), (), covar.columns)
        alike: dict[frozenset[Index], list[tuple[AnchorGroup, Tensor, Coefficients]]] = {}
        for group in anchors.groups:
            points = group.points.to(like.device)
            coefficients = group.coefficients(points)
            alike.setdefault(frozenset(coefficients), []).append((group, points, coefficients))
        self.groups = [group for members in alike.values() for group, _, _ in members]
        self.taps = [self._joined(members) for members in alike.values()]

        rows = [self.unmixed(self.bare, [tap], len(tap.points), [self.zero])[self.zero] for tap in self.taps]
        self.raw_gram = side_by_side(rows, -2)
        floors = torch.cat(
            [in_domain_units(tap.points, tap.coefficients[self.zero], anchors.sizes) for tap in self.taps]
        )
        variance = covar.base.variances(self.taps[0].points[:8]).mean(-2)
        self.scales = recipe.variance_scales(self.raw_gram, floors * variance)
        self.jitter = torch.cat([per_row(jitter_for(tap.coefficients[self.zero]), tap.points) for tap in self.taps])
        self.factor = recipe.factorise(self.raw_gram, self.jitter * self.scales)

    def _joined(self, members: list[tuple[AnchorGroup, Tensor, Coefficients]]) -> Tap:
        coefficients = members[0][2]
        if any(isinstance(v, Tensor) or v != coefficients[a] for _, _, c in members for a, v in c.items()):
            coefficients = {a: torch.cat([per_row(c[a], points) for _, points, c in members]) for a in coefficients}
        return Tap(None, torch.cat([points for _, points, _ in members]), {self.zero: coefficients})

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return [([tap], self.zero, len(tap.points)) for tap in self.taps]

    def mix(self, columns: Tensor) -> Tensor:
        return recipe.whiten(self.factor, columns)

    def weights(self, x: Tensor, index: Index, covariances: Tensor) -> Tensor:
        return covariances

    def factors(self, x: Tensor, index: Index, covariances: Tensor) -> Factors:
        return covariances, covariances

    def _residuals(self, field: Field, with_targets: bool, rows: Tensor | None) -> Tensor:
        """g - L f at the anchors, (..., rows, anchors), with the other columns taken from each row."""
        parts = []
        for group in self.groups:
            points = group.points.to(self.raw_gram.device)
            if rows is not None:
                moved = points[:, self.anchors.columns].repeat(rows.shape[-2], 1)
                points = with_columns(rows.repeat_interleave(len(points), -2), self.anchors.columns, moved)
            residual = -apply_coefficients(group.coefficients(points), field.function, points)
            if with_targets:
                residual = residual + group.condition.target_at(points)
            parts.append(residual.unflatten(-1, (-1, len(group.points))))
        return side_by_side(parts)

    def remove_from(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        """`draw` marks the field as random features of the base kernel, whose anchors are as noisy as the jitter."""
        anchored: Columns = frozenset(self.anchors.columns)
        columns = field.columns | anchored
        if with_targets and any(group.condition.target_value.is_function for group in self.groups):
            columns = frozenset(range(len(self.zero)))
        by_row = columns != anchored
        residuals = self._residuals(field, with_targets, self.anchors.probes.to(self.raw_gram) if by_row else None)
        if draw is not None:
            noise = torch.empty_like(residuals).normal_(generator=draw.unshared)
            residuals = residuals + noise * (self.jitter * self.scales[..., None, :]).sqrt()
        solve: Function = functools.partial(recipe.solve, self.factor)
        if draw is None:
            solve = amounts_for_misfit(self.raw_gram, self.jitter, self.scales, self.factor, residuals)
        amounts = solve(residuals)[..., 0, :]
        cost = 4 * self.anchors.count * (field.cost if by_row else 1)  # a kernel holds about four such matrices

        def with_anchors(x: Tensor) -> Tensor:
            return self.unmixed(self.bare, self.bare.encode(x, [self.zero]), x.shape[-2], [self.zero])[self.zero]

        def amounts_at(x: Tensor) -> Tensor:
            return solve(self._residuals(field, with_targets, x))

        def change(x: Tensor) -> Tensor:
            if by_row:
                return (with_anchors(x) * amounts_at(x)).sum(-1)
            return torch.einsum("...nm,...m->...n", with_anchors(x), amounts)

        def function(x: Tensor) -> Tensor:
            points, frames = (repeated_values(x, block) if by_row else None for block in (anchored, columns - anchored))
            if not (points and frames) or len(points.examples) * len(frames.examples) > 4 * len(x):
                return field.function(x) + in_row_chunks(change, x, cost)
            # The covariances depend on the point alone, and the amounts on the frame alone.
            by_frame = in_row_chunks(lambda rows: amounts_at(rows).mT, x[frames.examples], cost)
            table = in_row_chunks(lambda rows: (with_anchors(rows) @ by_frame).mT, x[points.examples], cost)
            return field.function(x) + table[..., frames.codes, points.codes]

        return Field(function, columns, field.cost)


def _diagonal_for_misfit(gram: Tensor, jitter: Tensor, scales: Tensor, factor: Tensor, residuals: Tensor) -> Tensor:
    """More jitter, the less the kernel can explain the residuals, (..., rows, anchors).

    Otherwise the weights on the anchors reach 1e10, and rounding in their sum breaks the conditions.
    """
    least = jitter * scales
    amounts = recipe.solve_with(gram, least, factor, residuals)
    misfit = (amounts.square() * (jitter * least)[..., None, :]).sum((-2, -1))
    share = ((misfit + 1e-200) / ((residuals.square() / scales[..., None, :]).sum((-2, -1)) + 1e-150)).sqrt()
    return torch.addcmul(least, share[..., None], scales, value=JITTER_FOR_MISFIT)


def amounts_for_misfit(gram: Tensor, jitter: Tensor, scales: Tensor, factor: Tensor, residuals: Tensor) -> Function:
    """From residuals like these to the weights on the anchors."""
    extra = _diagonal_for_misfit(gram, jitter, scales, factor, residuals)
    return functools.partial(recipe.solve_with, gram, extra, recipe.factorise(gram.detach(), extra.detach()))
