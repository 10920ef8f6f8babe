"""Any linear operator on a part."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from ..geometry.domain import Part
from .base import BaseCondition, Normal, Term
from .equations import Nonlinear, as_equations
from .nonlinear import NonlinearCondition
from .operators import Operator, as_operator, with_normal
from .values import Value, ValueLike


class Condition(BaseCondition):
    """The paper's general condition: L u = value on a part of the boundary.

    Args:
        operator: L, of one field or of several components. Its highest derivatives must cross the boundary.
            `solve_pde` also takes a `Nonlinear`.
        part: Where the condition holds.
        value: The right-hand side, in any form that `BaseCondition` takes.
        projection: A map onto the part. Naming one selects the paper's one-stage construction.
        task: The output that the condition applies to. By default, all.

    >>> beam = cgrf.Interval(0, 1)
    >>> cgrf.Condition(cgrf.Partial(0, 0), beam.right)
    Condition(Partial(0, 0), Interval(0, 1).right, value=0)
    """

    def __init__(
        self,
        operator: Operator | Nonlinear,
        part: Part,
        value: ValueLike = 0.0,
        *,
        projection: Callable[..., Tensor] | None = None,
        task: int | None = None,
    ) -> None:
        super().__init__(part, value, projection=projection, task=task)
        self._operator: Any = operator if isinstance(operator, Nonlinear) else as_operator(operator)

    def equations(self) -> Sequence[BaseCondition]:
        is_linear = not isinstance(self._operator, Nonlinear)
        return [self if is_linear else NonlinearCondition(as_equations(self._operator)[0], self)]

    def terms(self, x: Tensor, normal: Normal) -> Iterator[Term]:
        with with_normal(normal):
            components = self._operator.components_at(x)
        for component, coefficients in components.items():
            for index, value in coefficients.items():
                yield Term(value, tuple(c for c, order in enumerate(index) for _ in range(order)), component)

    def coefficient_values(self) -> Iterator[Value]:
        return self._operator.coefficient_values()

    def structure(self) -> list[Any]:
        return [self._operator.structure()] if type(self).terms is Condition.terms else super().structure()

    def _arguments(self) -> str:
        return f"{self._operator}, {super()._arguments()}"
