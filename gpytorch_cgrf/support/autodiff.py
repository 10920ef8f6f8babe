"""Derivatives of row-wise functions, by autograd."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .indices import Coefficient, Coefficients, Components, Index, lowered, times, total
from .rows import Function

_Callable = TypeVar("_Callable", bound=Callable[..., Any])
_differentiating = ContextVar("differentiating", default=False)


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
            by_input = dict(zip(live, pushed))
            return [by_input.get(i) for i in range(len(outputs))]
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
        results = _partials_of(function(tracked), tracked, indices)
    return {index: released(value) for index, value in results.items()}


def partials_at_each(function: Function, requests: Sequence[tuple[Tensor, list[Index]]]) -> list[dict[Index, Tensor]]:
    """`partials` for each pair of points and indices. It calls the function once for values and once for the rest."""
    results: list[dict[Index, Tensor]] = [{} for _ in requests]
    by_kind: dict[bool, list[int]] = {False: [], True: []}
    for k, (_, indices) in enumerate(requests):
        if indices:
            by_kind[any(any(index) for index in indices)].append(k)

    for chosen in filter(None, by_kind.values()):
        points = [requests[k][0] for k in chosen]
        sizes = [x.shape[-2] for x in points]
        wanted = sorted({index for k in chosen for index in requests[k][1]})
        found = partials(function, torch.cat(points, -2) if len(points) > 1 else points[0], wanted)
        pieces = {index: values.split(sizes, -1) for index, values in found.items()}
        for place, k in enumerate(chosen):
            results[k] = {index: pieces[index][place] for index in requests[k][1]}
    return results


def _partials_of(values: Tensor, x: Tensor, indices: Iterable[Index]) -> dict[Index, Tensor]:
    """For values that were computed from x under `tracking`."""
    return partials_from({(0,) * x.shape[-1]: values}, x, indices)


def partials_from(known: dict[Index, Tensor], x: Tensor, indices: Iterable[Index]) -> dict[Index, Tensor]:
    """The same from the derivatives in `known`, the values among them. It adds those that it has to compute."""
    gradients: dict[Index, Tensor | None] = {}
    indices = list(indices)
    waiting = indices[::-1]
    while waiting:
        if (index := waiting.pop()) in known:
            continue
        lower, column = lowered(index)
        if lower not in known:
            waiting += [index, lower]
        elif not known[lower].requires_grad or known[lower].shape != x.shape[:-1]:
            known[index] = row_derivative(known[lower], x, column)
        else:
            if lower not in gradients:  # one backward pass gives the derivatives by all the columns
                (gradients[lower],) = torch.autograd.grad(known[lower].sum(), x, create_graph=True, allow_unused=True)
            slopes = gradients[lower]
            known[index] = torch.zeros_like(known[lower]) if slopes is None else slopes[..., column]
    return {index: known[index] for index in indices}


def apply_coefficients(coefficients: Coefficients, function: Function, x: Tensor) -> Tensor:
    """sum_a c_a D^a f(x)."""
    if not coefficients:
        return torch.zeros_like(function(x))
    return total(times(coefficients[a], value) for a, value in partials(function, x, coefficients).items())


def apply_components(components: Components, function: Function, x: Tensor, has_tasks: bool) -> Tensor:
    """L f(x). With `has_tasks`, f gives (..., n, tasks), and so does an L that picks no component."""
    if None in components and not has_tasks:
        return apply_coefficients(components[None], function, x)
    if None in components:
        return apply_coefficients(components[None], lambda p: function(p).movedim(-1, 0), x).movedim(0, -1)

    picked = {i: coefficients for i, coefficients in components.items() if i is not None}
    is_differentiated = any(any(index) for coefficients in picked.values() for index in coefficients)
    # One evaluation gives all the components.
    with tracking(x) if is_differentiated else contextlib.nullcontext(x) as tracked:
        values = function(tracked)
        if not has_tasks or values.shape[-2:-1] != x.shape[-2:-1] or max(picked) >= values.shape[-1]:
            raise ValueError(
                f"Component({max(picked)}) needs a field with values (..., n, tasks) and at least {max(picked) + 1} "
                f"task(s), but this one has values of shape {tuple(values.shape)}."
            )
        by_component = {i: _partials_of(values[..., i], tracked, coefficients) for i, coefficients in picked.items()}
    terms = [
        times(picked[i][a], released(value))
        for i, derivatives in by_component.items()
        for a, value in derivatives.items()
    ]
    return total(terms) if terms else torch.zeros_like(values[..., 0])


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Trade inference mode for `no_grad`, under which autograd can still be used inside."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def outside_inference_mode(function: _Callable) -> _Callable:
    """The same for a whole function, which gets ordinary copies of its tensors."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with ordinary_tensors():
            return function(*(a.clone() if isinstance(a, Tensor) else a for a in args), **kwargs)

    return cast(_Callable, wrapped)


def leaves_of(results: Iterable[Any]) -> list[Tensor]:
    """The tensors being trained that some results were computed from, in the order met."""
    leaves: dict[int, Tensor] = {}
    seen = set()
    for result in results:
        waiting = [result.view_as(result).grad_fn] if isinstance(result, Tensor) and result.requires_grad else []
        while waiting:
            node = waiting.pop()
            if node is not None and node not in seen:
                seen.add(node)
                waiting += [before for before, _ in reversed(node.next_functions)]
                if hasattr(node, "variable"):
                    leaves[id(node.variable)] = node.variable
    return list(leaves.values())
