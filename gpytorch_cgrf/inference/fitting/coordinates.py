"""The numbers that the optimiser moves: of order one, whatever the units of the parameters that they stand for.

A parameter with a positive lower bound is moved on a log scale. Bounds become the optimiser's own, so that they also
hold where GPyTorch does not enforce them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from ...support.autodiff import leaves_of
from .vector import pack, unpack_like

_INSIDE = 1e-7
"""How far inside a bound a value must stay, in its coordinate, for the raw parameter to be finite."""


class Unit(NamedTuple):
    """What counts as an ordinary value: `size` on a log scale, and `centre` ± `size` on a linear one."""

    size: Tensor | float
    centre: Tensor | float = 0.0
    role: str = ""
    limits: tuple[float, float] = (-math.inf, math.inf)
    """Of the coordinate, beyond which rounding and not the data would decide."""
    is_positive: bool = False
    """Whether it makes sense only above zero, whatever its constraint allows."""


def value_of(parameter: Tensor, constraint: Any) -> Tensor:
    return parameter if constraint is None else constraint.transform(parameter)


class Coordinate:
    """One parameter tensor."""

    def __init__(self, name: str, parameter: nn.Parameter, constraint: Any, unit: Unit | None, support: Any) -> None:
        self.name = name
        self.parameter = parameter
        self.constraint = constraint
        value = value_of(parameter, constraint).detach().to(torch.float64, copy=True)
        lower, upper = (-math.inf, math.inf) if constraint is None else (constraint.lower_bound, constraint.upper_bound)
        lower, upper = (torch.as_tensor(bound).to(value).expand_as(value) for bound in (lower, upper))
        if support is not None:
            lower, upper = (
                lower.maximum(torch.as_tensor(support.lower_bound).to(value)),
                upper.minimum(torch.as_tensor(support.upper_bound).to(value)),
            )
        if unit is not None and unit.is_positive:
            lower = lower.clamp_min(0)
        self.is_log = bool((lower >= 0).all())
        if unit is None:
            is_usable = value > 0 if self.is_log else value.abs() > 1
            unit = Unit(
                torch.where(is_usable, value.abs(), 1.0), value, limits=(-30, 30) if self.is_log else Unit(1).limits
            )
        self.role = unit.role
        self.size, self.centre = (torch.as_tensor(v).to(value).expand_as(value) for v in (unit.size, unit.centre))
        self.users_bounds = (self.of_value(lower) + _INSIDE, self.of_value(upper) - _INSIDE)
        self.bounds = tuple(torch.full_like(value, limit).clamp(*self.users_bounds) for limit in unit.limits)

    def of_value(self, value: Tensor) -> Tensor:
        return (value / self.size).log() if self.is_log else (value - self.centre) / self.size

    def current(self) -> Tensor:
        return self.of_value(value_of(self.parameter, self.constraint).detach().double())

    def raw(self, z: Tensor) -> Tensor:
        value = self.size * z.exp() if self.is_log else self.centre + self.size * z
        return value if self.constraint is None else self.constraint.inverse_transform(value)


def _supports(model: gpytorch.Module) -> Iterator[tuple[int, Any]]:
    """By `id`, the interval outside which a parameter's prior is zero. GPyTorch does not keep it inside."""
    constraints = {id(p): constraint for _, p, constraint in model.named_parameters_and_constraints()}
    for _, module, prior, read, _ in model.named_priors():
        if not isinstance(prior, torch.distributions.Uniform):
            continue
        for parameter in module.parameters(recurse=False):
            with torch.enable_grad():
                value = read(module)
                is_read = any(leaf is parameter for leaf in leaves_of([value]))
            if is_read and torch.equal(value.flatten(), value_of(parameter, constraints[id(parameter)]).flatten()):
                yield id(parameter), prior.support


class Coordinates:
    """All that is trained, as one flat vector. `units` gives some parameters theirs, by `id`."""

    def __init__(self, model: gpytorch.Module, units: Mapping[int, Unit] | None = None) -> None:
        supports = dict(_supports(model))
        trained = {}
        for name, parameter, constraint in model.named_parameters_and_constraints():
            if parameter.requires_grad and parameter.numel():
                trained[id(parameter)] = name, parameter, constraint
        self.parts = [Coordinate(*entry, (units or {}).get(key), supports.get(key)) for key, entry in trained.items()]
        self.lower = pack(part.bounds[0] for part in self.parts)
        self.upper = pack(part.bounds[1] for part in self.parts)
        self.roles = np.array([part.role for part in self.parts for _ in range(part.parameter.numel())], dtype=str)

    def _split(self, vector: np.ndarray) -> list[Tensor]:
        sizes = [part.size for part in self.parts]
        return [block.to(size) for block, size in zip(unpack_like(vector, sizes), sizes)]

    def get(self) -> np.ndarray:
        return np.nan_to_num(pack(part.current() for part in self.parts)).clip(self.lower, self.upper)

    def set(self, vector: np.ndarray) -> None:
        with torch.no_grad():
            for part, z in zip(self.parts, self._split(vector)):
                part.parameter.copy_(part.raw(z))

    def gradient(self, vector: np.ndarray, loss: Tensor) -> np.ndarray:
        """Of a loss that was computed after `set(vector)`."""
        parameters = [part.parameter for part in self.parts]
        by_raw = torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True)
        inputs = [z.requires_grad_() for z in self._split(vector)]
        return pack(torch.autograd.grad([part.raw(z) for part, z in zip(self.parts, inputs)], inputs, by_raw))

    def held_back(self, vector: np.ndarray, gradient: np.ndarray) -> Iterator[tuple[Coordinate, str]]:
        """The parameters that press against a bound of the user's, and which bound."""
        for part, z, slope in zip(self.parts, self._split(vector), self._split(gradient)):
            for side, bound, sign in zip(("lower", "upper"), part.users_bounds, (1, -1)):
                if (((z - bound).abs() < 1e-3) & (sign * slope > 1e-5)).any():
                    yield part, side
