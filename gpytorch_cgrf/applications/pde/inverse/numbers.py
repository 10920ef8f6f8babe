"""Least squares for the unknown numbers. Each evaluation solves the equation."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from ..problem import Observed
from ..unknowns import Unknowns

Predict = Callable[[], Sequence[Tensor] | None]
"""The solution at each set of readings, for the unknowns' current values; None if there is none."""

_STEP = 1e-3
"""Of a coordinate, for a finite difference. It is well above the solvers' rounding."""
_COARSE_LOOK = (0, -0.7, 0.7, -1.4, 1.4, -2.1, 2.1)
"""Steps along each coordinate before the first descent, since the misfit of a wave has many minima."""
_FAR = 1e3
"""The misfit, in spreads, that stands for a failed solve."""


def student(spare: int) -> float:
    """About how much wider Student's t is than the normal, in variance, at 95%."""
    return 1 + 2.5 / max(1, spare)


def _after_a_coarse_look(misses: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
    """The best of a few long steps along each coordinate in turn. A tie goes to the shorter step."""
    for direction in np.eye(len(z)):
        costs = [np.square(misses(z + k * direction)).sum() * (1 + 1e-3 * abs(k)) for k in _COARSE_LOOK]
        z = z + _COARSE_LOOK[int(np.argmin(costs))] * direction
    return z


class NumberFit:
    def __init__(self, readings: Sequence[Observed], unknowns: Unknowns) -> None:
        self.readings = readings
        self.unknowns = unknowns
        self.spreads = [float(group.values.std().nan_to_num(0)) or 1.0 for group in readings]
        self.deviations = list(self.spreads)
        """Of each component's noise. They weigh the components, and each run learns them anew."""
        self.precision = np.zeros((len(unknowns),) * 2)
        """Of the unknowns' coordinates."""

    def run(self, predict: Predict, is_first: bool) -> None:
        """It leaves the unknowns at their estimates."""
        readings = self.readings
        weights = [1 / (s if g.deviations is None else g.deviations) for g, s in zip(readings, self.deviations)]
        limit = _FAR * max(float(torch.as_tensor(w * s).max()) for w, s in zip(weights, self.spreads))

        @functools.cache
        def cached(z: tuple[float, ...]) -> np.ndarray:
            self.unknowns.set(np.array(z))
            fitted = predict() or [group.values * torch.nan for group in readings]
            misses = torch.cat([(f - group.values) * w for f, group, w in zip(fitted, readings, weights)])
            return misses.nan_to_num(limit).clamp(-limit, limit).numpy()

        def misses(z: np.ndarray) -> np.ndarray:
            return cached(tuple(z))

        def jacobian(z: np.ndarray) -> np.ndarray:
            return np.stack([(misses(z + _STEP * unit) - misses(z)) / _STEP for unit in np.eye(len(z))], -1)

        z = self.unknowns.get()
        if is_first:
            z = _after_a_coarse_look(misses, z)
        optimum = scipy.optimize.least_squares(
            lambda step: misses(z + step),
            0 * z,
            lambda step: jacobian(z + step),
            xtol=1e-9,
            ftol=0.01 / max(10, sum(len(group.x) for group in readings)),  # a tenth of a standard error
            max_nfev=15 if is_first else 4,
        )
        self.unknowns.set(z + optimum.x)
        spare = max(1, len(optimum.fun) - len(z))
        rows = np.cumsum([len(group.x) for group in readings])[:-1]
        self.precision = np.zeros_like(self.precision)
        for k, (left, slopes) in enumerate(zip(np.split(optimum.fun, rows), np.split(optimum.jac, rows))):
            ratio = 1.0
            if readings[k].deviations is None:
                floor = (1e-10 * self.spreads[k] / self.deviations[k]) ** 2
                ratio = max(float(np.square(left).mean()) * len(optimum.fun) / spare, floor)
                self.deviations[k] *= ratio**0.5
                ratio *= student(spare)
            self.precision += slopes.T @ slopes / ratio
