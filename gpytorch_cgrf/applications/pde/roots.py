"""Equations that take a root or a fractional power, and so are NaN where a value falls below zero."""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ...conditions.equations import Equation
from ...derivatives.covariance import rows_of
from ...inference.result import Solution
from ...saving.plain import Saved
from ...support.tensors import seeded
from .problem import PdeProblem

_TINY = 1e-300
"""In place of zero, where a root's slope is infinite."""
_SLACK = 1e-4
"""How far below zero a solved value may lie, as a share of its largest."""


class AtLeastZero(Saved):
    """A user's function, with some of its values raised to zero."""

    def __init__(self, function: Callable[..., Tensor], guarded: list[int]) -> None:
        self.function = function
        self.guarded = guarded

    def __call__(self, x: Tensor, *values: Tensor) -> Tensor:
        return self.function(x, *(v.clamp_min(_TINY) if k in self.guarded else v for k, v in enumerate(values)))


def _values_under_a_root(equation: Equation, x: Tensor) -> list[int]:
    """The numbers of the operators for which the function is finite at 1 and NaN at -1."""
    ones = x.new_ones(len(equation.operators), len(x))
    if equation.function is None or not equation.left_side(x, list(ones)).isfinite().all():
        return []
    flips = 1 - 2 * torch.eye(len(ones))
    return [k for k, signs in enumerate(flips) if equation.left_side(x, list(signs[:, None] * ones)).isnan().any()]


def with_values_at_least_zero(problem: PdeProblem) -> PdeProblem | None:
    """None if no equation takes a root."""
    x = problem.space.sample(4, seeded())
    guarded = copy.copy(problem)
    guarded.equations = list(problem.equations)
    for k, equation in enumerate(problem.equations):
        if equation.function is not None and (under_a_root := _values_under_a_root(equation, x)):
            guarded.equations[k] = equation._replace(function=AtLeastZero(equation.function, under_a_root))
    return guarded if any(isinstance(equation.function, AtLeastZero) for equation in guarded.equations) else None


def has_left_its_domain(guarded: PdeProblem, solution: Solution) -> bool:
    """Whether a value under a root is truly negative, so that the user's own equation does not hold."""
    for equation in guarded.equations:
        if isinstance(equation.function, AtLeastZero):
            for k in equation.function.guarded:
                values = solution.process.mean(rows_of(equation.operators[k], solution.points))
                if values.min() < -_SLACK * values.abs().max():
                    return True
    return False
