"""The anchored construction."""

from __future__ import annotations

import numbers

from torch import Tensor

from ...calculus.indices import Columns
from ...derivatives.function import CovarianceFunction
from ...derivatives.stenciled import Stenciled
from ...geometry.space import Space
from ..base import Binding, Construction, Problem
from ..layer.layout import thin_layers
from ..weights import Weights
from .anchors import Anchors, has_room_for_anchors
from .conditioning import Conditioning


class AnchoredWeights(Weights):
    """BaseCondition on anchor points along the boundary, then remove what is left, exactly, in a thin layer.

    The anchors decide how good the prior is near the boundary, never whether the conditions hold. By default there
    are up to 150 in two dimensions and 600 in three. Ask for more when the length-scale is under twice their spacing.

    Args:
        num_anchors: About how many, from 1 to 10,000. None is the default.

    >>> rim = [cgrf.Dirichlet(cgrf.Disk([0, 0], 1).boundary)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.MaternKernel(), rim, cgrf.AnchoredWeights(400))
    """

    layer_share = 1.0
    """The layer's thickness, in anchor spacings."""

    def __init__(self, num_anchors: int | None = None) -> None:
        super().__init__()
        if num_anchors is not None and (
            not isinstance(num_anchors, numbers.Integral) or not 1 <= num_anchors <= 10_000
        ):
            raise ValueError(f"num_anchors must be a whole number from 1 to 10,000, or None, not {num_anchors!r}.")
        self.num_anchors = num_anchors

    def joined_columns(self, space: Space) -> list[Columns]:
        return [frozenset(range(space.width))] if len(space.axes) == space.width else []

    def settings(self) -> int | None:
        return self.num_anchors

    def extra_repr(self) -> str:
        return "" if self.num_anchors is None else str(self.num_anchors)


class Anchored(Construction):
    """Condition on anchor points, and remove what is left in a layer one anchor spacing thick."""

    name = "anchored"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        is_named = isinstance(problem.weights, AnchoredWeights)
        if problem.has_projections or not (problem.weights is None or is_named):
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
        self.anchors = Anchors(problem, None if problem.weights is None else problem.weights.num_anchors)
        self.thickness = min(self.anchors.spacing, 0.25) * (
            1 if problem.weights is None else problem.weights.layer_share
        )
        self.layers = thin_layers(problem, self.thickness)
        self.name = f"anchored with {self.anchors.count} anchors"

    def bind(self, base: CovarianceFunction, like: Tensor) -> Binding:
        own = Stenciled(base, self.layers, self.layers, self.columns)
        return Binding(self.layers, Conditioning(self.anchors, own, like))
