"""Conditions that are not linear in the field. Only `solve_pde` takes them."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..support.indices import Coefficients, times
from .base import BaseCondition, Normal, Term
from .equations import Equation
from .operators import with_normal
from .values import Value


class NonlinearCondition(BaseCondition):
    """What ``Condition(Nonlinear(...), part, value)`` stands for."""

    def __init__(self, equation: Equation, given: BaseCondition) -> None:
        super().__init__(given.part, task=given.task)
        self.target_value = given.target_value
        self.equation = equation
        self.name = repr(given)

    def operators_at(self, x: Tensor, normal: Normal) -> list[Coefficients]:
        with with_normal(normal):
            return [next(iter(operator.components_at(x).values())) for operator in self.equation.operators]

    def terms(self, x: Tensor, normal: Normal) -> Iterator[Term]:
        """Its tangent where all the operators are 1. This shows its order and its parameters, and is never imposed."""
        operators = self.operators_at(x, normal)
        ones = [torch.ones_like(x[..., 0])] * len(operators)
        tie = 0 * self.equation.left_side(x, ones).nan_to_num(0.0, 0.0, 0.0)
        for slope, coefficients in zip(self.equation.tangent(x, ones)[0], operators):
            for index, value in coefficients.items():
                yield Term(times(slope + tie, value), tuple(c for c, order in enumerate(index) for _ in range(order)))

    def coefficient_values(self) -> Iterator[Value]:
        for operator in self.equation.operators:
            yield from operator.coefficient_values()

    def __repr__(self) -> str:
        return self.name
