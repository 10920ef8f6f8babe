"""A training step with an RBF kernel on a box, in the stacks of `stacks.py`.

Each axis has one length-scale, and a *slope* is the derivative of that axis's quantity by its logarithm.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..constructions import recipe
from ..method import subtract_product
from ..support.cache import PointCache
from ..support.chunks import spans
from .stacked_box import StackedAxes, StackedCovariance, by_node
from .stacks import MOST_ROWS, matrix_from_stacks, mean_from_stack

if TYPE_CHECKING:
    from .choose import Stock

_MOST_AXES = 3
_MOST_ENTRIES = 1 << 19
"""Each axis's slope is a matrix to keep. So with more axes, the limit is on rows times axes, squared."""
_TILE_SIDE = 170
"""A tile and its slopes then stay in the processor's cache."""


class BoxTraining:
    """It declines for too many rows, and where M is too close to singular."""

    def __init__(self, axes: StackedAxes) -> None:
        self.axes = axes
        self.latest = PointCache()
        """What the mean has worked out at some length-scales, and the kernel is about to need."""

    def matrix(self, stock: Stock, x: Tensor) -> Tensor | None:
        step = self._step(stock, x)
        if step is None:
            return None
        tiles = [(span, step.encode(span)) for span in spans(len(x), _TILE_SIDE)]
        return matrix_from_stacks(stock, x, tiles, step.tile)

    def mean(self, stock: Stock, x: Tensor, constant: Tensor) -> Tensor | None:
        step = self._step(stock, x)
        return None if step is None else mean_from_stack(stock, x, constant, step.mean_stack(constant))

    def _step(self, stock: Stock, x: Tensor) -> _BoxStep | None:
        fits = len(x) <= MOST_ROWS if x.shape[-1] <= _MOST_AXES else x.numel() ** 2 <= _MOST_ENTRIES
        lengths = stock.inner.lengthscale
        if not len(x) or not fits or lengths.numel() not in (1, x.shape[-1]):
            return None

        def compute(rows: Tensor) -> _BoxStep | None:
            bound = self.axes.bind(lengths)
            return None if bound is None else _BoxStep(bound, rows)

        version = tuple(lengths.flatten().tolist())
        self.latest.renew(version)
        return self.latest(version, x, compute)


class _EncodedColumns(NamedTuple):
    """Each is (axes, rows, ...). The slope of w v' is changes w' + w changes': one product of the last two."""

    columns: Tensor
    whitened: Tensor
    changes_then_weights: Tensor
    weights_then_changes: Tensor


class _BoxStep:
    """One step, at some length-scales and rows. `bound` is the covariance there. Nothing here has a graph."""

    def __init__(self, bound: StackedCovariance, x: Tensor) -> None:
        axes = bound.axes
        self.bound = bound
        self.columns = (x if x.dtype == torch.float64 else axes.snapping(x)).mT.unsqueeze(-1)
        v, self.slope_of_v = _with_slopes(self.columns - bound.nodes, bound.rates, axes.order) @ bound.mixer
        _, slopes_at_gaps = _with_slopes(axes.constants.gaps.to(x.device), bound.rates, 2 * axes.order)
        slope_of_M = (slopes_at_gaps @ axes.constants.to_gram.to(x.device)).view_as(bound.factor)
        self.whitened = recipe.whiten(bound.factor, v)
        self.weights = torch.linalg.solve_triangular(bound.factor, self.whitened, upper=False, left=False)
        self.shifts = self.weights @ slope_of_M

    def encode(self, rows: slice) -> _EncodedColumns:
        weights = self.weights[:, rows]
        changes = torch.add(self.slope_of_v[:, rows], self.shifts[:, rows], alpha=-0.5)
        both_orders = torch.cat([changes, weights], -1), torch.cat([weights, changes], -1)
        return _EncodedColumns(self.columns[:, rows], self.whitened[:, rows], *both_orders)

    def tile(self, left: _EncodedColumns, right: _EncodedColumns) -> Tensor:
        """The stack between two runs of rows: Lemma 1 on each axis, in place, and then the product over the axes."""
        factors = left.columns.new_empty(2, *left.columns.shape[:2], right.columns.shape[1])
        values, slopes = factors
        torch.sub(left.columns, right.columns.mT, out=slopes).square_().mul_(self.bound.rates)
        slopes *= torch.exp(slopes, out=values)
        subtract_product(values, left.whitened, right.whitened, out=values)
        slopes.baddbmm_(left.changes_then_weights, right.weights_then_changes.mT, beta=-2, alpha=-1)
        return _axis_after_axis(factors[:, 0], factors[:, 1:])

    @torch.no_grad()
    def mean_stack(self, constant: Tensor) -> Tensor:
        """For a constant base mean, (1,). Each axis turns u into u (1 - w' L 1) + w' g."""
        slope_of_weights = recipe.solve(self.bound.factor, self.slope_of_v - self.shifts)
        offsets, taken = (torch.stack([self.weights, slope_of_weights]) @ self.bound.responses).unbind(-1)
        kept = -taken
        kept[0] += 1
        # The constant, and its derivative by itself.
        start = torch.nn.functional.pad(constant, (0, 1), value=1.0)[:, None].expand(2, offsets.shape[-1])
        stack = _axis_after_axis(start, kept, offsets)
        return torch.cat([stack[:1], stack[2:], stack[1:2]])


def _with_slopes(gaps: Tensor, rates: Tensor, order: int) -> Tensor:
    """`by_node` and its slopes, (2, ...). A derivative of order k is a function of gap / length, over length^k."""
    derivatives = by_node(gaps, rates, order + 1).unflatten(-1, (order + 2, -1))
    values = derivatives[..., :-1, :]
    slopes = gaps[..., None, :] * derivatives[..., 1:, :]
    if order:
        slopes -= torch.arange(order + 1, device=gaps.device)[:, None] * values
    return torch.stack([values, slopes]).flatten(-2)


def _axis_after_axis(start: Tensor, factors: Tensor, offsets: Tensor | None = None) -> Tensor:
    """u -> u factor + offset for each axis, with both given as values and slopes, (2, axes, ...).

    `start` is u followed by some of its derivatives. The result is the same, followed by each axis's slope.
    """
    stack = start
    for axis, (factor, slope) in enumerate(factors.unbind(1)):
        stack = torch.cat([stack * factor, stack[:1] * slope])
        if offsets is not None:
            stack[:: len(stack) - 1] += offsets[:, axis]  # the first and the last
    return stack
