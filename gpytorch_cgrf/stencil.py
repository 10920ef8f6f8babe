"""A constrained field is a stencil of the base field: u(x) + sum_k c_k(x) (D^a_k u)(p_k(x)).

A *stage* adds corrections to whatever came before it. The same stages give the mean and the sample paths, by acting on
a function, and the covariance, by acting on a form.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._calculus import (
    Coefficient,
    Coefficients,
    Function,
    Index,
    accumulate,
    broadcast_shapes,
    lowered,
    partials,
    per_row,
    plus,
    pushforward,
    released,
    times,
    total,
    tracking,
    unit,
)
from ._recent import Recent
from .conditions import Condition
from .derivatives.form import Columns, Form, Table, filled
from .derivatives.tiles import contract
from .derivatives.trees import Node, map_tensors


class Correction(NamedTuple):
    """Adds sum_j weight_j g_j(points) - sum_a coefficients[a] D^a u(points) to some rows.

    `rows` may repeat, and None means every row once.
    """

    rows: Tensor | None
    points: Tensor
    coefficients: Coefficients
    targets: Sequence[tuple[Coefficient, Condition]] = ()
    curved: Columns = frozenset()
    """Columns of the points that are not piecewise linear in x."""


class Field(NamedTuple):
    """A row-wise function, the columns that it depends on, and about how many base values a row costs."""

    function: Function
    columns: Columns
    cost: float = 1.0


def add_to_rows(values: Tensor, rows: Tensor | None, change: Tensor, dim: int = -1) -> Tensor:
    if rows is None:
        return values + change
    batch = broadcast_shapes(values.shape[:dim], change.shape[:dim])
    return values.expand(*batch, *values.shape[dim:]).index_add(dim, rows, change.expand(*batch, *change.shape[dim:]))


class Stage:
    columns: Columns
    """The columns that the corrections move points in, and that their weights depend on."""
    conditions: Sequence[Condition]
    expansion: float
    """About how many points a row turns into, itself included."""
    negligible = 0.0
    """What rounding may leave of a weight that is zero on the boundary."""
    recent: Recent | None = None
    """Present where the corrections depend on the points alone."""

    def corrections(self, x: Tensor) -> list[Correction]:
        raise NotImplementedError

    def constrain(self, field: Field, with_targets: bool) -> Field:
        """The field after this stage. Without targets, it meets the homogeneous conditions."""
        # A field that ignores these columns has the same value at every corrected point: no new evaluations.
        is_flat = not field.columns & self.columns

        def function(x: Tensor) -> Tensor:
            corrections = self.recent("corrections", x, self.corrections) if self.recent else self.corrections(x)
            result, found = (field.function(x), []) if is_flat else _evaluate(field.function, x, corrections)
            values, zero = result, (0,) * x.shape[-1]
            for k, (rows, points, coefficients, targets, _) in enumerate(corrections):
                known = {zero: values if rows is None else values[..., rows]} if is_flat else found[k]
                change = -total(times(c, known[a]) for a, c in coefficients.items() if a in known)
                for weight, condition in targets if with_targets else ():
                    if not condition._value.is_zero:
                        change = change + weight * condition._target(points)
                if isinstance(change, Tensor):
                    result = add_to_rows(result, rows, change)
            return result

        return Field(
            function, columns_after(field, self, with_targets), field.cost * (1 if is_flat else self.expansion)
        )


def columns_after(field: Field, stage: Stage, with_targets: bool) -> Columns:
    if with_targets and any(condition._value.is_function for condition in stage.conditions):
        return frozenset(range(stage.conditions[0]._space.width))
    return field.columns | stage.columns


def _evaluate(function: Function, x: Tensor, corrections: list[Correction]) -> tuple[Tensor, list[dict[Index, Tensor]]]:
    """f(x), and the derivatives that each correction needs, in at most two calls of f however many there are."""
    needs = [(x, [(0,) * x.shape[-1]]), *((c.points, list(c.coefficients)) for c in corrections)]
    found: list[dict[Index, Tensor]] = [{} for _ in needs]
    for differentiated in (False, True):
        chosen = [k for k, (_, indices) in enumerate(needs) if any(map(any, indices)) == differentiated]
        if chosen:
            points = [needs[k][0] for k in chosen]
            indices = {index for k in chosen for index in needs[k][1]}
            for index, values in partials(function, torch.cat(points, -2), sorted(indices)).items():
                for k, part in zip(chosen, values.split([p.shape[-2] for p in points], -1)):
                    found[k][index] = part
    return found[0][(0,) * x.shape[-1]], found[1:]


class Term(Node):
    """Points that stand in some rows. coefficients[a][b] multiplies D^b u(points) in D^a of the constrained field."""

    def __init__(self, rows: Tensor | None, points: Tensor, coefficients: dict[Index, Coefficients]) -> None:
        self.rows, self.points, self.coefficients = rows, points, coefficients


Stencil = list[Term]
"""The first term has every row once."""


def _compose(stages: Sequence[Stage], x: Tensor) -> list[Correction]:
    """What the stages subtract from u(x). They act on separate columns, so their stencils multiply."""
    found: list[Correction] = []
    for stage in stages:
        new = stage.corrections(x)
        for old in found:
            for more in stage.corrections(old.points):
                pick = slice(None) if more.rows is None else more.rows
                coefficients = Coefficients()
                for a, c in old.coefficients.items():
                    for b, d in more.coefficients.items():
                        accumulate(coefficients, plus(a, b), -per_row(c, old.points)[..., pick] * d)
                rows = more.rows if old.rows is None else old.rows[pick]
                new.append(Correction(rows, more.points, coefficients, (), old.curved | more.curved))
        found = _merge(found + new)
    return found


def _merge(corrections: list[Correction]) -> list[Correction]:
    """One correction for each set of derivatives, so that the kernel is called few times on many points."""
    alike: dict[frozenset[Index], list[Correction]] = {}
    for correction in corrections:
        if correction.coefficients and correction.points.shape[-2]:
            alike.setdefault(frozenset(correction.coefficients), []).append(correction)

    def joined(group: list[Correction]) -> Correction:
        coefficients = Coefficients()
        for index in group[0].coefficients:
            parts = [per_row(c.coefficients[index], c.points) for c in group]
            batch = broadcast_shapes(*(part.shape[:-1] for part in parts))
            coefficients[index] = torch.cat([part.expand(*batch, -1) for part in parts], -1)
        rows = torch.cat([_row_numbers(c) for c in group])
        curved = frozenset().union(*(c.curved for c in group))
        return Correction(rows, torch.cat([c.points for c in group], -2), coefficients, (), curved)

    return [group[0] if len(group) == 1 else joined(group) for group in alike.values()]


def _row_numbers(term: Correction | Term) -> Tensor:
    return torch.arange(term.points.shape[-2], device=term.points.device) if term.rows is None else term.rows


def _differentiate(correction: Correction, x: Tensor, indices: Sequence[Index]) -> dict[Index, Coefficients]:
    """The product and chain rules, applied to what a correction adds."""
    width = x.shape[-1]

    @functools.cache
    def motion(column: int) -> dict[int, Tensor]:
        (moved,) = pushforward([correction.points], x, column)
        slopes = [] if moved is None else moved.unbind(-1)
        return {k: slope for k, slope in enumerate(slopes) if {column, k} <= correction.curved or slope.any()}

    @functools.cache
    def derivative(index: Index) -> Coefficients:
        if not any(index):
            return {b: -c for b, c in correction.coefficients.items()}
        lower, column = lowered(index)
        before, result = derivative(lower), Coefficients()
        for (b, c), slope in zip(before.items(), pushforward(list(before.values()), x, column)):
            if slope is not None:
                accumulate(result, b, slope)
            for k, speed in motion(column).items():
                accumulate(result, plus(b, unit(width, k)), c * speed)
        return result

    return {index: derivative(index) for index in indices}


def _terms(stages: Sequence[Stage], indices: Sequence[Index], x: Tensor) -> list[Term]:
    with tracking(x) if any(map(any, indices)) else contextlib.nullcontext(x) as tracked:
        found = [(c, _differentiate(c, tracked, indices)) for c in _compose(stages, tracked)]
    return [map_tensors(released, Term(c.rows, c.points, derivatives)) for c, derivatives in found]


def remembered_if_fixed(conditions: Sequence[Condition]) -> Recent | None:
    """For a stage without hyperparameters. A function may change between calls, so only numbers count as fixed."""
    return Recent() if all(value.is_number for c in conditions for value in c._coefficient_values()) else None


class Stenciled(Form):
    """A plain form with stages applied to its left and right arguments."""

    is_plain = False

    def __init__(self, base: Form, left: Sequence[Stage], right: Sequence[Stage], columns: Columns) -> None:
        self.base, self.stages, self.columns, self.is_pure = base, (left, right), columns, base.is_pure
        self.expansion = max(functools.reduce(times, (s.expansion for s in side), 1.0) for side in self.stages)

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Stencil:
        stencil = [Term(None, self.base.encode(x, indices), {a: {a: 1.0} for a in indices})]
        if not (stages := self.stages[right]):
            return stencil
        compute = functools.partial(_terms, stages, indices)
        recent = stages[0].recent if all(stage.recent for stage in stages) else None
        for term in recent((len(stages), *indices), x, compute) if recent else compute(x):
            stencil.append(Term(term.rows, term.points, {a: self._usable(c) for a, c in term.coefficients.items()}))
        return stencil

    def _usable(self, coefficients: Coefficients) -> Coefficients:
        """A derivative that the field lacks is harmless where its coefficient is zero, as on the boundary."""
        floor = max(stage.negligible for side in self.stages for stage in side)
        kept = {
            b: c for b, c in coefficients.items() if self.base.admits(b) or (torch.as_tensor(c).abs() > floor).any()
        }
        for index in kept:
            self.base.require(index)
        return kept

    def _table(self, left: Stencil, right: Stencil, diag: bool) -> Table:
        return self._diagonal(left, right) if diag else self._matrix(left, right)

    def _matrix(self, left: Stencil, right: Stencil) -> Table:
        tables = [[self.base.table(s.points, t.points, False) for t in right] for s in left]
        if len(left) == len(right) == 1:
            return lambda a, b: contract(tables[0][0], left[0].coefficients[a], right[0].coefficients[b], False)

        def entry(a: Index, b: Index) -> Tensor:
            strips = []
            for s, row in zip(left, tables):
                blocks = [
                    (t.rows, filled(contract(table, s.coefficients[a], t.coefficients[b], False), *_sizes(s, t)))
                    for t, table in zip(right, row)
                    if s.coefficients[a] and t.coefficients[b]
                ]
                if blocks:
                    strips.append((s.rows, _gathered(blocks, -1)))
            return _gathered(strips, -2)

        return entry

    def _diagonal(self, left: Stencil, right: Stencil) -> Table:
        n, pairs = left[0].points.shape[-2], []
        for s in left:
            for t in right:
                rows, first, second = _matching(s, t, n)
                pairs.append((rows, first, second, self.base.table(first.points, second.points, True)))

        def entry(a: Index, b: Index) -> Tensor:
            blocks = [
                (rows, filled(contract(table, s.coefficients[a], t.coefficients[b], True), s.points.shape[-2], 1))
                for rows, s, t, table in pairs
                if s.coefficients[a] and t.coefficients[b]
            ]
            return _gathered(blocks, -2)

        return entry

    def require(self, index: Index) -> None:
        self.base.require(index)

    def integrates(self, column: int) -> bool:
        return not any(self.stages) and self.base.integrates(column)


def _sizes(left: Term, right: Term) -> tuple[int, int]:
    return left.points.shape[-2], right.points.shape[-2]


def _gathered(blocks: list[tuple[Tensor | None, Tensor]], dim: int) -> Tensor:
    result = blocks[0][1]
    for rows, block in blocks[1:]:
        result = add_to_rows(result, rows, block, dim)
    return result


def _picked(term: Term, entries: Tensor) -> Term:
    coefficients = {
        a: {b: c[..., entries] if isinstance(c, Tensor) and c.dim() else c for b, c in inner.items()}
        for a, inner in term.coefficients.items()
    }
    return Term(None, term.points[..., entries, :], coefficients)


def _matching(left: Term, right: Term, n: int) -> tuple[Tensor | None, Term, Term]:
    """Every pair of entries that share a row: that row, and both terms lined up."""
    if right.rows is None:
        return left.rows, left, right if left.rows is None else _picked(right, left.rows)
    if left.rows is None:
        return right.rows, _picked(left, right.rows), right
    counts = torch.bincount(right.rows, minlength=n)
    partners = counts[left.rows]
    first = torch.repeat_interleave(partners)
    rank = torch.arange(len(first), device=first.device) - (partners.cumsum(0) - partners)[first]
    rows = left.rows[first]
    second = right.rows.argsort()[(counts.cumsum(0) - counts)[rows] + rank]
    return rows, _picked(left, first), _picked(right, second)
