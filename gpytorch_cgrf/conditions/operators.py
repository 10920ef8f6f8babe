"""Linear differential operators."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from ..saving.plain import Saved
from ..support.autodiff import apply_components, outside_inference_mode, partials
from ..support.indices import (
    Coefficient,
    ComponentIndex,
    Components,
    Index,
    accumulate,
    counted,
    leibniz,
    plus,
    times,
    unit,
)
from ..support.rows import Function, as_points, per_row
from .values import Value, ValueLike


class Operator(Saved):
    """A linear differential operator, L = sum_a c_a(x) D^a.

    Operators add, subtract, compose with ``@``, and scale by a number, a Parameter, a function of x or a module.
    ``operator(f)`` is the function L f, for an f that maps (..., n, d) to (..., n) row by row.

    >>> heat = cgrf.Partial(0) - 0.5 * cgrf.Laplacian(1)
    >>> heat(lambda x: x[..., 0] * x[..., 1] ** 2)(torch.tensor([[1.0, 3.0]]))
    tensor([8.], grad_fn=<AddBackward0>)
    """

    __array_ufunc__ = None  # lets a NumPy scalar stand on the left of *

    def expand(self, x: Tensor) -> Components:
        raise NotImplementedError

    def coefficient_values(self) -> Iterator[Value]:
        yield from ()

    def structure(self) -> str:
        """The operator without its coefficients."""
        return repr(self)

    def components_at(self, x: Tensor) -> Components:
        """For each component that it reads, c_a(x) for each derivative D^a that does not cancel."""
        components = Components()
        for component, coefficients in self.expand(x).items():
            components[component] = {a: c for a, c in coefficients.items() if isinstance(c, Tensor) or c != 0}
        return components

    @property
    def differentiates(self) -> bool:
        return False

    def differentiated_values(self) -> Iterator[Value]:
        """The coefficients that a composition differentiates."""
        yield from ()

    def named_components(self) -> frozenset[int]:
        """The outputs that it picks. If there are none, it acts on each output alike."""
        return frozenset()

    def __call__(self, function: Function) -> Function:
        @outside_inference_mode
        def applied(x: Tensor) -> Tensor:
            x = as_points(x)
            components = self.components_at(x)
            # Sample paths are smooth even where the field that they stand for is not.
            if hasattr(function, "require_derivatives"):
                function.require_derivatives(x, [a for coefficients in components.values() for a in coefficients])
            has_tasks = getattr(function, "num_tasks", bool(self.named_components()))
            return apply_components(components, function, x, bool(has_tasks))

        return applied

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise TypeError(
                f"Only an operator can be added to an operator. For c u, write c * Identity(), not {other}."
            )
        if bool(self.named_components()) != bool(other.named_components()):
            raise ValueError(
                f"Only one of {self} and {other} picks a component. Compose the other with a Component too."
            )
        return _Sum(self, other)

    __radd__ = __add__

    def __sub__(self, other: Operator) -> Operator:
        return self + (-other)

    def __neg__(self) -> Operator:
        return self * -1.0

    def __mul__(self, factor: ValueLike) -> Operator:
        if isinstance(factor, Operator):
            raise TypeError("Compose operators with @, not *.")
        return _Scaled(coefficient(factor, "operator's coefficient"), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Operator:
        return self * (1 / divisor)

    def __matmul__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise TypeError("@ composes two operators. To apply one to a function f, write operator(f).")
        if self.named_components() and other.named_components():
            raise ValueError(f"{other} has one output, so {self} cannot pick a component of it.")
        return _Composed(self, other)


def coefficient(source: ValueLike, role: str) -> Value:
    value = Value(source, role)
    if value.tensor is not None and value.tensor.numel() != 1:
        raise ValueError(
            f"The {role} must be a single value or a function of x, but has shape {tuple(value.tensor.shape)}."
        )
    return value


def as_operator(operator: object) -> Operator:
    if not isinstance(operator, Operator):
        raise TypeError(f"Expected an operator such as Identity(), Partial(0) or Laplacian(), but got {operator!r}.")
    return operator


class _OverColumns(Operator):
    def __init__(self, *dims: int) -> None:
        if not all(isinstance(dim, numbers.Integral) and dim >= 0 for dim in dims):
            raise ValueError(f"{type(self).__name__} takes column numbers, counted from 0, but got {dims}.")
        self.dims = tuple(map(int, dims))

    @property
    def differentiates(self) -> bool:
        return True

    def _width(self, x: Tensor) -> int:
        if max(self.dims, default=0) >= x.shape[-1]:
            raise ValueError(f"{self} needs column {max(self.dims)}, but the inputs have only {x.shape[-1]} columns.")
        return x.shape[-1]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.dims))})"


class Partial(_OverColumns):
    """One derivative along each column named: ``Partial(0, 0, 1)`` is d³/dx0² dx1.

    Args:
        *dims: The columns, counted from 0. Repeat one for a higher derivative.

    >>> with torch.no_grad():
    ...     cgrf.Partial(0, 0)(lambda x: x[..., 0] ** 3)(torch.tensor([[2.0]]))
    tensor([12.])
    """

    def __init__(self, *dims: int) -> None:
        if not dims:
            raise ValueError("Partial needs at least one column, as in Partial(0). For u itself, use Identity().")
        super().__init__(*dims)

    def expand(self, x: Tensor) -> Components:
        return {None: {counted(self._width(x), self.dims): 1.0}}


class Laplacian(_OverColumns):
    """The sum of second derivatives over the columns named, or over all columns.

    Args:
        *dims: The columns, counted from 0.

    >>> with torch.no_grad():
    ...     cgrf.Laplacian()(lambda x: x.square().sum(-1))(torch.ones(1, 3))
    tensor([6.])
    """

    def expand(self, x: Tensor) -> Components:
        width = self._width(x)
        return {None: {unit(width, c, 2): 1.0 for c in self.dims or range(width)}}


class Identity(Operator):
    """The field itself, L u = u.

    >>> 9.0 * cgrf.Identity() - cgrf.Laplacian()
    (9 * Identity() + -1 * Laplacian())
    """

    def expand(self, x: Tensor) -> Components:
        return {None: {(0,) * x.shape[-1]: 1.0}}

    def __repr__(self) -> str:
        return "Identity()"


class Component(Operator):
    """One output of a vector field, L u = u_i. An operator that holds one gives one value at each point.

    Args:
        i: The number of the task, counted from 0.

    >>> divergence = cgrf.Partial(0) @ cgrf.Component(0) + cgrf.Partial(1) @ cgrf.Component(1)
    >>> with torch.no_grad():
    ...     divergence(lambda x: x.square())(torch.tensor([[1.0, 3.0]]))
    tensor([8.])
    """

    def __init__(self, i: int) -> None:
        if not isinstance(i, numbers.Integral) or i < 0:
            raise ValueError(f"Component takes the number of a task, counted from 0, not {i!r}.")
        self.i: int = int(i)

    def expand(self, x: Tensor) -> Components:
        return {self.i: {(0,) * x.shape[-1]: 1.0}}

    def named_components(self) -> frozenset[int]:
        return frozenset([self.i])

    def __repr__(self) -> str:
        return f"Component({self.i})"


class _Scaled(Operator):
    def __init__(self, factor: Value, operator: Operator) -> None:
        self.factor = factor
        self.operator = operator

    def expand(self, x: Tensor) -> Components:
        factor = self.factor(x)
        if isinstance(factor, Tensor) and not factor.isfinite().all():
            raise ValueError(f"The coefficient {self.factor} of {self} is NaN or infinite at some of the inputs.")
        return {
            component: {a: times(factor, c) for a, c in coefficients.items()}
            for component, coefficients in self.operator.expand(x).items()
        }

    def named_components(self) -> frozenset[int]:
        return self.operator.named_components()

    def differentiated_values(self) -> Iterator[Value]:
        return self.operator.differentiated_values()

    @property
    def differentiates(self) -> bool:
        return self.operator.differentiates

    def coefficient_values(self) -> Iterator[Value]:
        yield self.factor
        yield from self.operator.coefficient_values()

    def structure(self) -> str:
        return f"c * {self.operator.structure()}"

    def __repr__(self) -> str:
        return f"{self.factor} * {self.operator}"


class _Binary(Operator):
    symbol: str

    def __init__(self, left: Operator, right: Operator) -> None:
        self.left = left
        self.right = right

    def named_components(self) -> frozenset[int]:
        return self.left.named_components() | self.right.named_components()

    def differentiated_values(self) -> Iterator[Value]:
        yield from self.left.differentiated_values()
        yield from self.right.differentiated_values()

    @property
    def differentiates(self) -> bool:
        return self.left.differentiates or self.right.differentiates

    def coefficient_values(self) -> Iterator[Value]:
        yield from self.left.coefficient_values()
        yield from self.right.coefficient_values()

    def structure(self) -> str:
        return f"({self.left.structure()} {self.symbol} {self.right.structure()})"

    def __repr__(self) -> str:
        return f"({self.left} {self.symbol} {self.right})"


class _Sum(_Binary):
    symbol = "+"

    def expand(self, x: Tensor) -> Components:
        result = self.left.expand(x)
        for component, coefficients in self.right.expand(x).items():
            for index, value in coefficients.items():
                accumulate(result.setdefault(component, {}), index, value)
        return result


class _Composed(_Binary):
    symbol = "@"

    def differentiated_values(self) -> Iterator[Value]:
        yield from self.left.differentiated_values()
        yield from self.right.coefficient_values() if self.left.differentiates else self.right.differentiated_values()

    def expand(self, x: Tensor) -> Components:
        result = Components()
        for (i, outer), (j, inner) in itertools.product(self.left.expand(x).items(), self.right.expand(x).items()):
            coefficients = result.setdefault(j if i is None else i, {})
            for (a, factor), (b, value) in itertools.product(outer.items(), inner.items()):
                for index, share in self._product_rule(x, a, j, b, value):
                    accumulate(coefficients, index, factor * share)
        return result

    def _product_rule(
        self, x: Tensor, a: Index, component: ComponentIndex, b: Index, value: Coefficient
    ) -> Iterator[tuple[Index, Coefficient]]:
        """The terms of D^a (value D^b u), where `value` is a coefficient of the right operator."""
        if not isinstance(value, Tensor) or not any(v.is_function for v in self.right.coefficient_values()):
            yield plus(a, b), value
            return
        rule = list(leibniz(a))
        shares = [share for _, share, _ in rule]
        slopes = partials(lambda points: per_row(self.right.expand(points)[component][b], points), x, shares)
        for count, share, rest in rule:
            yield plus(rest, b), count * slopes[share]


_normal = ContextVar[Mapping[int, Coefficient] | None]("outward normal", default=None)


@contextmanager
def with_normal(normal: Mapping[int, Coefficient]) -> Iterator[None]:
    """For operators that are expanded meanwhile: the normal's components by column."""
    token = _normal.set(normal)
    try:
        yield
    finally:
        _normal.reset(token)


class NormalDerivative(Operator):
    """du/dn, with n the outward normal. It serves in a `Condition`, and in a result's ``integral`` over a part.

    >>> rod = cgrf.Interval(0, 1)
    >>> cgrf.Condition(50.0 * cgrf.NormalDerivative() + cgrf.Identity(), rod.left)
    Condition((50 * NormalDerivative() + Identity()), Interval(0, 1).left, value=0)
    """

    @property
    def differentiates(self) -> bool:
        return True

    def expand(self, x: Tensor) -> Components:
        normal = _normal.get()
        if normal is None:
            raise ValueError(
                "NormalDerivative needs a part to give it a normal: use it in a Condition, or in integral(part, ...). "
                "At other points, combine Partial with part.normal(x)."
            )
        return {None: {unit(x.shape[-1], column): share for column, share in normal.items()}}

    def __repr__(self) -> str:
        return "NormalDerivative()"
