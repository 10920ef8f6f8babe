"""Calling a user's target once at each point, since it may be a costly simulator.

A function may also read values that the user changes between calls. So all that it can reach is compared before each
call, and what was remembered is dropped if any of that has changed.
"""

from __future__ import annotations

import functools
import numbers
import types
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.cache import PointCache
from ..support.rows import Function

_MOST_POINTS = 1 << 21
"""That are remembered one by one. They take 24 bytes each."""
_MOST_OBJECTS = 500
_MOST_BYTES = 1 << 20
"""A function that reaches more than these is too slow to compare, and is simply called."""
_LIBRARIES = ("torch", "numpy", "scipy", "math", "builtins")
"""Their functions, classes and modules are taken to stay as they are."""

State = dict[tuple[Any, ...], Hashable]
"""For each path from the function to a piece of data, that piece."""


class _CannotTell(Exception):
    """The function reads something that is trained, or that cannot be compared."""


def _links(thing: Any, names: frozenset[str]) -> Iterator[tuple[Any, Any]]:
    """What an object leads to, each with a label. Of a module or a class, only the `names` that the code uses."""
    if isinstance(thing, types.FunctionType):
        yield "defaults", (thing.__defaults__, thing.__kwdefaults__, vars(thing))
        for name, cell in zip(thing.__code__.co_freevars, thing.__closure__ or ()):
            yield name, cell.cell_contents
        yield from ((name, thing.__globals__[name]) for name in names if name in thing.__globals__)
    elif isinstance(thing, types.MethodType):
        yield from enumerate((thing.__func__, thing.__self__))
    elif isinstance(thing, functools.partial):
        yield from enumerate((thing.func, thing.args, thing.keywords))
    elif isinstance(thing, dict):
        yield from thing.items()
    elif isinstance(thing, list | tuple | set | frozenset):
        yield from enumerate(thing)
    elif isinstance(thing, types.ModuleType):
        yield from ((name, vars(thing)[name]) for name in names if name in vars(thing))
    elif isinstance(thing, type):
        yield "bases", thing.__bases__
        yield from ((name, member) for name, member in vars(thing).items() if name in names or callable(member))
    elif isinstance(thing, staticmethod | classmethod):
        yield "function", thing.__func__
    elif isinstance(thing, property):
        yield "getter", thing.fget
    elif hasattr(thing, "__dict__"):
        yield "class", type(thing)
        yield from vars(thing).items()
    else:
        raise _CannotTell


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> frozenset[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return frozenset(code.co_names).union(*inner)


def _as_data(thing: Any) -> Hashable | None:
    """Something that compares equal only while the object stays the same, or None if it leads to further objects."""
    if thing is None or isinstance(thing, numbers.Number | str | bytes | range | slice | torch.dtype | torch.device):
        return repr(thing)
    if isinstance(thing, Tensor | np.ndarray):
        if getattr(thing, "requires_grad", False) or thing.nbytes > _MOST_BYTES or thing.dtype == object:
            raise _CannotTell
        return (thing.cpu().numpy() if isinstance(thing, Tensor) else thing).tobytes()
    is_code = isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType | np.ufunc)
    home = thing.__name__ if isinstance(thing, types.ModuleType) else getattr(thing, "__module__", None) or "builtins"
    if (is_code or isinstance(thing, types.ModuleType)) and home.partition(".")[0] in _LIBRARIES:
        return id(thing)
    if home.startswith("gpytorch_cgrf.geometry"):  # domains and parts never change
        return id(thing)
    if home.startswith("gpytorch_cgrf"):  # ours are cheap, and an Uncertain depends on its context
        raise _CannotTell
    return None


def state_of(function: Any, skipped: set[tuple[Any, ...]]) -> State | None:
    """All the data that a function can reach, but for some routes. None if that cannot be told."""
    state: State = {}
    seen = {}
    waiting: list[tuple[tuple[Any, ...], Any, frozenset[str]]] = [((), function, frozenset())]
    try:
        while waiting:
            route, thing, names = waiting.pop()
            if len(state) > _MOST_OBJECTS:
                return None
            if route in skipped:
                continue
            data = state[route] = _as_data(thing)
            if data is not None or id(thing) in seen:
                continue
            seen[id(thing)] = thing
            state[route] = len(thing) if isinstance(thing, list | set | dict) else id(type(thing))
            if isinstance(thing, types.FunctionType):
                names = _names_in(thing.__code__)
                state[route] = thing.__code__
            waiting += [((*route, label), linked, names) for label, linked in _links(thing, names)]
    except (_CannotTell, ValueError, TypeError):  # such as an empty cell, or a tensor that NumPy cannot view
        return None
    return state


class _Table(NamedTuple):
    """Points by two independent hashes, sorted by the first, and the function's values there."""

    keys: np.ndarray
    checks: np.ndarray
    values: np.ndarray


_EMPTY = _Table(np.zeros(0, np.uint64), np.zeros(0, np.uint64), np.zeros(0))


def _hashed(points: np.ndarray, multiplier: int) -> np.ndarray:
    hashes = np.zeros(len(points), np.uint64)
    for column in points.view(np.uint64).T:
        hashes = (hashes ^ column) * np.uint64(multiplier)
        hashes ^= hashes >> np.uint64(29)
        hashes *= np.uint64(multiplier)
        hashes ^= hashes >> np.uint64(32)
    return hashes


class Remembered:
    """The values that one function of the user's has given so far."""

    def __init__(self) -> None:
        self.state: State | None = None
        self.bookkeeping: set[tuple[Any, ...]] = set()
        """Routes to data that the function changes by itself, such as a count of its calls. They are not compared."""
        self.table = _EMPTY
        self.calls = PointCache()
        """Whole calls, which each training step repeats."""

    def __call__(self, source: Any, evaluate: Function, x: Tensor) -> Tensor | None:
        """`evaluate(x)`, which calls the user's `source`. None if its values cannot be remembered."""
        state = self._state_of(source)
        if state is None:
            return None
        if state != self.state:
            self.state, self.table, self.calls = state, _EMPTY, PointCache()
        return self.calls("values", x, functools.partial(self._look_up, source, evaluate))

    def _state_of(self, source: Any) -> State | None:
        return state_of(source, self.bookkeeping)

    def _look_up(self, source: Any, evaluate: Function, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        points = np.ascontiguousarray(flat.cpu().numpy() + 0.0)
        keys, first, inverse = np.unique(_hashed(points, 0x9E3779B97F4A7C15), return_index=True, return_inverse=True)
        checks = _hashed(points[first], 0xBF58476D1CE4E5B9)

        table = self.table
        places = np.searchsorted(table.keys, keys)
        is_known = places < len(table.keys)
        is_known[is_known] = (table.keys[places[is_known]] == keys[is_known]) & (
            table.checks[places[is_known]] == checks[is_known]
        )
        values = np.empty(len(keys))
        values[is_known] = table.values[places[is_known]]

        is_new = ~is_known
        if is_new.any():
            values[is_new] = evaluate(flat[first[is_new]]).cpu().numpy()
            self._note_bookkeeping(source)
            if len(table.keys) + is_new.sum() <= _MOST_POINTS:
                columns = zip(table, (keys, checks, values))
                self.table = _Table(*(np.insert(old, places[is_new], new[is_new]) for old, new in columns))
        return torch.from_numpy(values[inverse]).to(x).reshape(x.shape[:-1])

    def _note_bookkeeping(self, source: Any) -> None:
        """Whatever the call has just changed is the function's own."""
        before, after = self.state or {}, self._state_of(source) or {}
        self.bookkeeping |= {route for route, data in before.items() if after.get(route, data) != data}
        self.state = self._state_of(source)
