"""The Construction protocol: one way to make a field meet the conditions on one group of columns."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..conditions.periodic import Periodic
from ..derivatives.function import CovarianceFunction
from ..method import Field, FixedFeet, Stage
from ..support.cache import RowMemo
from ..support.indices import Columns
from .boundary import Boundary
from .weights import KernelWeights, RecipeWeights, Weights


class Problem:
    """One task's conditions on a group of columns that the kernel does not factorise over.

    Args:
        boundary: The pointwise conditions.
        periodic: The periodic ones.
        columns: The group.
        weights: What the user passed as `weights`.
        covar: The base covariance, to ask how smooth it is.
        is_adaptive: Whether the default anchors follow the length-scale.
    """

    def __init__(
        self,
        boundary: Boundary,
        periodic: Sequence[Periodic],
        columns: Columns,
        weights: Any,
        covar: CovarianceFunction,
        is_adaptive: bool = False,
    ) -> None:
        self.boundary = boundary
        self.space = space = boundary.space
        self.columns = columns
        self.weights = weights
        self.covar = covar
        self.is_adaptive = is_adaptive
        self.shapes = [i for i, shape_columns in enumerate(space.columns) if shape_columns[0] in columns]
        self.periodic = [p for p in periodic if p.shape_number in self.shapes]
        self.active = [i for i in self.shapes if i in boundary.sides or self.periodic_on(i)]
        """The shapes that have conditions."""
        self.reference = space.reference_point()
        """Where columns are held when a weight must not depend on them."""

    def periodic_on(self, shape: int) -> list[Periodic]:
        return [p for p in self.periodic if p.shape_number == shape]

    @property
    def has_projections(self) -> bool:
        return any(condition.projection is not None for condition in self.boundary.conditions)

    @property
    def recipe(self) -> Any:
        """The weights to put into the paper's formula."""
        names_a_construction = isinstance(self.weights, Weights) and not isinstance(self.weights, RecipeWeights)
        return KernelWeights() if self.weights is None or names_a_construction else self.weights


class Binding(NamedTuple):
    """A construction at the current hyperparameters: `fixed` is removed first, and `stages` act on the rest."""

    stages: Sequence[Stage] = ()
    fixed: FixedFeet | None = None


class Background:
    """A function that nearly meets the targets, which a lift then corrects in a layer."""

    thickness: float | None = None
    """How thin that layer may be, in units of each shape's size. With None, faces reach through the whole domain."""

    def field(self, device: torch.device) -> Field:
        raise NotImplementedError


class Construction:
    """It holds all that does not depend on the hyperparameters, and is made only if `obstacle` finds none."""

    name = ""
    """What ``repr(kernel)`` calls it."""
    named_by: type[Weights] | None = None
    """The family of weights that asks for it."""
    recipe: Any = None
    """The weights that it puts into the paper's formula, if it uses that."""
    layers: Sequence[Stage] = ()
    thickness = 0.0
    """Of its layers, in units of each shape's size, if they only remove a small remainder. Otherwise zero."""

    def __init__(self, problem: Problem) -> None:
        self.columns = problem.columns
        self.boundary = problem.boundary

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        """Why it cannot serve, as the rest of a sentence that starts with its name; None if it can."""
        raise NotImplementedError

    def bind(self, base: CovarianceFunction, like: Tensor, memo: RowMemo) -> Binding:
        """The covariance, the mean and the features all follow from what this returns, and share `memo`."""
        raise NotImplementedError

    def without_cancellation(self, base: CovarianceFunction, like: Tensor) -> CovarianceFunction | None:
        """The constrained covariance in a form that keeps its digits when it is tiny, if that is needed and known."""
        return None

    def check(self, base: CovarianceFunction, covar: CovarianceFunction, learnt: nn.Module, like: Tensor) -> None:
        """Refuse what shows only when the stages run. `covar` is the result, and `learnt` the user's own modules."""

    def relaxed(self) -> Construction:
        """Without its thin layers: smooth up to the boundary, and only nearly exact."""
        twin = copy.copy(self)
        if self.thickness:
            twin.layers = []
        return twin

    def background(self) -> Background | None:
        """What a lift for disagreeing corners should start from, if this construction knows better than the default."""
        return None


class Unconstrained(Construction):
    """For columns that no condition touches."""

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return "leaves conditions unmet" if problem.active else None

    def bind(self, base: CovarianceFunction, like: Tensor, memo: RowMemo) -> Binding:
        return Binding()
