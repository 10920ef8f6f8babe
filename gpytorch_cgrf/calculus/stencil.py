"""A constrained field is a stencil of the base field: u(x) + sum_k c_k(x) (D^a_k u)(p_k(x)).

A *stage* adds corrections to whatever came before it. The same stages give the mean and the sample paths, by acting on
a function, and the covariance, by acting on a covariance function.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..support.cache import PointCache
from ..support.rows import Function, add_to_rows, broadcast_shapes, per_row
from ..support.trees import Node, map_tensors
from .autodiff import partials, pushforward, released, tracking
from .indices import (
    Coefficient,
    Coefficients,
    Columns,
    ComponentIndex,
    Index,
    accumulate,
    lowered,
    plus,
    times,
    total,
    unit,
)
from .values import Value


class Targeted(Protocol):
    """What a stage reads of a condition."""

    target_value: Value

    @property
    def width(self) -> int: ...

    @property
    def is_fixed(self) -> bool: ...

    def target_at(self, x: Tensor) -> Coefficient: ...


class Correction(NamedTuple):
    """Adds sum_j weight_j g_j(points) - sum_a coefficients[a] D^a u(points) to some rows.

    `rows` may repeat, and None means every row once.
    """

    rows: Tensor | None
    points: Tensor
    coefficients: Coefficients
    targets: Sequence[tuple[Coefficient, Targeted]] = ()
    curved: Columns = frozenset()
    """Columns of the points that are not piecewise linear in x."""
    component: ComponentIndex = None
    """The output of the base field that u stands for, if it is not the one being corrected."""


class Field(NamedTuple):
    """A row-wise function, the columns that it depends on, and about how many base values a row costs."""

    function: Function
    columns: Columns
    cost: float = 1.0

    def plus(self, other: Field) -> Field:
        return Field(
            lambda x: self.function(x) + other.function(x), self.columns | other.columns, self.cost + other.cost
        )


class Stage:
    columns: Columns
    """The columns that the corrections move points in, and that their weights depend on."""
    conditions: Sequence[Targeted]
    expansion: float
    """About how many points a row turns into, itself included."""
    negligible = 0.0
    """What rounding may leave of a weight that is zero on the boundary."""
    cache: PointCache | None = None
    """Present where the corrections depend on the points alone."""

    def corrections(self, x: Tensor) -> list[Correction]:
        raise NotImplementedError

    def constrain(self, field: Field, with_targets: bool, components: Sequence[Field] = ()) -> Field:
        """The field after this stage. Without targets, it meets the homogeneous conditions.

        `components` are all the outputs of a vector field, for corrections that read another.
        """
        # A field that ignores these columns has the same value at every corrected point: no new evaluations.
        is_flat = not field.columns & self.columns

        def function(x: Tensor) -> Tensor:
            corrections = self.cache("corrections", x, self.corrections) if self.cache else self.corrections(x)
            reading_this = [c for c in corrections if c.coefficients and c.component is None and not is_flat]
            values, at_feet = _evaluate(field.function, x, reading_this)
            evaluated = iter(at_feet)
            result = values
            for correction in corrections:
                rows, points, coefficients = correction[:3]
                if not coefficients:
                    known = {}
                elif correction.component is not None:
                    known = partials(components[correction.component].function, points, coefficients)
                elif is_flat:
                    known = {(0,) * x.shape[-1]: values if rows is None else values[..., rows]}
                else:
                    known = next(evaluated)
                change = -total(times(c, known[a]) for a, c in coefficients.items() if a in known)
                for weight, condition in correction.targets if with_targets else ():
                    if not condition.target_value.is_zero:
                        change = change + weight * condition.target_at(points)
                if isinstance(change, Tensor):
                    result = add_to_rows(result, rows, change)
            return result

        columns = columns_after(field, self, with_targets).union(*(other.columns for other in components))
        return Field(function, columns, field.cost * (1 if is_flat else self.expansion))


def columns_after(field: Field, stage: Stage, with_targets: bool) -> Columns:
    if with_targets and any(condition.target_value.is_function for condition in stage.conditions):
        return frozenset(range(stage.conditions[0].width))
    return field.columns | stage.columns


def _evaluate(function: Function, x: Tensor, corrections: list[Correction]) -> tuple[Tensor, list[dict[Index, Tensor]]]:
    """f(x), and the derivatives that each correction needs, in at most two calls of f however many there are."""
    if not corrections:
        return function(x), []
    needs = [(x, [(0,) * x.shape[-1]]), *((c.points, list(c.coefficients)) for c in corrections)]
    derivatives: list[dict[Index, Tensor]] = [{} for _ in needs]
    for differentiated in (False, True):
        chosen = [k for k, (_, indices) in enumerate(needs) if any(map(any, indices)) == differentiated]
        if chosen:
            points = [needs[k][0] for k in chosen]
            indices = {index for k in chosen for index in needs[k][1]}
            for index, values in partials(function, torch.cat(points, -2), sorted(indices)).items():
                for k, part in zip(chosen, values.split([p.shape[-2] for p in points], -1)):
                    derivatives[k][index] = part
    return derivatives[0][(0,) * x.shape[-1]], derivatives[1:]


class Tap(Node):
    """Points that stand in some rows. coefficients[a][b] multiplies D^b u(points) in D^a of the constrained field."""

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


Stencil = list[Tap]
"""The first tap has every row once."""


def _compose(stages: Sequence[Stage], x: Tensor) -> list[Correction]:
    """What the stages subtract from u(x). They act on separate columns, so their stencils multiply."""
    composed: list[Correction] = []
    for stage in stages:
        new = stage.corrections(x)
        for old in composed:
            for more in stage.corrections(old.points):
                pick = slice(None) if more.rows is None else more.rows
                coefficients = Coefficients()
                for a, c in old.coefficients.items():
                    for b, d in more.coefficients.items():
                        accumulate(coefficients, plus(a, b), -per_row(c, old.points)[..., pick] * d)
                rows = more.rows if old.rows is None else old.rows[pick]
                if more.component is not None or old.component is not None:
                    raise ValueError("A stage that couples components must be the only stage on its columns.")
                new.append(Correction(rows, more.points, coefficients, (), old.curved | more.curved))
        composed = _merge(composed + new)
    return composed


def _merge(corrections: list[Correction]) -> list[Correction]:
    """One correction for each set of derivatives, so that the kernel is called few times on many points."""
    alike: dict[tuple[ComponentIndex, frozenset[Index]], list[Correction]] = {}
    for correction in corrections:
        if correction.coefficients and correction.points.shape[-2]:
            alike.setdefault((correction.component, frozenset(correction.coefficients)), []).append(correction)

    def joined(group: list[Correction]) -> Correction:
        coefficients = Coefficients()
        for index in group[0].coefficients:
            parts = [per_row(c.coefficients[index], c.points) for c in group]
            batch = broadcast_shapes(*(part.shape[:-1] for part in parts))
            coefficients[index] = torch.cat([part.expand(*batch, -1) for part in parts], -1)
        rows = torch.cat([_row_numbers(c) for c in group])
        curved = frozenset().union(*(c.curved for c in group))
        return Correction(rows, torch.cat([c.points for c in group], -2), coefficients, (), curved, group[0].component)

    return [group[0] if len(group) == 1 else joined(group) for group in alike.values()]


def _row_numbers(tap: Correction | Tap) -> Tensor:
    return torch.arange(tap.points.shape[-2], device=tap.points.device) if tap.rows is None else tap.rows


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
        before = derivative(lower)
        result = Coefficients()
        for (b, c), slope in zip(before.items(), pushforward(list(before.values()), x, column)):
            if slope is not None:
                accumulate(result, b, slope)
            for k, speed in motion(column).items():
                accumulate(result, plus(b, unit(width, k)), c * speed)
        return result

    return {index: derivative(index) for index in indices}


def taps_of(stages: Sequence[Stage], indices: Sequence[Index], x: Tensor) -> list[Tap]:
    with tracking(x) if any(map(any, indices)) else contextlib.nullcontext(x) as tracked:
        differentiated = [(c, _differentiate(c, tracked, indices)) for c in _compose(stages, tracked)]
    return [map_tensors(released, Tap(c.rows, c.points, derivatives, c.component)) for c, derivatives in differentiated]


def cache_if_fixed(conditions: Sequence[Targeted]) -> PointCache | None:
    """For a stage without hyperparameters, if no coefficient of its conditions can change between calls."""
    return PointCache() if all(condition.is_fixed for condition in conditions) else None
