"""Why a solve failed, in words."""

from __future__ import annotations

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from ...derivatives.covariance import rows_of
from ...derivatives.tiles import combined_rows
from ...support.tensors import farthest_first, format_point
from .collocation import Collocation, Posterior, Query
from .points import Sampler
from .priors import Family, Prior
from .problem import Observed, PdeProblem
from .unknowns import Unknowns

WIDEST = 0.03
"""The largest deviation of a solved field, over its spread, in the root mean square."""
LARGEST_RESIDUAL = 0.1
_PROBE_POINTS = {1: 32, 2: 250}

NOT_CONVERGED = (
    "Gauss-Newton did not converge. The problem may have no solution or several, or be too far from linear. Try a "
    "milder coefficient, or conditions that are closer to the solution."
)
NO_SOLUTION = (
    "Or the equation was NaN or infinite at the first guess: check that it is finite near the conditions' values."
)
ILL_POSED = (
    "The problem is ill-posed: a potential has two conditions on one stretch of boundary, so the smallest change in "
    "them moves the field far from there without bound. Keep one as a condition, and pass the other as data=."
)
ALL_NOISE = (
    "The source's values look like noise: no smooth field explains them. Give it at more points, or as a function."
)
TOO_FEW_CONDITIONS = (
    "There are too few conditions: the equation and the conditions leave the solution open. Add a boundary or initial "
    "condition, or pass readings as data=."
)


def unresolved(residual: float, place: Tensor, points: int, width: float | None = None) -> str:
    bands = "" if width is None else f", and the bands are {width:.0%} of the field's spread"
    return (
        f"The solution is not resolved: between the {points} points the residual is {residual:.1%} of the equation's "
        f"terms{bands}. It is worst near {format_point(place, 3)}, where there may be a thin layer, a front or a "
        "singularity. Pass more points=, or use finite elements."
    )


def unresolved_walls(width: float) -> str:
    return (
        f"The boundary is not resolved: the equation holds, but the bands are {width:.0%} of the field's spread, since "
        "the conditions are met only within a thin layer. The shape has features too small or too many for this "
        "method, and more points would not help. Leave out the smallest, or use finite elements."
    )


def unidentified(unknowns: Unknowns, errors: np.ndarray) -> str | None:
    """An error as large as both the estimate and the first guess means that the data say nothing."""
    sizes = np.maximum(np.abs(unknowns.values()), 10 * unknowns.scales)
    names = [name for name, error, size in zip(unknowns.names, errors, sizes) if not error < 0.5 * size]
    if not names:
        return None
    return (
        f"The data cannot identify {' and '.join(names)}. Pass readings that depend on it as data=, or fix it with "
        "requires_grad_(False). Two coefficients that only appear as a product or a ratio cannot both be learnt."
    )


def is_determined(problem: PdeProblem, family: Family) -> bool:
    """Whether a smooth field that is made to meet the equation has any freedom left.

    Where the conditions suffice, its variance falls as fast as that of the equation between the points.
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


def unresolved_on_a_lattice(error: float, place: Tensor) -> str:
    return (
        f"The solution is not resolved: on two lattices it differs by {error:.0%} of its spread. It is worst near "
        f"{format_point(place, 3)}, where there may be a thin layer, a front or a singularity. Use finite elements."
    )


def contradicted(how: str, component: object) -> str:
    return (
        f"The readings{'' if component is None else f' of {component}'} contradict the model: {how} The equation or a "
        "condition leaves something out, so the estimates and bands are too confident. Make what you doubt Uncertain: "
        "a condition's value, or the source for the equation itself."
    )
