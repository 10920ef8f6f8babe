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
_MOST_DECADES = 16
_LEVEL = 0.02
"""A relative change of the misfit that says nothing."""
_GOOD_ENOUGH = 1.5e-6
"""The deviation, over the field's spread, at which no more points are added. The error is then below 1e-6."""
_BELOW_NOISE = 0.1
"""The solver's error, as a share of the standard error of the readings' mean."""
_FAR = 1e3
"""The misfit, in spreads, that stands for a failed solve."""


def student(spare: int) -> float:
    """About how much wider Student's t is than the normal, in variance, at 95%."""
    return 1 + 2.5 / max(1, spare)


def _spread_of(values: Tensor) -> float:
    return (float(values.std()) if len(values) > 1 else 0.0) or 1.0


def _after_a_coarse_look(misses: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best of a few long steps along each coordinate in turn, and for each whether it lies in a valley.

    A tie goes to the shorter step.
    """
    is_bracketed = []
    for direction in np.eye(len(z)):
        costs = [np.square(misses(z + k * direction)).sum() * (1 + 1e-3 * abs(k)) for k in _COARSE_LOOK]
        z = z + _COARSE_LOOK[int(np.argmin(costs))] * direction
        is_bracketed.append(min(costs[-2:]) > (1 + _LEVEL) * min(costs))
    return z, np.array(is_bracketed, dtype=bool)


def _decades_to_go(cost: Callable[[int], float]) -> int:
    """By how many powers of ten a number should change. Far from its value, the misfit hardly depends on it."""
    here = cost(0)
    best = 0
    for direction in (1, -1):
        for decades in range(direction, direction * _MOST_DECADES, direction):
            if cost(decades) > (1 + _LEVEL) * min(here, cost(decades - direction)):
                break
            if cost(decades) < (1 - _LEVEL) * cost(best):
                best = decades
    return best


class NumberFit:
    def __init__(self, readings: Sequence[Observed], unknowns: Unknowns) -> None:
        self.readings = readings
        self.unknowns = unknowns
        self.spreads = [_spread_of(group.values) for group in readings]
        self.deviations = list(self.spreads)
        """Of each component's noise. They weigh the components, and each run learns them anew."""
        self.precision = np.zeros((len(unknowns),) * 2)
        """Of the unknowns' coordinates."""

    def wanted_deviation(self, tolerance: float | None, spread: float) -> float:
        """The solver's error, in the field's units, at which it may stop. With readings, their noise sets it."""
        if tolerance is None and self.readings and len(self.unknowns):
            noise = min(self.deviations) if self.precision.any() else 0.02 * min(self.spreads)
            return max(_BELOW_NOISE * noise / len(self.readings[0].x) ** 0.5, _GOOD_ENOUGH * spread)
        return (tolerance or _GOOD_ENOUGH) * spread

    def _search_decades(self, numbers: np.ndarray, misses_now: Callable[[], np.ndarray]) -> bool:
        """Whether some of these numbers proved to be orders of magnitude off. The unknowns then start anew."""
        unknowns = self.unknowns
        if not unknowns.may_start_anew:
            return False
        guess = unknowns.first_guess.copy()
        for k in numbers[guess[numbers] != 0]:

            @functools.cache
            def cost(decades: int, k: int = k) -> float:
                trial = np.where(np.arange(len(guess)) == k, guess * 10.0**decades, guess)
                unknowns.set(np.arcsinh(trial / unknowns.scales))
                return float(np.square(misses_now()).sum())

            if abs(decades := _decades_to_go(cost)) > 1:
                guess[k] *= 10.0**decades
        if np.array_equal(guess, unknowns.first_guess):
            return False
        unknowns.set(np.arcsinh(guess / unknowns.scales))
        unknowns.start_from(guess)
        return True

    def run(self, predict: Predict, is_first: bool) -> None:
        """It leaves the unknowns at their estimates."""
        readings = self.readings
        weights = [1 / (s if g.deviations is None else g.deviations) for g, s in zip(readings, self.deviations)]
        limit = _FAR * max(float(torch.as_tensor(w * s).max()) for w, s in zip(weights, self.spreads))

        def misses_now() -> np.ndarray:
            fitted = predict() or [group.values * torch.nan for group in readings]
            misses = torch.cat([(f - group.values) * w for f, group, w in zip(fitted, readings, weights)])
            return misses.nan_to_num(limit).clamp(-limit, limit).numpy()

        @functools.cache
        def cached(z: tuple[float, ...]) -> np.ndarray:
            self.unknowns.set(np.array(z))
            return misses_now()

        def misses(z: np.ndarray) -> np.ndarray:
            return cached(tuple(z))

        def jacobian(z: np.ndarray) -> np.ndarray:
            return np.stack([(misses(z + _STEP * unit) - misses(z)) / _STEP for unit in np.eye(len(z))], -1)

        z = self.unknowns.get()
        if is_first:
            z, is_bracketed = _after_a_coarse_look(misses, z)
            if not is_bracketed.all() and self._search_decades(np.flatnonzero(~is_bracketed), misses_now):
                cached.cache_clear()
                z, _ = _after_a_coarse_look(misses, self.unknowns.get())
        self.unknowns.may_start_anew = False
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
