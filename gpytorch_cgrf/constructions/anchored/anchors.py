"""Anchors: points on the boundary at which the base field is conditioned, with the paper's weights w = v' M^-1.

A layer then removes what is left between them, so neither the anchors nor their jitter bear on exactness.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...conditions.base import BaseCondition, normal_by_column
from ...derivatives.basis import FiniteBasis
from ...derivatives.function import CovarianceFunction
from ...derivatives.stencil import Stencil, Tap, joined_operator
from ...geometry.shape import Shape
from ...geometry.solid.triangles import triangles_of
from ...method import Factors, FixedFeet, Lemma1
from ...support.autodiff import apply_coefficients
from ...support.cache import Latest
from ...support.chunks import in_row_chunks
from ...support.indices import Coefficients, ComponentIndex, Index, total
from ...support.rows import Function, per_row, side_by_side, with_columns
from ...support.tensors import on_device, seeded
from .. import recipe
from ..base import Problem

_DEFAULT_COUNTS = {1: 2, 2: 150, 3: 600}
_DEFAULT_COUNT_ON_A_MESH = 800
_DEFAULT_COUNT_BEYOND = 1200
_FINEST_DEFAULT_SPACING = 1 / 64

JITTER = 1e-10
JITTER_FOR_DERIVATIVES = 1e-8
"""Rounding in a sample path grows as 1 / sqrt(jitter), and more so in its derivatives."""
JITTER_FOR_MISFIT = 3e-4
"""What is added for residuals that the kernel cannot explain at all."""


class AnchorGroup(NamedTuple):
    """The anchors of one condition on one shape. Columns outside the block hold a reference point."""

    condition: BaseCondition
    points: Tensor
    normal_columns: tuple[int, ...]
    normals: Tensor

    def coefficients(self, points: Tensor) -> Coefficients:
        normals = on_device(self.normals, points)
        if points.shape[-2] > len(normals):
            normals = normals.repeat(points.shape[-2] // len(normals), 1)
        return self.condition.coefficients_at(points, normal_by_column(self.normal_columns, normals))


def has_room_for_anchors(problem: Problem) -> bool:
    """Whether some hundreds of points can cover the boundary. A solid has nothing better, so it gets them anyway."""
    shapes = [problem.space.shapes[i] for i in problem.shapes]
    most_columns = max(3, 1 + max(shape.dim for shape in shapes))
    return len(problem.columns) <= most_columns and all(shape.is_bounded for shape in shapes) and not problem.periodic


class Anchors:
    """Evenly spaced anchors on the boundary of some shapes. `spacing` is in units of each shape's size."""

    def __init__(self, problem: Problem, count: int | None) -> None:
        boundary = problem.boundary
        space = problem.space
        self.columns = sorted(problem.columns)
        self.sizes = space.sizes
        self.probes = space.sample(4, seeded())
        self.spacing = _spacing(problem, count)

        # A boundary point of one shape stands beside every inner point of the others.
        grids = {j: _inner_points(space.shapes[j], self.spacing) for j in problem.shapes if len(problem.shapes) > 1}
        self.groups: list[AnchorGroup] = []
        for i in problem.shapes:
            for k in boundary.on(i):
                condition = boundary.conditions[k]
                feet, normals = space.shapes[i].anchors(
                    condition.part.pieces[i], self.spacing, boundary.orders[k] == 0 and boundary.anchors_vertices
                )
                points = with_columns(problem.reference.expand(len(feet), -1), space.columns[i], feet)
                for j, grid in grids.items():
                    if j != i:
                        inner = grid.repeat(len(points), 1)
                        points = with_columns(points.repeat_interleave(len(grid), 0), space.columns[j], inner)
                        normals = normals.repeat_interleave(len(grid), 0)
                self.groups.append(AnchorGroup(condition, points, space.columns[i], normals))
        self.count = sum(len(group.points) for group in self.groups)
        self.factors = LatestFactors()
        self._joined: dict[torch.device, JoinedAnchors] = {}

    def sort_by_kind(self) -> None:
        """By the derivatives that they read. Saved sample paths draw their anchors' noise in this order."""
        kinds = [frozenset(group.coefficients(group.points)) for group in self.groups]
        self.groups = [
            group for _, group in sorted(zip(map(kinds.index, kinds), self.groups), key=lambda pair: pair[0])
        ]

    def joined(self, like: Tensor) -> JoinedAnchors:
        """All the groups together. Unless a coefficient can change, that is done once on each device."""
        if like.device in self._joined:
            return self._joined[like.device]
        zero = (0,) * len(self.sizes)
        point_sets = [on_device(group.points, like) for group in self.groups]
        operators = [group.coefficients(points) for group, points in zip(self.groups, point_sets)]
        points, operator = torch.cat(point_sets), joined_operator(operators, point_sets)
        jitters = [JITTER_FOR_DERIVATIVES if any(map(any, of_group)) else JITTER for of_group in operators]
        joined = JoinedAnchors(
            Tap(None, points, {zero: operator}),
            in_domain_units(points, operator, self.sizes),
            torch.cat(list(map(per_row, jitters, point_sets))),
        )
        if all(group.condition.is_fixed for group in self.groups):
            self._joined[like.device] = joined
        return joined


class JoinedAnchors(NamedTuple):
    tap: Tap
    """L at the anchors."""
    floors: Tensor
    """`in_domain_units` at each anchor."""
    jitter: Tensor


class LatestFactors:
    """Those of M for the covariance and for the mean. All calls at the same hyperparameters share them."""

    def __init__(self) -> None:
        self.of_covariance = Latest()
        self.of_mean = Latest()


def in_domain_units(x: Tensor, operator: Coefficients, sizes: Sequence[float]) -> Tensor:
    """The variance of L u at the rows x, for a field of variance 1 that changes over the domain's size."""
    variances = []
    for a, coefficient in operator.items():
        size_of_derivative = math.prod(size**-order for size, order in zip(sizes, a))
        variances.append(per_row(coefficient * size_of_derivative, x).square())
    return total(variances)


def _spacing(problem: Problem, count: int | None) -> float:
    boundary = problem.boundary
    shapes = problem.space.shapes
    volumes = {j: shapes[j].relative_volume() for j in problem.shapes if len(problem.shapes) > 1}
    area = 0.0
    for i in problem.shapes:
        volume_of_others = math.prod(volume for j, volume in volumes.items() if j != i)
        for k in boundary.on(i):
            area += shapes[i].measure(boundary.conditions[k].part.pieces[i]) * volume_of_others

    dims = len(problem.columns)
    default = _DEFAULT_COUNTS.get(dims, _DEFAULT_COUNT_BEYOND)
    if triangles_of(problem.space):
        default = _DEFAULT_COUNT_ON_A_MESH
    spacing = (area / (count or default)) ** (1 / max(1, dims - 1))
    return spacing if count else max(spacing, _FINEST_DEFAULT_SPACING)


def _inner_points(shape: Shape, spacing: float) -> Tensor:
    grid = shape.grid(spacing)
    return grid if len(grid) else shape.sample(1, seeded())


class AnchorValues(FixedFeet):
    """xi, the conditions' left-hand sides at some anchors. They are whitened, which makes M = I and w = v.

    Args:
        stencils: The xi, in sets. Each is a sum of taps that have one entry for each anchor of the set.
        covar: The base covariance with the layers applied.
        floors: The least variance that each xi is judged against.
        jitter: The noise that each is given, as a share of that variance.
        factors: Where its factors are kept.
        fading: More such noise, for anchors that are about to be left out.
    """

    covar: Lemma1

    def __init__(
        self,
        stencils: list[Stencil],
        covar: Lemma1,
        floors: Tensor,
        jitter: Tensor,
        factors: LatestFactors,
        fading: Tensor | None = None,
    ) -> None:
        self.stencils = stencils
        self.covar = covar
        self.bare = covar.without_stages()
        self.zero = (0,) * stencils[0][0].points.shape[-1]
        self.M = side_by_side([self._covariances_of(stencil) for stencil in stencils], -2)
        self.scales = recipe.variance_scales(self.M, floors)
        self.jitter = jitter
        self.fading = fading
        self.noise = (jitter if fading is None else jitter + fading) * self.scales
        self.latest_factor = factors.of_mean
        self.latest_solution = Latest()
        self.factor = recipe.Factorisation(self.M, self.noise, factors.of_covariance)

    def _covariances_of(self, stencil: Stencil) -> Tensor:
        return self.covariances_at_feet(self.bare, stencil, stencil[0].size, [self.zero])[self.zero]

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return [(stencil, self.zero, stencil[0].size) for stencil in self.stencils]

    def mix(self, columns: Tensor) -> Tensor:
        return self.factor.whiten(columns)

    def weights(self, x: Tensor, index: Index, v: Tensor) -> Tensor:
        return v

    def factors(self, x: Tensor, index: Index, v: Tensor) -> Factors:
        return v, v

    def v_at(self, x: Tensor, component: ComponentIndex = None) -> Tensor:
        """Cov(u(x), xi), (..., n, anchors), after the layers and without whitening."""
        if component is None:
            return self.encoded(x, [self.zero])[1][self.zero]
        points = self.bare.base.encode(x, [self.zero])
        return self._covariances_of([Tap(None, points, {self.zero: {self.zero: 1.0}}, component)])

    def of(self, components: Sequence[Function]) -> list[Tensor]:
        """The xi of a function, set by set. It is given by its components, or as a list of one."""
        sets = []
        for stencil in self.stencils:
            terms = []
            for tap in stencil:
                term = apply_coefficients(tap.coefficients[self.zero], components[tap.component or 0], tap.points)
                terms.append(per_row(term, tap.points))
            sets.append(total(terms))
        return sets

    def solved(self, residuals: Tensor, noise: torch.Generator | None) -> tuple[Tensor, Function]:
        """M^-1 (g - xi), (..., anchors), for the first row of residuals, and the map from any others to theirs.

        Random features come with a source of `noise`, since their anchors must be as noisy as the jitter says.
        """
        if noise is not None:
            deviations = self.noise[..., None, :].sqrt()
            residuals = residuals + torch.empty_like(residuals).normal_(generator=noise) * deviations
            return self.factor.solve(residuals)[..., 0, :], self.factor.solve
        if torch.is_grad_enabled() and (residuals.requires_grad or self.M.requires_grad):
            return self._solved_for_the_mean(residuals)
        return self.latest_solution(residuals, self._solved_for_the_mean)

    def _solved_for_the_mean(self, residuals: Tensor) -> tuple[Tensor, Function]:
        """With more on the diagonal of M, the less the kernel can explain the residuals.

        Otherwise M^-1 (g - xi) reaches 1e10, and rounding in the sum over the anchors breaks the conditions.
        """
        scales = self.scales[..., None, :]
        misfit = ((self.factor.solve(residuals) * self.jitter).square() * scales).sum((-2, -1))
        # A fading anchor's residual fades too, so that nothing jumps when it goes.
        size = (residuals.square() / (scales if self.fading is None else scales * (1 + self.fading[..., None, :]))).sum(
            (-2, -1)
        )
        unexplained = ((misfit + 1e-200) / (size + 1e-150)).sqrt()
        extra = torch.addcmul(self.noise, unexplained[..., None], self.scales, value=JITTER_FOR_MISFIT)
        solve = recipe.Factorisation(self.M, extra, self.latest_factor).solve
        return solve(residuals)[..., 0, :], solve

    def corrected(self, u: Function, coefficients: Tensor, component: ComponentIndex = None) -> Function:
        """Theorem 1: u(x) + v(x)' coefficients, where those are what `solved` gives, and u has had the layers."""
        k0 = self.bare.base
        v_at: Function = functools.partial(self.v_at, component=component)
        if isinstance(k0, FiniteBasis) and len(self.bare.between) == 1 and self.M.dim() == 2:
            # v(x) = phi(x)' phi(anchors), so the sum over the anchors is taken once for all rows.
            coefficients = coefficients @ torch.cat([k0.basis_of(stencil, self.zero) for stencil in self.stencils])
            v_at = lambda x: k0.basis_of(self.covar.encode(x, [self.zero]), self.zero)

        def correction(x: Tensor) -> Tensor:
            v = v_at(x)
            return v @ coefficients if coefficients.dim() == 1 else torch.einsum("...nm,...m->...n", v, coefficients)

        cost = 4 * coefficients.shape[-1]  # a kernel holds about four such matrices
        return lambda x: u(x) + (correction(x) if self.memo.find(x) else in_row_chunks(correction, x, cost))
