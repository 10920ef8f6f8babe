"""A training step with an RBF kernel on a box, with the derivatives by the length-scales in closed form.

Each axis has one length-scale, and a *slope* is the derivative of that axis's quantity by its logarithm.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..constructions import recipe
from ..support.chunks import spans
from .base import StockKernel
from .linearised import linearised
from .stacked_box import StackedAxes, StackedCovariance, by_node, stacked_axes
from .stacks import MOST_ROWS, by_lengths, covariance_from_stacks
from .training import TrainingPath

_MOST_ENTRIES = 1 << 19
_MOST_AXES = 3
"""Each axis's slope is a matrix to keep. So with more axes, the limit is on rows times axes, squared."""
_TILE_SIDE = 170
"""A tile and its slopes then stay in the processor's cache."""


def _with_slopes(gaps: Tensor, rates: Tensor, order: int) -> Tensor:
    """`by_node` and its slopes, (2, ...). A derivative of order k is a function of gap / length, over length^k."""
    derivatives = by_node(gaps, rates, order + 1).unflatten(-1, (order + 2, -1))
    values = derivatives[..., :-1, :]
    slopes = gaps[..., None, :] * derivatives[..., 1:, :]
    if order:
        slopes -= torch.arange(order + 1, device=gaps.device)[:, None] * values
    return torch.stack([values, slopes]).flatten(-2)


def _chained(start: Tensor, factors: Tensor, offsets: Tensor | None = None) -> Tensor:
    """u -> u factor + offset, axis after axis, with both given as (2, axes, ...).

    `start` is u followed by some of its derivatives. The result is the same, followed by each axis's slope.
    """
    stack = start
    for axis, (factor, slope) in enumerate(factors.unbind(1)):
        added = stack[:1] * slope
        stack = torch.cat([stack * factor, added])
        if offsets is not None:
            stack[:: len(stack) - 1] += offsets[:, axis]
    return stack


class _Encoding(NamedTuple):
    """With the weights B, the slope of what conditioning removes is changes B' + B changes'."""

    columns: Tensor
    whitened: Tensor
    changes_first: Tensor
    weights_first: Tensor


class BoxStep:
    """The axes at some length-scales and rows. `bound` is their covariance there. All is made without a graph."""

    def __init__(self, bound: StackedCovariance, x: Tensor) -> None:
        axes = bound.axes
        gaps, to_gram = (t.to(x.device) for t in (axes.constants.gaps, axes.constants.to_gram))
        self.bound = bound
        self.columns = axes.prepare(x).mT.unsqueeze(-1)
        covariances, slopes = _with_slopes(self.columns - bound.nodes, bound.rates, axes.order) @ bound.mixer
        gram_slopes = (_with_slopes(gaps, bound.rates, 2 * axes.order)[1] @ to_gram).view_as(bound.factor)
        self.whitened = recipe.whiten(bound.factor, covariances)
        self.weights = torch.linalg.solve_triangular(bound.factor, self.whitened, upper=False, left=False)
        self.slopes = slopes
        self.shifts = self.weights @ gram_slopes

    def covariance(self, exact: Callable[..., Tensor], lengths: Tensor, scale: Tensor, *share: Tensor) -> Tensor:
        """K(x, x), in the precision of `scale`."""
        with torch.no_grad():
            changes = torch.add(self.slopes, self.shifts, alpha=-0.5)
            parts = (
                self.columns,
                self.whitened,
                torch.cat([changes, self.weights], -1),
                torch.cat([self.weights, changes], -1),
            )
            tiles = [(span, _Encoding(*(t[:, span] for t in parts))) for span in spans(changes.shape[1], _TILE_SIDE)]
        return covariance_from_stacks(tiles, self._block, exact, lengths, scale, *share)

    def _block(self, left: _Encoding, right: _Encoding) -> Tensor:
        factors = left.columns.new_empty(2, *left.columns.shape[:2], right.columns.shape[1])
        values, slopes = factors
        torch.sub(left.columns, right.columns.mT, out=slopes).square_().mul_(self.bound.rates)
        slopes *= torch.exp(slopes, out=values)
        values.baddbmm_(left.whitened, right.whitened.mT, alpha=-1)
        slopes.baddbmm_(left.changes_first, right.weights_first.mT, beta=-2, alpha=-1)
        return _chained(factors[:, 0], factors[:, 1:])

    def mean(self, exact: Callable[..., Tensor], lengths: Tensor, constant: Tensor) -> Tensor:
        """For a constant base mean, (1,)."""
        with torch.no_grad():
            weights = torch.stack([self.weights, recipe.solve(self.bound.factor, self.slopes - self.shifts)])
            offsets, taken = (weights @ self.bound.responses).unbind(-1)
            taken.neg_()[0] += 1
            start = torch.nn.functional.pad(constant, (0, 1), value=1.0)[:, None].expand(2, offsets.shape[-1])
            stack = _chained(start, taken, offsets)

        def pull(gradient: Tensor) -> list[Tensor]:
            sums = stack[1:] @ gradient
            return [by_lengths(sums[1:], lengths), sums[0]]

        return linearised(stack[0].clone(), pull, exact, lengths, constant)


class BoxTraining(TrainingPath):
    """It declines for too many rows, and where M is too close to singular."""

    def prepared(self, stock: StockKernel) -> StackedAxes | None:
        return stacked_axes(stock)

    def step(self, stock: StockKernel, lengths: Tensor, x: Tensor) -> BoxStep | None:
        axes = stacked_axes(stock)
        fits = len(x) <= MOST_ROWS if x.shape[-1] <= _MOST_AXES else x.numel() ** 2 <= _MOST_ENTRIES
        if axes is None or not len(x) or not fits:
            return None

        def compute(rows: Tensor) -> BoxStep | None:
            bound = axes.bind(lengths)
            return None if bound is None else BoxStep(bound, rows)

        version = tuple(lengths.flatten().tolist())
        axes.latest.renew(version)
        return axes.latest(version, x, compute)
