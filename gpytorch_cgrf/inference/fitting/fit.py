"""Fitting an exact model by marginal likelihood."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
import torch

from ...kernels.constrained import constrained_kernels
from ...support.progress import Progress
from ..outside import far_outside
from ..solvers.model import ModelParts
from .by_neighbours import NeighbourLikelihood, likelihood_of
from .climb import Climb
from .coordinates import Coordinates
from .likelihood import Likelihood, fitting
from .optimiser import Optimum
from .units import Units

_STEEPEST = 0.05
"""The slope of the loss for each reading, by any free coordinate, above which a fit may not have converged."""
_STEPS = (0.02, 0.1, 0.5)
_LEAST_GAIN = 0.5
"""In nats."""


def fit(model: Any) -> float:
    """Fit an exact GP's hyperparameters by marginal likelihood, whatever the units of its inputs and values.

    It starts three times from the sizes of the domain and the data, climbs on log scales with L-BFGS-B, and polishes
    the best. The model's priors, bounds and added loss terms count, and a warning names any bound that held a
    parameter back. So does one if it ends far from a stationary point, or if readings lie far outside the domain. A
    parameter with ``requires_grad=False`` stays as it is.

    With few or noisy readings the likelihood alone may peak where the field has no variance, and the bands no width.
    Two weak priors keep it from there: one on each length-scale, and one on the field's variance. A prior of your
    own on a length-scale or an output scale takes the place of ours.

    Beyond 11,000 scattered readings it uses Vecchia's approximation of the likelihood, and warns that it does.

    Args:
        model: An ExactGP with a `mean_module` and a `covar_module`, constrained or not. It is left in evaluation mode,
            or as it was if the fit fails.

    Returns:
        The log marginal likelihood, with the model's own priors and added loss terms.

    >>> model = example_model()
    >>> math.isfinite(cgrf.fit(model))
    True
    """
    Likelihood(model, "fit")  # it refuses what cannot be fitted, before the model is touched
    with fitting(model), Progress("fit") as progress:
        counter = itertools.count()
        climb = Climb(likelihood_of(model, "fit"), lambda: progress.show(1 - 0.97 ** next(counter)))
        _warn_of_far_readings(model)
        best = climb.from_scratch()
        result = _log_density(climb.likelihood)
        _warn_of_a_slope(climb, best)
        _warn_of_limits(climb.coordinates, best, climb.units)
    return result


@torch.no_grad()
def _log_density(likelihood: Likelihood) -> float:
    """Of all the readings, although a large model was fitted on some blocks of them."""
    if not isinstance(likelihood, NeighbourLikelihood):
        return float(likelihood.log_density(likelihood.prior()))
    return sum(map(float, likelihood.of_all_blocks())) + float(likelihood.log_priors())


def _warn_of_far_readings(model: Any) -> None:
    parts = ModelParts(model, as_stored=True)
    if parts.transformation():
        return
    for kernel in constrained_kernels(parts.kernel)[:1]:
        x = parts.train_inputs[0].flatten(0, -2)[:, : parts.width]
        if complaint := far_outside(kernel.space, x[:, kernel.domain_columns(x.shape[-1])]):
            warnings.warn(complaint, stacklevel=3)


def _warn_of_a_slope(climb: Climb, best: Optimum) -> None:
    """A steep slope alone may be rounding on a narrow ridge, so a few steps down it are tried."""
    coordinates = climb.coordinates
    downhill = (best.point - best.gradient).clip(coordinates.lower, coordinates.upper) - best.point
    if (steepest := np.abs(downhill).max(initial=0)) <= _STEEPEST:
        return
    trials = [(best.point + step * downhill / steepest).clip(coordinates.lower, coordinates.upper) for step in _STEPS]
    gain = best.value * climb.likelihood.count - min(map(climb.nats, trials))
    coordinates.set(best.point)
    if gain > _LEAST_GAIN:
        names = [part.name for part in coordinates.parts for _ in range(part.parameter.numel())]
        warnings.warn(
            f"fit ended far from a stationary point: the likelihood still changes with "
            f"{names[np.abs(downhill).argmax()].replace('raw_', '')}. Give that a better first value or a prior, and "
            "fit again.",
            stacklevel=3,
        )


def _warn_of_limits(coordinates: Coordinates, best: Optimum, units: Units) -> None:
    for part, side in coordinates.held_back(best.point, best.gradient):
        bound = float(getattr(part.constraint, f"{side}_bound").flatten()[0])
        remedy = "Pass the likelihood a lower noise_constraint" if part.role == "noise" else "Widen its constraint"
        warnings.warn(
            f"fit left {part.name.replace('raw_', '')} at its {side} bound of {bound:.3g}, so the result depends on "
            f"that bound and on the units. {remedy}, unless the bound is meant.",
            stacklevel=3,
        )
    spread = float(units.spread.mean())
    if not units.has_amplitude and not 0.1 < spread < 10:
        warnings.warn(
            f"The values spread by {spread:.3g}, but the kernel has no output scale to fit. Wrap it in a ScaleKernel.",
            stacklevel=3,
        )
