"""The two protocols of this floor.

A `Plan` holds all that depends on the conditions and not on the hyperparameters, so it is made once. Each call binds it
to the current hyperparameters, which gives a `BoundField`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..calculus.indices import Columns
from ..calculus.stencil import Field
from ..conditions.base import BaseCondition
from ..constructions.boundary import Boundary
from ..constructions.elimination import by_order
from ..constructions.weights import Weights
from ..derivatives.function import CovarianceFunction, FeatureRequest
from ..geometry.space import Space
from ..support.rows import Function
from .snapping import Snapping

BaseOfTasks = Callable[[tuple[int, int]], CovarianceFunction]
"""The base covariance between two outputs."""


@dataclass
class Setting:
    """What plans are made for. `covar` is the base covariance, to ask how smooth it is."""

    space: Space
    conditions: Sequence[BaseCondition]
    by_task: Sequence[Sequence[BaseCondition]]
    given_weights: Any
    outputs: int
    covar: CovarianceFunction

    @property
    def weights(self) -> Any:
        return self.given_weights.stands_for() if isinstance(self.given_weights, Weights) else self.given_weights

    @functools.cached_property
    def boundaries(self) -> list[Boundary]:
        """Each task's pointwise conditions. Conditions that couple components have none."""
        pointwise = ([c for c in conditions if c.is_pointwise] for conditions in self.by_task)
        return [Boundary(self.space, by_order(conditions, self.space.axes)) for conditions in pointwise]


class Plan:
    """For one task."""

    space: Space
    boundary: Boundary
    conditions: Sequence[BaseCondition]
    snapping: Snapping
    factor_columns: Sequence[Columns] = ()
    """The groups of columns that the covariance is a product over, if it is one."""
    integrals: Sequence[BaseCondition] = ()

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        raise NotImplementedError

    @classmethod
    def for_tasks(cls, setting: Setting) -> Sequence[Plan]:
        """One for each task, or an error that says which condition cannot be enforced."""
        raise NotImplementedError

    @property
    def thickness(self) -> float:
        """How deep its thin layers reach, in units of each shape's size."""
        raise NotImplementedError

    @property
    def is_lifted(self) -> bool:
        """Whether the targets enter through a lift, which does not depend on the kernel."""
        return False

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, shared: dict[str, Any]) -> BoundField:
        """`like` has the domain's width and the right device. `shared` is the same for all tasks of one call."""
        raise NotImplementedError

    def relaxed(self) -> Plan:
        """The same field beyond `thickness`, continued smoothly to the boundary, where it is only nearly exact."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError


class BoundField:
    """One task of the constrained field, at the current hyperparameters."""

    @property
    def base(self) -> CovarianceFunction:
        raise NotImplementedError

    def covariance(self, other: Any, base: CovarianceFunction) -> CovarianceFunction:
        """With another task, or itself. `base` is the covariance of their base fields."""
        raise NotImplementedError

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        """`base` gives the base mean of each task."""
        raise NotImplementedError

    def features(self, draw: FeatureRequest) -> Function:
        """Random features of the base kernel, made to meet the homogeneous conditions."""
        raise NotImplementedError

    def check(self, learnt: nn.Module) -> None:
        """Refuse what shows only when the stages run. `learnt` holds the user's weights and projections."""
        raise NotImplementedError
