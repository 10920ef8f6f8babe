"""The Condition protocol: what a construction and `verify` ask of a condition."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..geometry.domain import Part
from ..geometry.quadrature import Rule
from ..geometry.space import Space
from ..saving.plain import Saved, saved_record
from ..support.indices import Coefficient, Coefficients, ComponentIndex, Components, accumulate, counted
from ..support.rows import per_row, with_columns
from ..support.tensors import seeded
from .tabulated import Tabulated
from .uncertain import Uncertain
from .values import Learnable, Value, ValueLike

Normal = Mapping[int, Coefficient]
"""The outward normal's components, by column."""

_PROBE_POINTS = 128


def _author(kind: type) -> type:
    """The class whose `terms` a class of conditions uses."""
    return next(ancestor for ancestor in kind.__mro__ if "terms" in vars(ancestor))


def normal_by_column(columns: Sequence[int], normals: Tensor) -> Normal:
    return dict(zip(columns, normals.unbind(-1)))


@saved_record
class Term(NamedTuple):
    """One term of a condition's left-hand side.

    Args:
        coefficient: A number, or a tensor with one value for each point.
        derivative: The columns that u is differentiated by, as in `Partial`. By default, none.
        component: The output of a vector field that u stands for. By default, the one that the condition is on.

    >>> cgrf.Term(2.0, (0, 0))
    Term(coefficient=2.0, derivative=(0, 0), component=None)
    """

    coefficient: Coefficient
    derivative: tuple[int, ...] = ()
    component: ComponentIndex = None


class Probe(NamedTuple):
    """What `verify` measures: at each row, the terms L_k u(x_k) must add up to the target."""

    stencil: list[tuple[Tensor, Components]]
    target: Coefficient
    rules: tuple[Rule, Rule] | None = None
    """For an integral, whose rows add up too: two more rules for it, whose errors are nearly uncorrelated."""


class BaseCondition(Saved):
    """The base of all conditions. A subclass gives `terms`, and their sum then equals `value` on `part`.

    Parameters and modules among a subclass's attributes are trained with the model.

    Args:
        part: Where the condition holds.
        value: A number, a tensor (a Parameter is trained), a function from points (..., n, d) to (..., n), or a
            module, such as `Tabulated` or `Uncertain`. It need only make sense on the part.
        projection: A map onto the part. Naming one selects the paper's one-stage construction.
        task: The output that the condition applies to. By default, all.

    >>> class Straight(cgrf.BaseCondition):
    ...     def terms(self, x, normal):
    ...         return [cgrf.Term(1.0, (0, 0))]
    >>> Straight(cgrf.Interval(0, 1).right)
    Straight(Interval(0, 1).right, value=0)
    """

    is_pointwise = True
    """Whether it holds at each point of a stretch of boundary. Any other kind needs a construction that knows it."""
    takes_points = False
    projection: Callable[..., Tensor] | None = None

    def __init__(
        self,
        part: Part,
        value: ValueLike = 0.0,
        *,
        projection: Callable[..., Tensor] | None = None,
        task: int | None = None,
    ) -> None:
        if isinstance(part, Part) and len(part.points):
            if not self.takes_points or projection is not None or isinstance(value, Tabulated):
                raise ValueError("Points take only Dirichlet, with no projection, and a value that is not Tabulated.")
            self.is_pointwise = False
        if not isinstance(part, Part) or (self.is_pointwise and not part.pieces):
            raise TypeError(f"A condition needs a part of a boundary, such as domain.boundary, but got {part!r}.")
        if projection is not None and (not callable(projection) or isinstance(projection, type)):
            raise TypeError(f"projection must be a function or module from points to points, not {projection!r}.")
        if task is not None and (not isinstance(task, numbers.Integral) or task < 0):
            raise ValueError(f"task must be the number of an output, counted from 0, not {task!r}.")
        self.part = part
        self.space = part.space
        self.projection = projection
        self.task = task
        if isinstance(value, Tabulated | Uncertain):
            value = value.on(part)
        self.target_value = Value(value, f"value of {type(self).__name__}")

    def terms(self, x: Tensor, normal: Normal) -> Iterable[Term]:
        """The left-hand side at some boundary points.

        Args:
            x: The points, (..., n, d), in float64.
            normal: For each column that the outward normal lies in, its component at those points.
        """
        raise TypeError(f"{type(self).__name__} does not say what it asks of the field. Define terms(x, normal).")

    @property
    def width(self) -> int:
        return self.space.width

    def components_at(self, x: Tensor, normal: Normal) -> Components:
        """L at boundary points x, for each component that it reads."""
        result = Components()
        for coefficient, derivative, component in self.terms(x, normal):
            index = counted(x.shape[-1], derivative)
            if sum(index) != len(derivative):
                raise ValueError(f"{self} differentiates by columns {derivative}, but there are only {x.shape[-1]}.")
            accumulate(result.setdefault(component, {}), index, coefficient)
        return result

    def coefficients_at(self, x: Tensor, normal: Normal) -> Coefficients:
        """L at boundary points x, for a condition on one output."""
        components = self.components_at(x, normal)
        if set(components) - {None}:
            raise ValueError(f"{self} couples components, which only the default or AnchoredWeights can enforce.")
        return components.get(None, {})

    def target_at(self, x: Tensor) -> Coefficient:
        """g at boundary points x."""
        values = self.target_value(x)
        if not isinstance(values, Tensor) or values.isfinite().all():
            return values
        # Rows outside a box project beyond the end of a face, where the target may mean nothing.
        failed = ~per_row(values, x).isfinite().reshape(-1, *x.shape[:-1]).all(0)
        x = torch.where(failed[..., None], x.clamp(*(bound.to(x) for bound in self.space.bounds)).detach(), x)
        values = per_row(self.target_value(x), x)
        if not values.isfinite().all():
            raise ValueError(f"The value of {self} is NaN or infinite on its part. It must be finite there.")
        return values

    def with_target(self, value: ValueLike) -> BaseCondition:
        twin = copy.copy(self)
        twin.target_value = Value(value, self.target_value.role)
        return twin

    def equations(self) -> Sequence[BaseCondition]:
        """The scalar conditions that it stands for."""
        return [self]

    def placed(self, space: Space) -> BaseCondition:
        """This condition on the space of the others. Only one at `Points` has none of its own."""
        return self

    def probes(self) -> Iterator[Probe]:
        """Where and how to measure it."""
        for i, pieces in self.part.pieces.items():
            columns = self.space.columns[i]
            feet, normals = self.space.shapes[i].boundary_points(pieces, _PROBE_POINTS)
            is_alone = len(self.space.shapes) == 1
            x = feet if is_alone else with_columns(self.space.sample(_PROBE_POINTS, seeded()), columns, feet)
            yield Probe([(x, self.components_at(x, normal_by_column(columns, normals)))], self.target_at(x))

    def coefficient_values(self) -> Iterator[Value]:
        """The coefficients as they were given. A class that defines both this and `terms` vouches that it is all."""
        yield from ()

    @property
    def lists_coefficients(self) -> bool:
        author = _author(type(self))
        return "coefficient_values" in vars(author)

    @property
    def is_fixed(self) -> bool:
        """Whether L is known to stay as it is. A function may change between calls, so only numbers count."""
        return self.lists_coefficients and all(value.is_number for value in self.coefficient_values())

    def sources(self) -> Iterator[Any]:
        """Everything given by the user that may hold parameters."""
        yield from (value.source for value in (self.target_value, *self.coefficient_values()))
        yield self.projection
        if not self.lists_coefficients:
            for attribute in vars(self).values():
                yield Learnable(attribute) if isinstance(attribute, nn.Parameter) else attribute

    def structure(self) -> list[Any]:
        """What kind of condition it is, without its part or its listed coefficients, for the saved record."""
        owner = _author(type(self))
        if self.lists_coefficients:
            return [owner.__name__]
        settings = sorted((name, v) for name, v in vars(self).items() if isinstance(v, numbers.Real) and name != "task")
        return [owner.__name__, *([name, float(value)] for name, value in settings)]

    def users_functions(self) -> Iterator[tuple[object, Any]]:
        for source in self.sources():
            yield self, source.value.source if isinstance(source, Uncertain) else source

    def _arguments(self) -> str:
        return f"{self.part}, value={self.target_value}"

    def __repr__(self) -> str:
        task = "" if self.task is None else f", task={self.task}"
        return f"{type(self).__name__}({self._arguments()}{task})"


def order_of(condition: BaseCondition) -> int:
    """The highest derivative in a pointwise condition."""
    ((_, components),) = next(condition.probes()).stencil
    return max(sum(index) for coefficients in components.values() for index in coefficients)


def checked_conditions(conditions: Iterable[BaseCondition]) -> tuple[BaseCondition, ...]:
    """The scalar conditions that they stand for, all on one space. Those at `Points` take the others' space."""
    given = (conditions,) if isinstance(conditions, BaseCondition) else tuple(conditions)
    if not given:
        raise ValueError("There are no conditions. Give at least one, or use the base kernel as it is.")
    for condition in given:
        if not isinstance(condition, BaseCondition):
            raise TypeError(f"Expected conditions such as Dirichlet(part), but got {condition!r}.")
        if not hasattr(condition, "target_value"):
            raise TypeError(f"{type(condition).__name__}.__init__ must call super().__init__(part, value).")
    with_a_domain = [condition for condition in given if not len(condition.part.points)]
    first = (with_a_domain or given)[0]
    given = tuple(equation.placed(first.space) for condition in given for equation in condition.equations())
    for condition in given:
        if not condition.space.same_as(first.space):
            raise ValueError(
                f"{first} and {condition} lie on different domains. Take all parts from one domain; for a Product, "
                "take them from its factors."
            )
    return given
