"""Small tools for the float64 CPU tensors that geometry is kept in."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .guards import require_real

EPSILON = torch.finfo(torch.float64).eps


def constant(values: Any) -> Tensor:
    """A float64 copy on the CPU of a list, an array or a tensor."""
    require_real(values, "input")
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float64, copy=True)
    return torch.from_numpy(np.array(values, dtype=np.float64))


def on_cpu() -> AbstractContextManager[Any]:
    """New tensors go to the CPU meanwhile. A device context slows every call, so it is entered only if needed."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


_COPIES = WeakIdKeyDictionary()


def on_device(geometry: Tensor, like: Tensor) -> Tensor:
    """A tensor that never changes, on another's device. It is moved there once."""
    if geometry.device == like.device:
        return geometry
    copies = _COPIES.setdefault(geometry, {})
    if like.device not in copies:
        with torch.inference_mode(False):
            copies[like.device] = geometry.to(like.device)
    return copies[like.device]


def numbers_on(values: Sequence[float], like: Tensor) -> Tensor:
    """A few numbers, in float64 and on a tensor's device. The result must not be changed."""
    return _numbers_on(tuple(values), like.device)


@functools.lru_cache(maxsize=1024)
def _numbers_on(values: tuple[float, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=torch.float64, device=device)


def seeded() -> torch.Generator:
    """Set-up samples points, but must neither depend on the global generator nor advance it."""
    return torch.Generator().manual_seed(0)


def uniform(generator: torch.Generator | None, *size: int) -> Tensor:
    device = "cpu" if generator is None else generator.device
    return torch.rand(size, generator=generator, dtype=torch.float64, device=device).cpu()


def midpoints(count: int) -> Tensor:
    return constant((np.arange(count) + 0.5) / count)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def format_point(point: Tensor | np.ndarray, digits: int = 10) -> str:
    return "(" + ", ".join(f"{value + 0.0:.{digits}g}" for value in point.tolist()) + ")"


def snapped(feet: Tensor, x: Tensor, tolerance: float) -> Tensor:
    """A point within rounding of its foot is its own foot, which makes the cancellation there exact."""
    gaps = x.detach() - feet.detach()
    return feet + torch.where(gaps.norm(dim=-1, keepdim=True) <= tolerance, gaps, 0.0)


def leaders(rows: Tensor, keys: Tensor, n: int) -> Tensor:
    """For each entry, the entry of its row with the least key."""
    order = keys.argsort(stable=True)
    rank = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))
    return order[rank.new_zeros(n).scatter_reduce(0, rows, rank, "amin", include_self=False)[rows]]


def ranks_in_rows(rows: Tensor, keys: Tensor) -> Tensor:
    """For each entry, how many of its row have a lesser key. The entries are sorted by row."""
    order = keys.argsort(stable=True)
    order = order[rows[order].argsort(stable=True)]
    ranks = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    return torch.empty_like(ranks).scatter_(0, order, ranks)


def fingerprint(points: Tensor) -> list[float]:
    """A few numbers that move if any point does. Unlike a hash, they can be compared to within rounding."""
    values = points.flatten()
    places = torch.arange(len(values), dtype=torch.float64, device="cpu")
    return [float((2 + (places.square() * math.sqrt(prime)).cos()) @ values) / len(values) for prime in (2, 3, 5, 7)]


def finite_point(values: Any, name: str) -> Tensor:
    point = constant(values)
    if point.shape != (2,) or not point.isfinite().all():
        raise ValueError(f"The {name} must be two finite numbers, but is {point.tolist()}.")
    return point


def farthest_first(points: Tensor, count: int, spacings: Tensor | None = None, taken: Tensor | None = None) -> Tensor:
    """The rows of some points, each the farthest from all before it and from those `taken`, in its own spacing."""
    places = (points - points[0]).numpy()
    tree = cKDTree(places)
    scales = np.ones(len(places)) if spacings is None else spacings.numpy()
    widest = scales.max()
    if taken is None or not len(taken):
        chosen, gaps = [0], np.linalg.norm(places, axis=-1) / scales
    else:
        chosen, gaps = [], cKDTree((taken - points[0]).numpy()).query(places)[0] / scales
    while len(chosen) < min(count, len(places)):
        chosen.append(int(gaps.argmax()))
        # Only points within the largest gap can come closer, which keeps this far below quadratic.
        near = np.array(tree.query_ball_point(places[chosen[-1]], gaps[chosen[-1]] * widest, return_sorted=False))
        gaps[near] = np.minimum(gaps[near], np.linalg.norm(places[near] - places[chosen[-1]], axis=-1) / scales[near])
    return constant(chosen).long()


def triangles_of_grid(points: Tensor) -> Tensor:
    """Two for each cell of a grid of points, (rows, columns, 3)."""
    a, b, c, d = (
        corner.flatten(0, 1) for corner in (points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:])
    )
    return torch.cat([torch.stack([a, b, c], 1), torch.stack([a, c, d], 1)])


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and each row's set. On a million rows, NumPy's `unique` is far slower."""
    order = np.lexsort(rows.T)
    is_new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(-1))[: len(rows)]
    sets = np.empty_like(order)
    sets[order] = is_new.cumsum() - 1
    return order[is_new], sets
