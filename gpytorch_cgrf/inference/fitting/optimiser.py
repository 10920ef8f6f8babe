"""SciPy's L-BFGS-B, kept from leaping to where the covariance cannot be factorised."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

Loss = Callable[[np.ndarray], tuple[float, np.ndarray] | None]
"""The value and the gradient, or None where they cannot be computed."""

_REACH = 4.0
"""How far one run may move a coordinate. A run that ends on that fence is followed by another."""
_REACH_ALONG_AXES = 0.6
_RECENT = 4
_AHEAD = 12
"""Evaluations."""


class Optimum(NamedTuple):
    value: float
    point: np.ndarray
    gradient: np.ndarray


class _Spent(Exception):
    """No evaluation is left."""


def minimise(
    loss: Loss,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    evaluations: int,
    tolerance: float = 1e-9,
    least_gain: float = 0.0,
    hopeless: float = math.inf,
    reach: float = _REACH,
) -> Optimum:
    """The best point met. Its value is infinite if the loss failed at the start.

    It stops early if the last few evaluations together gained less than `least_gain`, or if at their pace the loss
    would stay above `hopeless`. SciPy's own `tolerance` judges one step, and may stop it on a ridge.
    """
    best = Optimum(math.inf, start.clip(lower, upper), np.zeros_like(start))
    history: list[float] = []

    def guarded(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        if math.isfinite(best.value) and np.array_equal(point, best.point):
            return best.value, best.gradient
        gain = history[-_RECENT] - best.value if len(history) > _RECENT else math.inf
        if len(history) >= evaluations or gain < least_gain or best.value - gain * _AHEAD / _RECENT > hopeless:
            raise _Spent
        history.append(best.value)
        evaluated = loss(point)
        if evaluated is None and math.isinf(best.value):
            raise _Spent
        if evaluated is None:  # a steep bowl round the best point, which sends the line search back
            step = point - best.point
            steepness = 2 * (1 + abs(best.gradient @ step)) / (step @ step)
            return best.value + steepness * (step @ step), 2 * steepness * step
        if evaluated[0] < best.value:
            best = Optimum(evaluated[0], point.copy(), evaluated[1])
        return evaluated

    with contextlib.suppress(_Spent):
        guarded(best.point)
        while len(start):
            centre = best.point
            fence = scipy.optimize.Bounds(np.maximum(lower, centre - reach), np.minimum(upper, centre + reach))
            options = {"ftol": tolerance, "gtol": 1e-7, "maxcor": 20, "maxls": 8}
            scipy.optimize.minimize(guarded, centre, jac=True, method="L-BFGS-B", bounds=fence, options=options)
            if np.abs(best.point - centre).max() < 0.99 * reach:
                break
    return best


def minimise_along(
    axes: np.ndarray, loss: Loss, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, **limits: Any
) -> Optimum:
    """The same, by steps along the columns of `axes`. If those whiten the loss's curvature, few steps are needed."""
    start = start.clip(lower, upper)

    def of_steps(steps: np.ndarray) -> tuple[float, np.ndarray] | None:
        point = start + axes @ steps
        evaluated = loss(point.clip(lower, upper))
        is_free = (lower <= point) & (point <= upper)
        return evaluated and (evaluated[0], (evaluated[1] * is_free) @ axes)

    unbounded = np.full_like(start, np.inf)
    best = minimise(of_steps, np.zeros_like(start), -unbounded, unbounded, reach=_REACH_ALONG_AXES, **limits)
    return Optimum(best.value, (start + axes @ best.point).clip(lower, upper), np.linalg.solve(axes.T, best.gradient))
