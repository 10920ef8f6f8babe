"""The plan for conditions whose targets are `Uncertain`.

Let v be the field that meets all conditions, and w an independent one that meets only the exact ones. Then
sqrt(1 - s) v + sqrt(s) w meets the exact ones too, and misses the others by an error that has the base kernel's own
shape and the share s of its variance. So any construction serves, and the covariance is a mixture of two of them.
Several errors nest: the smallest share goes to the field that is free of all, and so on.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition, Probe
from ...conditions.regions import Piecewise, within
from ...conditions.uncertain import Uncertain, uncertain_in
from ...derivatives.function import ConstantCovariance, CovarianceFunction, FeatureRequest, SumCovariance, product
from ...derivatives.registry import Request, covariance_of
from ...derivatives.tiles import Rows, diagonal, matrix
from ...method import Field
from ...support.indices import total
from ...support.rows import Function
from ..weights import Weights
from .base import BaseOfTasks, BoundField, Plan, Setting, Workspace

_PROBES = 16


class _SharedError(NamedTuple):
    uncertain: Uncertain
    conditions: list[BaseCondition]


class _Errors:
    """The uncertain targets, and the plans without some of them. All tasks share it."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        errors: dict[str, _SharedError] = {}
        for condition in setting.conditions:
            if uncertain := uncertain_in(condition.target_value):
                errors.setdefault(uncertain.key, _SharedError(uncertain, [])).conditions.append(condition)
        self.errors = list(errors.values())
        self.made: dict[tuple[frozenset[int], bool], Sequence[Plan]] = {}
        self.probes = [[probe for c in error.conditions for probe in c.probes()] for error in self.errors]

    def plans(self, freed: frozenset[int], covar: CovarianceFunction | None = None) -> Sequence[Plan]:
        """Those without the conditions of the `freed` errors, for the base covariance or an error's own."""
        key = freed, covar is None
        if key not in self.made:
            with torch.inference_mode(False), torch.no_grad():
                self.made[key] = self._make_plans(freed, covar or self.setting.covar)
        return self.made[key]

    def _make_plans(self, freed: frozenset[int], covar: CovarianceFunction) -> Sequence[Plan]:
        setting = self.setting
        dropped = {id(condition) for k in freed for condition in self.errors[k].conditions}
        kept = {}
        for condition in setting.conditions:
            if id(condition) not in dropped:
                # Only the plans that hold all the conditions carry the targets.
                kept[id(condition)] = condition.with_target(0.0) if freed else _at_its_value(condition)
        by_task = []
        for conditions in setting.by_task:
            by_task.append([kept[id(condition)] for condition in conditions if id(condition) in kept])
        weights = setting.given_weights if kept else None
        return setting.plans(conditions=list(kept.values()), by_task=by_task, given_weights=weights, covar=covar)


def _at_its_value(condition: BaseCondition) -> BaseCondition:
    uncertain = uncertain_in(condition.target_value)
    return condition if uncertain is None else condition.with_target(uncertain.value.source)


class UncertainPlan(Plan):
    """For one task."""

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        for condition in setting.conditions:
            inner = [v for value in condition.coefficient_values() for v in within(value)]
            if isinstance(condition.target_value.source, Piecewise) and any(
                map(uncertain_in, within(condition.target_value))
            ):
                raise ValueError(f"{condition} has an Uncertain inside piecewise. Wrap the whole value in it instead.")
            if any(map(uncertain_in, inner)):
                raise ValueError(
                    f"{condition} has an Uncertain coefficient, under which the field is not Gaussian. Use a Parameter "
                    "here, or use solve_pde."
                )
        return any(uncertain_in(condition.target_value) for condition in setting.conditions)

    @classmethod
    def for_tasks(cls, setting: Setting) -> list[UncertainPlan]:
        mixture = _Errors(setting)
        for uncertain, conditions in mixture.errors:
            if uncertain.positive:
                raise ValueError(
                    f"{conditions[0]} has positive=True, under which the field is not Gaussian. Model its logarithm "
                    "instead, or use solve_pde."
                )
        is_partly = len(mixture.errors) > 1 or len(mixture.errors[0].conditions) < len(setting.conditions)
        if is_partly and not isinstance(setting.given_weights, Weights | None):
            raise ValueError(
                "Weights of your own are made for all the conditions together, so with them either none is Uncertain, "
                "or all share one Uncertain. Name a family of weights instead."
            )
        return [cls(mixture, task) for task in range(len(mixture.plans(frozenset())))]

    def __init__(self, mixture: _Errors, task: int) -> None:
        self.mixture = mixture
        self.task = task
        self.exact = exact = mixture.plans(frozenset())[task]
        self.space, self.boundary, self.conditions = exact.space, exact.boundary, exact.conditions
        self.snapping, self.integrals = exact.snapping, exact.integrals

    @property
    def thickness(self) -> float:
        return self.exact.thickness

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, work: Workspace) -> UncertainField:
        return UncertainField(self, base, output, like, work)

    def describe(self) -> str:
        return f"{self.exact.describe()}, with uncertain targets"


class _Summand(NamedTuple):
    share: Tensor
    """(..., 1, 1)."""
    field: BoundField
    base: BaseOfTasks


class UncertainField(BoundField):
    plan: UncertainPlan

    def __init__(self, plan: UncertainPlan, base: BaseOfTasks, output: int, like: Tensor, work: Workspace) -> None:
        self.plan = plan
        self.mixture = plan.mixture
        self.base_of = base
        self.output = output
        self.like = like
        self.work = work
        self.exact = self._bound(frozenset())

    def _bound(self, freed: frozenset[int], own_kernel: BaseOfTasks | None = None) -> BoundField:
        plans = self.mixture.plans(freed, own_kernel((0, 0)) if own_kernel else None)
        return plans[self.plan.task].bind(own_kernel or self.base_of, self.output, self.like, self.work)

    @property
    def base(self) -> CovarianceFunction:
        return self.exact.base

    def _variance(self, k: int, base: BaseOfTasks) -> Tensor:
        """The mean variance of L u, (..., 1, 1), over the conditions of error k and under a base kernel."""
        outputs = self.mixture.setting.outputs
        named = {c.task or 0 for c in self.mixture.errors[k].conditions if c.task is not None}
        tasks = sorted(named) if named and outputs > 1 else list(range(outputs))
        variances = []
        for probe in self.mixture.probes[k]:
            for task in tasks:
                variances.append(_variance_at(probe, task, base, self.like.device))
        return (total(variances) / len(variances))[..., None, None]

    def _share(self, k: int, base: BaseOfTasks) -> Tensor:
        uncertain = self.mixture.errors[k].uncertain
        if uncertain.stddev is not None:
            return uncertain.stddev**2 / self._variance(k, base)
        share = uncertain.learnt_share().reshape(1, 1)
        return share if base is self.base_of else share * self._variance(k, self.base_of) / self._variance(k, base)

    def _own_kernel(self, k: int, tasks: tuple[int, int]) -> CovarianceFunction:
        """The tasks' errors are independent."""
        kernel = self.mixture.errors[k].uncertain.kernel
        assert kernel is not None
        covar = covariance_of(kernel, Request(range(self.plan.space.width)))
        return product(
            [covar, ConstantCovariance(self.like.new_full((1, 1), float(tasks[0] == tasks[1])).double())], self.like
        )

    @functools.cached_property
    def terms(self) -> list[_Summand]:
        errors = self.mixture.errors
        shares = {k: self._share(k, self.base_of) for k, error in enumerate(errors) if error.uncertain.kernel is None}
        rising = sorted(shares, key=lambda k: float(shares[k].detach().mean()))
        terms = []
        taken = self.like.new_zeros(1, 1, dtype=torch.float64)
        for place, k in enumerate(rising):
            terms.append(
                _Summand((shares[k] - taken).clamp_min(0), self._bound(frozenset(rising[place:])), self.base_of)
            )
            taken = taken.maximum(shares[k])
        # An error that is larger than the field's own variation raises the variance inside too.
        terms.append(_Summand((1 - taken).clamp_min(0), self.exact, self.base_of))
        for k in sorted(set(range(len(errors))) - set(shares)):
            own = functools.partial(self._own_kernel, k)
            terms.append(_Summand(self._share(k, own), self._bound(frozenset([k]), own), own))
        return terms

    def covariance(self, other: UncertainField, base: CovarianceFunction) -> CovarianceFunction:
        parts = []
        for mine, theirs in zip(self.terms, other.terms):
            between = mine.field.base if other is self else mine.base((self.output, other.output))
            parts.append(
                product([mine.field.covariance(theirs.field, between), ConstantCovariance(mine.share)], self.like)
            )
        return SumCovariance(parts)

    def variance_share(self) -> Tensor:
        """An error of a stated size does not scale with the base kernel, so only the rest counts then."""
        if any(error.uncertain.stddev is not None for error in self.mixture.errors):
            return self.exact.variance_share()
        return super().variance_share()

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        return self.exact.mean(base, task)

    def features(self, draw: FeatureRequest) -> Function:
        drawn = [(term.share[..., 0].sqrt(), term.field.features(draw)) for term in self.terms]
        return lambda x: total(height * features(x) for height, features in drawn)

    def check(self, learnt: nn.Module) -> None:
        for term in self.terms:
            term.field.check(learnt)


def _variance_at(probe: Probe, task: int, base: BaseOfTasks, device: torch.device) -> Tensor:
    """The variance of an integral, or the mean variance of L u at some of a probe's points."""
    ((x, components),) = probe.stencil
    batch = base((0, 0)).variances(x[:1].to(device)).shape[:-2]
    if probe.rules is not None:
        nodes, weights = (tensor.to(device) for tensor in probe.rules[1])
        return weights @ matrix(base((task, task)), Rows.values(nodes), None, batch, torch.float64) @ weights

    rows = Rows.of(x.to(device), components).sliced(slice(None, None, 1 + len(x) // _PROBES))
    terms = {task if i is None else i: Rows(rows.x, operator) for i, operator in rows.components.items()}
    covariances = []
    for i, left in terms.items():
        for j, right in terms.items():
            covariances.append(diagonal(base((i, j)), left, right, batch, torch.float64))
    return total(covariances).mean(-1)
