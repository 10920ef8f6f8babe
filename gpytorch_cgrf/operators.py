"""Linear differential operators."""

from __future__ import annotations

import numbers
from collections.abc import Iterator

from torch import Tensor

from ._calculus import (
    Coefficients,
    Function,
    accumulate,
    apply_coefficients,
    leibniz,
    outside_inference_mode,
    partials,
    per_row,
    plus,
    times,
    unit,
)
from ._values import Value, ValueLike, as_points


class Operator:
    """A linear differential operator, L = sum_a c_a(x) D^a.

    Operators add, subtract, compose with ``@``, and scale by a number, a Parameter, a function of x or a module.
    ``operator(f)`` is the function L f, for an f that maps (..., n, d) to (..., n) row by row.

    >>> heat = cgrf.Partial(0) - 0.5 * cgrf.Laplacian(1)
    >>> heat(lambda x: x[..., 0] * x[..., 1] ** 2)(torch.tensor([[1.0, 3.0]]))
    tensor([8.], grad_fn=<AddBackward0>)
    """

    __array_ufunc__ = None  # lets a NumPy scalar stand on the left of *

    def _expand(self, x: Tensor) -> Coefficients:
        raise NotImplementedError

    def _values(self) -> Iterator[Value]:
        yield from ()

    def _structure(self) -> str:
        """The operator without its coefficients."""
        return repr(self)

    def _coefficients(self, x: Tensor) -> Coefficients:
        """c_a(x) for each derivative D^a that does not cancel."""
        return {a: c for a, c in self._expand(x).items() if isinstance(c, Tensor) or c != 0}

    def __call__(self, function: Function) -> Function:
        @outside_inference_mode
        def applied(x: Tensor) -> Tensor:
            x = as_points(x)
            coefficients = self._coefficients(x)
            # Sample paths are smooth even where the field that they stand for is not.
            if hasattr(function, "_require_derivatives"):
                function._require_derivatives(x, coefficients)
            if getattr(function, "num_tasks", None):  # its values are (..., n, tasks)
                return apply_coefficients(coefficients, lambda p: function(p).movedim(-1, 0), x).movedim(0, -1)
            return apply_coefficients(coefficients, function, x)

        return applied

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise TypeError(
                f"Only an operator can be added to an operator. For c u, write c * Identity(), not {other}."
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

    def _width(self, x: Tensor) -> int:
        if max(self.dims, default=0) >= x.shape[-1]:
            raise ValueError(f"{self} needs column {max(self.dims)}, but the inputs have only {x.shape[-1]} columns.")
        return x.shape[-1]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.dims))})"


class Partial(_OverColumns):
    """One derivative along each column named: ``Partial(0, 0, 1)`` is d³/dx0² dx1.

    >>> with torch.no_grad():
    ...     cgrf.Partial(0, 0)(lambda x: x[..., 0] ** 3)(torch.tensor([[2.0]]))
    tensor([12.])
    """

    def __init__(self, *dims: int) -> None:
        if not dims:
            raise ValueError("Partial needs at least one column, as in Partial(0). For u itself, use Identity().")
        super().__init__(*dims)

    def _expand(self, x: Tensor) -> Coefficients:
        return {tuple(self.dims.count(c) for c in range(self._width(x))): 1.0}


class Laplacian(_OverColumns):
    """The sum of second derivatives over the columns named, or over all columns.

    >>> with torch.no_grad():
    ...     cgrf.Laplacian()(lambda x: x.square().sum(-1))(torch.ones(1, 3))
    tensor([6.])
    """

    def _expand(self, x: Tensor) -> Coefficients:
        width = self._width(x)
        return {unit(width, c, 2): 1.0 for c in self.dims or range(width)}


class Identity(Operator):
    """The field itself, L u = u.

    >>> 9.0 * cgrf.Identity() - cgrf.Laplacian()
    (9 * Identity() + -1 * Laplacian())
    """

    def _expand(self, x: Tensor) -> Coefficients:
        return {(0,) * x.shape[-1]: 1.0}

    def __repr__(self) -> str:
        return "Identity()"


class _Scaled(Operator):
    def __init__(self, factor: Value, operator: Operator) -> None:
        self.factor, self.operator = factor, operator

    def _expand(self, x: Tensor) -> Coefficients:
        factor = self.factor(x)
        if isinstance(factor, Tensor) and not factor.isfinite().all():
            raise ValueError(f"The coefficient {self.factor} of {self} is NaN or infinite at some of the inputs.")
        return {a: times(factor, c) for a, c in self.operator._expand(x).items()}

    def _values(self) -> Iterator[Value]:
        yield self.factor
        yield from self.operator._values()

    def _structure(self) -> str:
        return f"c * {self.operator._structure()}"

    def __repr__(self) -> str:
        return f"{self.factor} * {self.operator}"


class _Binary(Operator):
    symbol: str

    def __init__(self, left: Operator, right: Operator) -> None:
        self.left, self.right = left, right

    def _values(self) -> Iterator[Value]:
        yield from self.left._values()
        yield from self.right._values()

    def _structure(self) -> str:
        return f"({self.left._structure()} {self.symbol} {self.right._structure()})"

    def __repr__(self) -> str:
        return f"({self.left} {self.symbol} {self.right})"


class _Sum(_Binary):
    symbol = "+"

    def _expand(self, x: Tensor) -> Coefficients:
        result = self.left._expand(x)
        for index, value in self.right._expand(x).items():
            accumulate(result, index, value)
        return result


class _Composed(_Binary):
    symbol = "@"

    def _expand(self, x: Tensor) -> Coefficients:
        outer, result = self.left._expand(x), Coefficients()
        varies = any(value.is_function for value in self.right._values())
        for b, inner in self.right._expand(x).items():

            def inner_at(points: Tensor, b: tuple[int, ...] = b) -> Tensor:
                return per_row(self.right._expand(points)[b], points)

            for a, factor in outer.items():
                if not (varies and isinstance(inner, Tensor)):
                    accumulate(result, plus(a, b), factor * inner)
                    continue
                rule = list(leibniz(a))
                slopes = partials(inner_at, x, [share for _, share, _ in rule])
                for count, share, rest in rule:
                    accumulate(result, plus(rest, b), count * factor * slopes[share])
        return result
