"""Multi-indices, and operators written out in them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor

Index = tuple[int, ...]
"""How often each column is differentiated."""

Coefficient = Tensor | float

Coefficients = dict[Index, Coefficient]
"""The operator sum_a c_a D^a at some rows."""
Columns = frozenset[int]

ComponentIndex = int | None
"""Which output of a vector field is meant. None is whichever output is being computed, and all that a scalar has."""
Components = dict[ComponentIndex, Coefficients]
"""An operator that may read several outputs: sum_i sum_a c_ia D^a u_i."""


def unit(width: int, column: int, order: int = 1) -> Index:
    return tuple(order if c == column else 0 for c in range(width))


def counted(width: int, columns: Sequence[int]) -> Index:
    """The index with one derivative for each time that a column is named."""
    return tuple(columns.count(c) for c in range(width))


def is_within(index: Index, columns: Columns) -> bool:
    """Whether it differentiates by those columns alone."""
    return not any(index) or all(column in columns for column, order in enumerate(index) if order)


def plus(a: Index, b: Index) -> Index:
    return tuple(i + j for i, j in zip(a, b))


def minus(a: Index, b: Index) -> Index:
    return tuple(i - j for i, j in zip(a, b))


def lowered(index: Index) -> tuple[Index, int]:
    """The index with one derivative fewer, and the column of that derivative."""
    column = max(c for c, order in enumerate(index) if order)
    return minus(index, unit(len(index), column)), column


def leibniz(index: Index) -> Iterator[tuple[int, Index, Index]]:
    """The product rule: (multiplicity, the first factor's share, the second's)."""
    for share in itertools.product(*(range(order + 1) for order in index)):
        yield math.prod(map(math.comb, index, share)), share, minus(index, share)


def times(a: Any, b: Any) -> Any:
    """A product that skips a plain 1, which would cost a pass over a matrix."""
    if not isinstance(a, Tensor) and a == 1:
        return b
    return a if not isinstance(b, Tensor) and b == 1 else a * b


def total(terms: Iterable[Any]) -> Any:
    """A sum that does not start by adding 0 to a matrix."""
    result = None
    for term in terms:
        result = term if result is None else result + term
    return 0.0 if result is None else result


def accumulate(coefficients: Coefficients, index: Index, value: Coefficient) -> None:
    coefficients[index] = coefficients[index] + value if index in coefficients else value


def composed(coefficients: Coefficients, expansion: Callable[[Index], Coefficients]) -> Coefficients:
    """sum_a coefficients[a] expansion(a)."""
    result = Coefficients()
    for index, coefficient in coefficients.items():
        for inner, factor in expansion(index).items():
            accumulate(result, inner, times(coefficient, factor))
    return result


def at_rows(coefficient: Coefficient, rows: Tensor | slice) -> Coefficient:
    """Its values at some rows. One that is the same for all rows stays as it is."""
    return coefficient[..., rows] if isinstance(coefficient, Tensor) and coefficient.dim() else coefficient


def along_axis(coefficient: Coefficient, axis: int) -> Coefficient:
    """Shaped to multiply the rows of a matrix, for axis -1, or its columns, for axis -2."""
    return coefficient.unsqueeze(axis) if isinstance(coefficient, Tensor) and coefficient.dim() else coefficient
