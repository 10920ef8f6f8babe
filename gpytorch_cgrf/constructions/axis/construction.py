"""The axis-by-axis construction, for boxes.

Projections and weights: one stage for each axis, which projects onto its two faces. The weights depend on that column
alone, so the stages commute and every mix of conditions is exact, corners included.
"""

from __future__ import annotations

import math

from torch import Tensor, nn

from ...derivatives.function import CovarianceFunction
from ...derivatives.radial import SquaredExponential
from ...support.cache import RowMemo
from ..anchored.weights import AnchoredWeights
from ..base import Binding, Construction, Problem
from ..growth import require_moderate_variance
from ..layer.layout import lay_out
from ..weights import KernelWeights, RecipeWeights
from .faces import Faces
from .long import LongAxis, is_long
from .stage import AxisStage

MAX_TERMS = 243
"""The most base points a row that it may use when the kernel is not a product."""
_THICKNESS_WITHOUT_ANCHORS = 1 / 8


class AxisByAxis(Construction):
    """One stage for each axis, each on the result of the last. Any other shape in the group gets a layer."""

    name = "axis by axis"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        if problem.has_projections:
            return "takes no projections"
        weights = problem.weights
        # A lone axis needs no anchors, so it is served here when anchors are named for the other columns.
        is_lone_axis = isinstance(weights, AnchoredWeights) and len(problem.columns) == 1
        if not (weights is None or isinstance(weights, RecipeWeights) or is_lone_axis):
            return "does not take these weights"
        if isinstance(weights, RecipeWeights) and not problem.boundary.is_on_axes():
            return "takes weights only where all conditions lie on faces"
        return None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.layers, axes = lay_out(problem, _THICKNESS_WITHOUT_ANCHORS)
        self.faces = [Faces(problem, i) for i in axes]
        terms = math.prod(1 + len(faces.ends) for faces in self.faces)
        if terms > MAX_TERMS:
            raise ValueError(
                f"These conditions need {terms:,} terms a row with this kernel, and the limit is {MAX_TERMS}. Use a "
                "kernel that is a product over the axes: RBFKernel, or a ProductKernel of kernels with active_dims. "
                "With values alone, use TaperWeights."
            )
        if not axes:
            self.name = "boundary layer"
        else:
            self.recipe = problem.recipe
            self.name = "one stage" if problem.space.width == 1 else "axis by axis"

    @property
    def is_conditioning(self) -> bool:
        """Whether it is one axis, on whose ends the field is simply conditioned."""
        return len(self.columns) == 1 and type(self.recipe) is KernelWeights

    def bind(self, base: CovarianceFunction, like: Tensor, memo: RowMemo) -> Binding:
        stages = [
            AxisStage(faces, base, self.recipe.recipe_covariance(base, frozenset([faces.column])), like, memo)
            for faces in self.faces
        ]
        if len(self.columns) == 1 and stages:  # the feet are then fixed points, and the change is of low rank
            return Binding(self.layers, stages[0])
        return Binding([*self.layers, *stages])

    def without_cancellation(self, base: CovarianceFunction, like: Tensor) -> CovarianceFunction | None:
        if (
            self.is_conditioning
            and isinstance(base, SquaredExponential)
            and is_long(self.faces[0], float(base.rates.detach().max()))
        ):
            return LongAxis(self.faces[0], base, like)
        return None

    def check(self, base: CovarianceFunction, covar: CovarianceFunction, learnt: nn.Module, like: Tensor) -> None:
        if len(self.columns) > 1 and self.recipe is not None:
            require_moderate_variance(self.recipe, self.boundary, base, covar, like.device)
