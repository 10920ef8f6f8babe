"""Ways not to compute a thing twice. None can go stale, since each looks its results up by what they depend on.

`PointCache` keeps geometry, under one budget for the whole process. `Latest` keeps one result, such as a factor.
`RowMemo` shares what depends on the hyperparameters too, and lives no longer than their values.
"""

from __future__ import annotations

import contextlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..saving.plain import Saved
from .guards import refuse_tracing
from .trees import tensors_in

_Result = TypeVar("_Result")

MOST_BYTES = 1 << 28
"""It holds the geometry of the largest training sets that an exact model can take, and is small beside their matrix."""
_BYTES_OF_AN_ENTRY = 1 << 15
"""Charged for the Python objects of each entry, so that tiny results cannot pile up without end."""


class _Ledger:
    """The size of every entry of every cache, the least recently used first. It keeps no cache alive."""

    def __init__(self) -> None:
        self.sizes: OrderedDict[tuple[weakref.ref[PointCache], Hashable], int] = OrderedDict()
        self.total = 0
        self.lock = threading.Lock()

    def touch(self, cache: PointCache, key: Hashable) -> None:
        with self.lock, contextlib.suppress(KeyError):  # another thread may just have dropped it
            self.sizes.move_to_end((cache.reference, key))

    def enter(self, cache: PointCache, key: Hashable, size: int) -> None:
        with self.lock:
            self.total += size - self.sizes.pop((cache.reference, key), 0)
            self.sizes[cache.reference, key] = size
            while self.total > MOST_BYTES:
                (reference, oldest), freed = self.sizes.popitem(last=False)
                self.total -= freed
                if (holder := reference()) is not None:
                    holder.entries.pop(oldest, None)

    def drop(self, cache: PointCache, key: Hashable) -> None:
        with self.lock:
            self.total -= self.sizes.pop((cache.reference, key), 0)
            cache.entries.pop(key, None)


_LEDGER = _Ledger()
_TO_FORGET: ContextVar[list[tuple[PointCache, Hashable]] | None] = ContextVar("to_forget", default=None)


@contextlib.contextmanager
def forgetting() -> Iterator[None]:
    """What is cached within is dropped at the end."""
    entered: list[tuple[PointCache, Hashable]] = []
    token = _TO_FORGET.set(entered)
    try:
        yield
    finally:
        _TO_FORGET.reset(token)
        for cache, key in entered:
            _LEDGER.drop(cache, key)


class PointCache(Saved):
    """One owner's results. They are looked up by the points' values, so they cannot go stale. Copies start empty.

    Results hold no graph, unless `keeps_graph` is set by an owner that lives no longer than that graph.
    """

    def __init__(self, *, keeps_graph: bool = False) -> None:
        self.keeps_graph = keeps_graph
        self.entries: dict[Hashable, tuple[Tensor, Any]] = {}
        self.reference = weakref.ref(self)

    def __call__(self, name: Hashable, x: Tensor, compute: Callable[[Tensor], _Result]) -> _Result:
        refuse_tracing()
        if x.requires_grad and torch.is_grad_enabled():
            return compute(x)
        has_graph = self.keeps_graph and torch.is_grad_enabled()
        key = name, x.shape, x.dtype, x.device, has_graph, x.detach().sum().item()
        entry = self.entries.get(key)
        if entry is not None and torch.equal(entry[0], x):
            _LEDGER.touch(self, key)
            return entry[1]
        with torch.inference_mode(False), torch.set_grad_enabled(has_graph):
            points = x.detach().clone()
            result = compute(points)
        size = _BYTES_OF_AN_ENTRY + sum(tensor.nbytes for tensor in tensors_in([points, result]))
        if size <= MOST_BYTES // 2:  # a larger one would push out all that is used again
            self.entries[key] = points, result
            _LEDGER.enter(self, key, size)
            if (entered := _TO_FORGET.get()) is not None:
                entered.append((self, key))
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        PointCache.__init__(self)


class Latest:
    """The last result of a function of one tensor, without a graph. Copies start empty."""

    entry: tuple[Tensor, Any] | None = None

    def __call__(self, argument: Tensor, compute: Callable[[Tensor], _Result]) -> _Result:
        """The argument must not be changed in place afterwards."""
        entry = self.entry
        if entry is None or torch.jit.is_tracing() or not same_values(entry[0], argument):
            with torch.no_grad():
                entry = self.entry = argument.detach(), compute(argument.detach())
        return entry[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Latest, ()


def same_values(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and first.device == second.device and torch.equal(first, second)


class Results:
    """Each is computed once, when it is first asked for. Whether it gets a graph does not depend on who asks."""

    def __init__(self, has_graph: bool) -> None:
        self.has_graph = has_graph
        self.results: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        if key not in self.results:
            with torch.set_grad_enabled(self.has_graph):
                self.results[key] = compute()
        return self.results[key]


class KeptRows(Results):
    """Some rows x, and all that has been worked out for them. They may be a run of a `whole`, from row `start`."""

    def __init__(self, x: Tensor, has_graph: bool, whole: KeptRows | None = None, start: int = 0) -> None:
        super().__init__(has_graph)
        self.x = x
        self.whole = whole
        self.start = start


class RowMemo:
    """It finds `KeptRows` by the identity of a tensor, for as long as somebody else holds them."""

    def __init__(self) -> None:
        self.kept: weakref.WeakValueDictionary[int, KeptRows] = weakref.WeakValueDictionary()

    def add(self, rows: KeptRows) -> KeptRows:
        self.kept[id(rows.x)] = rows
        return rows

    def renamed(self, key: Hashable, x: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        """The same rows in another form. If they are kept, it knows them by that tensor too."""
        rows = self.kept.get(id(x))
        if rows is None:
            return convert(x)
        if key not in rows.results:
            self.kept[id(rows.once(key, lambda: convert(x)))] = rows
        return rows.results[key]

    def find(self, x: Tensor) -> KeptRows | None:
        return self.kept.get(id(x))

    def __call__(self, key: Hashable, x: Tensor, compute: Callable[[Tensor], _Result]) -> _Result:
        rows = self.kept.get(id(x))
        return compute(x) if rows is None else rows.once(key, lambda: compute(x))
