"""The plan for coupled conditions: anchors for all components together, and then a layer for each order."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..calculus.indices import Index, unit
from ..calculus.stencil import Field, Tap, cache_if_fixed
from ..conditions.base import BaseCondition
from ..constructions import recipe
from ..constructions.anchored.anchors import Anchors, has_room_for_anchors
from ..constructions.anchored.weights import AnchoredWeights
from ..constructions.base import Problem
from ..constructions.boundary import Boundary, leaves_its_shape, probe
from ..constructions.coupled.anchors import AnchorValues
from ..constructions.coupled.boundary import CoupledBoundary
from ..constructions.coupled.layer import CoupledLayer, taps_through
from ..constructions.lowrank import Factors, LowRank
from ..derivatives.function import ConstantCovariance, CovarianceFunction, FeatureRequest, TooRough
from ..derivatives.stenciled import Stenciled
from ..support.rows import Function
from .base import BaseOfTasks, BoundField, Plan, Setting
from .snapping import Snapping


def _mixes_components_or_shapes(condition: BaseCondition) -> bool:
    for shape, pieces in condition.part.pieces.items():
        x, normal = probe(condition.space, shape, pieces, 2)
        components = condition.components_at(x, normal)
        if set(components) - {None} or leaves_its_shape(components.get(None, {}), normal):
            return True
    return False


def _defeats_a_blended_layer(boundary: Boundary) -> bool:
    """Faces of a box need no blended layer, unless coefficients vary along the faces of several axes."""
    blends_faces = bool(boundary.varying) and len(boundary.sides) > 1
    blended = [i for i in boundary.sides if blends_faces or i not in boundary.space.axes]
    return any(boundary.layer_obstacle(i) or any(boundary.is_tangential(i, k) for k in boundary.on(i)) for i in blended)


class CoupledPlan(Plan):
    """For one component."""

    boundary: CoupledBoundary

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        if not isinstance(setting.weights, AnchoredWeights | None) or any(c.projection for c in setting.conditions):
            return False
        if any(_mixes_components_or_shapes(c) for c in setting.conditions if c.is_pointwise):
            return True
        return any(map(_defeats_a_blended_layer, setting.boundaries))

    @classmethod
    def for_tasks(cls, setting: Setting) -> list[CoupledPlan]:
        """They share all their geometry."""
        for condition in setting.conditions:
            if not condition.is_pointwise:
                raise ValueError(
                    f"{condition} does not combine with coupled, oblique or second-order conditions. Drop one kind."
                )
        boundary = CoupledBoundary(setting.space, setting.conditions, setting.outputs)
        first = cls(boundary, setting.weights or AnchoredWeights(), setting.covar)
        plans = [copy.copy(first) for _ in range(setting.outputs)]
        for task, plan in enumerate(plans):
            plan.task = task
        return plans

    def __init__(self, boundary: CoupledBoundary, weights: AnchoredWeights, covar: CovarianceFunction) -> None:
        self.boundary = boundary
        self.space = space = boundary.space
        self.conditions = boundary.conditions
        self.task = 0
        problem = Problem(boundary, (), frozenset(range(space.width)), weights, covar)
        if not has_room_for_anchors(problem):
            raise ValueError(
                "Coupled, oblique and second-order conditions need a bounded domain of at most three dimensions."
            )
        for condition, order in zip(boundary.conditions, boundary.orders):
            try:
                for column in range(space.width):
                    covar.require(unit(space.width, column, order))
            except TooRough as error:
                raise TooRough(f"{condition} cannot be enforced. {error}") from None
        self.anchors = Anchors(problem, weights.num_anchors)
        # Rounding in a derivative of order p grows as thickness^-p, so higher orders get a thicker layer.
        self._thickness = min(self.anchors.spacing * max(1, *boundary.orders), 0.25) * weights.layer_share
        widths = {
            i: space.shapes[i].layer_thickness(side.pieces, self.thickness * space.shapes[i].size, 1.0)
            for i, side in boundary.sides.items()
        }
        orders = (CoupledLayer(boundary, widths, order) for order in sorted(set(boundary.orders)))
        self.layers = [[layer.for_task(task) for task in range(boundary.outputs)] for layer in orders]
        self.cache = cache_if_fixed(self.conditions)
        self.snapping = Snapping(boundary, ())

    @property
    def thickness(self) -> float:
        return self._thickness

    def taps(self, task: int, indices: Sequence[Index], x: Tensor) -> list[Tap]:
        compute = functools.partial(taps_through, self.layers, task, indices)
        return self.cache((task, *indices), x, compute) if self.cache and self.layers else compute(x)

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, shared: dict[str, Any]) -> CoupledField:
        return CoupledField(self, base, like, shared)

    def relaxed(self) -> CoupledPlan:
        twin = copy.copy(self)
        twin.layers = []
        return twin

    def describe(self) -> str:
        return f"anchored with {self.anchors.count} anchors, order by order"


class _CoupledCovariance(LowRank):
    def __init__(self, plan: CoupledPlan, values: AnchorValues, tasks: tuple[int, int]) -> None:
        super().__init__(values.bare, None, None)
        self.plan = plan
        self.values = values
        self.tasks = tasks
        self.expansion = 1.5

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> tuple[Any, dict[Index, Factors]]:
        task = self.tasks[right]
        return self.values.encoded((task, *indices), x, lambda rows: self._encoded(task, rows, indices))

    def _encoded(self, task: int, x: Tensor, indices: Sequence[Index]) -> tuple[Any, dict[Index, Factors]]:
        taps = self.plan.taps(task, indices, x)
        bare = self.values.bare
        taps = [
            Tap(t.rows, t.points, {a: bare.usable(c) for a, c in t.coefficients.items()}, t.component) for t in taps
        ]
        whitened = {a: recipe.whiten(self.values.factor, c) for a, c in self.values.covariances(taps, indices).items()}
        return taps, {a: (factor, factor) for a, factor in whitened.items()}


class CoupledField(BoundField):
    def __init__(self, plan: CoupledPlan, base: BaseOfTasks, like: Tensor, shared: dict[str, AnchorValues]) -> None:
        self.plan = plan
        self.shared = shared
        self.like = like
        self.tasks = range(plan.boundary.outputs)
        self.base_of = base

    @property
    def base(self) -> CovarianceFunction:
        return self.base_of((self.plan.task, self.plan.task))

    @property
    def values(self) -> AnchorValues:
        """The same for all components."""
        if "values" not in self.shared:
            between: dict[Any, CovarianceFunction] = {
                pair: self._between(pair) for pair in itertools.product(self.tasks, self.tasks)
            }
            bare = Stenciled(between[0, 0], (), (), frozenset(range(self.plan.space.width)), between)
            self.shared["values"] = AnchorValues(self.plan.anchors, bare, self.like)
        return self.shared["values"]

    def _between(self, pair: tuple[int, int]) -> CovarianceFunction:
        """Components that are fixed to be independent cost nothing."""
        covar = self.base_of(pair)
        for scale in (factor.variances(self.like) for factor in covar.constants() if pair[0] != pair[1]):
            if not (scale.requires_grad or scale.any()):
                return ConstantCovariance(scale)
        return covar

    def covariance(self, other: CoupledField, base: CovarianceFunction) -> CovarianceFunction:
        return _CoupledCovariance(self.plan, self.values, (self.plan.task, other.plan.task))

    def _constrained(self, fields: Sequence[Field], with_targets: bool, noise: torch.Generator | None) -> Field:
        fields = self.values.remove_from(fields, with_targets, noise)
        for layers in self.plan.layers:
            fields = [layer.constrain(field, with_targets, fields) for layer, field in zip(layers, fields)]
        return fields[self.plan.task]

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        return self._constrained([base(component) for component in self.tasks], True, None)

    def features(self, draw: FeatureRequest) -> Function:
        state = draw.generator.get_state()
        fields = []
        for task in self.tasks:
            draw.generator.set_state(state)
            fields.append(Field(self.base_of((task, task)).features(draw), self.values.bare.columns))
        return self._constrained(fields, False, draw.generator).function

    def check(self, learnt: nn.Module) -> None:
        """The field must have every derivative that the conditions take of its corrections."""
        covar = self.covariance(self, self.base)
        for _, x, components in self.values.groups:
            covar.encode(x[:2], list(components.get(self.plan.task, {(0,) * x.shape[-1]: 1.0})))
