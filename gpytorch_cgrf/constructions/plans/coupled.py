"""The plan for coupled conditions: anchors for all components together, and then a layer for each order."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition, normal_by_column
from ...derivatives.function import ConstantCovariance, CovarianceFunction, FeatureRequest, TooRough
from ...derivatives.stencil import Tap
from ...method import Factors, Field, Lemma1, Lemma1LowRank, cache_if_fixed, theorem_1
from ...support.cache import PointCache
from ...support.indices import Index, total, unit
from ...support.rows import Function, side_by_side
from ...support.tensors import on_device
from ..anchored.anchors import Anchors, AnchorValues, has_room_for_anchors, in_domain_units
from ..anchored.weights import WIDEST_SPACING, AnchoredWeights
from ..base import Problem
from ..boundary import Boundary, leaves_its_shape, probe
from ..coupled.boundary import CoupledBoundary, by_component
from ..coupled.layer import CoupledLayer, taps_through
from .base import BaseOfTasks, BoundField, Plan, Setting, Workspace
from .snapping import Snapping


def mixes_components_or_shapes(condition: BaseCondition) -> bool:
    for shape, pieces in condition.part.pieces.items():
        x, normal = probe(condition.space, shape, pieces, 2)
        components = condition.components_at(x, normal)
        if set(components) - {None} or leaves_its_shape(components.get(None, {}), normal):
            return True
    return False


def _defeats_a_blended_layer(boundary: Boundary) -> bool:
    """Whether the conditions need a blended layer that cannot hold them.

    Faces of a box need none, unless coefficients vary along the faces of several axes.
    """
    blends_faces = bool(boundary.varying) and len(boundary.sides) > 1
    for i in boundary.sides:
        if i in boundary.space.axes and not blends_faces:
            continue
        if boundary.layer_obstacle(i) or any(boundary.is_tangential(i, k) for k in boundary.on(i)):
            return True
    return False


class CoupledPlan(Plan):
    """For one component."""

    boundary: CoupledBoundary

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        if not isinstance(setting.weights, AnchoredWeights | None) or any(c.projection for c in setting.conditions):
            return False
        if any(mixes_components_or_shapes(c) for c in setting.conditions if c.is_pointwise):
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
        self.jitter = weights.coupled_jitter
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
        self._thickness = min(self.anchors.spacing * max(1, *boundary.orders), WIDEST_SPACING) * weights.layer_share
        widths = {
            i: space.shapes[i].layer_thickness(side.pieces, self.thickness * space.shapes[i].size, 1.0)
            for i, side in boundary.sides.items()
        }
        self.layers: list[list[CoupledLayer]] = []
        for order in sorted(set(boundary.orders)):
            layer = CoupledLayer(boundary, widths, order)
            self.layers.append([layer.for_task(task) for task in range(boundary.outputs)])
        self.cache = cache_if_fixed(self.conditions)
        self.snapping = Snapping(boundary, ())

    @property
    def thickness(self) -> float:
        return self._thickness

    def taps(self, task: int, indices: Sequence[Index], x: Tensor) -> list[Tap]:
        compute = functools.partial(taps_through, self.layers, task, indices)
        return self.cache((task, *indices), x, compute) if self.cache and self.layers else compute(x)

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, work: Workspace) -> CoupledField:
        return CoupledField(self, base, like, work)

    def relaxed(self) -> CoupledPlan:
        twin = copy.copy(self)
        twin.layers = []
        return twin

    def describe(self) -> str:
        return f"anchored with {self.anchors.count} anchors, order by order"


class _CoupledCovariance(Lemma1LowRank):
    """Between two components. Their stencils run through the layers of all orders."""

    def __init__(self, field: CoupledField, tasks: tuple[int, int]) -> None:
        super().__init__(field.values.bare, None, None)
        self.plan = field.plan
        self.values = field.values
        self.encoded = field.encoded
        self.tasks = tasks
        self.expansion = 1.5

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> tuple[Any, dict[Index, Factors]]:
        task = self.tasks[right]
        return self.encoded((task, *indices), x, functools.partial(self._encode, task, indices))

    def _encode(self, task: int, indices: Sequence[Index], x: Tensor) -> tuple[Any, dict[Index, Factors]]:
        bare = self.values.bare
        stencil = [bare.usable(tap) for tap in self.plan.taps(task, indices, x)]
        v = self.values.covariances(bare, stencil, x.shape[-2], indices)
        return stencil, {a: self.values.factors(x, a, v[a]) for a in indices}


class CoupledField(BoundField):
    plan: CoupledPlan

    def __init__(self, plan: CoupledPlan, base: BaseOfTasks, like: Tensor, work: Workspace) -> None:
        self.plan = plan
        self.work = work
        self.like = like
        self.tasks = range(plan.boundary.outputs)
        self.base_of = base
        self.encoded = work.once((plan.anchors, base, "rows"), lambda: PointCache(keeps_graph=torch.is_grad_enabled()))
        """Sets of rows, which each pair of components asks for again."""

    @property
    def base(self) -> CovarianceFunction:
        return self.base_of((self.plan.task, self.plan.task))

    @property
    def values(self) -> AnchorValues:
        """The conditions at the anchors, which are the same for all components."""
        return self.work.once((self.plan.anchors, self.base_of), self._values_at_anchors)

    def _values_at_anchors(self) -> AnchorValues:
        space = self.plan.space
        zero = (0,) * space.width
        pairs = itertools.product(self.tasks, self.tasks)
        between: dict[Any, CovarianceFunction] = {pair: self._between(pair) for pair in pairs}
        stencils, floors = [], []
        for group in self.plan.anchors.groups:
            x = on_device(group.points, self.like)
            normal = normal_by_column(group.normal_columns, on_device(group.normals, x))
            operators = by_component(group.condition.components_at(x, normal))
            stencils.append([Tap(None, x, {zero: operator}, j) for j, operator in operators.items()])
            variances = []
            for j, operator in operators.items():
                variances.append(between[j, j].variances(x[:1])[..., 0] * in_domain_units(x, operator, space.sizes))
            floors.append(total(variances))
        bare = Lemma1(between[0, 0], (), (), frozenset(range(space.width)), between)
        jitter = self.like.new_full((), self.plan.jitter, dtype=torch.float64)
        return AnchorValues(stencils, bare, torch.cat(floors, -1), jitter, self.plan.anchors.factors)

    def _between(self, pair: tuple[int, int]) -> CovarianceFunction:
        """The base covariance of two components. Those that are fixed to be independent cost nothing."""
        covar = self.base_of(pair)
        if pair[0] == pair[1]:
            return covar
        for factor in covar.constants():
            scale = factor.variances(self.like)
            if not (scale.requires_grad or scale.any()):
                return ConstantCovariance(scale)
        return covar

    def covariance(self, other: CoupledField, base: CovarianceFunction) -> CovarianceFunction:
        return _CoupledCovariance(self, (self.plan.task, other.plan.task))

    def _constrained(self, fields: Sequence[Field], with_targets: bool, noise: torch.Generator | None) -> Field:
        """This component after Theorem 1: first at the anchors, and then in the layer of each order."""
        values = self.values
        functions = [field.function for field in fields]
        residuals = []
        for group, xi in zip(self.plan.anchors.groups, values.of(functions)):
            g = group.condition.target_at(on_device(group.points, xi)) if with_targets else 0.0
            residuals.append((g - xi)[..., None, :])
        coefficients, _ = values.solved(side_by_side(residuals), noise)
        fields = [
            Field(values.corrected(function, coefficients, task), values.bare.columns, cost=2.0)
            for task, function in enumerate(functions)
        ]
        for layers in self.plan.layers:
            fields = [theorem_1(layer, field, with_targets, fields) for layer, field in zip(layers, fields)]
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
        zero = self.values.zero
        for stencil in self.values.stencils:
            operators = {tap.component: tap.coefficients[zero] for tap in stencil}
            covar.encode(stencil[0].points[:2], list(operators.get(self.plan.task, [zero])))
