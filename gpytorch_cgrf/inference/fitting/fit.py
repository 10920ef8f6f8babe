"""Fitting an exact model by marginal likelihood."""

from __future__ import annotations

import itertools
import math
import warnings
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ...calculus.indices import total
from ...solvers.model import ModelParts
from ...support.progress import Progress
from .coordinates import Coordinates, value_of
from .likelihood import Likelihood, fitting
from .optimiser import Optimum, minimise
from .units import Units

_STARTS = ((0.3, 0.1), (0.07, 0.02), (1.0, 0.5))
"""Length-scales in units of the domain's size, and the noise's share of the data's variance."""
_SCOUTING = 10
_POLISHING = 150
_LENGTH_CENTRE = 0.3
_LENGTH_DEVIATION = 0.85
"""The log-normal prior on a length-scale, in units of the domain's size."""
_UNSEEN = 0.1
"""n readings cannot tell a field's variance from zero below about this many times noise / sqrt(n)."""
_AGAINST_COLLAPSE = 0.5
"""How steeply the prior falls below that, by the log of the variance."""


def fit(model: Any) -> float:
    """Fit an exact GP's hyperparameters by marginal likelihood, whatever the units of its inputs and values.

    It starts three times from the sizes of the domain and the data, climbs on log scales with L-BFGS-B, and polishes
    the best. The model's priors, bounds and added loss terms count, and a warning names any bound that held a
    parameter back. A parameter with ``requires_grad=False`` stays as it is.

    With few or noisy readings the likelihood alone may peak where the field has no variance, and the bands no width.
    Two weak priors keep it from there: one on each length-scale, and one on the field's variance. A prior of your
    own on a length-scale or an output scale takes the place of ours.

    Args:
        model: An ExactGP with a `mean_module` and a `covar_module`, constrained or not. It is left in evaluation mode,
            or as it was if the fit fails.

    Returns:
        The log marginal likelihood, with the model's own priors and added loss terms.

    >>> model = example_model()
    >>> math.isfinite(cgrf.fit(model))
    True
    """
    likelihood = Likelihood(model, "fit")
    with fitting(model), Progress("fit") as progress:
        units = Units(ModelParts(model, as_stored=True), likelihood.is_value)
        coordinates = Coordinates(model, units.by_id)
        guard = _Guard(model, coordinates)
        # Without the data's own scale, the loss and so the optimiser's every step are the same in any units.
        offset = float(units.spread.log().mean())
        counter = itertools.count()

        def objective() -> Tensor:
            prior = likelihood.prior()
            return -(likelihood.log_density(prior) + guard.log_density(prior)) / likelihood.count - offset

        loss = likelihood.loss(coordinates, objective, lambda: progress.show(1 - 0.97 ** next(counter)))
        bounds = (coordinates.lower, coordinates.upper)
        starts = [_start(coordinates, *start) for start in _STARTS]
        scouts = [minimise(loss, start, *bounds, _SCOUTING) for start in starts]
        best = minimise(loss, min(scouts, key=lambda scout: scout.value).point, *bounds, _POLISHING)
        if math.isinf(best.value):
            raise likelihood.failure() from likelihood.last_error
        coordinates.set(best.point)
        with torch.no_grad():
            result = float(likelihood.log_density(likelihood.prior()))
        _warn_of_limits(coordinates, best, units)
    return result


def _start(coordinates: Coordinates, length: float, noise: float) -> np.ndarray:
    point = coordinates.get()
    chosen = {"length": math.log(length), "noise": math.log(noise), "variance": 0.0, "level": 0.0}
    for role, value in chosen.items():
        point[coordinates.roles == role] = value
    is_factor = coordinates.roles == "factor"
    point[is_factor] = 0.5 * np.cos(np.arange(is_factor.sum()) ** 2)  # not zero, where it has no gradient
    return point


class _Guard:
    """The two weak priors."""

    def __init__(self, model: Any, coordinates: Coordinates) -> None:
        with_priors = {id(p) for _, module, *_ in model.named_priors() for p in module.parameters(recurse=False)}
        unguarded = [part for part in coordinates.parts if id(part.parameter) not in with_priors]
        self.lengths = [part for part in unguarded if part.role == "length"]
        self.guards_variance = any(part.role == "variance" for part in unguarded)
        self.model = model

    def log_density(self, prior: MultivariateNormal) -> Tensor | float:
        logs = (
            part.of_value(value_of(part.parameter, part.constraint)) - math.log(_LENGTH_CENTRE) for part in self.lengths
        )
        density = total(-(z / _LENGTH_DEVIATION).square().sum() / 2 for z in logs)
        if self.guards_variance:
            # The constrained field's variance, since a long length-scale can remove it as well as a small scale can.
            variances = prior.lazy_covariance_matrix.evaluate_kernel().diagonal()
            belief = self.model.likelihood(prior, *self.model.train_inputs)
            noisy = belief.lazy_covariance_matrix.evaluate_kernel().diagonal()
            unseen = _UNSEEN * (noisy - variances).mean() / variances.shape[-1] ** 0.5
            density = density - _AGAINST_COLLAPSE * torch.log1p(unseen / (variances.mean() + 1e-12 * unseen))
        return density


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
