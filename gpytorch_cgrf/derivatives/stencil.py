"""A constrained field and its derivatives as *stencils*: sums c_k(x) (D^a_k u)(p_k(x)) over the base field u.

Differentiating a stencil gives another. So a base kernel only has to answer D^a D'^b k0(p, p'), and knows no geometry.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..support.autodiff import pushforward, released, tracking
from ..support.indices import Coefficients, ComponentIndex, Index, accumulate, at_rows, lowered, plus, unit
from ..support.rows import broadcast_shapes, per_row, ranges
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

    def picked(self, entries: Tensor) -> Tap:
        """Some of its entries, without their rows."""

        coefficients = {}
        for a, terms in self.coefficients.items():
            coefficients[a] = {b: at_rows(coefficient, entries) for b, coefficient in terms.items()}
        return Tap(None, self.points[..., entries, :], coefficients)


Stencil = list[Tap]
"""The first tap has every row once."""


def taps_of(stages: Sequence[Stage], indices: Sequence[Index], x: Tensor) -> list[Tap]:
    """What some stages add to D^a u(x), for each index a."""
    is_differentiated = any(any(index) for index in indices)
    with tracking(x) if is_differentiated else contextlib.nullcontext(x) as tracked:
        corrections = _one_after_another(stages, tracked)
        derivatives = [_differentiate(correction, tracked, indices) for correction in corrections]

    taps = []
    for correction, coefficients in zip(corrections, derivatives):
        for a, terms in coefficients.items():
            coefficients[a] = {b: released(coefficient) for b, coefficient in terms.items()}
        taps.append(Tap(correction.rows, released(correction.feet), coefficients, correction.component))
    return taps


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


def _one_after_another(stages: Sequence[Stage], x: Tensor) -> list[Correction]:
    """The corrections of all stages together, without their targets. Each stage also corrects the others' feet."""
    so_far: list[Correction] = []
    for stage in stages:
        added = stage.corrections(x)
        for outer in so_far:
            added += [_nested(outer, inner) for inner in stage.corrections(outer.feet)]
        so_far = _merged(so_far + added)
    return so_far


def _nested(outer: Correction, inner: Correction) -> Correction:
    """The correction of a correction. The two act on separate columns, so their coefficients multiply."""
    if inner.component is not None or outer.component is not None:
        raise ValueError("A stage that couples components must be the only stage on its columns.")
    entries = slice(None) if inner.rows is None else inner.rows
    coefficients = Coefficients()
    for a, of_outer in outer.coefficients.items():
        for b, of_inner in inner.coefficients.items():
            accumulate(coefficients, plus(a, b), -per_row(of_outer, outer.feet)[..., entries] * of_inner)
    rows = inner.rows if outer.rows is None else outer.rows[entries]
    return inner._replace(rows=rows, coefficients=coefficients, targets=(), curved=outer.curved | inner.curved)


def _merged(corrections: list[Correction]) -> list[Correction]:
    """One correction for each set of derivatives, so that the kernel is called few times on many points."""
    alike: dict[tuple[ComponentIndex, frozenset[Index]], list[Correction]] = {}
    for correction in corrections:
        if correction.coefficients and correction.feet.shape[-2]:
            alike.setdefault((correction.component, frozenset(correction.coefficients)), []).append(correction)
    return [_end_to_end(group) for group in alike.values()]


def _end_to_end(group: list[Correction]) -> Correction:
    if len(group) == 1:
        return group[0]
    coefficients = Coefficients()
    for index in group[0].coefficients:
        parts = [per_row(correction.coefficients[index], correction.feet) for correction in group]
        batch = broadcast_shapes(*(part.shape[:-1] for part in parts))
        coefficients[index] = torch.cat([part.expand(*batch, -1) for part in parts], -1)
    return group[0]._replace(
        rows=torch.cat([_row_numbers(correction) for correction in group]),
        feet=torch.cat([correction.feet for correction in group], -2),
        coefficients=coefficients,
        targets=(),
        curved=frozenset().union(*(correction.curved for correction in group)),
    )


def _row_numbers(correction: Correction) -> Tensor:
    if correction.rows is not None:
        return correction.rows
    return torch.arange(correction.feet.shape[-2], device=correction.feet.device)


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
            return {b: -coefficient for b, coefficient in correction.coefficients.items()}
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
