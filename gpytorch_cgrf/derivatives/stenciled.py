"""The covariance of a field after some stages."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..calculus.indices import Coefficients, Columns, ComponentIndex, Index, times
from ..calculus.stencil import Stage, Stencil, Tap, taps_of
from ..support.rows import add_to_rows, ranges
from .function import CovarianceFunction, Derivatives, WithContraction, filled
from .tiles import composed, contract


class Stenciled(CovarianceFunction):
    """A plain covariance function with stages applied to its left and right arguments.

    Where the stages read other components, `between` holds the base covariance of each pair that they read.
    """

    is_plain = False

    def __init__(
        self,
        base: CovarianceFunction,
        left: Sequence[Stage],
        right: Sequence[Stage],
        columns: Columns,
        between: Mapping[tuple[ComponentIndex, ComponentIndex], CovarianceFunction] | None = None,
    ) -> None:
        self.base = base
        self.between = {(None, None): base, **(between or {})}
        self.stages = (left, right)
        self.columns = columns
        self.is_pure = all(covar.is_pure for covar in self.between.values())
        self.expansion = max(functools.reduce(times, (s.expansion for s in side), 1.0) for side in self.stages)

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Stencil:
        stencil = [Tap(None, self.base.encode(x, indices), {a: {a: 1.0} for a in indices})]
        if not (stages := self.stages[right]):
            return stencil
        compute = functools.partial(taps_of, stages, indices)
        cache = stages[0].cache if all(stage.cache for stage in stages) else None
        for tap in cache((len(stages), *indices), x, compute) if cache else compute(x):
            stencil.append(
                Tap(tap.rows, tap.points, {a: self.usable(c) for a, c in tap.coefficients.items()}, tap.component)
            )
        return stencil

    def usable(self, coefficients: Coefficients) -> Coefficients:
        """A derivative that the field lacks is harmless where its coefficient is zero, as on the boundary."""
        floor = max((stage.negligible for side in self.stages for stage in side), default=0.0)
        kept = {
            b: c for b, c in coefficients.items() if self.base.admits(b) or (torch.as_tensor(c).abs() > floor).any()
        }
        for index in kept:
            self.base.require(index)
        return kept

    def _derivatives(self, left: Stencil, right: Stencil, diag: bool) -> Derivatives:
        return self._diagonal(left, right) if diag else self._matrix(left, right)

    def _matrix(self, left: Stencil, right: Stencil) -> Derivatives:
        derivatives_of = [
            [self.between[s.component, t.component].derivatives(s.points, t.points, False) for t in right] for s in left
        ]
        if len(left) == len(right) == 1:
            return _of_one_tap(derivatives_of[0][0], left[0], right[0])

        def entry(a: Index, b: Index) -> Tensor:
            strips = []
            for s, row in zip(left, derivatives_of):
                blocks = [
                    (t.rows, filled(contract(derivatives, s.coefficients[a], t.coefficients[b], False), *_sizes(s, t)))
                    for t, derivatives in zip(right, row)
                    if s.coefficients[a] and t.coefficients[b]
                ]
                if blocks:
                    strips.append((s.rows, _gathered(blocks, -1)))
            return _gathered(strips, -2)

        return entry

    def _diagonal(self, left: Stencil, right: Stencil) -> Derivatives:
        n = left[0].points.shape[-2]
        pairs = []
        for s in left:
            for t in right:
                rows, first, second = _matching(s, t, n)
                base = self.between[s.component, t.component]
                pairs.append((rows, first, second, base.derivatives(first.points, second.points, True)))

        def entry(a: Index, b: Index) -> Tensor:
            blocks = [
                (rows, filled(contract(derivatives, s.coefficients[a], t.coefficients[b], True), s.points.shape[-2], 1))
                for rows, s, t, derivatives in pairs
                if s.coefficients[a] and t.coefficients[b]
            ]
            return _gathered(blocks, -2)

        return entry

    def require(self, index: Index) -> None:
        self.base.require(index)

    def integrates(self, column: int) -> bool:
        return not any(self.stages) and self.base.integrates(column)


def _sizes(left: Tap, right: Tap) -> tuple[int, int]:
    return left.points.shape[-2], right.points.shape[-2]


def _gathered(blocks: list[tuple[Tensor | None, Tensor]], dim: int) -> Tensor:
    result = blocks[0][1]
    for rows, block in blocks[1:]:
        result = add_to_rows(result, rows, block, dim)
    return result


def _picked(tap: Tap, entries: Tensor) -> Tap:
    coefficients = {
        a: {b: c[..., entries] if isinstance(c, Tensor) and c.dim() else c for b, c in inner.items()}
        for a, inner in tap.coefficients.items()
    }
    return Tap(None, tap.points[..., entries, :], coefficients)


def _matching(left: Tap, right: Tap, n: int) -> tuple[Tensor | None, Tap, Tap]:
    """Every pair of entries that share a row: that row, and both taps lined up."""
    if right.rows is None:
        return left.rows, left, right if left.rows is None else _picked(right, left.rows)
    if left.rows is None:
        return right.rows, _picked(left, right.rows), right
    counts = torch.bincount(right.rows, minlength=n)
    first, places = ranges((counts.cumsum(0) - counts)[left.rows], counts[left.rows])
    return left.rows[first], _picked(left, first), _picked(right, right.rows.argsort()[places])


def _of_one_tap(inner: Derivatives, left: Tap, right: Tap) -> Derivatives:
    def entry(a: Index, b: Index) -> Tensor:
        return contract(inner, left.coefficients[a], right.coefficients[b], False)

    def contracted(first: Coefficients, second: Coefficients) -> Tensor:
        sides = composed(first, left.coefficients.__getitem__), composed(second, right.coefficients.__getitem__)
        return contract(inner, *sides, False)

    return WithContraction(entry, contracted, True) if getattr(inner, "any_order", False) else entry
