"""Whether the equation and the conditions leave only one field."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial.chebyshev import Chebyshev, chebpts1
from torch import Tensor

from ...conditions.nonlinear import NonlinearCondition
from ...constructions.coupled.boundary import on_each_component
from ...derivatives.covariance import rows_of
from ...derivatives.tiles import Rows, combined_rows
from ...support.indices import unit
from ...support.rows import per_row
from ...support.tensors import farthest_first, seeded
from .collocation import Collocation, Posterior, Query
from .points import Sampler
from .priors import Family, Prior
from .problem import Observed, PdeProblem
from .residuals import balanced_sizes

_PROBE_POINTS = {1: 32, 2: 250}
_ROUNDING = 1e-10
_DEGREE = 48
"""Enough for about the first twenty modes of a string or a beam."""


def _is_linear_and_pointwise(problem: PdeProblem) -> bool:
    return problem.is_linear and all(
        c.is_pointwise and not isinstance(c, NonlinearCondition) for c in problem.conditions
    )


def _on_affine_fields(problem: PdeProblem, rows: Rows) -> Tensor:
    """L of 1 and of each coordinate, in each component, (rows, outputs, 1 + columns)."""
    width = problem.space.width
    places = (rows.x - problem.lower) / problem.extents
    values = torch.cat([torch.ones_like(places[:, :1]), places], -1)
    result = places.new_zeros(len(places), problem.outputs, 1 + width)
    for component, coefficients in rows.components.items():
        result[:, component or 0] += per_row(coefficients.get((0,) * width, 0.0), rows.x)[:, None] * values
        for column in range(width):
            slope = per_row(coefficients.get(unit(width, column), 0.0), rows.x)
            result[:, component or 0, 1 + column] += slope / problem.extents[column]
    return result


def _on_polynomials(problem: PdeProblem, rows: Rows) -> Tensor:
    """L of each polynomial along an interval, in each component, (rows, outputs, polynomials)."""
    highest = problem.order
    # Integrated as often as the equation differentiates, so that none of them dwarfs the others.
    polynomials = [Chebyshev.basis(degree) for degree in range(highest)]
    polynomials += [Chebyshev.basis(degree).integ(highest) for degree in range(_DEGREE)]
    half = float(problem.extents) / 2
    places = ((rows.x - problem.lower) / half - 1)[:, 0].numpy()

    result = rows.x.new_zeros(len(places), problem.outputs, len(polynomials))
    for component, coefficients in rows.components.items():
        for (order,), coefficient in coefficients.items():
            derivatives = np.stack([polynomial.deriv(order)(places) for polynomial in polynomials], -1) / half**order
            result[:, component or 0] += per_row(coefficient, rows.x)[:, None] * torch.from_numpy(derivatives)
    return result


def _some_field_is_free(problem: PdeProblem, on_fields: Callable[[PdeProblem, Rows], Tensor], inside: Tensor) -> bool:
    """Whether some sum of those fields meets the equations and the conditions with zero data."""
    if not _is_linear_and_pointwise(problem) or (walls := problem.walls()) is None:
        return False
    rows = [walls[0], *(rows_of(operator, inside) for operator in problem.operators)]
    matrix = torch.cat([on_fields(problem, some) for some in rows])

    # Each row and each component has units of its own.
    matrix = matrix * balanced_sizes(problem, {0: 1.0})[:, None]
    matrix = matrix / matrix.norm(dim=(1, 2), keepdim=True).clamp_min(1e-300)
    matrix = matrix / matrix.norm(dim=(0, 2), keepdim=True).clamp_min(_ROUNDING**0.5)
    return bool(torch.linalg.svdvals(matrix.flatten(1))[-1] < _ROUNDING)


def has_rigid_motion(problem: PdeProblem) -> bool:
    """Whether some field a + b · x can be added to a solution."""
    return _some_field_is_free(problem, _on_affine_fields, problem.space.sample(256, seeded()))


def is_a_resonant_ode(problem: PdeProblem) -> bool:
    """Whether it is on an interval, and some smooth field can be added to a solution."""
    if problem.space.width > 1:
        return False
    nodes = torch.from_numpy(chebpts1(2 * _DEGREE))[:, None]
    return _some_field_is_free(problem, _on_polynomials, problem.lower + problem.extents * (nodes + 1) / 2)


def _is_elliptic(problem: PdeProblem, order: int) -> bool:
    """Whether the highest derivatives resist a wave in every direction."""
    width = problem.space.width
    directions = torch.cat([torch.eye(width), torch.randn(256, width, generator=seeded())]).double()
    directions = directions / directions.norm(dim=-1, keepdim=True) / problem.extents
    x = problem.space.sample(len(directions), seeded())
    symbol = x.new_zeros(len(x), problem.outputs, problem.outputs)
    for i, operator in enumerate(problem.operators):
        for component, coefficients in operator.components_at(x).items():
            for index, coefficient in coefficients.items():
                if sum(index) == order:
                    symbol[:, i, component or 0] += coefficient * (directions ** torch.tensor(index)).prod(-1)
    determinants = symbol.det()
    return bool((determinants > 0).all() or (determinants < 0).all())


def has_too_many_conditions(problem: PdeProblem) -> bool:
    """Whether an ODE for one field has more than its order."""
    if problem.space.width > 1 or problem.outputs > 1:
        return False
    return sum(len(condition.part.pieces[0]) for condition in problem.pointwise) > problem.order


def has_all_its_conditions(problem: PdeProblem) -> bool:
    """Whether it is elliptic, with on every wall the number of conditions that such a problem takes."""
    if not _is_linear_and_pointwise(problem) or len(problem.equations) != problem.outputs:
        return False
    order = problem.order
    if order % 2 or not _is_elliptic(problem, order):
        return False

    conditions = on_each_component(problem.space, problem.conditions, problem.outputs)
    for i, shape in enumerate(problem.space.shapes):
        parts = [condition.part.pieces.get(i, shape.boundary[:0]) for condition in conditions]
        held = shape.cut([*parts, shape.boundary])[1][:, :-1]
        if (held.sum(-1) != problem.outputs * order // 2).any():
            return False
    return True


def leaves_no_freedom(problem: PdeProblem, family: Family) -> bool:
    """Whether a smooth field that is made to meet the equation is all but fixed.

    Where the conditions suffice, its variance falls as fast as that of the equation between the points. A slender
    body bends at almost no cost, so this takes it for free.
    """
    sampler = Sampler(problem, family.thickness)
    count = _PROBE_POINTS.get(problem.space.width, 500)
    candidates = sampler.candidates(4 * count + 200)
    points = candidates[farthest_first(candidates / problem.extents, count)]
    fresh = sampler.uniform(200)

    def at(x: Tensor) -> list[Observed]:
        return [Observed(equation, x, x.new_zeros(len(x))) for equation in problem.equations]

    length = 0.35 if problem.space.width < 3 else 0.6
    collocation = Collocation(Prior(family, family.base(np.full(family.count, math.log(length))), True), at(points))
    # Any linearisation will do, but one about a constant may lose its derivatives.
    values = [[1 + mean.abs() for mean in means] for means in collocation.grouped(collocation.means)]
    for nugget in (1e-11, 1e-8, 1e-5):
        with contextlib.suppress(torch.linalg.LinAlgError):
            posterior = Posterior(collocation, values, nugget, ())
            shares = []
            for equation in problem.equations:
                rows = [rows_of(operator, fresh) for operator in equation.operators]
                slopes, _ = equation.tangent(fresh, [1 + collocation.prior.mean(term).abs() for term in rows])
                before, after = Query(collocation, combined_rows(rows, slopes)).variances(posterior)
                shares.append(float((after.mean() / before.mean()).sqrt()))
            variances = [Query(collocation, rows_of(c, fresh)).variances(posterior) for c in problem.components]
            freedom = max(float((after.max() / before.max()).sqrt()) for before, after in variances)
            return freedom < max(0.02, 10 * max(shares))
    return True
