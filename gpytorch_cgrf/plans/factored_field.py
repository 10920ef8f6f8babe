"""A factored plan bound to a base kernel's current hyperparameters."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor, nn

from ..calculus.grids import once_for_each_value
from ..calculus.indices import Columns, times
from ..calculus.stencil import Field, Stage
from ..constructions.base import Construction
from ..constructions.functionals.integrals import IntegralRules
from ..constructions.functionals.points import PointRules
from ..constructions.functionals.stage import FunctionalStage, Rules
from ..constructions.lowrank import LowRank
from ..derivatives.function import CovarianceFunction, FeatureRequest, product
from ..derivatives.stenciled import Stenciled
from ..support.rows import Function
from .base import BoundField

if TYPE_CHECKING:
    from .factored import FactoredPlan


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
            return LowRank(self.fixed.covar, self.fixed, self.fixed, closed=self.fixed.has_antiderivatives)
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


def _through(stages: list[FunctionalStage | None], field: Field, with_targets: bool) -> Field:
    for stage in filter(None, stages):
        field = stage.remove_from(field, with_targets)
    return field


class FactoredField(BoundField):
    """The factors act first. The integrals, and then the points, condition a field that meets all before them."""

    def __init__(self, plan: FactoredPlan, base: CovarianceFunction, like: Tensor) -> None:
        self.plan = plan
        self._base = base
        self.like = like
        self.factors = [_Factor(construction, base, like) for construction in plan.constructions]

    @property
    def base(self) -> CovarianceFunction:
        return self._base

    def _of_factors(self, other: FactoredField, base: CovarianceFunction) -> CovarianceFunction:
        factors = [mine.covariance(theirs, base, self.like) for mine, theirs in zip(self.factors, other.factors)]
        return product([*factors, *base.constants()], self.like)

    @functools.cached_property
    def last_stages(self) -> list[FunctionalStage | None]:
        """That of the integrals and that of the points. Each keeps its place, since another task may have it."""
        plan = self.plan
        if not (plan.integrals or plan.at_points):
            return [None, None]
        covar = self._of_factors(self, self.base)
        if plan.integrals and plan.integral_rules is None:
            plan.integral_rules = IntegralRules(plan.integrals, covar)
        all_rules: list[Rules | None] = [plan.integral_rules, PointRules(plan.at_points) if plan.at_points else None]
        stages: list[FunctionalStage | None] = []
        for rules in all_rules:
            earlier = functools.partial(self._homogeneous, list(stages))
            stage = FunctionalStage(rules, covar, earlier, self.base, self.like) if rules else None
            covar = LowRank(covar, stage, stage) if stage else covar
            stages.append(stage)
        return stages

    def _homogeneous(self, stages: list[FunctionalStage | None], field: Field) -> Field:
        return _through(stages, self._through_factors(field, False), False)

    def covariance(self, other: FactoredField, base: CovarianceFunction) -> CovarianceFunction:
        if other is self and (stages := [stage for stage in self.last_stages if stage]):
            return LowRank(stages[-1].covar, stages[-1], stages[-1])
        covar = self._of_factors(other, base)
        for mine, theirs in zip(self.last_stages, other.last_stages):
            covar = LowRank(covar, mine, theirs) if mine or theirs else covar
        return covar

    def _through_factors(self, field: Field, with_targets: bool) -> Field:
        for factor in sorted(self.factors, key=_Factor.cost_rank):
            field = factor.constrain(field, with_targets)
            field = field._replace(function=once_for_each_value(field.function, field.columns))
        return field

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        lift = self.plan.corners.lift()
        field = self._through_factors(base(task), with_targets=lift is None)
        if lift is not None:
            field = field.plus(lift.field(self.like.device, self.plan.corners.is_relaxed))
        return _through(self.last_stages, field, True)

    def covariance_in(self, columns: Columns) -> CovarianceFunction:
        """For a separable plan, the factors in some whole groups of columns. The constants go with the first column."""
        factors = [
            factor.covariance(factor, self.base, self.like) for factor in self.factors if factor.columns <= columns
        ]
        return product([*factors, *(self.base.constants() if 0 in columns else ())], self.like)

    def factor_features(self, draw: FeatureRequest) -> list[Field]:
        """Base features through the stages, factor by factor."""
        constants = [Field(covar.features(draw), frozenset([0])) for covar in self.base.constants()]
        return constants + [
            factor.constrain(Field(factor.base.features(draw), factor.columns), False, draw) for factor in self.factors
        ]

    def features(self, draw: FeatureRequest) -> Function:
        factors = self.factor_features(draw)
        everything = frozenset(range(self.plan.space.width))
        field = Field(lambda x: functools.reduce(times, (factor.function(x) for factor in factors)), everything, 8.0)
        return _through(self.last_stages, field, False).function

    def check(self, learnt: nn.Module) -> None:
        for stage in filter(None, self.last_stages):
            stage.rules.check(stage)
        for factor in self.factors:
            factor.construction.check(factor.base, factor.covariance(factor, self.base, self.like), learnt, self.like)
