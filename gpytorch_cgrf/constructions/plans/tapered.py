"""The plan for `TaperWeights`: the base field times a function that vanishes on the conditions' parts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...conditions.classical import Dirichlet
from ...derivatives.function import CovarianceFunction, Derivatives, FeatureRequest, product
from ...method import Field
from ...support.autodiff import partials
from ...support.cache import PointCache
from ...support.indices import Index
from ...support.rows import Function, per_row
from ..boundary import Boundary
from ..corners.corners import Corners
from ..taper.distance import SmoothDistance
from ..taper.weights import TaperWeights
from .base import BaseOfTasks, BoundField, Plan, Setting
from .snapping import Snapping


class TaperedPlan(Plan):
    """For one task."""

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        return isinstance(setting.weights, TaperWeights)

    @classmethod
    def for_tasks(cls, setting: Setting) -> list[TaperedPlan]:
        for condition in setting.conditions:
            if type(condition) is not Dirichlet or not condition.is_pointwise or condition.projection is not None:
                raise ValueError(
                    f"TaperWeights enforce only Dirichlet conditions on stretches of boundary, without a projection, "
                    f"and not {condition}. Drop weights= to let the kernel choose."
                )
        return [cls(boundary, setting.weights) for boundary in setting.boundaries]

    def __init__(self, boundary: Boundary, weights: TaperWeights) -> None:
        for i in boundary.sides:
            if obstacle := boundary.layer_obstacle(i):
                raise ValueError(obstacle)
        self.boundary = boundary
        self.space = space = boundary.space
        self.conditions = boundary.conditions
        self.weights = weights
        weights.size = max((space.shapes[i].size for i in boundary.sides), default=1.0)
        self.snapping = Snapping(boundary, ())
        self.surfaces = {
            i: SmoothDistance(space.shapes[i], side.pieces) for i, side in boundary.sides.items() if i not in space.axes
        }
        self.sizes: list[float] = []
        """For each of the `distances`, the size of its shape."""
        for i, side in boundary.sides.items():
            self.sizes += [space.shapes[i].size] * (1 if i in self.surfaces else len(side.pieces))
        self.cache = PointCache()
        values = [condition.target_value for condition in self.conditions]
        targets = {value.source if value.is_number else None for value in values} or {0.0}
        self.level = targets.pop() if len(targets) == 1 else None
        """The one number that all the conditions ask for, if they do."""
        self.corners = Corners(boundary, (), None) if self.level is None else None

    def distances(self, x: Tensor) -> Tensor:
        """From each face, and from the pieces of each other shape, (..., n, sizes)."""
        columns = []
        for i, side in self.boundary.sides.items():
            local, shape = x[..., self.space.columns[i]], self.space.shapes[i]
            if i in self.surfaces:
                columns.append(self.surfaces[i](local))
                continue
            for is_upper in side.pieces[:, 0]:
                distance = shape.upper.to(x) - local if is_upper else local - shape.lower.to(x)
                columns.append(distance[..., 0])
        return torch.stack(columns, -1)

    def taper(self, x: Tensor) -> Tensor:
        if not self.sizes:
            return torch.ones_like(x[..., 0])
        reaches = torch.stack(
            [torch.as_tensor(self.weights.reach_in(size), dtype=x.dtype).to(x) for size in self.sizes]
        )
        # Beyond a face the distance is negative, and the taper must stay bounded there.
        in_reaches = (self.cache("distances", x, self.distances) / reaches).clamp_min(-1)
        factors = -torch.expm1(-in_reaches)
        return functools.reduce(torch.mul, factors.unbind(-1))

    @property
    def thickness(self) -> float:
        return 0.0

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, shared: dict[str, Any]) -> TaperedField:
        return TaperedField(self, base((output, output)), like)

    def describe(self) -> str:
        return "taper"


class _Tapers(CovarianceFunction):
    """The product of the two sides' tapers."""

    is_plain = False

    def __init__(self, left: TaperedPlan, right: TaperedPlan) -> None:
        self.tapers = (left.taper, right.taper)
        self.columns = frozenset(range(left.space.width))

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> dict[Index, Tensor]:
        return {a: per_row(values, x) for a, values in partials(self.tapers[right], x.double(), indices).items()}

    def _derivatives(self, left: dict[Index, Tensor], right: dict[Index, Tensor], diag: bool) -> Derivatives:
        return lambda a, b: left[a][..., None] * right[b].unsqueeze(-1 if diag else -2)


class TaperedField(BoundField):
    def __init__(self, plan: TaperedPlan, base: CovarianceFunction, like: Tensor) -> None:
        self.plan = plan
        self._base = base
        self.like = like

    @property
    def base(self) -> CovarianceFunction:
        return self._base

    def covariance(self, other: TaperedField, base: CovarianceFunction) -> CovarianceFunction:
        return product([base, _Tapers(self.plan, other.plan)], self.like)

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        """h + taper (m0 - h), where h is any function that meets the targets."""
        plan, m0 = self.plan, base(task)
        h: Function = functools.partial(per_row, plan.level or 0.0)
        if plan.corners and (lift := plan.corners.lift(is_needed=True)):
            h = lift.field(self.like.device, False).function

        def function(x: Tensor) -> Tensor:
            h_x = h(x)
            return h_x + plan.taper(x) * (m0.function(x) - h_x)

        return Field(function, frozenset(range(plan.space.width)), m0.cost)

    def features(self, draw: FeatureRequest) -> Function:
        features = self.base.features(draw)
        return lambda x: self.plan.taper(x) * features(x)

    def check(self, learnt: nn.Module) -> None:
        """The plan has refused all that cannot work."""
