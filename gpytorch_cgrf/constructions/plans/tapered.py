"""The plan for `TaperWeights`: the base field times a function that vanishes on the conditions' parts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ...conditions.classical import Dirichlet
from ...derivatives.function import ConstantCovariance, CovarianceFunction, Entry, FeatureRequest, product
from ...derivatives.radial import SquaredExponential
from ...method import Field
from ...support.autodiff import partials
from ...support.cache import PointCache
from ...support.indices import Index
from ...support.rows import Function, columns_of, per_row
from ...support.tensors import constant, numbers_on, on_device
from ..boundary import Boundary
from ..corners.corners import Corners
from ..taper.distance import SmoothDistance
from ..taper.weights import DefaultTaper, TaperWeights
from ..weights import PolynomialWeights
from .base import BaseOfTasks, BoundField, Plan, Setting, Workspace
from .snapping import Snapping


class TaperedPlan(Plan):
    """For one task."""

    is_scale_free = True
    interpolant: Plan | None = None
    """If it is there, it gives the mean: the base mean, corrected axis by axis. That is far closer to a smooth field
    than a blend of the faces is."""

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
        plans = [cls(boundary, setting.weights, setting.is_adaptive) for boundary in setting.boundaries]
        if isinstance(setting.weights, DefaultTaper) and any(plan.level is None for plan in plans):
            # Polynomial weights ignore the kernel, so any that is a product over the axes serves here.
            width = setting.space.width
            stand_in = SquaredExponential(range(width), constant([[1.0] * width]))
            interpolants = setting.plans(given_weights=PolynomialWeights(), covar=stand_in)
            for plan, interpolant in zip(plans, interpolants):
                plan.interpolant = interpolant
        return plans

    def __init__(self, boundary: Boundary, weights: TaperWeights, is_adaptive: bool = False) -> None:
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
        self.by_shape: list[tuple[int, int]] = []
        """The numbers of each shape's two distances, or of its only one and -1."""
        for i, side in boundary.sides.items():
            count = 1 if i in self.surfaces else len(side.pieces)
            first = len(self.sizes)
            self.sizes += [space.shapes[i].size] * count
            self.by_shape.append((first, first + 1 if count == 2 else -1))
        self.cache = PointCache()
        values = [condition.target_value for condition in self.conditions]
        targets = {value.source if value.is_number else None for value in values} or {0.0}
        self.level = targets.pop() if len(targets) == 1 else None
        """The one number that all the conditions ask for, if they do."""
        needs_a_lift = self.level is None and not isinstance(weights, DefaultTaper)
        self.corners = Corners(boundary, (), None, is_adaptive) if needs_a_lift else None

    def distances(self, x: Tensor) -> Tensor:
        """From each face, and from the pieces of each other shape, (..., n, sizes)."""
        columns = []
        for i, side in self.boundary.sides.items():
            local, shape = columns_of(x, self.space.columns[i]), self.space.shapes[i]
            if i in self.surfaces:
                columns.append(self.surfaces[i](local))
                continue
            for is_upper in side.pieces[:, 0]:
                distance = on_device(shape.upper, x) - local if is_upper else local - on_device(shape.lower, x)
                columns.append(distance[..., 0])
        return torch.stack(columns, -1)

    def taper(self, x: Tensor) -> Tensor:
        if not self.sizes:
            return torch.ones_like(x[..., 0])
        return functools.reduce(torch.mul, self._factors(x).unbind(-1))

    def _factors(self, x: Tensor) -> Tensor:
        """1 - exp(-d / reach) for each of the `distances`."""
        reaches = self.weights.reach_in(numbers_on(self.sizes, x))
        # Beyond a face the distance is negative, and the taper must stay bounded there.
        in_reaches = (self.cache("distances", x, self.distances) / reaches).clamp_min(-1)
        return -torch.expm1(-in_reaches)

    def mean_square(self, device: torch.device) -> Tensor:
        """Of the taper over the domain. It is a product over the shapes, so a few points give it in any dimension."""
        x = self.even_points.to(device)
        if not self.sizes:
            return x.new_ones(())
        factors = torch.nn.functional.pad(self._factors(x), (0, 1), value=1.0)
        first, second = zip(*self.by_shape)
        return (factors[:, first] * factors[:, second]).square().mean(0).prod()

    @property
    def thickness(self) -> float:
        return 0.0

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, work: Workspace) -> TaperedField:
        return TaperedField(self, base((output, output)), like)

    def describe(self) -> str:
        return "taper"


class Tapers(CovarianceFunction):
    """The product of the two sides' tapers."""

    is_plain = False

    def __init__(self, left: TaperedPlan, right: TaperedPlan) -> None:
        self.tapers = (left.taper, right.taper)
        self.columns = frozenset(range(left.space.width))

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> dict[Index, Tensor]:
        return {
            a: per_row(values, x)[..., None] for a, values in partials(self.tapers[right], x.double(), indices).items()
        }

    def _entries(self, left: dict[Index, Tensor], right: dict[Index, Tensor], diag: bool) -> Entry:
        return lambda a, b: left[a] * (right[b] if diag else right[b].mT)


class TaperedField(BoundField):
    plan: TaperedPlan

    def __init__(self, plan: TaperedPlan, base: CovarianceFunction, like: Tensor) -> None:
        self.plan = plan
        self._base = base
        self.like = like

    @property
    def base(self) -> CovarianceFunction:
        return self._base

    def covariance(self, other: TaperedField, base: CovarianceFunction) -> CovarianceFunction:
        return product([base, Tapers(self.plan, other.plan)], self.like)

    def variance_share(self) -> Tensor:
        return self.plan.mean_square(self.like.device).reshape(1, 1)

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        """h + taper (m0 - h), where h is any function that meets the targets."""
        plan, m0 = self.plan, base(task)
        if plan.interpolant is not None:
            no_kernel = ConstantCovariance(self.like.new_ones(1, 1, dtype=torch.float64))
            return plan.interpolant.bind(lambda tasks: no_kernel, 0, self.like, Workspace()).mean(base, task)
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
