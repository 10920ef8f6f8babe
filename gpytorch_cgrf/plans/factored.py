"""The usual plan: each task on its own, and each group of columns on its own."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..calculus.indices import Columns, Index, unit
from ..conditions.base import BaseCondition
from ..conditions.integral import Integral
from ..conditions.periodic import Periodic
from ..constructions.base import Background, Problem
from ..constructions.boundary import Boundary
from ..constructions.choose import choose
from ..constructions.corners.corners import Corners
from ..constructions.functionals.integrals import IntegralRules
from ..constructions.one_stage.construction import is_asked_for
from ..constructions.weights import Weights
from ..derivatives.function import CovarianceFunction, TooRough
from .base import BaseOfTasks, Plan, Setting
from .factored_field import FactoredField
from .snapping import Snapping


def _groups_of_columns(setting: Setting) -> list[Columns]:
    """The finest groups that the kernel, the weights and the conditions all factorise over."""
    space, weights = setting.space, setting.weights
    joined = [*setting.covar.groups(), *(weights.joined_columns(space) if isinstance(weights, Weights) else ())]
    if any(boundary.varying or is_asked_for(boundary, weights) for boundary in setting.boundaries):
        joined.append(frozenset(range(space.width)))
    groups = [frozenset(columns) for columns in space.columns]
    for columns in filter(None, joined):
        apart = [group for group in groups if not group & columns]
        groups = [*apart, columns.union(*(group for group in groups if group & columns))]
    return sorted(groups, key=min)


class FactoredPlan(Plan):
    """For one task: a construction for each group of columns, a lift for the corners, then integrals and points."""

    integrals: Sequence[Integral]

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        return True

    @classmethod
    def for_tasks(cls, setting: Setting) -> list[FactoredPlan]:
        """All group the columns alike, so that their covariances multiply group by group."""
        groups = _groups_of_columns(setting)
        named = setting.given_weights if isinstance(setting.given_weights, Weights) else Weights()
        return [
            cls(boundary, conditions, groups, setting.weights, setting.covar, named.background(boundary))
            for boundary, conditions in zip(setting.boundaries, setting.by_task)
        ]

    def __init__(
        self,
        boundary: Boundary,
        conditions: Sequence[BaseCondition],
        groups: list[Columns],
        weights: Any,
        covar: CovarianceFunction,
        background: Background | None,
    ) -> None:
        self.boundary = boundary
        self.space = boundary.space
        self.conditions = list(conditions)
        self.periodic = [c for c in conditions if isinstance(c, Periodic)]
        self.integrals = [c for c in conditions if isinstance(c, Integral)]
        self.at_points = [c for c in conditions if len(c.part.points)]
        self._require_known()
        self._require_smooth(covar)
        self.constructions = [choose(Problem(boundary, self.periodic, columns, weights, covar)) for columns in groups]
        self.snapping = Snapping(boundary, self.periodic)
        self.factor_columns = [] if self.integrals or self.at_points else groups
        background = next(filter(None, (construction.background() for construction in self.constructions)), background)
        self.corners = Corners(boundary, self.periodic, background)
        self.integral_rules: IntegralRules | None = None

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
        lift = self.corners.lift()
        return max((lift and lift.background.thickness) or 0.0, *(c.thickness for c in self.constructions))

    @property
    def is_lifted(self) -> bool:
        return self.corners.lift() is not None

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, shared: dict[str, Any]) -> FactoredField:
        return FactoredField(self, base((output, output)), like)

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
        return (
            " and ".join([*names, *["integrals"] * bool(self.integrals), *["points"] * bool(self.at_points)])
            or "unconstrained"
        )
