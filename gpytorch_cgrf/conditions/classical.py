"""Conditions on the value, the flux, or a mix of both."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from ..geometry.domain import Part
from ..geometry.space import Space
from ..support.indices import Coefficient, times
from ..support.tensors import format_point
from .base import BaseCondition, Normal, Probe, Term
from .general import Condition
from .operators import Identity, coefficient
from .values import Value, ValueLike


class _Named(Condition):
    """A condition whose class says what the operator is."""

    def __init__(
        self,
        part: Part,
        value: ValueLike = 0.0,
        *,
        projection: Callable[..., Tensor] | None = None,
        task: int | None = None,
    ) -> None:
        super().__init__(Identity(), part, value, projection=projection, task=task)

    def _arguments(self) -> str:
        return f"{self.part}, value={self.target_value}"


class Dirichlet(_Named):
    """u = value on a part.

    Args:
        part: Where the condition holds: a stretch of boundary, or `Points`.
        value: The right-hand side, in any form that `BaseCondition` takes.
        projection: A map onto the part. Naming one selects the paper's one-stage construction.
        task: The output that the condition applies to. By default, all.

    >>> cgrf.Dirichlet(cgrf.Interval(0, 1).left, 20.0)
    Dirichlet(Interval(0, 1).left, value=20)
    """

    takes_points = True

    def terms(self, x: Tensor, normal: Normal) -> Iterator[Term]:
        yield Term(1.0)

    def coefficient_values(self) -> Iterator[Value]:
        yield from ()

    def structure(self) -> list[Any]:
        """It is recorded as the general condition that it stands for."""
        return ["Identity()"] if type(self).terms is Dirichlet.terms else super().structure()

    def placed(self, space: Space) -> BaseCondition:
        if self.is_pointwise:
            return self
        points = self.part.points
        if points.shape[-1] != space.width:
            raise ValueError(f"{self} has points of {points.shape[-1]} dimension(s), but the domain has {space.width}.")
        if not (inside := space.contains(points)).all():
            raise ValueError(
                f"{self} lies outside the domain at {format_point(points[~inside][0])}. Move or drop that point."
            )
        twin = copy.copy(self)
        twin.space = space
        return twin

    def target_at(self, x: Tensor) -> Coefficient:
        given = self.target_value.tensor
        if self.is_pointwise or given is None or given.shape[-1:] != (len(self.part.points),):
            return super().target_at(x)
        return given.to(x)  # one value for each of the Points

    def probes(self) -> Iterator[Probe]:
        if self.is_pointwise:
            return super().probes()
        x = self.part.points
        return iter([Probe([(x, self.components_at(x, {}))], self.target_at(x))])


class Neumann(_Named):
    """du/dn = value on a part, with n the outward normal.

    Args:
        part: Where the condition holds.
        value: The right-hand side, in any form that `BaseCondition` takes.
        projection: A map onto the part. Naming one selects the paper's one-stage construction.
        task: The output that the condition applies to. By default, all.

    >>> insulated = cgrf.Neumann(cgrf.Disk([0, 0], 1).boundary)
    """

    def terms(self, x: Tensor, normal: Normal) -> Iterator[Term]:
        return (Term(component, (column,)) for column, component in normal.items())

    def coefficient_values(self) -> Iterator[Value]:
        yield from ()


class Robin(_Named):
    """a u + b du/dn = value on a part, with n the outward normal.

    Args:
        part: Where the condition holds.
        a: The coefficient of u: a number, a Parameter, a function or a module.
        b: That of the outward derivative.
        value: The right-hand side, in any form that `BaseCondition` takes.
        projection: A map onto the part. Naming one selects the paper's one-stage construction.
        task: The output that the condition applies to. By default, all.

    >>> cooled = cgrf.Robin(cgrf.Interval(0, 1).right, a=1.0, b=0.5, value=20.0)
    """

    def __init__(
        self,
        part: Part,
        a: ValueLike,
        b: ValueLike,
        value: ValueLike = 0.0,
        *,
        projection: Callable[..., Tensor] | None = None,
        task: int | None = None,
    ) -> None:
        super().__init__(part, value, projection=projection, task=task)
        self._a = coefficient(a, "coefficient a of Robin")
        self._b = coefficient(b, "coefficient b of Robin")
        if all(v.is_zero or (v.tensor is not None and not v.tensor.any()) for v in (self._a, self._b)):
            raise ValueError("Robin with a = b = 0 says nothing about the field. Make a or b non-zero.")

    def terms(self, x: Tensor, normal: Normal) -> Iterator[Term]:
        if not self._a.is_zero:
            yield Term(self._a(x))
        if not self._b.is_zero:
            b = self._b(x)
            yield from (Term(times(b, component), (column,)) for column, component in normal.items())

    def coefficient_values(self) -> Iterator[Value]:
        yield from (self._a, self._b)

    def _arguments(self) -> str:
        return f"{self.part}, a={self._a}, b={self._b}, value={self.target_value}"
