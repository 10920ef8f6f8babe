"""A plan bound to a base kernel's current hyperparameters: the constrained covariance, mean and features."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._calculus import Function, Index, times
from .._values import perturbed
from ..derivatives.form import Columns, Draw, Form, Table, product
from ..stencil import Field, Stage, Stenciled
from .anchors import Conditioning
from .axis import AxisStage
from .boundary import seeded
from .families import KernelWeights
from .integrals import IntegralRules, Integrals
from .lowrank import Functionals, LowRank
from .one_stage import OneStage
from .one_stage_checks import require_exact, require_one_family_of_lines, require_smooth_enough, warn_of_jumps
from .plan import Block, Plan

_LARGEST_GROWTH = 1e5


class _BoundBlock:
    """`fixed` is removed from the base field at low rank, and `stages` act on the result."""

    def __init__(self, plan: Plan, block: Block, base: Form, like: Tensor) -> None:
        self.columns, self.base = block.columns, product(base.restrict(block.columns), like)
        self.stages: list[Stage] = list(block.layers)
        self.fixed: Functionals | None = None
        if block.slots:
            self.stages.append(OneStage(plan.boundary, block.slots, plan.weights, self.base))
        for faces in block.axes:
            source = plan.weights._recipe_form(self.base, frozenset([faces.column]))
            axis = AxisStage(faces, self.base, source, like)
            if len(block.columns) == 1:
                self.fixed = axis
            else:
                self.stages.append(axis)
        if block.anchors is not None:
            self.fixed = Conditioning(block.anchors, Stenciled(self.base, self.stages, self.stages, self.columns), like)
        self.is_active = bool(self.fixed or self.stages)

    def form(self, other: _BoundBlock, base: Form, like: Tensor) -> Form:
        """The covariance with another task's block, whose base fields have the covariance `base`."""
        if other is self and self.fixed is not None:
            inner = self.fixed.own
        else:
            inner = self.base if other is self else product(base.restrict(self.columns), like)
            if self.is_active or other.is_active:
                inner = Stenciled(inner, self.stages, other.stages, self.columns)
        if self.fixed is None and other.fixed is None:
            return inner
        return LowRank(inner, self.fixed, other.fixed, closed=other is self and isinstance(self.fixed, AxisStage))

    def constrain(self, field: Field, with_targets: bool, draw: Draw | None = None) -> Field:
        if isinstance(self.fixed, Conditioning):
            field = self.fixed.constrain(field, with_targets, draw)
        elif self.fixed is not None:
            field = self.fixed.constrain(field, with_targets)
        for stage in self.stages:
            field = stage.constrain(field, with_targets)
        return field

    def cost_rank(self) -> tuple[bool, bool]:
        """Constant targets and anchors go first, while the mean still ignores the other columns and is cheap."""
        stages = [*self.stages, *([self.fixed] if isinstance(self.fixed, Stage) else [])]
        has_functions = any(c._value.is_function for stage in stages for c in stage.conditions)
        return has_functions, not isinstance(self.fixed, Conditioning)


class Construction:
    """`like` is any tensor of the domain's width on the right device."""

    def __init__(self, plan: Plan, base: Form, like: Tensor) -> None:
        self.plan, self.base, self.like = plan, base, like
        self.blocks = [_BoundBlock(plan, block, base, like) for block in plan.blocks]

    def _without_integrals(self, other: Construction, base: Form) -> Form:
        factors = [mine.form(theirs, base, self.like) for mine, theirs in zip(self.blocks, other.blocks)]
        return product([*factors, *base.constants()], self.like)

    @functools.cached_property
    def integrals(self) -> Integrals | None:
        plan = self.plan
        if not plan.integrals:
            return None
        own = self._without_integrals(self, self.base)
        plan.integral_rules = plan.integral_rules or IntegralRules(plan.integrals, own)
        points, zero = plan.integral_rules.coarse[0][0][:64].to(self.like.device), (0,) * plan.space.width
        variance = self.base.table(points, points, True)(zero, zero).mean(-2)
        return Integrals(plan.integral_rules, own, lambda f: self._through_blocks(f, False), variance, self.like)

    def form(self, other: Construction, base: Form) -> Form:
        """The covariance between this task and another, or itself."""
        if self.integrals is None and other.integrals is None:
            return self._without_integrals(other, base)
        inner = self.integrals.own if other is self and self.integrals else self._without_integrals(other, base)
        return LowRank(inner, self.integrals, other.integrals)

    def _through_blocks(self, field: Field, with_targets: bool) -> Field:
        for block in sorted(self.blocks, key=_BoundBlock.cost_rank):
            field = block.constrain(field, with_targets)
        return field

    def mean(self, base: Field) -> Field:
        lift = self.plan.lift()
        field = self._through_blocks(base, with_targets=lift is None)
        if lift is not None:
            smooth, lifted = field, lift.field()
            field = Field(
                lambda x: smooth.function(x) + lifted.function(x),
                smooth.columns | lifted.columns,
                smooth.cost + lifted.cost,
            )
        return field if self.integrals is None else self.integrals.constrain(field, True)

    def features(self, draw: Draw) -> Function:
        """Base features through the stages, factor by factor."""
        factors = [form.features(draw) for form in self.base.constants()]
        for block in self.blocks:
            factors.append(block.constrain(Field(block.base.features(draw), block.columns), False, draw).function)
        everything = frozenset(range(self.plan.space.width))
        field = Field(lambda x: functools.reduce(times, (factor(x) for factor in factors)), everything, 8.0)
        return (field if self.integrals is None else self.integrals.constrain(field, False)).function

    def check(self, learnt: Any) -> None:
        """What can only be checked by running the stages. `learnt` holds the user's weights and projections."""
        if self.integrals is not None:
            self.integrals.require_independent()
            self.integrals.require_resolved()
        for block in self.blocks:
            for stage in block.stages:
                if isinstance(stage, OneStage):
                    require_one_family_of_lines(stage, self.plan.boundary, self.like.device)
                    require_exact(stage, self.plan.boundary, self.like.device)
                    with perturbed(learnt):
                        require_exact(stage, self.plan.boundary, self.like.device)
                    require_smooth_enough(block.form(block, self.base, self.like), self.plan.boundary, self.like.device)
                    warn_of_jumps(stage.slots, self.plan.boundary, self.like.device)
            if block.stages and type(self.plan.weights) is not KernelWeights and any(self.plan.boundary.orders):
                self._require_moderate_variance(block)

    def _require_moderate_variance(self, block: _BoundBlock) -> None:
        x, zero = self.plan.space.sample(8, seeded()).to(self.like.device), (0,) * self.plan.space.width
        form = block.form(block, self.base, self.like)
        rows = form.encode(x, [zero])
        growth = float((form.table(rows, rows, True)(zero, zero) / block.base.table(x, x, True)(zero, zero)).max())
        if growth > _LARGEST_GROWTH:
            raise ValueError(
                f"These weights carry a boundary derivative so many length-scales inwards that the variance grows "
                f"{growth:.0e} times, and rounding would break the conditions. Set a longer length-scale first, or "
                "drop weights= for the default construction."
            )


class Constrained(Form):
    """The constrained kernel of two tasks. It reads the input columns `dims`, and only they may be differentiated."""

    is_plain = False

    def __init__(self, left: Construction, right: Construction, base: Form, dims: Sequence[int]) -> None:
        self.inner, self.sides, self.dims = left.form(right, base), (left, right), list(dims)
        self.columns: Columns = frozenset(dims)
        self.is_pure, self.expansion = self.inner.is_pure, self.inner.expansion

    def _local(self, index: Index) -> Index:
        return tuple(index[dim] for dim in self.dims)

    def _points(self, x: Tensor, right: bool) -> Tensor:
        return self.sides[right].plan.snapping(x if self.dims == list(range(x.shape[-1])) else x[..., self.dims])

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        return self.inner.encode(self._points(x, right), sorted({self._local(a) for a in indices}), right)

    def _table(self, left: Any, right: Any, diag: bool) -> Table:
        table = self.inner.table(left, right, diag)
        return lambda a, b: table(self._local(a), self._local(b))

    def require(self, index: Index) -> None:
        self.inner.require(self._local(index))

    def features(self, draw: Draw) -> Function:
        features = self.sides[0].features(draw._replace(origin=draw.origin[self.dims]))
        return lambda x: features(self._points(x, False))
