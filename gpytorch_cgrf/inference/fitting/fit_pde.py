"""Fitting a model that observes both a field and its equation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .coordinates import Coordinates
from .likelihood import Likelihood, fitting
from .optimiser import Loss, Optimum, minimise

_NATS_A_VALUE = 1.0
_TOLERANCE = 1e-6


def fit_pde(
    model: Any, *, restarts: int = 3, steps: int = 100, seed: int = 0, callback: Callable[[], object] | None = None
) -> float:
    """Fit an exact model's hyperparameters and equation parameters, and return its log marginal likelihood.

    When the equation's right-hand side is zero, the joint likelihood has a false optimum: an operator with no variance
    explains those rows perfectly. The likelihood of the values *given* the equation has none, but is less precise. So
    from the current parameters, and from `restarts` random moves of them, this climbs the latter briefly and then the
    joint likelihood. Of the points reached it keeps the jointly most likely, leaving out those that explain the values
    much worse than another does (by a nat for each value).

    Rows whose operator is `Identity` count as values. Without values, each start climbs the joint likelihood
    alone. Without equations there is one start; `fit` serves that case better.

    Args:
        model: An ExactGP with one output. It is left in evaluation mode.
        restarts: Further starting points, each a standard normal step from the current parameters, on a log scale
            for positive ones.
        steps: The most likelihood evaluations in one maximisation.
        seed: For the starting points.
        callback: Called after each maximisation, for a progress bar.

    >>> model = example_model().double()
    >>> math.isfinite(cgrf.fit_pde(model, steps=5))
    True
    """
    likelihood = Likelihood(model, "fit_pde")
    if model.train_targets.dim() != 1:
        raise ValueError("fit_pde needs one output and no batch. For other exact models, use fit.")
    num_values = int(likelihood.is_value.sum())
    generator = np.random.default_rng(seed)
    with fitting(model):
        coordinates = Coordinates(model)
        jointly = likelihood.loss(coordinates, lambda: -likelihood.log_density(likelihood.prior()) / likelihood.count)
        given_equations = likelihood.loss(
            coordinates, lambda: -likelihood.log_density(likelihood.prior(), True) / num_values
        )

        def climb(loss: Loss, point: np.ndarray, evaluations: int) -> Optimum:
            optimum = minimise(loss, point, coordinates.lower, coordinates.upper, evaluations, _TOLERANCE)
            if callback is not None:
                callback()
            return optimum

        start = coordinates.get()
        has_equations = not likelihood.is_value.all()
        starts = [start, *(start + generator.standard_normal(len(start)) for _ in range(restarts * has_equations))]
        if has_equations and num_values:
            # Left to run, the first stage wanders along directions that the values alone do not pin down.
            points = [climb(given_equations, point, steps // 4).point for point in starts]
            candidates = [minimise(jointly, point, coordinates.lower, coordinates.upper, 1) for point in points]
            candidates += [climb(jointly, point, steps) for point in points]
            misfits = [(given_equations(candidate.point) or (math.inf,))[0] for candidate in candidates]
            candidates = [c for c, misfit in zip(candidates, misfits) if misfit <= min(misfits) + _NATS_A_VALUE]
        else:
            candidates = [climb(jointly, point, steps) for point in starts]
        best = min(candidates, key=lambda candidate: candidate.value)
        if math.isinf(best.value):
            raise likelihood.failure() from likelihood.last_error
        coordinates.set(best.point)
    return -best.value * likelihood.count
