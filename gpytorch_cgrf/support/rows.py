"""Tensors whose rows are points, (..., n, d), and the values that go with them, (..., n)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .guards import is_transformed
from .tables import numbers_of

Function = Callable[[Tensor], Tensor]


@functools.lru_cache(maxsize=1024)
def broadcast_shapes(*shapes: tuple[int, ...]) -> torch.Size:
    """PyTorch's own takes as long as several small tensor operations."""
    return torch.broadcast_shapes(*shapes)


def per_row(value: Tensor | float, x: Tensor) -> Tensor:
    """A number or tensor, broadcast to one value for each row of x."""
    if not isinstance(value, Tensor):
        return x.new_full(x.shape[:-1], value)
    return value if value.shape == x.shape[:-1] else torch.broadcast_tensors(value, x[..., 0])[0]


def columns_of(x: Tensor, columns: Sequence[int]) -> Tensor:
    """x[..., columns]. Indexing by a list would be slow, and would upload that list to x's device."""
    if list(columns) != list(range(columns[0], columns[0] + len(columns))):
        return torch.stack([x[..., column] for column in columns], -1)
    return x if len(columns) == x.shape[-1] else x.narrow(-1, columns[0], len(columns))


def with_columns(x: Tensor, columns: Sequence[int], values: Tensor) -> Tensor:
    """x with some columns replaced. No gradient, not even a NaN, reaches the old ones."""
    if len(columns) == x.shape[-1]:
        return values if values.shape == x.shape else torch.broadcast_tensors(values, x)[0]
    source = dict(zip(columns, values.unbind(-1)))
    return torch.stack(torch.broadcast_tensors(*(source.get(c, old) for c, old in enumerate(x.unbind(-1)))), -1)


def add_to_rows(values: Tensor, rows: Tensor | None, change: Tensor, dim: int = -1) -> Tensor:
    if rows is None:
        return values + change
    if values.shape[:dim] == change.shape[:dim]:
        return values.index_add(dim, rows, change)
    batch = broadcast_shapes(values.shape[:dim], change.shape[:dim])
    return values.expand(*batch, *values.shape[dim:]).index_add(dim, rows, change.expand(*batch, *change.shape[dim:]))


def as_points(x: Any, width: int | None = None, name: str = "The inputs") -> Tensor:
    """Finite floating-point rows, (..., n, d). A vector counts as one column, as in GPyTorch."""
    if not isinstance(x, Tensor):
        x = torch.as_tensor(numbers_of(x))
    if not x.is_floating_point():
        x = x.to(torch.get_default_dtype())
    if x.dim() < 2:
        x = x.reshape(-1, 1)
    if width is not None and x.shape[-1] != width:
        raise ValueError(
            f"{name} must have shape (..., n, {width}), one column for each of the domain's {width} dimensions, "
            f"but have shape {tuple(x.shape)}."
        )
    if not math.isfinite(x.detach().sum()) and not x.isfinite().all():
        row = (~x.isfinite().all(-1)).nonzero()[0].tolist()
        raise ValueError(f"{name} contain NaN or infinity, first in row {row[-1]}. Drop or fill such rows.")
    return x


def ranges(starts: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Runs of whole numbers, laid end to end: the run that each entry belongs to, and the entry."""
    owners = torch.repeat_interleave(counts)
    ranks = torch.arange(len(owners), device=owners.device) - (counts.cumsum(0) - counts)[owners]
    return owners, starts[owners] + ranks


def missing_rows(targets: Tensor) -> Tensor:
    """Which of the targets, (..., n), GPyTorch's `observation_nan_policy` leaves out."""
    policy = gpytorch.settings.observation_nan_policy.value()
    missing = targets.isnan()
    if targets.isinf().any() or (policy == "ignore" and missing.any()):
        raise ValueError(
            'The training targets contain NaN or infinity. Drop those rows, or use observation_nan_policy("mask").'
        )
    return missing.reshape(-1, missing.shape[-1]).any(0).expand_as(missing) if policy == "mask" else missing


def side_by_side(parts: Sequence[Tensor], dim: int = -1) -> Tensor:
    """Matrices joined along their columns, or along `dim`, with their batch shapes broadcast."""
    if len(parts) == 1:
        return parts[0]
    return _joined(parts, 2, dim)


def along_rows(parts: Sequence[Tensor]) -> Tensor:
    """Values (..., n) end to end, with their batch shapes broadcast."""
    return parts[0] if len(parts) == 1 else _joined(parts, 1, -1)


def _joined(parts: Sequence[Tensor], rank: int, dim: int) -> Tensor:
    batches = {part.shape[:-rank] for part in parts}
    if len(batches) > 1:
        parts = [part.expand(*broadcast_shapes(*batches), *part.shape[-rank:]) for part in parts]
    return torch.cat(tuple(parts), dim)


def width_of(x: Any) -> int:
    """The number of columns, of rows that `as_points` accepts. Under a transform their values cannot be read yet."""
    if is_transformed():
        return x.shape[-1] if x.dim() > 1 else 1
    return as_points(x).shape[-1]
