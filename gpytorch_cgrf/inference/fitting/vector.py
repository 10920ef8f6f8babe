"""Parameters as one flat vector for an optimiser, and their uncertainty from the curvature of its loss."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from ...support.tensors import constant
from .optimiser import Loss

_Vector = TypeVar("_Vector", np.ndarray, Tensor)


def pack(blocks: Iterable[Any], sizes: Sequence[int] | None = None) -> np.ndarray:
    """Numbers, arrays or tensors, end to end. With `sizes`, one number stands for a whole block."""
    flat = [constant(block).flatten().numpy() for block in blocks]
    if sizes is not None:
        flat = [np.broadcast_to(block, size) for block, size in zip(flat, sizes)]
    return np.concatenate([np.zeros(0), *flat])


def unpack(vector: _Vector, sizes: Sequence[int]) -> list[_Vector]:
    """The blocks of a vector, as views of it."""
    return [vector[stop - size : stop] for size, stop in zip(sizes, itertools.accumulate(sizes))]


def unpack_like(vector: np.ndarray, tensors: Sequence[Tensor]) -> list[Tensor]:
    """One float64 tensor on the CPU in the shape of each of the tensors."""
    blocks = unpack(constant(vector), [tensor.numel() for tensor in tensors])
    return [block.reshape(tensor.shape) for block, tensor in zip(blocks, tensors)]


def curvature(loss: Loss, point: np.ndarray, steps: np.ndarray, where_it_fails: float) -> np.ndarray:
    """The Hessian of a loss, by one difference of its gradient along each coordinate."""
    here = loss(point)
    rows = []
    for direction, step in zip(np.eye(len(point)), steps):
        there = loss(point + step * direction)
        if here is None or there is None:
            rows.append(where_it_fails * direction)
        else:
            rows.append((there[1] - here[1]) / step)
    hessian = np.stack(rows)
    return (hessian + hessian.T) / 2


def laplace_covariance(hessian: np.ndarray) -> np.ndarray:
    """The inverse of a negative log density's Hessian. A direction that curves the wrong way counts by its size."""
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.abs(values).clip(1e-6) @ vectors.T


def least_squares_covariance(precision: np.ndarray) -> np.ndarray:
    """The inverse of a precision matrix. A direction that the data leave open gets a huge, finite variance."""
    values, vectors = np.linalg.eigh(precision)
    return vectors / values.clip(1e-12 * max(values.max(), 1)) @ vectors.T


def principal_steps(covariance: np.ndarray, widest: float) -> np.ndarray:
    """A row for each principal axis of a covariance: one deviation along it, but no more than `widest`."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0)).clip(max=widest)).T
