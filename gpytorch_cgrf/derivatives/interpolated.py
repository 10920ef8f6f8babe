"""KISS-GP (Wilson and Nickisch, 2015): a field on a grid, interpolated between the nodes by cubic convolution.

As in GPyTorch, the covariance on the grid is a product over the axes, and so is the interpolation.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.indices import Index, times, total
from ..support.rows import Function
from .basis import SparseBasis
from .function import CovarianceFunction, Entry, FeatureRequest, TooRough

_KEYS = ((0.0, 1.0, 0.0, 0.0), (-0.5, 0.0, 0.5, 0.0), (1.0, -2.5, 2.0, -0.5), (-0.5, 1.5, -1.5, 0.5))
"""Row k multiplies t^k in the weights of four nodes, for a point at the share t of the middle cell (Keys, 1981)."""


class GridAxis(NamedTuple):
    column: int
    start: float
    spacing: float
    size: int

    @classmethod
    def between(cls, column: int, first: float, last: float, size: int) -> GridAxis:
        """So many nodes, and a few more at both ends, which serve the outer cells and readings just outside."""
        spacing = (last - first) / (size - 1)
        margin = 2 + size // 20
        return cls(column, first - margin * spacing, spacing, size + 2 * margin)

    def points(self, nodes: Tensor, width: int) -> Tensor:
        """Rows that hold the nodes' distances from the start in this column, and zero in the others."""
        along = (self.spacing * nodes.double())[..., None]
        return torch.nn.functional.pad(along, (self.column, width - self.column - 1))

    def weights(self, x: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """The four nodes round each row and their weights, or those weights' slopes, each (..., n, 4)."""
        places = (x[..., self.column] - self.start) / self.spacing
        cells = places.detach().floor()
        is_outside = (cells < 1) | (cells > self.size - 3)
        if is_outside.any():
            raise ValueError(
                f"Column {self.column} has the value {float(x.detach()[..., self.column][is_outside][0]):.6g}, which "
                "lies outside the grid of the GridInterpolationKernel. Give it grid_bounds that hold the domain and "
                "all the points."
            )
        t = places - cells
        if order == 0:
            powers = torch.stack([torch.ones_like(t), t, t**2, t**3], -1)
        else:
            powers = torch.stack([torch.zeros_like(t), torch.ones_like(t), 2 * t, 3 * t**2], -1) / self.spacing
        nodes = cells.long()[..., None] + torch.arange(-1, 3, device=x.device)
        return nodes, powers @ x.new_tensor(_KEYS)


class Interpolated(SparseBasis):
    """`inner` is the stationary kernel on the grid."""

    def __init__(self, inner: CovarianceFunction, axes: Sequence[GridAxis], device: torch.device) -> None:
        self.inner = inner
        self.axes = list(axes)
        self.columns = frozenset(axis.column for axis in axes)
        self.by_lag = [self._by_lag(axis, device) for axis in axes]
        """For each axis, the covariance of two nodes by the number of cells between them."""

    def _by_lag(self, axis: GridAxis, device: torch.device) -> Tensor:
        zero = (0,) * (max(self.columns) + 1)
        line = axis.points(torch.arange(axis.size, device=device), len(zero))
        first, others = (self.inner.encode(points, [zero]) for points in (line[:1], line))
        return self.inner.derivatives(first, others, False)(zero, zero).expand(1, axis.size)[0]

    def require(self, index: Index) -> None:
        if any(index[axis.column] > 1 for axis in self.axes):
            raise TooRough(
                "GridInterpolationKernel is too rough: its interpolation has one derivative along each axis, and two "
                "are needed, counting those that the conditions take. Use RFFKernel, or the kernel inside it."
            )

    def entries(self, x: Tensor, index: Index) -> tuple[Tensor, Tensor]:
        columns = x.new_zeros(len(x), 1, dtype=torch.long)
        values = x.new_full((len(x), 1), float(self.sees(index)))
        for axis in self.axes:
            nodes, weights = axis.weights(x, index[axis.column])
            columns = (axis.size * columns[:, :, None] + nodes[:, None, :]).flatten(1)
            values = (values[:, :, None] * weights[:, None, :]).flatten(1)
        return columns, values

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        @functools.cache
        def along(position: int, a: int, b: int) -> Tensor:
            axis = self.axes[position]
            between = _of_matrices if left.dim() == right.dim() == 2 and not diag else _entry_by_entry
            return between(self.by_lag[position], axis.weights(left, a), axis.weights(right, b), diag)

        def entry(a: Index, b: Index) -> Tensor:
            factors = [along(position, a[axis.column], b[axis.column]) for position, axis in enumerate(self.axes)]
            return functools.reduce(times, factors)

        return entry

    def features(self, draw: FeatureRequest) -> Function:
        at_zero = draw._replace(origin=torch.zeros_like(draw.origin))
        on_axes = [self.inner.features(at_zero) for _ in self.axes]

        def along(axis: GridAxis, on_grid: Function, x: Tensor) -> Tensor:
            nodes, weights = axis.weights(x, 0)
            return total(on_grid(axis.points(nodes[..., k], x.shape[-1])) * weights[..., k] for k in range(4))

        return lambda x: functools.reduce(times, (along(*pair, x) for pair in zip(self.axes, on_axes)))


_Stencil = tuple[Tensor, Tensor]


def _entry_by_entry(by_lag: Tensor, left: _Stencil, right: _Stencil, diag: bool) -> Tensor:
    """The interpolated covariance along one axis, for any batch of rows."""
    i, w = (part[..., None, :] for part in left)
    j, v = (part.unsqueeze(-2 if diag else -3) for part in right)
    return total(w[..., k] * (by_lag[(i[..., k, None] - j).abs()] * v).sum(-1) for k in range(4))


def _of_matrices(by_lag: Tensor, left: _Stencil, right: _Stencil, diag: bool) -> Tensor:
    """The same without a batch. Many rows share each node, so the nodes meet the right side first."""
    (i, w), (j, v) = left, right
    nodes, places = i.unique(return_inverse=True)
    at_nodes = (by_lag[(nodes[:, None, None] - j).abs()] * v).sum(-1)
    return total(w[:, k, None] * at_nodes.index_select(0, places[:, k]) for k in range(4))
