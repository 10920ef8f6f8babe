"""The usual plan: each task on its own, and each group of columns on its own."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition
from ...conditions.integral import Integral
from ...conditions.periodic import Periodic
from ...derivatives.function import CovarianceFunction, FeatureRequest, TooRough, product
from ...method import Field, Lemma1, Lemma1LowRank, Stage, theorem_1
from ...support.cache import RowMemo
from ...support.grids import once_for_each_value
from ...support.indices import Columns, Index, times, unit
from ...support.rows import Function
from ...support.tensors import on_device
from ..axis.batched import stacks_of
from ..base import Background, Construction, Problem
from ..boundary import Boundary
from ..corners.corners import Corners
from ..functionals.integrals import IntegralRules
from ..functionals.points import PointRules
from ..functionals.stage import FunctionalStage
from ..one_stage.construction import is_asked_for
from ..weights import Weights
from .base import BaseOfTasks, BoundField, Plan, Setting, Workspace, mean_variance_share
from .snapping import Snapping

MAX_EVALUATIONS = 3**10
"""The most values of the base mean or of a target that one row of the mean may take."""


def groups_of_columns(setting: Setting) -> list[Columns]:
    """The finest groups that the kernel, the weights and the conditions all factorise over."""
    space, weights = setting.space, setting.weights
    joined = setting.covar.groups()
    if isinstance(weights, Weights):
        joined = joined + weights.joined_columns(space)
    if any(boundary.varying or is_asked_for(boundary, weights) for boundary in setting.boundaries):
        joined.append(frozenset(range(space.width)))
    groups = [frozenset(columns) for columns in space.columns]
    for columns in filter(None, joined):
        touched = [group for group in groups if group & columns]
        apart = [group for group in groups if not group & columns]
        groups = [*apart, columns.union(*touched)]
    return sorted(groups, key=min)


class FactoredPlan(Plan):
    """For one task: a construction for each group of columns, a lift for the corners, then integrals and points."""

    integrals: Sequence[Integral]
    is_scale_free = True

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        return True

    @classmethod
    def for_tasks(cls, setting: Setting) -> list[FactoredPlan]:
        """All group the columns alike, so that their covariances multiply group by group."""
        groups = groups_of_columns(setting)
        if all(condition.task is None for condition in setting.conditions):
            return [cls(setting, setting.boundaries[0], setting.by_task[0], groups)] * len(setting.by_task)
        tasks = zip(setting.boundaries, setting.by_task)
        return [cls(setting, boundary, conditions, groups) for boundary, conditions in tasks]

    def __init__(
        self, setting: Setting, boundary: Boundary, conditions: Sequence[BaseCondition], groups: list[Columns]
    ) -> None:
        self.boundary = boundary
        self.space = boundary.space
        self.conditions = list(conditions)
        self.periodic = [c for c in conditions if isinstance(c, Periodic)]
        self.integrals = [c for c in conditions if isinstance(c, Integral)]
        self.at_points = [c for c in conditions if len(c.part.points)]
        self.keeps_digits = setting.normalize and not self.integrals
        """Whether a tiny covariance must be right to many digits, since it will be scaled up."""
        self.evens_features = setting.normalize and setting.outputs == 1
        """Whether random features are resampled. Tasks cannot be, since they share theirs."""
        self._require_known()
        self._require_smooth(setting.covar)
        self.constructions = []
        for columns in groups:
            problem = Problem(boundary, self.periodic, columns, setting.weights, setting.covar, setting.is_adaptive)
            self.constructions.append(setting.chooser.construction_for(problem))
        self.stacks = stacks_of(self.constructions)
        self.snapping = Snapping(boundary, self.periodic)
        self.factor_columns = [] if self.integrals or self.at_points else groups
        self.corners = Corners(boundary, self.periodic, self._background(setting.given_weights), setting.is_adaptive)
        self.integral_rules: IntegralRules | None = None
        self.point_rules = PointRules(self.at_points) if self.at_points else None

    def _background(self, weights: Any) -> Background | None:
        """What a lift should start from, if a construction or the named weights know better than the default."""
        for construction in self.constructions:
            if background := construction.background():
                return background
        return weights.background(self.boundary) if isinstance(weights, Weights) else None

    def _require_known(self) -> None:
        """No condition may go unenforced."""
        for condition in self.conditions:
            is_known = condition in [*self.periodic, *self.integrals] and type(condition).terms is BaseCondition.terms
            is_known |= condition in self.at_points and condition.structure() == ["Identity()"]
            if not condition.is_pointwise and not is_known:
                raise ValueError(
                    f"No construction can enforce {condition}. A condition of your own must hold at each point of its "
                    "part: subclass BaseCondition, and define terms(x, normal)."
                )

    def _require_smooth(self, covar: CovarianceFunction) -> None:
        needs: list[tuple[BaseCondition, Index]] = [
            (p, unit(self.space.width, p.column, p.order)) for p in self.periodic
        ]
        for condition in self.boundary.conditions:
            for shape, pieces in condition.part.pieces.items():
                needs += [(condition, a) for a in condition.coefficients_at(*self.boundary.probe(shape, pieces, 2))]
        for needed_by, index in needs:
            try:
                covar.require(index)
            except TooRough as error:
                raise TooRough(f"{needed_by} cannot be enforced. {error}") from None

    @property
    def thickness(self) -> float:
        thicknesses = [construction.thickness for construction in self.constructions]
        lift = self.corners.lift()
        if lift is not None and lift.background.thickness:
            thicknesses.append(lift.background.thickness)
        return max(thicknesses)

    @property
    def is_lifted(self) -> bool:
        return self.corners.lift() is not None

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, work: Workspace) -> FactoredField:
        return FactoredField(self, base((output, output)), output, like, work)

    def relaxed(self) -> FactoredPlan:
        twin = copy.copy(self)
        twin.constructions = [construction.relaxed() for construction in self.constructions]
        twin.corners = copy.copy(self.corners)
        twin.corners.is_relaxed = True
        return twin

    def describe(self) -> str:
        names = list(dict.fromkeys(construction.name for construction in self.constructions if construction.name))
        recipe = next((c.recipe for c in self.constructions if c.recipe is not None), None)
        if recipe is not None:
            names[-1] += f", {type(recipe).__name__}" if isinstance(recipe, Weights) else ", the user's weights"
        if len(self.constructions) > 1 and names:
            names[-1] += ", factor by factor"
        if self.integrals:
            names.append("integrals")
        if self.at_points:
            names.append("points")
        return " and ".join(names) or "unconstrained"


class _Factor:
    """One construction, bound to the factors of the base kernel that lie in its columns."""

    def __init__(
        self, construction: Construction, base: CovarianceFunction, like: Tensor, memo: RowMemo, keeps_digits: bool
    ) -> None:
        self.construction = construction
        self.like = like
        self.keeps_digits = keeps_digits
        self.columns = construction.columns
        self.base = product(base.restrict(self.columns), like)
        self.stages, self.fixed = construction.bind(self.base, like, memo)

    @functools.cached_property
    def own_covariance(self) -> CovarianceFunction:
        if self.keeps_digits and (covar := self.construction.without_cancellation(self.base, self.like)):
            return covar
        if self.fixed is not None:
            return Lemma1LowRank(self.fixed.covar, self.fixed, self.fixed, closed=self.fixed.has_antiderivatives)
        return Lemma1(self.base, self.stages, self.stages, self.columns) if self.stages else self.base

    def variance_share(self, x: Tensor) -> Tensor:
        return mean_variance_share(self.own_covariance, self.base, x)

    def covariance(self, other: _Factor, base: CovarianceFunction) -> CovarianceFunction:
        """The covariance with another task's factor, whose base fields have the covariance `base`."""
        inner = product(base.restrict(self.columns), self.like)
        if any(side.fixed or side.stages for side in (self, other)):
            inner = Lemma1(inner, self.stages, other.stages, self.columns)
        return inner if self.fixed is None and other.fixed is None else Lemma1LowRank(inner, self.fixed, other.fixed)

    def constrain(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        if self.fixed is not None:
            return self.fixed.constrain_function(field, with_targets, draw)
        for stage in self.stages:
            field = theorem_1(stage, field, with_targets)
        return field

    def cost_rank(self) -> tuple[bool, bool]:
        """A key to sort by. Constant targets and anchors go first, while the mean ignores the other columns."""
        stages = list(self.stages)
        if isinstance(self.fixed, Stage):
            stages.append(self.fixed)
        has_functions = any(c.target_value.is_function for stage in stages for c in stage.conditions)
        return has_functions, not (self.fixed is not None and self.fixed.goes_first)


def _through(stages: list[FunctionalStage | None], field: Field, with_targets: bool) -> Field:
    for stage in filter(None, stages):
        field = stage.constrain_function(field, with_targets)
    return field


class FactoredField(BoundField):
    """The factors act first. The integrals, and then the points, condition a field that meets all before them."""

    plan: FactoredPlan

    def __init__(
        self, plan: FactoredPlan, base: CovarianceFunction, output: int, like: Tensor, work: Workspace
    ) -> None:
        self.plan = plan
        self._base = base
        self.output = output
        self.like = like
        self.work = work
        self.has_graph = torch.is_grad_enabled()
        self.stacked = [bound for stack in plan.stacks for bound in self._bound(stack, stack.bind)]
        """The axes that are bound together. Their `factors` give the same, and serve where one axis is wanted."""
        taken = frozenset().union(*(bound.columns for bound in self.stacked))
        self.apart = [self._factor(c) for c in plan.constructions if not c.columns <= taken]

    def _bound(self, owner: object, bind: Callable[..., Any]) -> Any:
        """No factor depends on the base kernel's scale, so the mean and a normalized covariance share them."""
        with torch.set_grad_enabled(self.has_graph):
            arguments = self.base, self.like, self.work.memo, self.plan.keeps_digits
            return self.work.once((owner, self.output), lambda: bind(*arguments))

    def _factor(self, construction: Construction) -> _Factor:
        return self._bound(construction, functools.partial(_Factor, construction))

    @functools.cached_property
    def factors(self) -> list[_Factor]:
        """One for each construction."""
        return list(map(self._factor, self.plan.constructions))

    @property
    def base(self) -> CovarianceFunction:
        return self._base

    def _of_factors(self, other: FactoredField, base: CovarianceFunction) -> CovarianceFunction:
        if other is self:
            factors = [factor.own_covariance for factor in (*self.stacked, *self.apart)]
        else:
            factors = [mine.covariance(theirs, base) for mine, theirs in zip(self.factors, other.factors)]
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
        stages: list[FunctionalStage | None] = []
        for rules in (plan.integral_rules, plan.point_rules):
            if rules is None:
                stages.append(None)
                continue
            through_earlier = functools.partial(self._homogeneous, list(stages))
            stage = FunctionalStage(rules, covar, through_earlier, self.base, self.like)
            covar = Lemma1LowRank(covar, stage, stage)
            stages.append(stage)
        return stages

    def _homogeneous(self, stages: list[FunctionalStage | None], field: Field) -> Field:
        return _through(stages, self._through_factors(field, False), False)

    def covariance(self, other: FactoredField, base: CovarianceFunction) -> CovarianceFunction:
        stages = [stage for stage in self.last_stages if stage]
        if other is self and stages:
            return Lemma1LowRank(stages[-1].covar, stages[-1], stages[-1])
        covar = self._of_factors(other, base)
        for mine, theirs in zip(self.last_stages, other.last_stages):
            if mine or theirs:
                covar = Lemma1LowRank(covar, mine, theirs)
        return covar

    def variance_share(self) -> Tensor:
        """The mean of a product over columns is the product of the means, which a few points give in any dimension."""
        if any(self.last_stages):
            return super().variance_share()
        x = on_device(self.plan.even_points, self.like)
        return functools.reduce(times, (factor.variance_share(x) for factor in (*self.stacked, *self.apart)))

    def _through_factors(self, field: Field, with_targets: bool) -> Field:
        factors = self.apart
        if all(bound.serves(field, with_targets) for bound in self.stacked):
            for bound in self.stacked:
                field = bound.constrain(field, with_targets)
        else:
            factors = self.factors
        for factor in sorted(factors, key=_Factor.cost_rank):
            field = factor.constrain(field, with_targets)
            field = field._replace(function=once_for_each_value(field.function, field.columns))
        return field

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        corners = self.plan.corners
        lift = corners.lift()
        field = self._through_factors(base(task), with_targets=lift is None)
        if lift is not None:
            field = field.plus(lift.field(self.like.device, corners.is_relaxed))
        if field.cost > MAX_EVALUATIONS and not self.plan.periodic and (lift := corners.lift(is_needed=True)):
            # Stages on d axes read 3^d points. Blending the 2d faces is exact too, though less smooth inside.
            field = lift.field(self.like.device, False, base(task))
        return _through(self.last_stages, field, True)

    def covariance_in(self, columns: Columns) -> CovarianceFunction:
        """For a separable plan, the factors in some whole groups of columns. The constants go with the first column."""
        inside = [factor for factor in self.factors if factor.columns <= columns]
        covars = [factor.own_covariance for factor in inside]
        if 0 in columns:
            covars += self.base.constants()
        return product(covars, self.like)

    def factor_features(self, draw: FeatureRequest) -> list[Field]:
        """Base features through the stages, factor by factor."""
        constants = [Field(covar.features(draw), frozenset([0])) for covar in self.base.constants()]
        fields = [
            factor.constrain(Field(factor.base.features(draw), factor.columns), False, draw) for factor in self.factors
        ]
        if self.plan.evens_features and not draw.batch_rank:
            x = on_device(self.plan.even_points, self.like)
            for k, factor in enumerate(self.factors):
                variance = factor.own_covariance.variances(x).mean()
                fields[k] = _of_equal_variance(fields[k], x, variance, draw.generator)
        return constants + fields

    def features(self, draw: FeatureRequest) -> Function:
        factors = self.factor_features(draw)
        everything = frozenset(range(self.plan.space.width))

        def multiplied(x: Tensor) -> Tensor:
            return functools.reduce(times, (factor.function(x) for factor in factors))

        field = Field(multiplied, everything, cost=8.0)
        return _through(self.last_stages, field, False).function

    def check(self, learnt: nn.Module) -> None:
        for stage in filter(None, self.last_stages):
            stage.rules.check(stage)
        for factor in self.factors:
            factor.construction.check(factor.base, factor.own_covariance, learnt, self.like)


def _of_equal_variance(features: Field, x: Tensor, variance: Tensor, generator: torch.Generator) -> Field:
    """Random features, resampled and scaled so that each has this variance, on average over `x`.

    The conditions leave most of the variance to the few features of high frequency. In a product over many axes,
    hardly any feature would have one on each, and the draws would vary too little.
    """
    variances = features.function(x).square().mean(-1)
    chosen = torch.multinomial(variances, len(variances), replacement=True, generator=generator)
    scales = (variance / variances[chosen]).sqrt()

    def resampled(rows: Tensor) -> Tensor:
        values = features.function(rows)[chosen]
        return (values.movedim(0, -1) * scales).movedim(-1, 0)

    return features._replace(function=resampled)
