"""The plan for an `Interface`: a field of its own in each region, and then the condition that joins them.

Each region's field meets the outer conditions on all the pieces that the region may touch, by an ordinary plan.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition, order_of
from ...conditions.interface import Interface, interface_among
from ...conditions.periodic import Periodic
from ...conditions.regions import Regions
from ...derivatives.function import CovarianceFunction, FeatureRequest, TooRough
from ...geometry.domain import Part
from ...method import Field, Lemma1, Lemma1LowRank, Stage
from ...support.indices import unit
from ...support.rows import Function
from ...support.tensors import on_device, seeded
from ..anchored.anchors import AnchorValues, LatestFactors
from ..borders.anchors import anchors_on, values_on_borders
from ..borders.by_region import ByRegion, by_region
from ..borders.layer import BorderLayer
from ..boundary import Boundary
from ..weights import Weights
from .base import BaseOfTasks, BoundField, Plan, Setting, Workspace
from .snapping import Snapping

_LAYER = 0.5
"""Its thickness, in anchor spacings."""


def _may_touch(regions: Regions, region: int, shape: int, piece: Tensor) -> bool:
    """Whether a region may reach a piece. It errs towards yes, which costs a little freedom and no exactness."""
    space = regions.space
    lower, upper = space.bounds
    if shape in space.axes:  # the piece is one face of that box
        (column,) = space.columns[shape]
        end = int(piece[0])
        lower[column] = upper[column] = space.bounds[end][column]

    for inset in regions.insets[region:]:  # later insets lie on top
        is_box = len(inset.space.axes) == len(inset.shape_numbers) == space.width
        low, high = inset.space.bounds
        if is_box and (low <= lower).all() and (upper <= high).all():
            return False
    if region == 0:
        return True
    inset = regions.insets[region - 1]
    if len(inset.shape_numbers) < len(inset.space.shapes):  # a factor of a product, whose bounds are not its own
        return True
    low, high = inset.space.bounds
    return bool((low <= upper).all() and (lower <= high).all())


def _near_region(condition: BaseCondition, regions: Regions, region: int) -> BaseCondition | None:
    """The condition on the pieces that a region may touch, or None if there are none."""
    if not condition.is_pointwise:
        return condition
    kept = {}
    for i, pieces in condition.part.pieces.items():
        if i in regions.space.axes:
            touches = [_may_touch(regions, region, i, piece) for piece in pieces]
            if any(touches):
                kept[i] = pieces[torch.tensor(touches)]
        elif _may_touch(regions, region, i, pieces[0]):
            kept[i] = pieces
    if not kept:
        return None
    twin = copy.copy(condition)
    twin.part = Part(condition.space, kept, str(condition.part))
    return twin


def _require_joinable(setting: Setting, interface: Interface) -> None:
    if len(setting.by_task) > 1:
        raise ValueError("Interface joins a scalar field, but this one has several components. Model each on its own.")
    if not isinstance(setting.given_weights, Weights | None) or any(c.projection for c in setting.conditions):
        raise ValueError("Interface does not combine with projections or weights of your own. Drop them.")
    for condition in setting.conditions:
        if condition.is_pointwise or condition is interface:
            continue
        if not isinstance(condition, Periodic):
            raise ValueError(f"Interface does not combine with {condition}. Pass that as a reading instead.")
        regions, column = interface.regions, condition.column
        low, high = map(regions.label, condition.on_both_faces(setting.space.sample(2000, seeded())))
        places = (regions.border.points[:, column] - setting.space.bounds[0][column]) / setting.space.sizes[column]
        if (low != high).any() or (regions.border.normals[(places - 0.5).abs() > 0.45, column] != 0).any():
            raise ValueError(
                f"{condition} needs the same regions on both faces, and borders that keep clear of them or cross them "
                "squarely. Shift the cell so that its faces lie within the materials."
            )
    try:
        for column in range(setting.space.width):
            setting.covar.require(unit(setting.space.width, column))
    except TooRough as error:
        raise TooRough(f"{interface} cannot be enforced. {error}") from None


class JoinedPlan(Plan):
    @classmethod
    def serves(cls, setting: Setting) -> bool:
        return interface_among(setting.conditions) is not None

    @classmethod
    def for_tasks(cls, setting: Setting) -> list[JoinedPlan]:
        return [cls(setting)]

    def __init__(self, setting: Setting) -> None:
        interface = interface_among(setting.conditions)
        assert interface is not None
        _require_joinable(setting, interface)
        self.interface = interface
        self.space = setting.space
        self.conditions = setting.conditions
        outer = [condition for condition in setting.conditions if condition is not interface]
        walls = [condition for condition in outer if condition.is_pointwise]
        self.plans: list[Plan] = []
        for region in range(len(interface.regions)):
            cut_down = [_near_region(condition, interface.regions, region) for condition in outer]
            near = [condition for condition in cut_down if condition is not None]
            weights = setting.given_weights if near else None
            self.plans += setting.plans(conditions=near, by_task=[near], given_weights=weights)
        self.boundary = Boundary(self.space, [condition for condition in walls if order_of(condition) == 0])
        self.snapping = Snapping(self.boundary, [condition for condition in outer if isinstance(condition, Periodic)])
        self.anchors, spacing = anchors_on(interface)
        self.factors = LatestFactors()
        self._thickness = min(_LAYER * spacing, 0.04) * getattr(setting.given_weights, "layer_share", 1.0)
        self.layers: list[Stage] = [
            BorderLayer(interface, walls, max(map(order_of, walls), default=0), self._thickness)
        ]

    @property
    def thickness(self) -> float:
        return max(self._thickness, *(plan.thickness for plan in self.plans))

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, work: Workspace) -> JoinedField:
        fields = [plan.bind(base, output, like, work) for plan in self.plans]
        return JoinedField(self, fields, like)

    def relaxed(self) -> JoinedPlan:
        twin = copy.copy(self)
        twin.plans = [plan.relaxed() for plan in self.plans]
        twin.layers = []
        return twin

    def describe(self) -> str:
        outer = " or ".join(dict.fromkeys(plan.describe() for plan in self.plans))
        return f"{len(self.plans)} regions joined at {len(self.anchors.points)} anchors, each {outer}"


class JoinedField(BoundField):
    plan: JoinedPlan

    def __init__(self, plan: JoinedPlan, fields: list[BoundField], like: Tensor) -> None:
        self.plan = plan
        self.fields = fields
        self.like = like

    @property
    def base(self) -> CovarianceFunction:
        return self.fields[0].base

    @functools.cached_property
    def values(self) -> AnchorValues:
        plan = self.plan
        apart = ByRegion(plan.interface.regions, [field.covariance(field, field.base) for field in self.fields])
        variance = self.base.variances(on_device(plan.anchors.points, self.like)[:8]).mean(-2)
        covar = Lemma1(apart, plan.layers, plan.layers, apart.columns)
        return values_on_borders(plan.interface, plan.anchors, covar, variance, plan.factors)

    def covariance(self, other: JoinedField, base: CovarianceFunction) -> CovarianceFunction:
        return Lemma1LowRank(self.values.covar, self.values, self.values)

    def _joined(self, functions: list[Function], draw: FeatureRequest | None) -> Field:
        apart = functools.partial(by_region, self.plan.interface.regions, functions)
        residuals = -torch.cat(torch.broadcast_tensors(*self.values.of([apart])), -1)
        coefficients, _ = self.values.solved(residuals[..., None, :], None if draw is None else draw.unshared)
        covar = self.values.covar
        layered = covar.applied_to(Field(apart, covar.columns, cost=4.0), False)
        return layered._replace(function=self.values.corrected(layered.function, coefficients))

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        return self._joined([field.mean(base, task).function for field in self.fields], None)

    def features(self, draw: FeatureRequest) -> Function:
        return self._joined([field.features(draw) for field in self.fields], draw).function

    def check(self, learnt: nn.Module) -> None:
        for field in self.fields:
            field.check(learnt)
