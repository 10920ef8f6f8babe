"""The Parameters and the uncertain functions in an equation, its source and its conditions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...conditions.base import BaseCondition
from ...conditions.regions import within
from ...conditions.uncertain import uncertain_in, with_errors
from ...inference.fitting.vector import pack, principal_steps, unpack, unpack_like
from ...inference.result import Summary
from ...saving.plain import Saved, saved_record
from ...support.autodiff import leaves_of
from ...support.indices import Coefficient, Components
from ...support.tensors import constant, seeded
from .inverse.functions import UnknownFunction, functions_of
from .problem import PdeProblem

MOST_UNKNOWNS = 24
_WIDEST_STEP = 2.0
"""A direction that the data leave open enters the bands with this deviation of the coordinates: a factor of seven."""


@saved_record
class State(NamedTuple):
    z: np.ndarray
    """The numbers' coordinates."""
    errors: np.ndarray
    """The errors of all functions at their nodes, end to end."""


class Unknowns(Saved):
    """A number's coordinate is asinh(value / (start / 10)): like a logarithm, but free to change sign.

    Its length is the count of numbers.
    """

    functions: Sequence[UnknownFunction] = ()
    errors = np.zeros(0)
    may_start_anew = True
    """Until the first fit. Later, coordinates that were recorded would lose their meaning."""

    def __init__(self, problem: PdeProblem) -> None:
        # A function that differentiates makes leaves of its own, but new ones at each call.
        first, second = _leaves(problem), _leaves(problem)
        by_place = {}
        for place, leaves in first.items():
            lasting = set(map(id, second[place]))
            by_place[place] = [leaf for leaf in leaves if id(leaf) in lasting]
        self.are_in_conditions = bool(by_place["the conditions"])
        self.are_in_the_equation = bool(by_place["the equation"])
        self.parameters: list[Tensor] = []
        self.names: list[str] = []
        for place, leaves in by_place.items():
            known = set(map(id, self.parameters))
            new = [leaf for leaf in leaves if id(leaf) not in known]
            count = sum(leaf.numel() for leaf in new)
            self.parameters += new
            if count == 1:
                self.names.append(f"the coefficient of {place}")
            else:
                self.names += [f"coefficient {k + 1} of {place}" for k in range(count)]
        if len(self.names) > MOST_UNKNOWNS:
            raise ValueError(
                f"There are {len(self.names)} unknown numbers, and solve_pde learns at most {MOST_UNKNOWNS}. Freeze "
                "some with requires_grad_(False), or build a model with OperatorKernel and use fit_pde."
            )
        self.start_from(self.values())

    def start_from(self, values: np.ndarray) -> None:
        """Lay the coordinates out round a first guess."""
        self.first_guess = values
        self.scales = np.where(self.first_guess == 0, 1.0, np.abs(self.first_guess)) / 10

    def __len__(self) -> int:
        return len(self.names)

    def values(self) -> np.ndarray:
        return pack(self.parameters)

    def get(self) -> np.ndarray:
        return np.arcsinh(self.values() / self.scales)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Of the values, by their coordinates."""
        return self.scales * np.cosh(z)

    def set(self, z: np.ndarray) -> None:
        for parameter, value in zip(self.parameters, unpack_like(self.scales * np.sinh(z), self.parameters)):
            parameter.data = value

    def report(self, covariance: np.ndarray, z: np.ndarray, summary: Summary) -> np.ndarray:
        """Enter the covariance of the coordinates z in a summary. Returns one deviation along each of its axes."""
        slopes = self.slopes(z)
        summary.covariance = constant(covariance * np.outer(slopes, slopes))
        return principal_steps(covariance, _WIDEST_STEP)

    @contextmanager
    def held(self, z: np.ndarray | None = None, keep: bool = False) -> Iterator[None]:
        """In float64 and without gradients for a while.

        With `keep`, they stay where they were left, unless it fails.
        """
        saved = [(p.data, p.requires_grad) for p in self.parameters]
        try:
            self.set(self.get() if z is None else z)
            self.train(False)
            yield
            if keep:
                for parameter, (data, _) in zip(self.parameters, saved):
                    data.copy_(parameter.data)
        finally:
            for parameter, (data, was_trained) in zip(self.parameters, saved):
                parameter.data = data
                parameter.requires_grad_(was_trained)

    def add_functions(self, problem: PdeProblem) -> None:
        self.functions = functions_of(problem)
        self.errors = np.zeros(sum(map(len, self.functions)))

    def split(self, errors: np.ndarray) -> list[np.ndarray]:
        """One part for each function."""
        return unpack(errors, [len(function) for function in self.functions])

    def state(self) -> State:
        return State(self.get(), self.errors)

    def keep(self, state: State) -> None:
        self.set(state.z)
        self.errors = state.errors

    @contextmanager
    def at(self, state: State) -> Iterator[None]:
        """Numbers and functions at some state for a while."""
        errors = {f.uncertain.key: f.error(part) for f, part in zip(self.functions, self.split(state.errors))}
        with self.held(state.z), with_errors(errors):
            yield

    def enter(self, condition: BaseCondition) -> bool:
        """Whether a condition depends on any of them."""
        for value in (condition.target_value, *condition.coefficient_values()):
            if any(map(uncertain_in, within(value))):
                return True
        with self.held(), torch.enable_grad():
            self.train(True)
            return any(leaf is p for leaf in leaves_of(_terms_of([condition])) for p in self.parameters)

    def train(self, is_trained: bool) -> None:
        for parameter in self.parameters:
            parameter.requires_grad_(is_trained)


def _leaves(problem: PdeProblem) -> dict[str, list[Tensor]]:
    """The trained tensors that each place of the problem depends on."""
    x = problem.space.sample(4, seeded())
    with torch.enable_grad():
        in_equation = []
        for operator in problem.operators:
            in_equation += _coefficients_in(operator.components_at(x))
        for equation in problem.equations:
            in_equation.append(equation.left_side(x, [x.new_ones(4)] * len(equation.operators)))
        in_source = [source(x) for source in problem.sources]
        in_conditions = _terms_of(problem.conditions)
        places = {"the equation": in_equation, "the source": in_source, "the conditions": in_conditions}
        return {place: leaves_of(results) for place, results in places.items()}


def _terms_of(conditions: Sequence[BaseCondition]) -> list[Coefficient]:
    probes = [probe for condition in conditions for probe in condition.probes()]
    terms = []
    for probe in probes:
        for _, components in probe.stencil:
            terms += _coefficients_in(components)
    return terms + [probe.target for probe in probes]


def _coefficients_in(components: Components) -> list[Coefficient]:
    return [coefficient for operator in components.values() for coefficient in operator.values()]
