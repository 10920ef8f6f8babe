"""Construction (c), first half: condition the base field on the conditions at anchor points.

A layer then removes what is left, so neither the anchors nor their jitter bear on exactness.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._calculus import Coefficients, Index, apply_coefficients, per_row, total, with_columns
from ..conditions import Condition
from ..derivatives.form import Columns, Draw, Form
from ..geometry.shape import Outline, midpoints
from ..stencil import Field, Stenciled, Term
from . import recipe
from .boundary import Boundary, normal_by_column, seeded
from .lowrank import Factors, Functionals, side_by_side

_DEFAULT_COUNTS = {1: 2, 2: 150, 3: 600}
_FINEST_DEFAULT_SPACING = 1 / 64
_JITTER = 1e-10
_JITTER_FOR_DERIVATIVES = 1e-8
"""Rounding in a sample path grows as 1 / sqrt(jitter), and more so in its derivatives."""
_JITTER_FOR_MISFIT = 3e-4


class _Group(NamedTuple):
    """The anchors of one condition on one shape. Columns outside the block hold a reference point."""

    condition: Condition
    points: Tensor
    normal_columns: tuple[int, ...]
    normals: Tensor

    def coefficients(self, points: Tensor) -> Coefficients:
        normals = self.normals.to(points.device).repeat(points.shape[-2] // len(self.normals), 1)
        return self.condition._coefficients(points, normal_by_column(self.normal_columns, normals))


class Anchors:
    """Evenly spaced anchors on the boundary of some shapes. `spacing` is in units of each shape's size."""

    def __init__(self, boundary: Boundary, shapes: Sequence[int], count: int | None, reference: Tensor) -> None:
        space = boundary.space
        self.columns = [c for i in shapes for c in space.columns[i]]
        self.sizes, self.probes = space.sizes, space.sample(4, seeded())
        stretches = [(i, k, boundary.conditions[k].part._pieces[i]) for i in shapes for k in boundary.on(i)]

        def volume(j: int) -> float:
            shape = space.shapes[j]
            return max(1, len(shape.grid(1 / 24))) / 24**2 if isinstance(shape, Outline) else 1.0

        volumes = {j: volume(j) if len(shapes) > 1 else 1.0 for j in shapes}
        extent = sum(
            space.shapes[i].measure(p) * math.prod(volumes[j] for j in shapes if j != i) for i, _, p in stretches
        )
        self.spacing = (extent / (count or _DEFAULT_COUNTS[len(self.columns)])) ** (1 / max(1, len(self.columns) - 1))
        if count is None:
            self.spacing = max(self.spacing, _FINEST_DEFAULT_SPACING)

        grids = {j: self._inner_points(boundary, j) for j in shapes if len(shapes) > 1}
        self.groups: list[_Group] = []
        for i, k, pieces in stretches:
            feet, normals = self._edge_points(boundary, i, pieces, boundary.orders[k] == 0)
            points = with_columns(reference.expand(len(feet), -1), space.columns[i], feet)
            for j, grid in grids.items():
                if j != i:
                    inner = grid.repeat(len(points), 1)
                    points = with_columns(points.repeat_interleave(len(grid), 0), space.columns[j], inner)
                    normals = normals.repeat_interleave(len(grid), 0)
            self.groups.append(_Group(boundary.conditions[k], points, space.columns[i], normals))
        self.count = sum(len(group.points) for group in self.groups)

    def _inner_points(self, boundary: Boundary, j: int) -> Tensor:
        grid = boundary.space.shapes[j].grid(self.spacing)
        return grid if len(grid) else boundary.space.shapes[j].sample(1, seeded())

    def _edge_points(self, boundary: Boundary, i: int, pieces: Tensor, with_vertices: bool) -> tuple[Tensor, Tensor]:
        shape = boundary.space.shapes[i]
        if not isinstance(shape, Outline):
            return shape.project(pieces, pieces)
        count = max(1, round(shape.measure(pieces) / self.spacing))
        long = pieces[shape.lengths(pieces) > 4 * self.spacing * shape.size] if with_vertices else pieces[:0]
        # The layer's weights change fastest at vertices, so least should be left for it there.
        ends = torch.cat([shape.trace(long, long.new_full((len(long),), end))[0] for end in (0.0, 1.0)])
        ends = ends[~(torch.cdist(ends - shape.lower, ends - shape.lower) < 1e-6 * shape.size).tril(-1).any(-1)]
        feet, normals = shape.along(pieces, midpoints(max(1, count - len(ends))))
        return torch.cat([feet, ends]), torch.cat([normals, torch.zeros_like(ends)])


class Conditioning(Functionals):
    """The anchors' values, whitened. `own` is the base kernel with the layer applied."""

    def __init__(self, anchors: Anchors, own: Stenciled, like: Tensor) -> None:
        self.anchors, self.own, self.zero = anchors, own, (0,) * like.shape[-1]
        self.bare = Stenciled(own.base, (), (), own.columns)
        alike: dict[frozenset[Index], list[tuple[_Group, Tensor, Coefficients]]] = {}
        for group in anchors.groups:
            points = group.points.to(like.device)
            coefficients = group.coefficients(points)
            alike.setdefault(frozenset(coefficients), []).append((group, points, coefficients))
        self.groups = [group for members in alike.values() for group, _, _ in members]
        self.terms = [self._joined(members) for members in alike.values()]

        rows = [self.unmixed(self.bare, [term], len(term.points), [self.zero])[self.zero] for term in self.terms]
        self.raw_gram = side_by_side(rows, -2)
        floors = torch.cat([self._domain_units(term) for term in self.terms])
        corner = self.terms[0].points[:8]
        variance = own.base.table(corner, corner, True)(self.zero, self.zero).mean(-2)
        self.scales = recipe.variance_scales(self.raw_gram, floors * variance)
        self.jitter = torch.cat([self._jitter(term) for term in self.terms])
        self.factor = recipe.factorise(self.raw_gram, self.jitter * self.scales)

    def _jitter(self, term: Term) -> Tensor:
        return per_row(_JITTER_FOR_DERIVATIVES if any(map(any, term.coefficients[self.zero])) else _JITTER, term.points)

    def _joined(self, members: list[tuple[_Group, Tensor, Coefficients]]) -> Term:
        coefficients = members[0][2]
        if any(isinstance(v, Tensor) or v != coefficients[a] for _, _, c in members for a, v in c.items()):
            coefficients = {a: torch.cat([per_row(c[a], points) for _, points, c in members]) for a in coefficients}
        return Term(None, torch.cat([points for _, points, _ in members]), {self.zero: coefficients})

    def _domain_units(self, term: Term) -> Tensor:
        return total(
            per_row(c * math.prod(size**-order for size, order in zip(self.anchors.sizes, a)), term.points).square()
            for a, c in term.coefficients[self.zero].items()
        )

    def encodings(self, form: Form, right: bool) -> list[tuple[Any, Index, int]]:
        return [([term], self.zero, len(term.points)) for term in self.terms]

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
                residual = residual + group.condition._target(points)
            parts.append(residual.unflatten(-1, (-1, len(group.points))))
        return side_by_side(parts)

    def _factor_for(self, residuals: Tensor) -> Tensor:
        """A factor with more jitter, the less the kernel can explain the residuals.

        Otherwise the weights on the anchors reach 1e10, and rounding in their sum breaks the conditions.
        """
        roots = self.scales.sqrt()[..., None, :]
        misfit = (self.jitter * recipe.solve(self.factor, residuals) * roots).square().sum((-2, -1))
        share = ((misfit + 1e-200) / ((residuals / roots).square().sum((-2, -1)) + 1e-150)).sqrt()
        return recipe.factorise(self.raw_gram, (self.jitter + _JITTER_FOR_MISFIT * share[..., None]) * self.scales)

    def constrain(self, field: Field, with_targets: bool, draw: Draw | None = None) -> Field:
        """`draw` marks the field as random features of the base kernel, whose anchors are as noisy as the jitter."""
        own: Columns = frozenset(self.anchors.columns)
        columns = field.columns | own
        if with_targets and any(group.condition._value.is_function for group in self.groups):
            columns = frozenset(range(len(self.zero)))
        by_row = columns != own
        residuals = self._residuals(field, with_targets, self.anchors.probes.to(self.raw_gram) if by_row else None)
        if draw is not None:
            noise = torch.empty_like(residuals).normal_(generator=draw.unshared)
            residuals = residuals + noise * (self.jitter * self.scales[..., None, :]).sqrt()
        factor = self._factor_for(residuals) if draw is None else self.factor
        amounts = recipe.solve(factor, residuals)

        def function(x: Tensor) -> Tensor:
            reach = self.unmixed(self.bare, self.bare.encode(x, [self.zero]), x.shape[-2], [self.zero])[self.zero]
            if by_row:
                return field.function(x) + (reach * recipe.solve(factor, self._residuals(field, with_targets, x))).sum(
                    -1
                )
            return field.function(x) + torch.einsum("...nm,...m->...n", reach, amounts[..., 0, :])

        return Field(function, columns, field.cost * (self.anchors.count if by_row else 1))
