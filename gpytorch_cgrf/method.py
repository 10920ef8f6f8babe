"""The method of Ma, Chkrebtii and Niezgoda, in the paper's symbols. Every constrained kernel and mean runs this code.

The base field u is Gaussian, with mean m0 and covariance k0. Condition j asks that L_j u = g_j on a part A_j of the
boundary. Choose for each a projection f_j onto A_j, and a weight w_j that is 1 under L_j on A_j and 0 under the
other conditions. We call f_j(x) the *foot* of x.

Theorem 1 says that this field meets all the conditions exactly:

    u_A(x) = u(x) + sum_j w_j(x) (g_j - L_j u)(f_j(x)).

It is linear in u, so it is Gaussian. Lemma 1 gives its moments. The mean is the same formula with m0 for u, and

    k_A(x, x') = k0(x, x') - sum_i w_i(x') k0 L_i*(x, f_i(x')) - sum_j w_j(x) L_j k0(f_j(x), x')
                 + sum_j sum_i w_j(x) w_i(x') L_j k0 L_i*(f_j(x), f_i(x')).

A `Stage` is one choice of projections and weights. `theorem_1` applies it to a function, and `Lemma1` to a covariance.
`FixedFeet` and `Lemma1LowRank` do the same for feet that do not move with x. The choices are in `constructions/`.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .derivatives.function import CovarianceFunction, Derivatives, FeatureRequest, OfOperators, filled, weighted_sum
from .derivatives.stencil import Stencil, Tap, joined, joined_operator, row_by_row, split, taps_of
from .support.autodiff import partials, partials_at_each
from .support.cache import PointCache, RowMemo
from .support.chunks import rows_at_once, spans
from .support.indices import (
    Coefficient,
    Coefficients,
    Columns,
    ComponentIndex,
    Index,
    accumulate,
    along_axis,
    at_rows,
    composed,
    plus,
    times,
    total,
)
from .support.rows import Function, add_to_rows, per_row, side_by_side

if TYPE_CHECKING:
    from .conditions.base import BaseCondition


# Projections and weights.


class Correction(NamedTuple):
    """Term j of Theorem 1's sum, w_j(x) (g_j - L_j u)(f_j(x)), at the rows where its weight is not zero."""

    rows: Tensor | None
    """The numbers of those rows, which may repeat. None means every row once."""
    feet: Tensor
    """f_j(x)."""
    coefficients: Coefficients
    """w_j(x) L_j, as one coefficient for each derivative of u."""
    targets: Sequence[tuple[Coefficient, BaseCondition]] = ()
    """w_j(x) and the condition that gives g_j. Conditions that share their feet share one correction."""
    curved: Columns = frozenset()
    """The columns in which the feet are not piecewise linear in x."""
    component: ComponentIndex = None
    """The output of a vector field that L_j reads, if it is not the one being corrected."""
    of_targets: Index = ()
    """The derivative of the targets that is meant, if a later stage has differentiated them."""


class Stage:
    """One choice of the projections f_j and the weights w_j. Stages may follow one another."""

    conditions: Sequence[BaseCondition]
    columns: Columns
    """The columns that the projections move, and that the weights depend on."""
    expansion: float
    """About how many points a row turns into, itself included."""
    negligible = 0.0
    """What rounding may leave of a weight that is zero on the boundary."""
    cache: PointCache | None = None
    """Present if the corrections depend on the points alone."""
    memo = RowMemo()

    def corrections(self, x: Tensor) -> list[Correction]:
        """The terms of Theorem 1's sum at the rows x."""
        raise NotImplementedError

    def at(self, x: Tensor) -> list[Correction]:
        """The same, worked out once for the mean and the covariance."""
        if self.cache is None:
            return self.memo(self, x, self.corrections)
        return self.memo(self, x, functools.partial(self.cache, "corrections", compute=self.corrections))

    def sharing(self, memo: RowMemo) -> Stage:
        twin = copy.copy(self)
        twin.memo = memo
        return twin


def cache_if_fixed(conditions: Sequence[BaseCondition]) -> PointCache | None:
    """A cache for a stage without hyperparameters, or None if a coefficient of its conditions can change."""
    return PointCache() if all(condition.is_fixed for condition in conditions) else None


class Composition(Stage):
    """Stages that act on separate columns, each on the result of the last. Together they are one stage again."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages
        self.conditions = [condition for stage in stages for condition in stage.conditions]
        self.columns = frozenset().union(*(stage.columns for stage in stages))
        self.expansion = math.prod(stage.expansion for stage in stages)
        self.negligible = max(stage.negligible for stage in stages)
        if all(stage.cache for stage in stages):
            self.cache = stages[0].cache if len(stages) == 1 else PointCache()

    def corrections(self, x: Tensor) -> list[Correction]:
        """Those that read the field, with one for each set of derivatives, and then those that read the targets."""
        of_field: list[Correction] = []
        of_targets: list[Correction] = []
        for stage in reversed(self.stages):
            added = stage.corrections(x)
            for outer in of_field:
                added += [nested for inner in stage.corrections(outer.feet) for nested in _nested(outer, inner)]
            of_field = _merged([*of_field, *added])
            of_targets += [c._replace(coefficients={}, component=None) for c in added if _has_targets(c)]
        return of_field + of_targets


def as_one_stage(stages: Sequence[Stage]) -> Stage:
    return stages[0] if len(stages) == 1 and isinstance(stages[0], Composition) else Composition(stages)


def _has_targets(correction: Correction) -> bool:
    return not all(condition.target_value.is_zero for _, condition in correction.targets)


def _nested(outer: Correction, inner: Correction) -> list[Correction]:
    """The correction of a correction. The two act on separate columns, so their coefficients multiply."""
    if inner.component is not None or outer.component is not None:
        raise ValueError("A stage that couples components must be the only stage on its columns.")
    entries = slice(None) if inner.rows is None else inner.rows
    inner = inner._replace(
        rows=inner.rows if outer.rows is None else outer.rows[entries], curved=outer.curved | inner.curved
    )
    coefficients = Coefficients()
    of_targets = []
    for a, of_outer in outer.coefficients.items():
        factor = -at_rows(of_outer, entries)
        for b, of_inner in inner.coefficients.items():
            accumulate(coefficients, plus(a, b), factor * of_inner)
        if _has_targets(inner):
            targets = [(factor * w, condition) for w, condition in inner.targets]
            of_targets.append(inner._replace(coefficients={}, targets=targets, of_targets=a))
    return [inner._replace(coefficients=coefficients, targets=()), *of_targets]


def _merged(corrections: list[Correction]) -> list[Correction]:
    """Without their targets, and one for each set of derivatives, so that the kernel is called few times."""
    alike: dict[tuple[ComponentIndex, frozenset[Index]], list[Correction]] = {}
    for correction in corrections:
        if correction.coefficients and correction.feet.shape[-2]:
            alike.setdefault((correction.component, frozenset(correction.coefficients)), []).append(correction)
    return [_end_to_end(group)._replace(targets=()) for group in alike.values()]


def _end_to_end(group: list[Correction]) -> Correction:
    if len(group) == 1:
        return group[0]
    feet = [correction.feet for correction in group]
    rows = [torch.arange(c.feet.shape[-2], device=c.feet.device) if c.rows is None else c.rows for c in group]
    return group[0]._replace(
        rows=torch.cat(rows),
        feet=torch.cat(feet, -2),
        coefficients=joined_operator([correction.coefficients for correction in group], feet),
        curved=frozenset().union(*(correction.curved for correction in group)),
    )


# Theorem 1.


class Field(NamedTuple):
    """A function that the theorem can act on: a mean, or random features for sample paths."""

    function: Function
    """From rows (..., n, d) to values (..., n)."""
    columns: Columns
    """The columns that it depends on."""
    cost: float = 1.0
    """About how many values of the base function one row takes."""

    def plus(self, other: Field) -> Field:
        def summed(x: Tensor) -> Tensor:
            return self.function(x) + other.function(x)

        return Field(summed, self.columns | other.columns, self.cost + other.cost)


def theorem_1(stage: Stage, u: Field, with_targets: bool, components: Sequence[Field] = ()) -> Field:
    """u_A(x) = u(x) + sum_j w_j(x) (g_j - L_j u)(f_j(x)).

    Without targets every g_j is zero. `components` are all the outputs of a vector field, if an L_j reads another.
    """
    # A function that ignores the stage's columns has the same value at x and at its feet.
    is_same_at_feet = not u.columns & stage.columns

    def u_A(x: Tensor) -> Tensor:
        corrections = stage.at(x)
        values, derivatives_at_feet = _read(u, components, x, corrections, is_same_at_feet)
        for correction, derivatives in zip(corrections, derivatives_at_feet):
            term = -total(times(correction.coefficients[a], D_u) for a, D_u in derivatives.items())  # -w_j L_j u
            for w, condition in correction.targets:
                if with_targets and not condition.target_value.is_zero:
                    term = term + w * _target(condition, correction)  # w_j g_j
            if isinstance(term, Tensor):
                values = add_to_rows(values, correction.rows, term)
        return values

    columns = columns_after(u, stage, with_targets).union(*(other.columns for other in components))
    return Field(u_A, columns, u.cost if is_same_at_feet else u.cost * stage.expansion)


def _target(condition: BaseCondition, correction: Correction) -> Coefficient:
    a = correction.of_targets
    if not any(a):
        return condition.target_at(correction.feet)
    return partials(lambda feet: per_row(condition.target_at(feet), feet), correction.feet, [a])[a]


def columns_after(u: Field, stage: Stage, with_targets: bool) -> Columns:
    """The columns that u_A depends on. A target that is a function may read them all."""
    if with_targets and any(condition.target_value.is_function for condition in stage.conditions):
        return frozenset(range(stage.conditions[0].width))
    return u.columns | stage.columns


def _read(
    u: Field, components: Sequence[Field], x: Tensor, corrections: list[Correction], is_same_at_feet: bool
) -> tuple[Tensor, list[dict[Index, Tensor]]]:
    """u(x), and for each correction the derivatives that its L_j takes at its feet. Zero ones may be left out."""
    zero = (0,) * x.shape[-1]
    requests = [(x, [zero])]
    for correction in corrections:
        reads_u = correction.component is None and not is_same_at_feet
        requests.append((correction.feet, list(correction.coefficients) if reads_u else []))
    at_rows, *at_feet = partials_at_each(u.function, requests)
    values = at_rows[zero]

    for j, correction in enumerate(corrections):
        if correction.component is not None:
            at_feet[j] = partials(components[correction.component].function, correction.feet, correction.coefficients)
        elif is_same_at_feet and zero in correction.coefficients:
            at_feet[j] = {zero: values if correction.rows is None else values[..., correction.rows]}
    return values, at_feet


# Lemma 1.


class Lemma1(CovarianceFunction):
    """k_A, the covariance of the base field after some stages.

    Count u(x) itself as term 0 of Theorem 1's sum, and take the minus signs into the weights. Then u_A(x) is a sum of
    derivatives of u at a few points, its *stencil*, and the lemma's four sums become one:

        k_A(x, x') = sum over s in stencil(x), t in stencil(x') of c_s c_t D^s D'^t k0(point_s, point_t).

    The `left` and `right` stages differ only between two outputs of a vector field. If they read other outputs,
    `between` holds k0 for each pair of those.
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
        self.stages = tuple(as_one_stage(side) if side else None for side in (left, right))
        self.columns = columns
        self.is_pure = all(k0.is_pure for k0 in self.between.values())
        self.expansion = max(stage.expansion if stage else 1.0 for stage in self.stages)

    def without_stages(self) -> Lemma1:
        """k0 itself, in the form that takes stencils."""
        return Lemma1(self.base, (), (), self.columns, self.between)

    def applied_to(self, u: Field, with_targets: bool) -> Field:
        """Theorem 1 for its stages."""
        return u if self.stages[0] is None else theorem_1(self.stages[0], u, with_targets)

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Stencil:
        """The stencil of each derivative of u_A at the rows x."""
        term_0 = Tap(None, self.base.encode(x, indices), {a: {a: 1.0} for a in indices})
        stage = self.stages[right]
        if stage is None:
            return [term_0]
        if stage.cache is not None and any(map(any, indices)):
            taps = stage.cache(tuple(indices), x, functools.partial(taps_of, stage, indices))
        else:
            taps = taps_of(stage, indices, x)
        return [term_0, *map(self.usable, taps)]

    def usable(self, tap: Tap) -> Tap:
        """The tap without the derivatives that the field lacks. It raises unless their coefficients are zero."""
        if not any(any(b) for coefficients in tap.coefficients.values() for b in coefficients):
            return tap
        negligible = max((stage.negligible for stage in self.stages if stage), default=0.0)
        kept = {a: Coefficients() for a in tap.coefficients}
        for a, coefficients in tap.coefficients.items():
            for b, coefficient in coefficients.items():
                if self.base.admits(b):
                    kept[a][b] = coefficient
                elif (torch.as_tensor(coefficient).abs() > negligible).any():
                    self.base.require(b)
        return Tap(tap.rows, tap.points, kept, tap.component)

    def derivatives(self, left: Stencil, right: Stencil, diag: bool) -> Derivatives:
        return OfOperators(self, left, diag, (self._diagonal if diag else self._matrix)(left, right))

    def _matrix(self, left: Stencil, right: Stencil) -> Callable[[Coefficients, Coefficients], Tensor]:
        if len(left) == len(right) == 1:
            (s,), (t,) = left, right
            between = self.between[s.component, t.component].derivatives(s.points, t.points, False)
            return lambda L, R: between.applied(_applied_to(s, None, L), _applied_to(t, None, R))
        is_small = self.is_pure and left[0].size * right[0].size <= _SMALL_MATRIX
        on_left = _groups(left, is_small)
        on_right = on_left if right is left else _groups(right, is_small)
        k0 = {}
        for s, t in itertools.product(on_left, on_right):
            k0[s, t] = self.between[s.component, t.component].derivatives(s.points, t.points, False)

        def k_A(L: Coefficients, R: Coefficients) -> Tensor:
            c_left = {s: _applied_to(s, s.rows, L) for s in on_left}
            c_right = {t: _applied_to(t, t.rows, R) for t in on_right}
            strips = []
            for s in filter(c_left.get, on_left):
                blocks = []
                for t in filter(c_right.get, on_right):
                    block = filled(k0[s, t].applied(c_left[s], c_right[t]), s.size, t.size)
                    blocks += _by_tap(block, on_right[t], -1)
                strips += _by_tap(_added_up(blocks, -1), on_left[s], -2)
            return _added_up(strips, -2)

        return k_A

    def _diagonal(self, left: Stencil, right: Stencil) -> Callable[[Coefficients, Coefficients], Tensor]:
        """The same sum for x = x', which pairs only the entries of s and t that belong to one row."""
        n = left[0].size
        is_small = self.is_pure and n * n <= 4 * _SMALL_MATRIX
        on_left = _groups(left, is_small)
        on_right = on_left if right is left else _groups(right, is_small)
        pairs = []
        for s, t in itertools.product(on_left, on_right):
            rows, first, second = row_by_row(s, t, n)
            k0 = self.between[s.component, t.component].derivatives(first.points, second.points, True)
            pairs.append((rows, first, second, k0))

        def k_A(L: Coefficients, R: Coefficients) -> Tensor:
            result = None
            for rows, s, t, k0 in pairs:
                c_s, c_t = (_applied_to(tap, rows, operator) for tap, operator in ((s, L), (t, R)))
                if c_s and c_t:
                    block = filled(k0.applied(c_s, c_t), s.size, 1)
                    result = add_to_rows(block.new_zeros(n, 1) if result is None else result, rows, block, -2)
            assert result is not None
            return result

        return k_A

    def require(self, index: Index) -> None:
        self.base.require(index)

    def integrates(self, column: int) -> bool:
        return not any(self.stages) and self.base.integrates(column)


_SMALL_MATRIX = 20_000
"""Up to so many entries, a call of the kernel costs more than its arithmetic.

A user's own kernel gets its taps apart even then, since many treat equal sets of rows in a way of their own.
"""


def _groups(stencil: Stencil, is_small: bool) -> dict[Tap, Stencil]:
    """The taps that the kernel is called on, each with those that it stands for. For few rows, all are joined."""
    if len(stencil) == 1 or not is_small or any(tap.component != stencil[0].component for tap in stencil):
        return {tap: [tap] for tap in stencil}
    every_row = torch.arange(stencil[0].size, device=stencil[0].points.device)
    return {joined(stencil, torch.cat([every_row if tap.rows is None else tap.rows for tap in stencil])): stencil}


def _applied_to(tap: Tap, rows: Tensor | None, operator: Coefficients) -> Coefficients:
    """What a tap, whose entries belong to some rows, adds to L u_A, as an operator on the base field."""
    if rows is not None:
        operator = {a: at_rows(coefficient, rows) for a, coefficient in operator.items()}
    return composed(operator, tap.coefficients.__getitem__)


def _by_tap(block: Tensor, taps: Stencil, dim: int) -> list[tuple[Tensor | None, Tensor]]:
    parts = [block] if len(taps) == 1 else block.split([tap.size for tap in taps], dim)
    return [(tap.rows, part) for tap, part in zip(taps, parts)]


def _added_up(blocks: list[tuple[Tensor | None, Tensor]], dim: int) -> Tensor:
    """The first block, which has every row, with each other one added to its rows."""
    (_, result), *others = blocks
    for rows, block in others:
        result = add_to_rows(result, rows, block, dim)
    return result


# Both again, for feet that do not move with x.

Factors = tuple[Tensor, Tensor]
"""A(x) and B(x), such that k_A(x, x') = k0(x, x') - A(x) B(x')'."""


class FixedFeet:
    """Corrections whose feet are the same for every x, such as the ends of an interval or anchors on an outline.

    Then xi_j = (L_j u)(f_j) are just q random numbers, and Theorem 1 reads u_A(x) = u(x) + w(x)' (g - xi). The paper
    calls their covariance M, and their covariance with u(x) it calls v(x).
    """

    covar: CovarianceFunction
    """The covariance of the field that these corrections act on."""
    has_antiderivatives = False
    """Whether the weights can be integrated in closed form wherever the kernel can."""
    goes_first = False
    """Whether the theorem is much cheaper to apply to a function that ignores the other columns."""
    memo = RowMemo()

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        """The feet, in sets. Each set is its encoding for `covar`, the derivative that is read there, and its size."""
        raise NotImplementedError

    def mix(self, columns: Tensor) -> Tensor:
        """From one column for each reading at a foot to one for each xi_j, which may be a sum of several."""
        return columns

    def weights(self, x: Tensor, index: Index, v: Tensor) -> Tensor:
        """D^index w(x), (..., n, q), given D^index v(x)."""
        raise NotImplementedError

    def own_gram(self) -> Tensor:
        """M, (..., q, q)."""
        raise NotImplementedError

    def constrain_function(self, u: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        """Theorem 1: u + w' (g - xi), and then the stages of `covar`. With `draw`, u stands for random features."""
        raise NotImplementedError

    def factors(self, x: Tensor, index: Index, v: Tensor) -> Factors:
        """Lemma 1 takes w v' + v w' - w M w' from k0. With h = v - w M / 2, that is w h' + h w'."""
        w = self.weights(x, index, v)
        h = v - 0.5 * w @ self.own_gram()
        return side_by_side([w, h]), side_by_side([h, w])

    def covariances(
        self, covar: CovarianceFunction, encoding: Any, size: int, indices: Sequence[Index], right: bool = False
    ) -> dict[Index, Tensor]:
        """D^a v(x), (..., n, q), for each index a. The rows are encoded as `covar`'s left or right argument."""
        at_feet = self.covariances_at_feet(covar, encoding, size, indices, right)
        return {a: self.mix(columns) for a, columns in at_feet.items()}

    def covariances_at_feet(
        self, covar: CovarianceFunction, encoding: Any, size: int, indices: Sequence[Index], right: bool = False
    ) -> dict[Index, Tensor]:
        """The same before `mix`."""
        sets = self.encodings(covar, not right)
        runs = spans(size, rows_at_once(4 * max(count for *_, count in sets)))
        if len(runs) > 1:
            sizes = [run.stop - run.start for run in runs]
            strips = [
                self.covariances_at_feet(covar, *run, indices, right) for run in zip(split(encoding, sizes), sizes)
            ]
            return {a: side_by_side([strip[a] for strip in strips], -2) for a in indices}
        columns: dict[Index, list[Tensor]] = {a: [] for a in indices}
        for feet, b, count in sets:
            k = covar.derivatives(feet, encoding, False) if right else covar.derivatives(encoding, feet, False)
            for a in indices:
                columns[a].append(filled(k(b, a), count, size).mT if right else filled(k(a, b), size, count))
        return {a: side_by_side(parts) for a, parts in columns.items()}

    def encoded(self, x: Tensor, indices: Sequence[Index]) -> tuple[Any, dict[Index, Tensor]]:
        """The rows as `covar` encodes them, and their covariances at the feet. The mean and the covariance share it."""

        def compute(rows: Tensor) -> tuple[Any, dict[Index, Tensor]]:
            encoding = self.covar.encode(rows, indices)
            return encoding, self.covariances_at_feet(self.covar, encoding, rows.shape[-2], indices)

        return self.memo((self, *indices), x, compute)

    def gram(self, covar: CovarianceFunction, other: FixedFeet) -> Tensor:
        """The covariance of these xi with the other's."""
        rows = [other.covariances(covar, feet, count, [a])[a] for feet, a, count in self.encodings(covar, False)]
        return self.mix(side_by_side(rows, -2).mT).mT


def subtract_product(k0: Tensor, A: Tensor, B: Tensor, diag: bool = False) -> Tensor:
    """k0 - A B', or its diagonal as a column. It is the last step of Lemma 1 for fixed feet."""
    if diag:
        return k0 - (A * B).sum(-1, keepdim=True)
    if k0.dim() == A.dim() == B.dim() == 2:
        return torch.addmm(k0, A, B.mT, alpha=-1)
    if k0.dim() == 3 and k0.shape[:1] == A.shape[:-2] == B.shape[:-2]:
        return torch.baddbmm(k0, A, B.mT, alpha=-1)
    return k0 - A @ B.mT


class Lemma1LowRank(CovarianceFunction):
    """k_A = k0 - w v' - v w' + w M w', for fixed feet. Here k0 is `inner`, which may be constrained already.

    The `left` and `right` feet differ only between two outputs of a vector field. Otherwise `inner` is their `covar`.
    `closed` says that the weights have
    antiderivatives.
    """

    is_plain = False

    def __init__(
        self, inner: CovarianceFunction, left: FixedFeet | None, right: FixedFeet | None, closed: bool = False
    ) -> None:
        self.inner = inner
        self.sides = (left, right)
        self.closed = closed
        self.columns = inner.columns
        self.is_pure = inner.is_pure
        self.expansion = inner.expansion

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> tuple[Any, dict[Index, Factors]]:
        """The rows as `inner` encodes them, and the factors A and B for each derivative."""
        feet = self.sides[0]
        if feet is None or feet is not self.sides[1]:
            encoding = self.inner.encode(x, indices, right)
            return encoding, self._factors_between_outputs(x, encoding, indices, right)
        encoding, v = feet.encoded(x, indices)
        return encoding, {a: feet.factors(x, a, feet.mix(v[a])) for a in indices}

    def _factors_between_outputs(
        self, x: Tensor, encoding: Any, indices: Sequence[Index], right: bool
    ) -> dict[Index, Factors]:
        """Between outputs 1 and 2, the lemma takes w1 v2' + (v1 - w1 M) w2' from k0."""
        n = x.shape[-2]
        mine = self.sides[right]
        theirs = self.sides[not right]
        w: dict[Index, Tensor] = {}
        v: dict[Index, Tensor] = {}
        if mine is not None:
            w = {a: mine.weights(x, a, mine.mix(own_v)) for a, own_v in mine.encoded(x, indices)[1].items()}
        if theirs is not None:
            v = theirs.covariances(self.inner, encoding, n, indices, right)
        if mine is not None and theirs is not None and not right:
            M = mine.gram(self.inner, theirs)
            v = {a: v[a] - w[a] @ M for a in indices}

        factors = {}
        for a in indices:
            parts = (v, w) if right else (w, v)
            factor = side_by_side([part[a] for part in parts if part])
            factors[a] = (factor, factor)
        return factors

    def derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        k0 = self.inner.derivatives(left[0], right[0], diag)

        def factors(L: Coefficients, R: Coefficients) -> Factors:
            """Each operator is applied to its factor first, so that many terms take one product."""
            A = total(times(along_axis(c, -1), left[1][a][0]) for a, c in L.items())
            return A, total(times(along_axis(c, -1), right[1][b][1]) for b, c in R.items())

        def k_A(L: Coefficients, R: Coefficients) -> Tensor:
            return subtract_product(k0.applied(L, R), *factors(L, R), diag)

        def summed(L: Coefficients, R: Coefficients, weights: Tensor) -> Tensor:
            A, B = factors(L, R)
            return k0.summed(L, R, weights) - weighted_sum(A, weights @ B)

        return OfOperators(self, left, diag, k_A, None if diag else summed)

    def require(self, index: Index) -> None:
        self.inner.require(index)

    def integrates(self, column: int) -> bool:
        return self.closed and self.inner.integrates(column)
