"""A constrained field and its derivatives as *stencils*: sums c_k(x) (D^a_k u)(p_k(x)) over the base field u.

Differentiating a stencil gives another. So a base kernel only has to answer D^a D'^b k0(p, p'), and knows no geometry.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..support.autodiff import pushforward, released, tracking
from ..support.indices import Coefficients, ComponentIndex, Index, accumulate, at_rows, lowered, plus, unit
from ..support.rows import along_rows, per_row, ranges, side_by_side
from ..support.trees import Node

if TYPE_CHECKING:
    from ..method import Correction, Stage


class Tap(Node):
    """One set of points in a stencil.

    Args:
        rows: The row that each point belongs to. None means every row once.
        points: Where the base field is read.
        coefficients: coefficients[a][b] multiplies D^b u(points) in D^a of the constrained field.
        component: The output of a vector field that is read, if it is not the one being computed.
    """

    def __init__(
        self,
        rows: Tensor | None,
        points: Tensor,
        coefficients: dict[Index, Coefficients],
        component: ComponentIndex = None,
    ) -> None:
        self.rows = rows
        self.points = points
        self.coefficients = coefficients
        self.component = component

    @property
    def size(self) -> int:
        return self.points.shape[-2]

    def picked(self, entries: Tensor | slice, rows: Tensor | None = None) -> Tap:
        """Some of its entries, which then belong to `rows`."""
        coefficients = {}
        for a, terms in self.coefficients.items():
            coefficients[a] = {b: at_rows(coefficient, entries) for b, coefficient in terms.items()}
        return Tap(rows, self.points[..., entries, :], coefficients, self.component)

    def within(self, start: int, stop: int) -> Tap:
        """The entries of a run of rows, which are numbered anew from zero."""
        if self.rows is None:
            return self.picked(slice(start, stop))
        entries = ((self.rows >= start) & (self.rows < stop)).nonzero()[:, 0]
        return self.picked(entries, self.rows[entries] - start)


Stencil = list[Tap]
"""The first tap has every row once."""


def joined(taps: Sequence[Tap], rows: Tensor | None = None) -> Tap:
    """Taps of one component, end to end. Where one lacks a derivative that another reads, its coefficient is zero."""
    if len(taps) == 1 and rows is None:
        return taps[0]
    points = [tap.points for tap in taps]
    coefficients = {a: joined_operator([tap.coefficients[a] for tap in taps], points) for a in taps[0].coefficients}
    return Tap(rows, side_by_side(points, -2), coefficients, taps[0].component)


def joined_operator(operators: Sequence[Coefficients], point_sets: Sequence[Tensor]) -> Coefficients:
    """One operator for all the points. A coefficient that is the same number everywhere stays a number."""
    result = Coefficients()
    for index in dict.fromkeys(index for operator in operators for index in operator):
        values = [operator.get(index, 0.0) for operator in operators]
        if not any(isinstance(value, Tensor) or value != values[0] for value in values):
            result[index] = values[0]
        else:
            result[index] = along_rows([per_row(value, x) for value, x in zip(values, point_sets)])
    return result


def split(encoding: Any, sizes: Sequence[int]) -> Sequence[Any]:
    """An encoding's consecutive runs of rows."""
    if len(sizes) == 1:
        return [encoding]
    bounds = list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))
    return _runs(encoding, bounds, lambda tensor: tensor.split(list(sizes), -2))


def run_of(encoding: Any, start: int, stop: int) -> Any:
    return _runs(encoding, [(start, stop)], lambda tensor: [tensor[..., start:stop, :]])[0]


def _runs(encoding: Any, bounds: list[tuple[int, int]], cut: Callable[[Tensor], Sequence[Tensor]]) -> Sequence[Any]:
    """An encoding is made of stencils, and of tensors whose rows are its rows."""
    if isinstance(encoding, Tensor):
        return cut(encoding)
    if isinstance(encoding, dict):
        return [dict(zip(encoding, run)) for run in _runs(list(encoding.values()), bounds, cut)]
    if isinstance(encoding[0], Tap):
        stencils = [[tap.within(start, stop) for tap in encoding] for start, stop in bounds]
        return [[first, *(tap for tap in others if tap.size)] for first, *others in stencils]
    distinct = {id(part): part for part in encoding}
    runs = {key: _runs(part, bounds, cut) for key, part in distinct.items()}
    return list(zip(*(runs[id(part)] for part in encoding)))


def taps_of(stage: Stage, indices: Sequence[Index], x: Tensor) -> list[Tap]:
    """What a stage adds to D^a u(x), for each index a."""
    if not any(map(any, indices)):
        return [
            Tap(c.rows, c.feet, dict.fromkeys(indices, _negated(c.coefficients)), c.component)
            for c in stage.at(x)
            if c.coefficients
        ]
    with tracking(x) as tracked:
        corrections = [correction for correction in stage.corrections(tracked) if correction.coefficients]
        derivatives = [_differentiate(correction, tracked, indices) for correction in corrections]
    taps = []
    for correction, coefficients in zip(corrections, derivatives):
        for a, terms in coefficients.items():
            coefficients[a] = {b: released(coefficient) for b, coefficient in terms.items()}
        taps.append(Tap(correction.rows, released(correction.feet), coefficients, correction.component))
    return taps


def _negated(coefficients: Coefficients) -> Coefficients:
    return {b: -coefficient for b, coefficient in coefficients.items()}


def row_by_row(left: Tap, right: Tap, n: int) -> tuple[Tensor | None, Tap, Tap]:
    """Every pair of entries that share one of n rows: that row, and both taps lined up."""
    if right.rows is None:
        return left.rows, left, right if left.rows is None else right.picked(left.rows)
    if left.rows is None:
        return right.rows, left.picked(right.rows), right
    counts = torch.bincount(right.rows, minlength=n)
    starts = counts.cumsum(0) - counts
    on_left, in_sorted_right = ranges(starts[left.rows], counts[left.rows])
    return left.rows[on_left], left.picked(on_left), right.picked(right.rows.argsort()[in_sorted_right])


def _differentiate(correction: Correction, x: Tensor, indices: Sequence[Index]) -> dict[Index, Coefficients]:
    """For each index a, D^a of -w_j(x) (L_j u)(f_j(x)) by the product and chain rules."""
    width = x.shape[-1]

    @functools.cache
    def motion_of_feet(column: int) -> dict[int, Tensor]:
        """How fast each column of the feet moves with one column of x. Those that stay are left out."""
        (moved,) = pushforward([correction.feet], x, column)
        if moved is None:
            return {}
        speeds = enumerate(moved.unbind(-1))
        return {k: speed for k, speed in speeds if {column, k} <= correction.curved or speed.any()}

    @functools.cache
    def derivative(index: Index) -> Coefficients:
        if not any(index):
            return _negated(correction.coefficients)
        lower, column = lowered(index)
        before = derivative(lower)
        slopes = pushforward(list(before.values()), x, column)
        result = Coefficients()
        for (b, coefficient), slope in zip(before.items(), slopes):
            if slope is not None:
                accumulate(result, b, slope)
            for k, speed in motion_of_feet(column).items():
                accumulate(result, plus(b, unit(width, k)), coefficient * speed)
        return result

    return {index: derivative(index) for index in indices}
