"""The anchored construction."""

from __future__ import annotations

from torch import Tensor

from ...derivatives.function import CovarianceFunction
from ...derivatives.stenciled import Stenciled
from ..base import Binding, Construction, Problem
from ..layer.layout import thin_layers
from ..one_stage.construction import is_asked_for
from ..weights import KernelWeights
from .anchors import Anchors, has_room_for_anchors
from .conditioning import AnchorFunctionals
from .weights import AnchoredWeights


class Anchored(Construction):
    """Condition on anchor points, and remove what is left in a layer one anchor spacing thick."""

    name = "anchored"
    named_by = AnchoredWeights

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        is_named = isinstance(problem.weights, AnchoredWeights)
        # The paper's recipe at fixed anchors is this construction, so it stands in where projections cannot serve.
        is_recipe = type(problem.weights) is KernelWeights and is_asked_for(problem.boundary, problem.weights)
        if problem.has_projections or not (problem.weights is None or is_named or is_recipe):
            return "takes no projections, and no weights but AnchoredWeights"
        if not has_room_for_anchors(problem):
            return (
                "(AnchoredWeights) needs a bounded domain of at most three dimensions, or one solid shape and time, "
                "without Periodic conditions on them"
            )
        if len(problem.columns) == 1 and not (is_named and problem.space.width == 1):
            return "is not needed on one axis"
        return None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        weights = problem.weights if isinstance(problem.weights, AnchoredWeights) else AnchoredWeights()
        self.anchors = Anchors(problem, weights.num_anchors)
        self.thickness = min(self.anchors.spacing, 0.25) * weights.layer_share
        self.layers = thin_layers(problem, self.thickness)
        self.name = f"anchored with {self.anchors.count} anchors"

    def bind(self, base: CovarianceFunction, like: Tensor) -> Binding:
        covar = Stenciled(base, self.layers, self.layers, self.columns)
        return Binding(self.layers, AnchorFunctionals(self.anchors, covar, like))
