"""How far a solution is from meeting its equation between the points, which needs no truth."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...conditions.base import normal_by_column
from ...constructions.coupled.boundary import on_each_component
from ...derivatives.covariance import rows_of
from ...derivatives.tiles import Rows, combined_rows
from ...geometry.planar.outline import Outline
from ...geometry.solid.triangles import triangles_of
from ...support.indices import total
from ...support.rows import per_row
from ...support.tensors import constant, seeded
from .collocation import Collocation, Posterior, Query, Values
from .problem import Observed, PdeProblem

APART = 30.0
"""Components whose sizes differ by this factor are taken to have different units."""
_REACH = 0.1
"""A residual is turned into the field's units as if it kept its sign over this share of the domain."""
_REACH_ALONG_WALLS = 0.3
_MOST_PIECES = 12


def strength(
    rows: Rows, extents: Tensor, reach: float, floor: float = 1e-3, of_components: Tensor | None = None
) -> Tensor:
    """The size of L u for a field that changes over some share of the domain. Its components have size 1 by default."""
    terms = []
    for component, coefficients in rows.components.items():
        size = 1.0 if of_components is None or component is None else of_components[component]
        for a, c in coefficients.items():
            terms.append(size * per_row(c, rows.x).abs() / ((reach * extents) ** extents.new_tensor(a)).prod())
    sizes = total(terms)
    sizes = per_row(sizes, rows.x)
    return sizes + floor * sizes.mean() + 1e-300


class Residual(NamedTuple):
    """Of one equation."""

    values: Tensor
    rows: Rows
    """The equation as linearised there."""
    terms: Tensor
    """The sum of the sizes of its terms."""


def _towards_the_ends(outline: Outline, pieces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Points that crowd at both ends of the longest pieces, their normals, and the length that each stands for."""
    pieces = pieces[outline.lengths(pieces).argsort(descending=True, stable=True)[:_MOST_PIECES]]
    gaps = torch.logspace(-7, -2, 11, dtype=torch.float64)
    fractions = torch.cat([gaps, 1 - gaps])
    x, normals = outline.frame(pieces.repeat_interleave(len(fractions), 0), fractions.repeat(len(pieces)))
    shares = gaps.repeat(2) * math.log(gaps[1] / gaps[0])
    return x, normals, outline.lengths(pieces).outer(shares).flatten()


class Judge:
    """The equations at fresh points, and the conditions as the relaxed field meets them."""

    def __init__(
        self, problem: PdeProblem, collocation: Collocation, fresh: Sequence[Observed], with_walls: bool = True
    ) -> None:
        self.problem = problem
        self.fresh = fresh
        self.queries = [
            [Query(collocation, rows_of(op, group.x)) for op in group.equation.operators] for group in fresh
        ]
        family = collocation.prior.family
        self.sizes = family.sizes
        walls = family.walls if with_walls and family.thickness else None
        self.walls = walls and (Query(collocation, walls[0]), walls[1])
        probes = problem.interface.probes() if with_walls and problem.interface else ()
        self.borders = [[Query(collocation, Rows.of(*side)) for side in probe.stencil] for probe in probes]

    def _strength(self, rows: Rows, reach: float, floor: float = 1e-3) -> Tensor:
        """Dividing by it turns a miss into the units of the largest component."""
        return strength(rows, self.problem.extents, reach, floor, self.sizes)

    def values(self, posterior: Posterior) -> Values:
        return [[query.mean(posterior) for query in queries] for queries in self.queries]

    def residuals(self, posterior: Posterior) -> list[Residual]:
        residuals = []
        for group, queries, values in zip(self.fresh, self.queries, self.values(posterior)):
            slopes, _ = group.equation.tangent(group.x, values)
            terms = group.values.abs() + total((slope * value).abs() for slope, value in zip(slopes, values))
            rows = combined_rows([query.rows for query in queries], slopes)
            residuals.append(Residual(group.equation.left_side(group.x, values) - group.values, rows, terms))
        return residuals

    def inside(self, posterior: Posterior) -> Tensor:
        """The residual at each point, in the field's units."""
        return total(r.values.abs() / self._strength(r.rows, _REACH) for r in self.residuals(posterior))

    def relative_residual(self, posterior: Posterior, spread: float) -> float:
        """Over the size of the equation's terms. With one term and no source, the field's `spread` gives that size."""
        return max(
            float(r.values.abs().mean() / (r.terms.mean() + spread * self._strength(r.rows, 0.5).mean()))
            for r in self.residuals(posterior)
        )

    def on_walls(self, posterior: Posterior) -> float:
        """What the thin layers have to remove, in the field's units."""
        on_borders = 0.0
        for behind, ahead in self.borders:
            misses = (behind.mean(posterior) + ahead.mean(posterior)).abs()
            strengths = total(self._strength(side.rows, _REACH, 0.0) for side in (behind, ahead))
            on_borders += float((misses / strengths).mean())
        if not self.walls:
            return on_borders
        query, targets = self.walls
        misses = (query.mean(posterior) - targets).abs()
        # On a mesh, what a flux misses changes its sign from one facet to the next.
        reach = _REACH if triangles_of(self.problem.space) else _REACH_ALONG_WALLS
        return on_borders + float((misses / self._strength(query.rows, reach, 0.0)).mean())

    def at_junctions(self, posterior: Posterior) -> float:
        """The share of `on_walls` that lies too close to the ends of the edges for its probes to see."""
        outline = self.problem.space.shapes[0]
        if not self.walls or len(self.problem.space.shapes) > 1 or not isinstance(outline, Outline):
            return 0.0
        result = 0.0
        for condition in on_each_component(self.problem.space, self.problem.pointwise, self.problem.outputs):
            x, normals, lengths = _towards_the_ends(outline, condition.part.pieces[0])
            components = condition.components_at(x, normal_by_column((0, 1), normals))
            rows = Rows.of(x, components) if self.problem.outputs > 1 else Rows(x, components[0])
            misses = (Query(posterior.collocation, rows).mean(posterior) - condition.target_at(x)).abs()
            result += float((lengths * misses / self._strength(rows, _REACH_ALONG_WALLS, 0.0)).sum())
        return result / float(outline.lengths(outline.boundary).sum())

    def score(self, posterior: Posterior) -> float:
        """A mean, not a root mean square, since a residual may be singular at a corner and still do little harm."""
        score = float(self.inside(posterior).mean()) + self.on_walls(posterior)
        return score if math.isfinite(score) else math.inf

    def variances(self, posterior: Posterior) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each equation: its residuals, and their variance under the model before and after conditioning."""
        moments = []
        for group, queries, values, residual in zip(
            self.fresh, self.queries, self.values(posterior), self.residuals(posterior)
        ):
            slopes, _ = group.equation.tangent(group.x, values)
            whitened = total(per_row(s, group.x)[:, None] * r.whitened(posterior) for s, r in zip(slopes, queries))
            before = queries[0].prior.covariance(residual.rows, None, True)
            after = (before - whitened.square().sum(-1)).clamp_min(0) + posterior.nugget * (before + before.mean())
            moments.append((residual.values, before, after))
        return moments


def spread_of(values: Tensor) -> Tensor:
    """Of a field, (points, outputs). A constant one is measured by its size."""
    return values.var(0).mean().sqrt() + 1e-3 * values.abs().mean() + 1e-150


def balanced_sizes(problem: PdeProblem, known: Mapping[Any, float]) -> Tensor:
    """A size for each component. One that is not `known` gets that which balances its terms against the others'."""
    x = problem.space.sample(16, seeded())
    strengths = np.zeros((len(problem.equations), problem.outputs))
    for k, equation in enumerate(problem.equations):
        for operator in equation.operators:
            for component, coefficients in operator.components_at(x).items():
                strengths[k, component or 0] += float(strength(Rows(x, coefficients), problem.extents, 0.3).mean())
    sizes = np.array([known.get(k, 0.0) for k in range(problem.outputs)])
    for _ in sizes:
        for row in strengths:
            is_new = (row > 1e-200) & (sizes == 0)
            sizes[is_new] = (row * sizes).max() / row[is_new]
    return constant(np.where(sizes > 0, sizes, sizes.max()))
