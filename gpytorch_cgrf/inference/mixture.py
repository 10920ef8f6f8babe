"""A mixture of fitted models, as one field with bands."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..conditions.base import BaseCondition, normal_by_column
from ..conditions.uncertain import Uncertain, uncertain_in
from ..derivatives.tiles import Rows
from ..geometry.space import Space
from ..support.indices import total
from .marginals import Marginals
from .posterior import Process
from .result import FittedField
from .solvers.model import ModelParts
from .solvers.prior import PriorProcess
from .solvers.process import PosteriorProcess


class Mixture(FittedField):
    """Its moments are the mixture's, so its bands hold the disagreement between the members."""

    not_saved = ("processes",)

    def __init__(
        self, members: Sequence[tuple[float, Any]], space: Space | None, conditions: Sequence[BaseCondition]
    ) -> None:
        self.members = list(members)
        self.domain = space
        self.conditions = conditions
        self.num_tasks = PriorProcess(ModelParts(self.model()), self.points()[:1]).num_tasks

    @functools.cached_property
    def processes(self) -> list[PosteriorProcess]:
        with torch.no_grad():
            return [PosteriorProcess(ModelParts(model), self.points()[:1]) for _, model in self.members]

    @property
    def space(self) -> Space:
        if self.domain is None:
            raise ValueError("The field has no domain to integrate over. Pass one as the region.")
        return self.domain

    def cost_of_a_row(self) -> int:
        return max(process.cost_of_a_row() for process in self.processes)

    def _mixed(self, of_members: Sequence[Tensor]) -> Tensor:
        return total(weight * value for (weight, _), value in zip(self.members, of_members))

    def mean(self, rows: Rows) -> Tensor:
        with _gradients_by(rows):
            return self._mixed([process.mean(rows) for process in self.processes])

    def marginals(self, rows: Rows) -> Marginals:
        with _gradients_by(rows):
            of_members = [process.moments(rows, at_any_cost=True) for process in self.processes]
            means, variances = map(torch.stack, zip(*of_members))
            weights = means.new_tensor([weight for weight, _ in self.members])
            return Marginals(weights, means, variances.reshape(means.shape))

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        mean, variance = self.marginals(rows).moments()
        return mean, variance.flatten()

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        with _gradients_by(left):
            within = self._mixed([process.covariance(left, right, diag) for process in self.processes])
            if len(self.members) == 1:
                return within
            first = self._offsets(left)
            second = first if right is None else self._offsets(right)
            return within + self._mixed([a * b if diag else a.outer(b) for a, b in zip(first, second)])

    def _offsets(self, rows: Rows) -> list[Tensor]:
        """Of each member's mean from the mixture's."""
        means = [process.mean(rows).flatten() for process in self.processes]
        mean = self._mixed(means)
        return [own - mean for own in means]

    def points(self) -> Tensor:
        model = self.model()
        return model.train_inputs[0][:, : ModelParts(model).width]

    def model(self) -> Any:
        return self.members[0][1]

    def process_of(self, uncertain: Uncertain) -> Process | None:
        for condition in self.conditions:
            if (error := uncertain_in(condition.target_value)) and error.key == uncertain.key and condition.part.pieces:
                return _LeftSide(self, condition)
        return None


def _gradients_by(rows: Rows) -> torch.set_grad_enabled:
    """A fitted field has gradients by its points alone."""
    return torch.set_grad_enabled(torch.is_grad_enabled() and rows.x.requires_grad)


class _LeftSide(Process):
    """Of a condition, which is what its uncertain target has turned out to be."""

    dtype = torch.float64

    def __init__(self, mixture: Mixture, condition: BaseCondition) -> None:
        self.mixture = mixture
        self.condition = condition
        self.num_tasks = mixture.num_tasks if None in self._rows(mixture.points()[:1]).components else None

    def _rows(self, x: Tensor) -> Rows:
        width = self.condition.width  # any covariates follow
        normal = normal_by_column(range(width), self.condition.part.normal(x[..., :width]))
        task = self.condition.task if self.mixture.num_tasks else None
        components = self.condition.components_at(x, normal)
        return Rows.of(x, {task if i is None else i: terms for i, terms in components.items()})

    def cost_of_a_row(self) -> int:
        return self.mixture.cost_of_a_row()

    def mean(self, rows: Rows) -> Tensor:
        return self.mixture.mean(self._rows(rows.x))

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        return self.mixture.covariance(self._rows(left.x), right and self._rows(right.x), diag)
