"""How far a solution is from meeting its equation between the points, which needs no truth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..calculus.indices import total
from ..derivatives.covariance import rows_of
from ..derivatives.tiles import Rows
from ..geometry.solid.triangles import triangles_of
from ..support.rows import per_row
from .collocation import Collocation, Conditioned, Reading, Values
from .equations import combined_rows
from .problem import Observed, PdeProblem

_REACH = 0.1
"""A residual is turned into the field's units as if it kept its sign over this share of the domain."""
_REACH_ALONG_WALLS = 0.3


def strength(rows: Rows, extents: Tensor, reach: float, floor: float = 1e-3) -> Tensor:
    """The size of L u for a field of size 1 that changes over some share of the domain."""
    terms = [(a, c) for own in rows.components.values() for a, c in own.items()]
    sizes = total(per_row(c, rows.x).abs() / ((reach * extents) ** extents.new_tensor(a)).prod() for a, c in terms)
    sizes = per_row(sizes, rows.x)
    return sizes + floor * sizes.mean() + 1e-300


class Residual(NamedTuple):
    """Of one equation."""

    values: Tensor
    rows: Rows
    """The equation as linearised there."""
    terms: Tensor
    """The sum of the sizes of its terms."""


class Judge:
    """The equations at fresh points, and the conditions as the relaxed field meets them."""

    def __init__(
        self, problem: PdeProblem, collocation: Collocation, fresh: Sequence[Observed], with_walls: bool = True
    ) -> None:
        self.problem = problem
        self.fresh = fresh
        self.readings = [[Reading(collocation, rows_of(op, own.x)) for op in own.equation.operators] for own in fresh]
        family = collocation.prior.family
        walls = family.walls if with_walls and family.thickness else None
        self.walls = walls and (Reading(collocation, walls[0]), walls[1])

    def values(self, given: Conditioned) -> Values:
        return [[reading.mean(given) for reading in own] for own in self.readings]

    def residuals(self, given: Conditioned) -> list[Residual]:
        found = []
        for own, readings, values in zip(self.fresh, self.readings, self.values(given)):
            slopes, _ = own.equation.tangent(own.x, values)
            terms = own.values.abs() + total((slope * value).abs() for slope, value in zip(slopes, values))
            rows = combined_rows([reading.rows for reading in readings], slopes)
            found.append(Residual(own.equation.left_side(own.x, values) - own.values, rows, terms))
        return found

    def inside(self, given: Conditioned) -> Tensor:
        """The residual at each point, in the field's units."""
        return total(r.values.abs() / strength(r.rows, self.problem.extents, _REACH) for r in self.residuals(given))

    def relative_residual(self, given: Conditioned, spread: float) -> float:
        """Over the size of the equation's terms. With one term and no source, the field's `spread` gives that size."""
        return max(
            float(
                r.values.abs().mean() / (r.terms.mean() + spread * strength(r.rows, self.problem.extents, 0.5).mean())
            )
            for r in self.residuals(given)
        )

    def on_walls(self, given: Conditioned) -> float:
        """What the thin layers have to remove, in the field's units."""
        if not self.walls:
            return 0.0
        reading, targets = self.walls
        misses = (reading.mean(given) - targets).abs()
        # On a mesh, what a flux misses changes its sign from one facet to the next.
        reach = _REACH if triangles_of(self.problem.space) else _REACH_ALONG_WALLS
        return float((misses / strength(reading.rows, self.problem.extents, reach, 0.0)).mean())

    def score(self, given: Conditioned) -> float:
        """A mean, not a root mean square, since a residual may be singular at a corner and still do little harm."""
        score = float(self.inside(given).mean()) + self.on_walls(given)
        return score if math.isfinite(score) else math.inf

    def variances(self, given: Conditioned) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each equation: its residuals, and their variance under the model before and after conditioning."""
        found = []
        for own, readings, values, residual in zip(
            self.fresh, self.readings, self.values(given), self.residuals(given)
        ):
            slopes, _ = own.equation.tangent(own.x, values)
            whitened = total(per_row(s, own.x)[:, None] * r.whitened(given) for s, r in zip(slopes, readings))
            before = readings[0].prior.covariance(residual.rows, None, True)
            after = (before - whitened.square().sum(-1)).clamp_min(0) + given.nugget * (before + before.mean())
            found.append((residual.values, before, after))
        return found


def spread_of(values: Tensor) -> Tensor:
    """Of a field, (points, outputs). A constant one is measured by its size."""
    return values.var(0).mean().sqrt() + 1e-3 * values.abs().mean() + 1e-150
