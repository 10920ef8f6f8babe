"""A nonlinear condition as a linear one that a thin layer can make exact."""

from __future__ import annotations

import torch
from torch import Tensor

from ....conditions.base import BaseCondition, normal_by_column, order_of
from ....conditions.classical import Dirichlet, Neumann
from ....conditions.nonlinear import NonlinearCondition
from ....constructions.boundary import across
from ....saving.plain import Saved
from ....support.autodiff import partials
from ....support.indices import total, unit
from ....support.rows import Function, per_row

_STEPS = 4
"""Of Newton's method. The field already meets the condition to a few digits."""


class _Target(Saved):
    """The normal slope at which the condition holds, with all else as the field has it. Without a slope, the value."""

    def __init__(self, condition: NonlinearCondition, field: Function) -> None:
        self.condition = condition
        self.field = field
        self.order = order_of(condition)
        self.__name__ = f"what {condition} asks for"

    def __call__(self, x: Tensor) -> Tensor:
        width, equation = x.shape[-1], self.condition.equation
        normal = normal_by_column(range(width), self.condition.part.nearest(x)[1])
        operators = self.condition.operators_at(x, normal)
        known = partials(self.field, x, [(0,) * width, *(unit(width, column) for column in range(width))])
        values = [total(c * known[a] for a, c in coefficients.items()) for coefficients in operators]
        rates = [across(coefficients, normal, self.order, x) for coefficients in operators]
        change = torch.zeros_like(x[..., 0])
        for _ in range(_STEPS):
            moved = [value + rate * change for value, rate in zip(values, rates)]
            slope = total(s * rate for s, rate in zip(equation.tangent(x, moved)[0], rates))
            change = change - (equation.left_side(x, moved) - self.condition.target_at(x)) / per_row(slope, x).detach()
        return change + (
            total(share * known[unit(width, c)] for c, share in normal.items()) if self.order else known[(0,) * width]
        )


def as_linear(condition: BaseCondition, field: Function) -> BaseCondition:
    if not isinstance(condition, NonlinearCondition):
        return condition
    return (Neumann if order_of(condition) else Dirichlet)(condition.part, _Target(condition, field))
