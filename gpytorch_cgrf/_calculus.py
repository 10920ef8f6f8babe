"""Multi-indices, and derivatives of row-wise functions by autograd."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Index = tuple[int, ...]
"""How often each column is differentiated."""
Coefficient = Tensor | float
Coefficients = dict[Index, Coefficient]
"""The operator sum_a c_a D^a at some rows."""
Function = Callable[[Tensor], Tensor]

_Callable = TypeVar("_Callable", bound=Callable[..., Any])
_differentiating = ContextVar("differentiating", default=False)


def unit(width: int, column: int, order: int = 1) -> Index:
    return tuple(order if c == column else 0 for c in range(width))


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
    terms = iter(terms)
    return functools.reduce(lambda a, b: a + b, terms, next(terms, 0.0))


def accumulate(coefficients: Coefficients, index: Index, value: Coefficient) -> None:
    coefficients[index] = coefficients[index] + value if index in coefficients else value


@functools.lru_cache(maxsize=1024)
def broadcast_shapes(*shapes: tuple[int, ...]) -> torch.Size:
    """PyTorch's own takes as long as several small tensor operations."""
    return torch.broadcast_shapes(*shapes)


def per_row(value: Coefficient, x: Tensor) -> Tensor:
    """A number or tensor, broadcast to one value for each row of x."""
    if not isinstance(value, Tensor):
        return x.new_full(x.shape[:-1], value)
    return value if value.shape == x.shape[:-1] else torch.broadcast_tensors(value, x[..., 0])[0]


def with_columns(x: Tensor, columns: Sequence[int], values: Tensor) -> Tensor:
    """x with some columns replaced. No gradient, not even a NaN, reaches the old ones."""
    if len(columns) == x.shape[-1]:
        return values if values.shape == x.shape else torch.broadcast_tensors(values, x)[0]
    source = dict(zip(columns, values.unbind(-1)))
    return torch.stack(torch.broadcast_tensors(*(source.get(c, old) for c, old in enumerate(x.unbind(-1)))), -1)


def is_differentiating() -> bool:
    """Whether the caller's result is about to be differentiated, possibly more than once."""
    return _differentiating.get()


@contextmanager
def tracking(x: Tensor) -> Iterator[Tensor]:
    """An alias of x to differentiate by, in any grad mode."""
    connected = torch.is_grad_enabled() and x.requires_grad
    token = _differentiating.set(True)
    try:
        with torch.enable_grad():
            yield x.view_as(x) if connected else x.detach().requires_grad_()
    finally:
        _differentiating.reset(token)


def released(value: Any) -> Any:
    """A result made under `tracking`, without its graph if the caller wants none."""
    return value.detach() if isinstance(value, Tensor) and not torch.is_grad_enabled() else value


def pushforward(outputs: Sequence[Coefficient], x: Tensor, column: int) -> list[Tensor | None]:
    """Derivatives of many outputs when one column of every row moves; None where an output stays.

    Two reverse passes stand in for forward mode, which custom autograd functions seldom support.
    """
    live = {i: out for i, out in enumerate(outputs) if isinstance(out, Tensor) and out.requires_grad}
    if live:
        seeds = [torch.zeros_like(out, requires_grad=True) for out in live.values()]
        (pulled,) = torch.autograd.grad(list(live.values()), x, seeds, create_graph=True, allow_unused=True)
        if pulled is not None and pulled.requires_grad:
            pushed = torch.autograd.grad(pulled[..., column].sum(), seeds, create_graph=True, allow_unused=True)
            found = dict(zip(live, pushed))
            return [found.get(i) for i in range(len(outputs))]
    return [None] * len(outputs)


def row_derivative(values: Tensor, x: Tensor, column: int) -> Tensor:
    """The derivative of values[..., i] by x[..., i, column]."""
    if not values.requires_grad:
        return torch.zeros_like(values)
    result: Tensor | None
    if values.shape == x.shape[:-1]:
        (gradient,) = torch.autograd.grad(values.sum(), x, create_graph=True, allow_unused=True)
        result = None if gradient is None else gradient[..., column]
    else:
        (result,) = pushforward([values], x, column)
    return torch.zeros_like(values) if result is None else result


def partials(function: Function, x: Tensor, indices: Iterable[Index]) -> dict[Index, Tensor]:
    """D^a f(x) for each index a, where f maps (..., n, d) to (..., n) row by row."""
    indices = list(indices)
    if not any(map(any, indices)):
        return dict.fromkeys(indices, function(x))
    with tracking(x) as tracked:
        known = {(0,) * x.shape[-1]: function(tracked)}

        def partial(index: Index) -> Tensor:
            if index not in known:
                lower, column = lowered(index)
                known[index] = row_derivative(partial(lower), tracked, column)
            return known[index]

        results = {index: partial(index) for index in indices}
    return {index: released(value) for index, value in results.items()}


def apply_coefficients(coefficients: Coefficients, function: Function, x: Tensor) -> Tensor:
    """sum_a c_a D^a f(x)."""
    if not coefficients:
        return torch.zeros_like(function(x))
    return total(times(coefficients[a], value) for a, value in partials(function, x, coefficients).items())


def outside_inference_mode(function: _Callable) -> _Callable:
    """Trade inference mode for `no_grad`, under which autograd can still be used inside."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*(a.clone() if isinstance(a, Tensor) else a for a in args), **kwargs)

    return cast(_Callable, wrapped)


def in_row_chunks(function: Function, x: Tensor, size: int) -> Tensor:
    """A row-wise function, (..., n, d) to (..., n), with bounded working memory."""
    if x.shape[-2] <= size:
        return function(x)
    return torch.cat([function(chunk) for chunk in x.split(size, -2)], -1)
