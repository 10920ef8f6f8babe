"""Values on a lattice as a function with two continuous derivatives.

This is Schoenberg's cubic spline. It smooths a little where an interpolating one would ring beside a step.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...saving.plain import Saved
from ...support.chunks import in_row_chunks
from ...support.tensors import on_device

_PAD = 4
"""Knots beyond each end: three for the basis, and one so that it is smooth across the boundary."""


class Nodes(Saved):
    """The nodes along one column. With a `period`, the last one is not repeated."""

    breaks: Sequence[int] = ()
    """The first node after each place where the spline may jump."""

    def __init__(self, places: np.ndarray, period: float | None = None) -> None:
        self.places = places
        self.period = period

    def __len__(self) -> int:
        return len(self.places)

    def _padding(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The knots, and the map from values at the nodes to values at the knots."""
        count = len(self)
        numbers = np.arange(-_PAD, count + _PAD)
        pick = scipy.sparse.eye_array(count, format="csr")
        if self.period:
            return self.places[numbers % count] + self.period * (numbers // count), pick[numbers % count]
        ends = numbers.clip(0, count - 1)
        reflected = 2 * pick[ends] - pick[2 * ends - numbers]  # so the spline passes through the end values
        return reflected @ self.places, reflected

    @functools.cached_property
    def knots(self) -> Tensor:
        return torch.from_numpy(self._padding()[0])

    @functools.cached_property
    def to_coefficients(self) -> scipy.sparse.csr_array:
        """Values are read at the mean of three knots, which keeps a straight line straight on uneven nodes."""
        knots, padded = self._padding()
        sites = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        cells = np.searchsorted(knots, sites) - 1
        shares = ((sites - knots[cells]) / np.diff(knots)[cells])[:, None]
        return scipy.sparse.csr_array(padded[cells].multiply(1 - shares) + padded[cells + 1].multiply(shares))

    def basis(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers and the values of the four B-splines that cover each place, by de Boor's recursion."""
        knots = on_device(self.knots, x)
        if self.period:
            x = x - self.period * ((x.detach() - self.places[0]) / self.period).floor()
        x = x.clamp(knots[3], knots[-4])
        cell = (torch.searchsorted(knots, x.detach().contiguous(), right=True) - 1).clamp(3, len(knots) - 5)[:, None]
        values = torch.ones_like(x)[:, None]
        for degree in (1, 2, 3):
            steps = torch.arange(1, degree + 1, device=x.device)
            after, before = knots[cell + steps], knots[cell + steps - degree]
            rising = values * (x[:, None] - before) / (after - before)
            values = torch.nn.functional.pad(values - rising, (0, 1)) + torch.nn.functional.pad(rising, (1, 0))
        return cell + torch.arange(-3, 1, device=x.device), values


class BrokenNodes(Nodes):
    """Stretches that each have a spline of their own. The end of one lies a hair before the start of the next."""

    def __init__(self, stretches: Sequence[Nodes]) -> None:
        super().__init__(np.concatenate([stretch.places for stretch in stretches]))
        self.stretches = stretches
        self.breaks = np.cumsum([len(stretch) for stretch in stretches])[:-1].tolist()

    @functools.cached_property
    def to_coefficients(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(scipy.sparse.block_diag([stretch.to_coefficients for stretch in self.stretches]))

    def basis(self, x: Tensor) -> tuple[Tensor, Tensor]:
        numbers, values = self.stretches[0].basis(x)
        before = 0
        for first, earlier, stretch in zip(self.breaks, self.stretches, self.stretches[1:]):
            before += earlier.to_coefficients.shape[0]
            is_later = (x > (self.places[first - 1] + self.places[first]) / 2)[:, None]
            later = stretch.basis(x)
            numbers, values = torch.where(is_later, later[0] + before, numbers), torch.where(is_later, later[1], values)
        return numbers, values


def _taps(axes: Sequence[Nodes], x: Tensor) -> tuple[Tensor, Tensor]:
    """For each point, the numbers of its 4^d coefficients and their weights."""
    numbers = x.new_zeros(len(x), 1, dtype=torch.long)
    weights = x.new_ones(len(x), 1)
    for nodes, column in zip(axes, x.unbind(-1)):
        local, values = nodes.basis(column)
        numbers = (numbers[:, :, None] * nodes.to_coefficients.shape[0] + local[:, None]).flatten(1)
        weights = (weights[:, :, None] * values[:, None]).flatten(1)
    return numbers, weights


def to_coefficients(axes: Sequence[Nodes]) -> scipy.sparse.csr_array:
    maps = [nodes.to_coefficients for nodes in axes] or [scipy.sparse.eye_array(1, format="csr")]
    return functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), maps)


def design(axes: Sequence[Nodes], x: Tensor, slope_along: int | None = None) -> scipy.sparse.csr_array:
    """The map from values at the nodes to the spline at some points, or to its slope along a column."""
    if slope_along is not None:
        step = torch.zeros_like(x[0])
        step[slope_along] = 1e-4 * float(np.diff(axes[slope_along].places).min())
        return (design(axes, x + step) - design(axes, x - step)) / (2 * float(step[slope_along]))
    numbers, weights = (tensor.numpy() for tensor in _taps(axes, x))
    mapping = to_coefficients(axes)
    starts = np.arange(len(x) + 1) * numbers.shape[1]
    return scipy.sparse.csr_array((weights.ravel(), numbers.ravel(), starts), (len(x), mapping.shape[0])) @ mapping


class Spline(Saved):
    """From points (..., n, d) to (..., n), or to (fields, ..., n) if its `coefficients` have two dimensions."""

    def __init__(self, axes: Sequence[Nodes], coefficients: Tensor) -> None:
        self.axes = list(axes)
        self.coefficients = coefficients

    @classmethod
    def through(cls, axes: Sequence[Nodes], values: np.ndarray) -> Spline:
        """`values` are (nodes,) or (nodes, fields), with the last column's nodes running fastest."""
        fields = values.shape[1:]
        values = values.reshape(*map(len, axes), *fields)
        for k, nodes in enumerate(axes):
            moved = np.moveaxis(values, k, 0)
            mapped = nodes.to_coefficients.astype(values.dtype) @ moved.reshape(len(nodes), -1)
            values = np.moveaxis(mapped.reshape(-1, *moved.shape[1:]), 0, k)
        return cls(axes, torch.from_numpy(np.ascontiguousarray(values).reshape(-1, *fields)))

    def _at(self, x: Tensor) -> Tensor:
        numbers, weights = _taps(self.axes, x)
        return torch.einsum("nk,nk...->...n", weights, on_device(self.coefficients, x)[numbers].to(x.dtype))

    def __call__(self, x: Tensor) -> Tensor:
        cost = 4 ** len(self.axes) * self.coefficients.shape[1:].numel()
        values = in_row_chunks(self._at, x.flatten(0, -2), cost)
        return values.reshape(*values.shape[:-1], *x.shape[:-1])
