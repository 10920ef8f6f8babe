"""A plan bound to a base kernel's current hyperparameters: the constrained covariance, mean and features."""

from __future__ import annotations

import functools
from collections.abc import Callable

from torch import Tensor, nn

from ..calculus.grids import once_for_each_value
from ..calculus.indices import Columns, times
from ..calculus.stencil import Field, Stage
from ..derivatives.function import CovarianceFunction, FeatureRequest, product
from ..derivatives.stenciled import Stenciled
from ..support.rows import Function
from .base import Construction
from .integral.stage import IntegralRules, Integrals
from .lowrank import LowRank
from .plan import Plan
from .points.stage import PointValues


class _Factor:
    """One construction, bound to the factors of the base kernel that lie in its columns."""

    def __init__(self, construction: Construction, base: CovarianceFunction, like: Tensor) -> None:
        self.construction = construction
        self.columns = construction.columns
        self.base = product(base.restrict(self.columns), like)
        self.stages, self.fixed = construction.bind(self.base, like)

    def covariance(self, other: _Factor, base: CovarianceFunction, like: Tensor) -> CovarianceFunction:
        """The covariance with another task's factor, whose base fields have the covariance `base`."""
        if other is self and self.fixed is not None:
            return LowRank(self.fixed.own, self.fixed, self.fixed, closed=self.fixed.has_antiderivatives)
        inner = self.base if other is self else product(base.restrict(self.columns), like)
        if any(side.fixed or side.stages for side in (self, other)):
            inner = Stenciled(inner, self.stages, other.stages, self.columns)
        return inner if self.fixed is None and other.fixed is None else LowRank(inner, self.fixed, other.fixed)

    def constrain(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        if self.fixed is not None:
            field = self.fixed.remove_from(field, with_targets, draw)
        for stage in self.stages:
            field = stage.constrain(field, with_targets)
        return field

    def cost_rank(self) -> tuple[bool, bool]:
        """Constant targets and anchors go first, while the mean still ignores the other columns and is cheap."""
        stages = [*self.stages, *([self.fixed] if isinstance(self.fixed, Stage) else [])]
        has_functions = any(c.target_value.is_function for stage in stages for c in stage.conditions)
        return has_functions, not (self.fixed is not None and self.fixed.goes_first)


class ConstrainedField:
    """One task. `like` is any tensor of the domain's width on the right device."""

    def __init__(self, plan: Plan, base: CovarianceFunction, like: Tensor) -> None:
        self.plan = plan
        self.base = base
        self.like = like
        self.factors = [_Factor(construction, base, like) for construction in plan.constructions]

    def _without_integrals(self, other: ConstrainedField, base: CovarianceFunction) -> CovarianceFunction:
        factors = [mine.covariance(theirs, base, self.like) for mine, theirs in zip(self.factors, other.factors)]
        return product([*factors, *base.constants()], self.like)

    @functools.cached_property
    def integrals(self) -> Integrals | None:
        plan = self.plan
        if not plan.integrals:
            return None
        own = self._without_integrals(self, self.base)
        plan.integral_rules = plan.integral_rules or IntegralRules(plan.integrals, own)
        variance = self.base.variances(plan.integral_rules.coarse[0][0][:64].to(self.like.device)).mean(-2)
        return Integrals(plan.integral_rules, own, lambda f: self._through_factors(f, False), variance, self.like)

    @functools.cached_property
    def point_values(self) -> PointValues | None:
        if not self.plan.at_points:
            return None

        def homogeneous(field: Field) -> Field:
            return self._through_integrals(self._through_factors(field, False), False)

        return PointValues(
            self.plan.at_points, self._without_points(self, self.base), homogeneous, self.base, self.like
        )

    def covariance(self, other: ConstrainedField, base: CovarianceFunction) -> CovarianceFunction:
        """The covariance between this task and another, or itself."""
        if self.point_values is None and other.point_values is None:
            return self._without_points(other, base)
        inner = self.point_values.own if other is self and self.point_values else self._without_points(other, base)
        return LowRank(inner, self.point_values, other.point_values)

    def _through_integrals(self, field: Field, with_targets: bool) -> Field:
        return field if self.integrals is None else self.integrals.remove_from(field, with_targets)

    def _finished(self, field: Field, with_targets: bool) -> Field:
        """Through the integrals, and then the points."""
        field = self._through_integrals(field, with_targets)
        return field if self.point_values is None else self.point_values.remove_from(field, with_targets)

    def _without_points(self, other: ConstrainedField, base: CovarianceFunction) -> CovarianceFunction:
        if self.integrals is None and other.integrals is None:
            return self._without_integrals(other, base)
        inner = self.integrals.own if other is self and self.integrals else self._without_integrals(other, base)
        return LowRank(inner, self.integrals, other.integrals)

    def _through_factors(self, field: Field, with_targets: bool) -> Field:
        for factor in sorted(self.factors, key=_Factor.cost_rank):
            field = factor.constrain(field, with_targets)
            field = field._replace(function=once_for_each_value(field.function, field.columns))
        return field

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        """`base` gives the base mean of each task."""
        lift = self.plan.corners.lift()
        field = self._through_factors(base(task), with_targets=lift is None)
        if lift is not None:
            field = field.plus(lift.field(self.like.device, self.plan.corners.is_relaxed))
        return self._finished(field, True)

    def covariance_in(self, columns: Columns) -> CovarianceFunction:
        """For a separable plan, the factors in some whole groups of columns. The constants go with the first column."""
        factors = [own.covariance(own, self.base, self.like) for own in self.factors if own.columns <= columns]
        return product([*factors, *(self.base.constants() if 0 in columns else ())], self.like)

    def factor_features(self, draw: FeatureRequest) -> list[Field]:
        """Base features through the stages, factor by factor."""
        constants = [Field(covar.features(draw), frozenset([0])) for covar in self.base.constants()]
        return constants + [
            own.constrain(Field(own.base.features(draw), own.columns), False, draw) for own in self.factors
        ]

    def features(self, draw: FeatureRequest) -> Function:
        factors = self.factor_features(draw)
        everything = frozenset(range(self.plan.space.width))
        field = Field(lambda x: functools.reduce(times, (own.function(x) for own in factors)), everything, 8.0)
        return self._finished(field, False).function

    def check(self, learnt: nn.Module) -> None:
        """What can only be checked by running the stages. `learnt` holds the user's weights and projections."""
        if self.integrals is not None:
            self.integrals.require_independent()
            self.integrals.require_resolved()
        if self.point_values is not None:
            self.point_values.require_independent()
        for factor in self.factors:
            factor.construction.check(factor.base, factor.covariance(factor, self.base, self.like), learnt, self.like)
