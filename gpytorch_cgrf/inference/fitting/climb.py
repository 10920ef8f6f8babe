"""The objective of `fit`, on coordinates that are the same in any units, and the ways to start on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from gpytorch.priors import UniformPrior
from torch import Tensor

from ..solvers.model import ModelParts
from .coordinates import Coordinates, value_of
from .likelihood import Likelihood
from .optimiser import Optimum, minimise, minimise_along
from .units import Units
from .vector import curvature, laplace_covariance, principal_steps

_STARTS = ((0.3, 0.1), (0.07, 0.02), (1.0, 0.5))
"""Length-scales in units of the domain's size, and the noise's share of the data's variance."""
_FINE_AND_NOISY = (0.02, 0.3)
"""A start for detail that only many readings can tell from noise."""
_SCOUTING = 10
_POLISHING = 150
_BRIEF_SCOUTING = 4
_QUICK_CLIMB = 80
_MORE_CLIMBS = 4
_NEGLIGIBLE = 0.2
"""A gain, in nats, after which a quick climb stops."""
_CURVATURES = {"noise": 0.2, "length": 0.1, "reach": 0.1, "stretch": 0.5, "drift": 0.05}
"""About those of the loss for each reading. The reach's is less, but it must not leap to zero while the rest settle."""
_WEAK_PRIORS = {
    "length": (math.log(0.3), 0.85),
    "share": (-1.0, 2.0),
    "reach": (math.log(0.03), 2.0),
    "stretch": (0.0, 1.0),
    "offset": (0.0, 4.0),
    "drift": (0.0, 4.0),
    "span": (0.0, 2.0),
}
"""For some roles, the mean and the deviation of a normal prior on the coordinate."""
_UNSEEN = 0.1
"""n readings cannot tell a field's variance from zero below about this many times noise / sqrt(n)."""
_AGAINST_COLLAPSE = 0.5
"""How steeply the prior falls below that, by the log of the variance."""


def _against_collapse(variances: Tensor, noisy: Tensor) -> Tensor:
    """A log prior on the constrained field's variance, which a long length-scale can remove as a small scale can."""
    unseen = _UNSEEN * (noisy - variances).mean() / variances.shape[-1] ** 0.5
    return -_AGAINST_COLLAPSE * torch.log1p(unseen / (variances.mean() + 1e-12 * unseen))


class Climb:
    """Make and use it under `fitting(model)`."""

    def __init__(self, likelihood: Likelihood, callback: Callable[[], object] | None = None) -> None:
        self.model = model = likelihood.model
        self.likelihood = likelihood
        self.units = Units(ModelParts(model, as_stored=True), self.likelihood.is_value)
        self.coordinates = Coordinates(model, self.units.by_id)
        # A uniform prior only sets bounds, as an Interval does, so ours stays beside it.
        priors = [module for _, module, prior, *_ in model.named_priors() if not isinstance(prior, UniformPrior)]
        with_priors = {id(p) for module in priors for p in module.parameters(recurse=False)}
        self.guarded = [part for part in self.coordinates.parts if id(part.parameter) not in with_priors]
        self.loss = self.likelihood.loss(self.coordinates, self._objective, callback)

    def _objective(self) -> Tensor:
        density, variances = self.likelihood.with_variances()
        density = density + self._weak_priors()
        if variances is not None and any(part.role == "variance" for part in self.guarded):
            density = density + _against_collapse(*variances)
        # Without the data's own scale, the loss and so the optimiser's every step are the same in any units.
        return -density / self.likelihood.count - float(self.units.spread.log().mean())

    def _weak_priors(self) -> Tensor | float:
        """The log density of the priors that stand in where the user has none."""
        density: Tensor | float = 0.0
        for part in self.guarded:
            if part.role in _WEAK_PRIORS:
                mean, deviation = _WEAK_PRIORS[part.role]
                coordinate = part.of_value(value_of(part.parameter, part.constraint))
                density = density - ((coordinate - mean) / deviation).square().sum() / 2
        return density

    def _start(self, length: float, noise: float) -> np.ndarray:
        point, roles = self.coordinates.get(), self.coordinates.roles
        chosen = {"length": math.log(length), "noise": math.log(noise), "width": math.log(length)}
        for role, value in (
            chosen | dict.fromkeys(("variance", "level", "typical", "slope", "offset", "drift", "span"), 0.0)
        ).items():
            point[roles == role] = value
        is_factor = roles == "factor"
        point[is_factor] = 0.5 * np.cos(np.arange(is_factor.sum()) ** 2)  # not zero, where it has no gradient
        return point

    def _minimise(self, start: np.ndarray, evaluations: int, nats: float = 0.0) -> Optimum:
        """It stops when it no longer gains so many nats."""
        lower, upper = self.coordinates.lower, self.coordinates.upper
        return minimise(self.loss, start, lower, upper, evaluations, least_gain=nats / self.likelihood.count)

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

    def from_here(self, nats: float = 0.0) -> Optimum:
        """One climb from the model's present values. It leaves the model at the optimum."""
        return self._settle(self._minimise(self.coordinates.get(), _POLISHING, nats))

    def by_role(self, point: np.ndarray) -> dict[str, np.ndarray]:
        roles = self.coordinates.roles
        return {role: point[roles == role] for role in set(roles.tolist()) - {"", "typical"}}

    def quickly(self, like: Mapping[str, np.ndarray] | None, order: float, hopeless: float = math.inf) -> Optimum:
        """A climb to within a fraction of a nat, for a Matérn kernel of this order. It leaves the model there.

        Args:
            like: Where a like model of the same data ended, by role. With None, it scouts for a start.
            order: The kernel's smoothness.
            hopeless: A loss, in nats, that is not worth a long climb.
        """
        count = self.likelihood.count
        if like is None:
            starts = [self._with_targets(self._start(*start)) for start in (*_STARTS, _FINE_AND_NOISY)]
            best = min((self._minimise(start, _BRIEF_SCOUTING) for start in starts), key=lambda scout: scout.value)
            return self._until_the_noise_settles(lambda at: self._minimise(at, _POLISHING, _NEGLIGIBLE), best.point)
        start = self._with_targets(self._start_like(like))
        lower, upper = self.coordinates.lower, self.coordinates.upper
        limits = {"evaluations": _QUICK_CLIMB, "least_gain": _NEGLIGIBLE / count, "hopeless": hopeless / count}
        axes = self._expected_axes(order)
        return self._until_the_noise_settles(
            lambda at: minimise_along(axes, self.loss, at, lower, upper, **limits), start
        )

    def _until_the_noise_settles(self, climb: Callable[[np.ndarray], Optimum], start: np.ndarray) -> Optimum:
        """A quick climb stalls at the optimiser's fence, and the noise of precise readings lies several fences away.

        The other coordinates are left there, since they would creep along flat ridges for little gain.
        """
        best = climb(start)
        for _ in range(_MORE_CLIMBS):
            is_free = (self.coordinates.roles == "noise") & (best.point > self.coordinates.lower)
            promised_nats = self.likelihood.count * np.square(best.gradient[is_free]).sum()
            if promised_nats < _NEGLIGIBLE:
                break
            best = climb(best.point)
        return self._settle(best)

    def _start_like(self, other: Mapping[str, np.ndarray]) -> np.ndarray:
        start, roles = self._start(*_STARTS[0]), self.coordinates.roles
        for role, values in other.items():
            is_it = roles == role
            start[is_it] = values if is_it.sum() == len(values) else values.mean()
        start[roles == "level"] = start[roles == "level"].clip(-1, 1)  # under a huge variance it may have wandered
        return start

    def _expected_axes(self, order: float) -> np.ndarray:
        """Steps that change the loss about alike, by a rough guess at its curvature.

        Readings fix the noise and variance / length^(2 order) well, and all else loosely. The ridge that this leaves
        would take a plain climb twice the evaluations.
        """
        roles = self.coordinates.roles
        is_length = roles == "length"
        roughness = (roles == "variance") - min(2 * order, 6.0) * is_length / max(1, is_length.sum())
        diagonal = np.array([_CURVATURES.get(role, 0.0) for role in roles]) + 0.02 + 4 / self.likelihood.count
        hessian = 0.15 * np.outer(roughness, roughness) + np.diag(diagonal)
        return principal_steps(np.linalg.inv(hessian), math.inf).T

    def nats(self, point: np.ndarray) -> float:
        """The loss of all the readings together."""
        return (self.loss(point) or (math.inf,))[0] * self.likelihood.count

    def covariance(self, point: np.ndarray) -> np.ndarray:
        """The covariance of the coordinates, from the curvature at an optimum. It leaves the model there."""
        steps = np.where(point + 1e-3 < self.coordinates.upper, 1e-3, -1e-3)
        hessian = curvature(self.loss, point, steps, where_it_fails=1e6)
        self.coordinates.set(point)
        return laplace_covariance(self.likelihood.count * hessian)
