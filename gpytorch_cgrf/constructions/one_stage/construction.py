"""The one-stage construction: Theorem 1 as the paper uses it.

Projections and weights: the user's own, or the nearest point with the recipe w = v' M^-1. Since they may be anything,
`checks.py` tests that they meet the theorem's conditions.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ...derivatives.function import CovarianceFunction
from ...support.cache import RowMemo
from ...support.differences import Differentiable
from ...support.modules import perturbed
from ..anchored.anchors import has_room_for_anchors
from ..anchored.weights import AnchoredWeights
from ..axis.faces import Faces
from ..base import Binding, Construction, Problem
from ..boundary import Boundary
from ..growth import require_moderate_variance
from ..layer.layout import obstacle_to_layer
from ..weights import KernelWeights, PolynomialWeights, RecipeWeights, Weights
from .checks import require_exact, require_one_family_of_lines, require_smooth_enough, share_their_lines, warn_of_jumps
from .stage import MAX_SLOTS, OneStage, slots_of


def is_asked_for(boundary: Boundary, weights: Any) -> bool:
    """Whether the user's projections or weights mean one stage over all the columns."""
    if any(condition.projection is not None for condition in boundary.conditions):
        return True
    if weights is None or not boundary.conditions:
        return False
    if isinstance(weights, RecipeWeights):
        return not boundary.is_on_axes() or bool(boundary.varying)
    return not isinstance(weights, Weights)


def _is_the_only_way(problem: Problem) -> bool:
    """Coefficients that vary along the faces of one axis, where a layer cannot hold them or anchors cannot help it."""
    on_one_axis = len(problem.active) == 1 and problem.active[0] in problem.space.axes
    if not (on_one_axis and problem.boundary.varying):
        return False
    return bool(obstacle_to_layer(problem)) or not has_room_for_anchors(problem)


def _lines_cross(problem: Problem) -> bool:
    boundary = problem.boundary
    if not any(boundary.orders) or not has_room_for_anchors(problem):
        return False
    too_many = sum(len(pieces) for c in boundary.conditions for pieces in c.part.pieces.values()) > MAX_SLOTS
    return too_many or not share_their_lines(slots_of(boundary, problem.weights), boundary, torch.device("cpu"))


class OneStageConstruction(Construction):
    """The paper's formula, with the user's projections or the nearest point."""

    name = "one stage"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        if problem.periodic:
            return "does not combine with Periodic"
        if _is_the_only_way(problem) and (problem.weights is None or isinstance(problem.weights, AnchoredWeights)):
            return None
        if not is_asked_for(problem.boundary, problem.weights):
            return "serves projections and weights of the paper's kind, and none are named"
        if (
            type(problem.weights) in (KernelWeights, PolynomialWeights)
            and not problem.has_projections
            and _lines_cross(problem)
        ):
            return "needs all projections on one family of lines, beside a derivative condition"
        if problem.recipe is not problem.weights and problem.weights is not None:
            return f"does not combine with {type(problem.weights).__name__}"
        return None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if not problem.boundary.varying and not problem.has_projections:
            for i in set(problem.active) & set(problem.space.axes):
                Faces(problem, i)  # refuses dependent conditions
        self.recipe = problem.recipe
        self.derivatives = Differentiable("weights", problem.space.bounds)
        self.slots = slots_of(problem.boundary, self.recipe)
        self.name = f"one stage with {len(self.slots)} projections"

    def bind(self, base: CovarianceFunction, like: Tensor, memo: RowMemo) -> Binding:
        return Binding([OneStage(self.boundary, self.slots, self.recipe, base, self.derivatives).sharing(memo)])

    def check(self, base: CovarianceFunction, covar: CovarianceFunction, learnt: nn.Module, like: Tensor) -> None:
        stage = OneStage(self.boundary, self.slots, self.recipe, base, self.derivatives)
        require_one_family_of_lines(stage, self.boundary, like.device)
        require_exact(stage, self.boundary, like.device)
        with perturbed(learnt):
            require_exact(stage, self.boundary, like.device)
        require_smooth_enough(covar, self.boundary, like.device)
        warn_of_jumps(self.slots, self.boundary, like.device)
        require_moderate_variance(self.recipe, self.boundary, base, covar, like.device)
