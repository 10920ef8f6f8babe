"""Geometry computed once for fixed inputs."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .autodiff import refuse_tracing

_Result = TypeVar("_Result")
_MOST_BYTES = 1 << 26


class PointCache:
    """The last few results of functions of the points alone.

    They are found by the points' values and hold no graph, so they cannot go stale. Copies start empty.
    """

    def __init__(self, most_entries: int = 24) -> None:
        self.entries: deque[tuple[Hashable, Tensor, Any]] = deque(maxlen=most_entries)

    def __call__(self, name: Hashable, x: Tensor, compute: Callable[[Tensor], _Result]) -> _Result:
        refuse_tracing()
        if x.requires_grad and torch.is_grad_enabled():
            return compute(x)
        key = name, x.shape, x.dtype, x.device
        for known, points, result in tuple(self.entries):
            if known == key and torch.equal(points, x):
                return result
        with torch.inference_mode(False), torch.no_grad():
            points = x.detach().clone()
            result = compute(points)
        self.entries.appendleft((key, points, result))
        sizes = [known.nbytes + (own.nbytes if isinstance(own, Tensor) else 0) for _, known, own in tuple(self.entries)]
        while sum(sizes) > _MOST_BYTES and self.entries:
            sizes.pop()
            self.entries.pop()
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return PointCache, (self.entries.maxlen,)
