"""The objective of `fit`, on coordinates that are the same in any units, and the ways to start on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.priors import UniformPrior
from torch import Tensor

from ..solvers.model import ModelParts
from .coordinates import Coordinates, value_of
from .likelihood import Likelihood
from .optimiser import Optimum, minimise
from .units import Units
from .vector import curvature, laplace_covariance

_STARTS = ((0.3, 0.1), (0.07, 0.02), (1.0, 0.5))
"""Length-scales in units of the domain's size, and the noise's share of the data's variance."""
_SCOUTING = 10
_POLISHING = 150
_WEAK_PRIORS = {"length": (math.log(0.3), 0.85), "share": (-1.0, 2.0), "reach": (math.log(0.03), 2.0)}
"""For some roles, the mean and the deviation of a normal prior on the coordinate."""
_UNSEEN = 0.1
"""n readings cannot tell a field's variance from zero below about this many times noise / sqrt(n)."""
_AGAINST_COLLAPSE = 0.5
"""How steeply the prior falls below that, by the log of the variance."""


class Climb:
    """Make and use it under `fitting(model)`."""

    def __init__(self, model: Any, caller: str, callback: Callable[[], object] | None = None) -> None:
        self.model = model
        self.likelihood = Likelihood(model, caller)
        self.units = Units(ModelParts(model, as_stored=True), self.likelihood.is_value)
        self.coordinates = Coordinates(model, self.units.by_id)
        # A uniform prior only sets bounds, as an Interval does, so ours stays beside it.
        priors = [module for _, module, prior, *_ in model.named_priors() if not isinstance(prior, UniformPrior)]
        with_priors = {id(p) for module in priors for p in module.parameters(recurse=False)}
        self.guarded = [part for part in self.coordinates.parts if id(part.parameter) not in with_priors]
        self.loss = self.likelihood.loss(self.coordinates, self._objective, callback)

    def _objective(self) -> Tensor:
        prior = self.likelihood.prior()
        density = self.likelihood.log_density(prior) + self._weak_priors(prior)
        # Without the data's own scale, the loss and so the optimiser's every step are the same in any units.
        return -density / self.likelihood.count - float(self.units.spread.log().mean())

    def _weak_priors(self, prior: MultivariateNormal) -> Tensor | float:
        """The log density of the priors that stand in where the user has none."""
        density: Tensor | float = 0.0
        for part in self.guarded:
            if part.role in _WEAK_PRIORS:
                mean, deviation = _WEAK_PRIORS[part.role]
                coordinate = part.of_value(value_of(part.parameter, part.constraint))
                density = density - ((coordinate - mean) / deviation).square().sum() / 2
        if any(part.role == "variance" for part in self.guarded):
            # The constrained field's variance, since a long length-scale can remove it as well as a small scale can.
            variances = prior.lazy_covariance_matrix.evaluate_kernel().diagonal()
            belief = self.model.likelihood(prior, *self.model.train_inputs)
            noisy = belief.lazy_covariance_matrix.evaluate_kernel().diagonal()
            unseen = _UNSEEN * (noisy - variances).mean() / variances.shape[-1] ** 0.5
            density = density - _AGAINST_COLLAPSE * torch.log1p(unseen / (variances.mean() + 1e-12 * unseen))
        return density

    def _start(self, length: float, noise: float) -> np.ndarray:
        point, roles = self.coordinates.get(), self.coordinates.roles
        chosen = {"length": math.log(length), "noise": math.log(noise), "width": math.log(length)}
        for role, value in (chosen | dict.fromkeys(("variance", "level", "typical"), 0.0)).items():
            point[roles == role] = value
        is_factor = roles == "factor"
        point[is_factor] = 0.5 * np.cos(np.arange(is_factor.sum()) ** 2)  # not zero, where it has no gradient
        return point

    def _minimise(self, start: np.ndarray, evaluations: int, tolerance: float = 1e-9) -> Optimum:
        return minimise(self.loss, start, self.coordinates.lower, self.coordinates.upper, evaluations, tolerance)

    def _with_targets(self, start: np.ndarray) -> np.ndarray:
        """Learnt targets move first. From a poor guess, a joint climb would explain their miss as variance."""
        roles = self.coordinates.roles
        if "target" not in roles:
            return start
        is_held = ~np.isin(roles, ("target", "level"))
        lower, upper = (np.where(is_held, start, bound) for bound in (self.coordinates.lower, self.coordinates.upper))
        return minimise(self.loss, start, lower, upper, 3 * _SCOUTING, 1e-6).point

    def _settle(self, best: Optimum) -> Optimum:
        if math.isinf(best.value):
            raise self.likelihood.failure() from self.likelihood.last_error
        self.coordinates.set(best.point)
        return best

    def from_scratch(self) -> Optimum:
        """It leaves the model at the optimum. Periods start both at the data's own and where the user set them."""
        starts = [self._start(*start) for start in _STARTS]
        is_period = self.coordinates.roles == "period"
        if is_period.any():
            starts = [np.where(is_period, shift, start) for start in starts for shift in (0.0, math.log(2))] + starts
        scouts = [self._minimise(self._with_targets(start), _SCOUTING) for start in starts]
        return self._settle(self._minimise(min(scouts, key=lambda scout: scout.value).point, _POLISHING))

    def from_here(self) -> Optimum:
        """One climb from the model's present values. It leaves the model at the optimum."""
        return self._settle(self._minimise(self.coordinates.get(), _POLISHING))

    def by_role(self, point: np.ndarray) -> dict[str, np.ndarray]:
        roles = self.coordinates.roles
        shared = ("length", "noise", "variance", "level", "factor", "target")
        return {role: point[roles == role] for role in shared if role in roles}

    def from_roles(self, other: Mapping[str, np.ndarray], evaluations: int) -> Optimum:
        """One short climb from where a like model of the same data ended."""
        start = self._start(*_STARTS[0])
        for role, values in other.items():
            is_it = self.coordinates.roles == role
            start[is_it] = values if is_it.sum() == len(values) else values.mean()
        # A smoother kernel may not be able to bear that little noise.
        start[self.coordinates.roles == "noise"] = start[self.coordinates.roles == "noise"].clip(math.log(1e-4))
        return self._settle(self._minimise(self._with_targets(start), evaluations, 0.02 / self.likelihood.count))

    def nats(self, point: np.ndarray) -> float:
        """The loss of all the readings together."""
        return (self.loss(point) or (math.inf,))[0] * self.likelihood.count

    def covariance(self, point: np.ndarray) -> np.ndarray:
        """The covariance of the coordinates, from the curvature at an optimum. It leaves the model there."""
        steps = np.where(point + 1e-3 < self.coordinates.upper, 1e-3, -1e-3)
        hessian = curvature(self.loss, point, steps, where_it_fails=1e6)
        self.coordinates.set(point)
        return laplace_covariance(self.likelihood.count * hessian)
