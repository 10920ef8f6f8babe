"""Choosing a construction. A plan is all that depends on the conditions and not on the hyperparameters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._calculus import plus, unit
from .._values import distinct_modules, perturbed
from ..conditions import BaseCondition, Condition, Integral, Periodic
from ..derivatives.form import Columns, Form, TooRough
from ..geometry.domain import Space
from ..geometry.shape import Span
from ..stencil import Stage
from .anchors import Anchors
from .axis import AxisLayer, Faces
from .boundary import Boundary, seeded
from .corners import Corners
from .families import AnchoredWeights, KernelWeights, Weights
from .integrals import IntegralRules
from .layer import Layer
from .lift import Lift
from .neighbours import layer_thickness
from .one_stage import Slot, slots_of
from .snapping import Snapping
from .stacked import StackedAxes

MAX_TERMS = 243
"""The most base points a row that the axis-by-axis construction may use when the kernel is not a product."""
_THICKNESS_WITHOUT_ANCHORS = 1 / 8


@dataclass
class Block:
    """Columns that the kernel does not factorise over, and what is done to them."""

    columns: Columns
    name: str = ""
    axes: list[Faces] = field(default_factory=list)
    slots: list[Slot] = field(default_factory=list)
    anchors: Anchors | None = None
    layers: list[Stage] = field(default_factory=list)


def _is_one_stage(boundary: Boundary, weights: Any) -> bool:
    if any(condition.projection is not None for condition in boundary.conditions):
        return True
    if weights is None or isinstance(weights, AnchoredWeights) or not boundary.conditions:
        return False
    return not isinstance(weights, Weights) or not boundary.is_on_spans() or bool(boundary.varying)


def make_plans(space: Space, by_task: Sequence[Sequence[BaseCondition]], weights: Any, form: Form) -> list[Plan]:
    """One plan for each task. All split the columns alike, so that their covariances multiply block by block."""
    boundaries = [Boundary(space, [c for c in conditions if isinstance(c, Condition)]) for conditions in by_task]
    whole = any(b.varying or _is_one_stage(b, weights) for b in boundaries) or (
        isinstance(weights, AnchoredWeights) and all(isinstance(shape, Span) for shape in space.shapes)
    )
    blocks = [frozenset(columns) for columns in space.columns]
    for group in [frozenset(range(space.width))] if whole else form.groups():
        if group:
            blocks = [*(b for b in blocks if not b & group), group.union(*(b for b in blocks if b & group))]
    return [Plan(b, conditions, sorted(blocks, key=min), weights, form) for b, conditions in zip(boundaries, by_task)]


class Plan:
    def __init__(
        self, boundary: Boundary, conditions: Sequence[BaseCondition], blocks: list[Columns], weights: Any, form: Form
    ) -> None:
        self.boundary, self.space, self.conditions = boundary, boundary.space, list(conditions)
        self.periodic = [c for c in conditions if isinstance(c, Periodic)]
        self.integrals = [c for c in conditions if isinstance(c, Integral)]
        self.integral_rules: IntegralRules | None = None
        self.weights = KernelWeights() if weights is None or isinstance(weights, AnchoredWeights) else weights
        self.reference = self._reference_point()
        self._require_smooth(form)
        self.blocks = [self._block(columns, weights, form) for columns in blocks]
        self.snapping = Snapping(boundary, self.periodic)
        self.stacked_axes = self._stacked_axes()

        self.corners, self.learnt = Corners(boundary), distinct_modules(s for c in conditions for s in c._sources())
        self._lift: Lift | None = None
        self._has_warned = False
        self.corners.require_periodic(self.periodic)
        self._always_lifted = self._disagree_now()
        with perturbed(self.learnt):
            # Learnable targets that agree only at their initial values would part at the first step.
            self._always_lifted |= self.corners.worst() is not None
            self.corners.require_periodic(self.periodic)
        self._may_change = bool(self.learnt.state_dict()) or self._depends_on_trained_tensors()
        self.lift()

    def _stacked_axes(self) -> StackedAxes | None:
        axes = [faces for block in self.blocks for faces in block.axes]
        is_separate = all(len(block.columns) == 1 and bool(block.axes) == bool(block.name) for block in self.blocks)
        is_fixed = all(faces.fixed_matrix is not None for faces in axes)
        if axes and is_separate and is_fixed and type(self.weights) is KernelWeights and not self.integrals:
            return StackedAxes(axes, self.space.width, self.snapping)
        return None

    def _reference_point(self) -> Tensor:
        """Where columns are held when a weight must not depend on them."""
        centres = [
            (shape.lower + shape.upper) / 2
            if isinstance(shape, Span) and shape.is_bounded
            else shape.sample(1, seeded())[0]
            for shape in self.space.shapes
        ]
        return torch.cat(centres)

    def _require_smooth(self, form: Form) -> None:
        needs = [(p, unit(self.space.width, self.space.columns[p._shape][0], p.order)) for p in self.periodic]
        for condition in self.boundary.conditions:
            for shape, pieces in condition.part._pieces.items():
                needs += [(condition, a) for a in condition._coefficients(*self.boundary.probe(shape, pieces, 2))]  # type: ignore[misc]
        for needed_by, index in needs:
            try:
                form.require(index)
            except TooRough as error:
                raise TooRough(f"{needed_by} cannot be enforced. {error}") from None

    def _block(self, columns: Columns, weights: Any, form: Form) -> Block:
        space, boundary = self.space, self.boundary
        shapes = [i for i, own in enumerate(space.columns) if own[0] in columns]
        wrapped = {p._shape for p in self.periodic} & set(shapes)
        active = [i for i in shapes if i in boundary.sides or i in wrapped]
        spans = [i for i in active if isinstance(space.shapes[i], Span)]
        if not active:
            return Block(columns)
        can_anchor = len(columns) <= 3 and all(space.shapes[i].is_bounded for i in shapes) and not wrapped
        obstacle = next(filter(None, (boundary.layer_obstacle(i) for i in active if i in boundary.sides)), None)
        along_one_axis = boundary.varying and spans == active and len(active) == 1 and (obstacle or not can_anchor)
        if _is_one_stage(boundary, weights) or along_one_axis:
            if wrapped or (isinstance(weights, AnchoredWeights) and not along_one_axis):
                raise ValueError("Projections and your own weights do not combine with Periodic or AnchoredWeights.")
            for i in spans if not boundary.varying and all(c.projection is None for c in boundary.conditions) else ():
                self._faces(i)  # refuses dependent conditions
            slots = slots_of(boundary, self.weights)
            return Block(columns, f"one stage with {len(slots)} projections", slots=slots)

        named = isinstance(weights, AnchoredWeights)
        if named and not can_anchor and len(columns) > 1:
            raise ValueError(
                "AnchoredWeights needs a bounded domain of at most three dimensions, without Periodic conditions "
                "on them. Use weights=None."
            )
        anchored = can_anchor and (weights is None or named) and (len(columns) > 1 or (named and space.width == 1))
        anchors = (
            Anchors(boundary, shapes, weights.num_anchors if named else None, self.reference) if anchored else None
        )
        spacing = min(anchors.spacing, 0.25) if anchors else _THICKNESS_WITHOUT_ANCHORS

        # Stages multiply where faces meet, so the field needs all their derivatives at once. A blended layer does not.
        highest = (0,) * space.width
        for i in active:
            orders = [boundary.orders[k] for k in boundary.on(i)] + [p.order for p in self.periodic if p._shape == i]
            highest = plus(highest, unit(space.width, space.columns[i][0], max(orders)))
        too_rough = not form.admits(highest) and not obstacle and not wrapped and (weights is None or named)
        blended = active if boundary.varying or too_rough else [i for i in active if i not in spans]
        layers = [self._blended_layer(blended, spacing)] if blended else []
        spans = [i for i in spans if i not in blended]
        if not blended or spans:
            self._require_at_corners(form, highest, active)

        if anchors is not None:
            for i in spans:
                faces = [self._faces(i, [int(end)]) for end in boundary.sides[i].pieces[:, 0]]
                layers.append(AxisLayer(faces, spacing * space.shapes[i].size))
            return Block(columns, f"anchored with {anchors.count} anchors", anchors=anchors, layers=layers)
        axes = [self._faces(i) for i in spans]
        terms = math.prod(1 + len(faces.ends) for faces in axes)
        if terms > MAX_TERMS:
            raise ValueError(
                f"These conditions need {terms:,} terms a row with this kernel, and the limit is {MAX_TERMS}. Use a "
                "kernel that is a product over the axes: RBFKernel, or a ProductKernel of kernels with active_dims."
            )
        name = "boundary layer" if not axes else "one stage" if space.width == 1 else "axis by axis"
        return Block(columns, name, axes=axes, layers=layers)

    def _faces(self, shape: int, ends: Sequence[int] = (0, 1)) -> Faces:
        return Faces(self.boundary, shape, [p for p in self.periodic if p._shape == shape], self.reference, ends)

    def _require_at_corners(self, form: Form, highest: tuple[int, ...], shapes: list[int]) -> None:
        try:
            form.require(highest)
        except TooRough as error:
            names = " and ".join(
                dict.fromkeys(str(self.boundary.conditions[k]) for i in shapes for k in self.boundary.on(i))
            )
            raise TooRough(f"Where {names} meet, their derivatives add up. {error}") from None

    def _blended_layer(self, shapes: list[int], spacing: float) -> Stage:
        thickness = {}
        for i in shapes:
            if any(p._shape == i for p in self.periodic):
                raise ValueError(
                    f"{self.boundary.varying[0]} varies along its part, which does not combine with Periodic."
                )
            if obstacle := self.boundary.layer_obstacle(i):
                raise ValueError(obstacle)
            self.boundary.require_transversal(i)
            shape = self.space.shapes[i]
            thickness[i] = layer_thickness(shape, self.boundary.sides[i].pieces, spacing * shape.size, 1.0)
        return Layer(self.boundary, thickness, [0, 1])

    def _depends_on_trained_tensors(self) -> bool:
        """Whether a plain function or tensor among the values follows something that is being trained."""
        with torch.enable_grad():
            for (_, k), (x, _) in self.corners.probes.items():
                condition = self.boundary.conditions[k]
                for value in (condition._value, *condition._coefficient_values()):
                    if isinstance(result := value(x), Tensor) and result.requires_grad:
                        return True
        return False

    def _disagree_now(self) -> bool:
        clash = self.corners.worst()
        if clash is not None and clash.is_visible and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{clash}. No smooth field meets both, so the mean meets them everywhere but there.", stacklevel=2
            )
        return clash is not None

    def lift(self) -> Lift | None:
        """What to add to a homogeneous mean, if the targets cannot go through the stages."""
        if not (self._always_lifted or (self._may_change and self._disagree_now())):
            return None
        self._lift = self._lift or Lift(self.boundary, self.periodic)
        return self._lift

    def describe(self) -> str:
        names = list(dict.fromkeys(block.name for block in self.blocks if block.name))
        if any(b.name and not b.anchors and (b.axes or b.slots) for b in self.blocks):
            family = type(self.weights).__name__ if isinstance(self.weights, Weights) else "the user's weights"
            names[-1] += f", {family}"
        if len(self.blocks) > 1 and names:
            names[-1] += ", factor by factor"
        return " and ".join([*names, *(["integrals"] if self.integrals else [])]) or "unconstrained"
