"""SciPy's L-BFGS-B, kept from leaping to where the covariance cannot be factorised."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

Loss = Callable[[np.ndarray], tuple[float, np.ndarray] | None]
"""The value and the gradient, or None where they cannot be computed."""

_REACH = 4.0
"""How far one run may move a coordinate. A run that ends on that fence is followed by another."""


class Optimum(NamedTuple):
    value: float
    point: np.ndarray
    gradient: np.ndarray


class _Spent(Exception):
    """No evaluation is left."""


def minimise(
    loss: Loss, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, evaluations: int, tolerance: float = 1e-9
) -> Optimum:
    """The best point met. Its value is infinite if the loss failed at the start."""
    best = Optimum(math.inf, start.clip(lower, upper), np.zeros_like(start))
    left = evaluations

    def guarded(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, left
        if math.isfinite(best.value) and np.array_equal(point, best.point):
            return best.value, best.gradient
        if left <= 0:
            raise _Spent
        left -= 1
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
            fence = scipy.optimize.Bounds(np.maximum(lower, centre - _REACH), np.minimum(upper, centre + _REACH))
            options = {"ftol": tolerance, "gtol": 1e-7, "maxcor": 20, "maxls": 8}
            scipy.optimize.minimize(guarded, centre, jac=True, method="L-BFGS-B", bounds=fence, options=options)
            if np.abs(best.point - centre).max() < 0.99 * _REACH:
                break
    return best
