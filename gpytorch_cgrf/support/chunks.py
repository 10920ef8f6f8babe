"""The one way to cut rows, so that working memory stays bounded.

A caller states its *cost*: how many numbers it holds for each row, at its widest.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from .cache import forgetting

NUMBERS_AT_ONCE = 1 << 20
"""8 MB in float64. Smaller chunks spend their time in Python, and larger ones fall out of the processor's cache."""
_CHUNKS_CACHED = 16
"""A training set seldom has more. A longer run is a map, whose points do not come again."""


def rows_at_once(cost: float) -> int:
    return max(1, int(NUMBERS_AT_ONCE / max(1, cost)))


def chunks(x: Tensor, cost: float, dim: int = 0) -> Sequence[Tensor]:
    return x.split(rows_at_once(cost), dim)


def in_row_chunks(function: Callable[[Tensor], Tensor], x: Tensor, cost: float) -> Tensor:
    """A row-wise function, from (..., n, d) to (..., n)."""
    if x.shape[-2] <= rows_at_once(cost):
        return function(x)
    return end_to_end(map(function, chunks(x, cost, -2)), x.shape[-2])


def end_to_end(results: Iterable[Tensor], length: int, dim: int = -1) -> Tensor:
    """Results that are made one after another, joined.

    Without a graph, each is copied into place and freed. Kept, these small tensors would pin the gaps that the large
    temporary ones leave in the heap, and the process would grow with every chunk. So would what the chunks
    of a long run put in the cache.
    """
    results = iter(results)
    first = next(results)
    if first.requires_grad:
        return torch.cat([first, *results], dim)
    shape = list(first.shape)
    shape[dim] = length
    result = first.new_empty(shape)
    is_long = length > _CHUNKS_CACHED * first.shape[dim]
    start = 0
    chunk: Tensor | None = first
    while chunk is not None:
        result.narrow(dim, start, chunk.shape[dim]).copy_(chunk)
        start += chunk.shape[dim]
        with forgetting() if is_long else contextlib.nullcontext():
            chunk = next(results, None)
    return result


def spans(count: int, most: int) -> list[slice]:
    """Runs of rows of about one length. No rows make one empty run."""
    parts = max(1, math.ceil(count / most))
    return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]
