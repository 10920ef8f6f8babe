"""The conditions that a field can be made to meet."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ._calculus import Coefficient, Coefficients, per_row, times, unit
from ._values import Value, ValueLike
from .geometry.boxes import Box
from .geometry.domain import Domain, Part, Space
from .operators import Identity, Operator, as_operator, coefficient

Normal = Mapping[int, Coefficient]
"""The outward normal's components, by column."""


class BaseCondition:
    """What all conditions have: a space, a target, and the task that they apply to."""

    def __init__(self, space: Space, value: ValueLike, task: int | None) -> None:
        if task is not None and (not isinstance(task, numbers.Integral) or task < 0):
            raise ValueError(f"task must be the number of an output, counted from 0, not {task!r}.")
        self._space, self.task = space, task
        self._value = Value(value, f"value of {type(self).__name__}")

    def _coefficient_values(self) -> Iterator[Value]:
        yield from ()

    def _sources(self) -> Iterator[Any]:
        """Everything given by the user that may hold parameters."""
        yield from (value.source for value in (self._value, *self._coefficient_values()))

    def _arguments(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        task = "" if self.task is None else f", task={self.task}"
        return f"{type(self).__name__}({self._arguments()}{task})"


class Condition(BaseCondition):
    """The paper's general condition: L u = value on a part of the boundary.

    Args:
        operator: L. On a face of a box it may hold any derivatives across the face; on other shapes, first ones.
        part: Where the condition holds.
        value: A number, a tensor (a Parameter is trained), a function from points (..., n, d) to (..., n), or a
            module. It need only make sense on the part.
        projection: A map onto the part. Naming one selects the paper's one-stage construction.
        task: The output that the condition applies to. By default, all.

    >>> beam = cgrf.Interval(0, 1)
    >>> cgrf.Condition(cgrf.Partial(0, 0), beam.right)
    Condition(Partial(0, 0), Interval(0, 1).right, value=0)
    """

    def __init__(
        self,
        operator: Operator,
        part: Part,
        value: ValueLike = 0.0,
        *,
        projection: Callable[..., Tensor] | None = None,
        task: int | None = None,
    ) -> None:
        if not isinstance(part, Part):
            raise TypeError(f"A condition needs a part of a boundary, such as domain.boundary, but got {part!r}.")
        if projection is not None and (not callable(projection) or isinstance(projection, type)):
            raise TypeError(f"projection must be a function or module from points to points, not {projection!r}.")
        super().__init__(part._space, value, task)
        self._operator, self.part, self.projection = as_operator(operator), part, projection

    def _coefficients(self, x: Tensor, normal: Normal) -> Coefficients:
        """L at boundary points x."""
        return self._operator._coefficients(x)

    def _coefficient_values(self) -> Iterator[Value]:
        return self._operator._values()

    def _structure(self) -> str:
        """The operator without its coefficients, for the record in a state_dict."""
        return self._operator._structure()

    def _sources(self) -> Iterator[Any]:
        yield from super()._sources()
        yield self.projection

    def _target(self, x: Tensor) -> Coefficient:
        """g at boundary points x."""
        values = self._value(x)
        if not isinstance(values, Tensor) or values.isfinite().all():
            return values
        # Rows outside a box project beyond the end of a face, where the target may mean nothing.
        failed = ~per_row(values, x).isfinite().reshape(-1, *x.shape[:-1]).all(0)
        x = torch.where(failed[..., None], x.clamp(*(bound.to(x) for bound in self._space.bounds)).detach(), x)
        values = per_row(self._value(x), x)
        if not values.isfinite().all():
            raise ValueError(f"The value of {self} is NaN or infinite on its part. It must be finite there.")
        return values

    def _arguments(self) -> str:
        return f"{self._operator}, {self.part}, value={self._value}"


class _OnPart(Condition):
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
        return f"{self.part}, value={self._value}"


class Dirichlet(_OnPart):
    """u = value on a part. The arguments are those of `Condition`.

    >>> cgrf.Dirichlet(cgrf.Interval(0, 1).left, 20.0)
    Dirichlet(Interval(0, 1).left, value=20)
    """


class Neumann(_OnPart):
    """du/dn = value on a part, with n the outward normal. The arguments are those of `Condition`.

    >>> insulated = cgrf.Neumann(cgrf.Disk([0, 0], 1).boundary)
    """

    def _coefficients(self, x: Tensor, normal: Normal) -> Coefficients:
        return {unit(x.shape[-1], column): component for column, component in normal.items()}

    def _structure(self) -> str:
        return "Neumann"


class Robin(_OnPart):
    """a u + b du/dn = value on a part, with n the outward normal. `a` and `b` take the same forms as `value`.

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
        self._a, self._b = coefficient(a, "coefficient a of Robin"), coefficient(b, "coefficient b of Robin")
        if all(v.is_zero or (v.tensor is not None and not v.tensor.any()) for v in (self._a, self._b)):
            raise ValueError("Robin with a = b = 0 says nothing about the field. Make a or b non-zero.")

    def _coefficients(self, x: Tensor, normal: Normal) -> Coefficients:
        result: Coefficients = {} if self._a.is_zero else {(0,) * x.shape[-1]: self._a(x)}
        if not self._b.is_zero:
            b = self._b(x)
            result |= {unit(x.shape[-1], column): times(b, component) for column, component in normal.items()}
        return result

    def _coefficient_values(self) -> Iterator[Value]:
        yield from (self._a, self._b)

    def _structure(self) -> str:
        return "Robin"

    def _arguments(self) -> str:
        return f"{self.part}, a={self._a}, b={self._b}, value={self._value}"


class Periodic(BaseCondition):
    """u and its derivatives along `dim`, up to `order`, agree on the two faces of that dimension of a box.

    >>> cgrf.Periodic(cgrf.Box([0, 0], [1, 2]), dim=0)
    Periodic(Box([0, 0], [1, 2]), dim=0, order=1)
    """

    box: Box
    dim: int
    order: int
    _shape: int
    _faces: tuple[Part, Part]

    def __init__(self, box: Box, dim: int, order: int = 1, *, task: int | None = None) -> None:
        if not isinstance(box, Box):
            raise TypeError(f"Periodic needs a Box or an Interval, but got {box!r}.")
        if not isinstance(order, numbers.Integral) or order < 0:
            raise ValueError(f"order must be 0 or a higher whole number, not {order!r}.")
        self._faces = box.face(dim, "lower"), box.face(dim, "upper")
        super().__init__(box._space, 0.0, task)
        self.box, self.dim, self.order, self._shape = box, dim, order, box._own[dim]

    def _arguments(self) -> str:
        return f"{self.box}, dim={self.dim}, order={self.order}"


class Integral(BaseCondition):
    """The integral of u over a domain, or over a part of its boundary, equals `value`.

    It is in closed form along box axes with an RBF or Matérn factor, and by Gauss quadrature otherwise.
    `verify` reports the quadrature error.

    >>> cgrf.Integral(cgrf.Interval(0, 2), 1.0)
    Integral(Interval(0, 2), value=1)
    """

    def __init__(self, region: Domain | Part, value: ValueLike = 0.0, *, task: int | None = None) -> None:
        if not isinstance(region, Domain | Part):
            raise TypeError(f"Integral needs a domain or a part of its boundary, but got {region!r}.")
        super().__init__(region._space, value, task)
        self.region, shapes = region, region._space.shapes
        if self._value.is_function and not isinstance(value, torch.nn.Module):
            raise TypeError("An integral is one number, so its value must be a number, a tensor or a module.")
        if isinstance(region, Domain) and len(region._own) < len(shapes):
            raise ValueError(f"{region} is one factor of a product. Integrate over the whole product or over a part.")
        for fixed in region._pieces if isinstance(region, Part) else [None]:
            if not all(shape.is_bounded for i, shape in enumerate(shapes) if i != fixed):
                raise ValueError(f"{region} is unbounded, so the field has no integral over it. Use finite bounds.")

    def _arguments(self) -> str:
        return f"{self.region}, value={self._value}"
