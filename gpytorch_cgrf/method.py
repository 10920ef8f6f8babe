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

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .derivatives.function import CovarianceFunction, Derivatives, FeatureRequest, WithContraction, filled
from .derivatives.stencil import Stencil, Tap, row_by_row, taps_of
from .derivatives.tiles import composed, contract
from .support.autodiff import partials, partials_at_each
from .support.cache import PointCache
from .support.indices import Coefficient, Coefficients, Columns, ComponentIndex, Index, times, total
from .support.rows import Function, add_to_rows, side_by_side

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

    def corrections(self, x: Tensor) -> list[Correction]:
        """The terms of Theorem 1's sum at the rows x."""
        raise NotImplementedError


def cache_if_fixed(conditions: Sequence[BaseCondition]) -> PointCache | None:
    """A cache for a stage without hyperparameters, or None if a coefficient of its conditions can change."""
    return PointCache() if all(condition.is_fixed for condition in conditions) else None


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
        corrections = stage.cache("corrections", x, stage.corrections) if stage.cache else stage.corrections(x)
        values, derivatives_at_feet = _read(u, components, x, corrections, is_same_at_feet)
        for correction, derivatives in zip(corrections, derivatives_at_feet):
            term = -total(times(correction.coefficients[a], D_u) for a, D_u in derivatives.items())  # -w_j L_j u
            for w, condition in correction.targets:
                if with_targets and not condition.target_value.is_zero:
                    term = term + w * condition.target_at(correction.feet)  # w_j g_j
            if isinstance(term, Tensor):
                values = add_to_rows(values, correction.rows, term)
        return values

    columns = columns_after(u, stage, with_targets).union(*(other.columns for other in components))
    return Field(u_A, columns, u.cost if is_same_at_feet else u.cost * stage.expansion)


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
        self.stages = (left, right)
        self.columns = columns
        self.is_pure = all(k0.is_pure for k0 in self.between.values())
        self.expansion = max(math.prod(stage.expansion for stage in side) for side in self.stages)

    def without_stages(self) -> Lemma1:
        """k0 itself, in the form that takes stencils."""
        return Lemma1(self.base, (), (), self.columns, self.between)

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Stencil:
        """The stencil of each derivative of u_A at the rows x."""
        term_0 = Tap(None, self.base.encode(x, indices), {a: {a: 1.0} for a in indices})
        stages = self.stages[right]
        if not stages:
            return [term_0]
        find_taps = functools.partial(taps_of, stages, indices)
        cache = stages[0].cache
        if cache is not None and all(stage.cache for stage in stages):
            taps = cache((len(stages), *indices), x, find_taps)
        else:
            taps = find_taps(x)
        return [term_0, *map(self.usable, taps)]

    def usable(self, tap: Tap) -> Tap:
        """The tap without the derivatives that the field lacks. It raises unless their coefficients are zero."""
        negligible = max((stage.negligible for side in self.stages for stage in side), default=0.0)
        kept = {a: Coefficients() for a in tap.coefficients}
        for a, coefficients in tap.coefficients.items():
            for b, coefficient in coefficients.items():
                if self.base.admits(b):
                    kept[a][b] = coefficient
                elif (torch.as_tensor(coefficient).abs() > negligible).any():
                    self.base.require(b)
        return Tap(tap.rows, tap.points, kept, tap.component)

    def _derivatives(self, left: Stencil, right: Stencil, diag: bool) -> Derivatives:
        return self._diagonal(left, right) if diag else self._matrix(left, right)

    def _matrix(self, left: Stencil, right: Stencil) -> Derivatives:
        k0 = {}
        for s in left:
            for t in right:
                k0[s, t] = self.between[s.component, t.component].derivatives(s.points, t.points, False)
        if len(left) == len(right) == 1:
            return _between_single_taps(k0[left[0], right[0]], left[0], right[0])

        def k_A(a: Index, b: Index) -> Tensor:
            strips = []
            for s in left:
                blocks = []
                for t in right:
                    if s.coefficients[a] and t.coefficients[b]:
                        block = contract(k0[s, t], s.coefficients[a], t.coefficients[b], False)
                        blocks.append((t.rows, filled(block, s.size, t.size)))
                if blocks:
                    strips.append((s.rows, _added_up(blocks, dim=-1)))
            return _added_up(strips, dim=-2)

        return k_A

    def _diagonal(self, left: Stencil, right: Stencil) -> Derivatives:
        """The same sum for x = x', which pairs only the entries of s and t that belong to one row."""
        pairs = []
        for s in left:
            for t in right:
                rows, first, second = row_by_row(s, t, left[0].size)
                k0 = self.between[s.component, t.component].derivatives(first.points, second.points, True)
                pairs.append((rows, first, second, k0))

        def k_A(a: Index, b: Index) -> Tensor:
            blocks = []
            for rows, s, t, k0 in pairs:
                if s.coefficients[a] and t.coefficients[b]:
                    block = contract(k0, s.coefficients[a], t.coefficients[b], True)
                    blocks.append((rows, filled(block, s.size, 1)))
            return _added_up(blocks, dim=-2)

        return k_A

    def require(self, index: Index) -> None:
        self.base.require(index)

    def integrates(self, column: int) -> bool:
        return not any(self.stages) and self.base.integrates(column)


def _added_up(blocks: list[tuple[Tensor | None, Tensor]], dim: int) -> Tensor:
    """The first block, which has every row, with each other one added to its rows."""
    (_, result), *others = blocks
    for rows, block in others:
        result = add_to_rows(result, rows, block, dim)
    return result


def _between_single_taps(k0: Derivatives, s: Tap, t: Tap) -> Derivatives:
    """A sum of one term, which can hand a whole operator on to k0 if that has a quick way to apply it."""

    def entry(a: Index, b: Index) -> Tensor:
        return contract(k0, s.coefficients[a], t.coefficients[b], False)

    def contracted(left: Coefficients, right: Coefficients) -> Tensor:
        on_left = composed(left, s.coefficients.__getitem__)
        on_right = composed(right, t.coefficients.__getitem__)
        return contract(k0, on_left, on_right, False)

    is_quick = isinstance(k0, WithContraction) and k0.any_order
    return WithContraction(entry, contracted, any_order=True) if is_quick else entry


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
        """Theorem 1: u + w' (g - xi). `draw` is given if u stands for random features of the base kernel."""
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
        columns: dict[Index, list[Tensor]] = {a: [] for a in indices}
        for feet, b, count in self.encodings(covar, not right):
            if right:
                k = covar.derivatives(feet, encoding, False)
                for a in indices:
                    columns[a].append(filled(k(b, a), count, size).mT)
            else:
                k = covar.derivatives(encoding, feet, False)
                for a in indices:
                    columns[a].append(filled(k(a, b), size, count))
        return {a: side_by_side(parts) for a, parts in columns.items()}

    def gram(self, covar: CovarianceFunction, other: FixedFeet) -> Tensor:
        """The covariance of these xi with the other's."""
        rows = [other.covariances(covar, feet, count, [a])[a] for feet, a, count in self.encodings(covar, False)]
        return self.mix(side_by_side(rows, -2).mT).mT


def subtract_product(k0: Tensor, A: Tensor, B: Tensor, diag: bool = False, out: Tensor | None = None) -> Tensor:
    """k0 - A B', or its diagonal as a column. It is the last step of Lemma 1 for fixed feet.

    Single matrices, or one batch of them, may be written to `out`.
    """
    if diag:
        return k0 - (A * B).sum(-1, keepdim=True)
    if k0.dim() == A.dim() == B.dim() == 2:
        return torch.addmm(k0, A, B.mT, alpha=-1, out=out)
    if k0.dim() == 3 and k0.shape[:1] == A.shape[:-2] == B.shape[:-2]:
        return torch.baddbmm(k0, A, B.mT, alpha=-1, out=out)
    return k0 + (-A) @ B.mT


class Lemma1LowRank(CovarianceFunction):
    """k_A = k0 - w v' - v w' + w M w', for fixed feet. Here k0 is `inner`, which may be constrained already.

    The `left` and `right` feet differ only between two outputs of a vector field. `closed` says that the weights have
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
        encoding = self.inner.encode(x, indices, right)
        feet = self.sides[0]
        if feet is None or feet is not self.sides[1]:
            return encoding, self._factors_between_outputs(x, encoding, indices, right)
        v = feet.covariances(self.inner, encoding, x.shape[-2], indices)
        return encoding, {a: feet.factors(x, a, v[a]) for a in indices}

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
            own_v = mine.covariances(mine.covar, mine.covar.encode(x, indices), n, indices)
            w = {a: mine.weights(x, a, own_v[a]) for a in indices}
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

    def _derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        k0 = self.inner.derivatives(left[0], right[0], diag)
        A = {a: factors[0] for a, factors in left[1].items()}
        B = {b: factors[1] for b, factors in right[1].items()}

        def k_A(a: Index, b: Index) -> Tensor:
            return subtract_product(k0(a, b), A[a], B[b], diag)

        def contracted(on_left: Coefficients, on_right: Coefficients) -> Tensor:
            """Each operator is applied to its factor first, so that many terms take one product."""
            L_k0_L = contract(k0, on_left, on_right, diag)
            L_A = self._applied(on_left, A)
            L_B = self._applied(on_right, B)
            if L_A is None or L_B is None:
                return L_k0_L
            return subtract_product(L_k0_L, L_A, L_B, diag)

        return WithContraction(k_A, contracted, any_order=True)

    def _applied(self, operator: Coefficients, factors: dict[Index, Tensor]) -> Tensor | None:
        """The operator applied to a factor, or None if it differentiates only by columns that the factor ignores."""
        terms = []
        for a, coefficient in operator.items():
            if self.sees(a):
                by_row = coefficient[..., None] if isinstance(coefficient, Tensor) else coefficient
                terms.append(times(by_row, factors[a]))
        return total(terms) if terms else None

    def require(self, index: Index) -> None:
        self.inner.require(index)

    def integrates(self, column: int) -> bool:
        return self.closed and self.inner.integrates(column)
