"""Which shapes share a blended layer, and which axes take a stage of their own."""

from __future__ import annotations

from collections.abc import Sequence

from ...derivatives.function import TooRough
from ...method import Stage
from ...support.indices import Index, plus, unit
from ..axis.faces import Faces
from ..base import Problem
from ..weights import RecipeWeights
from .blended import Layer
from .faces import AxisLayer


def obstacle_to_layer(problem: Problem) -> str | None:
    """Why a blended layer cannot hold all the conditions, if it cannot."""
    boundary = problem.boundary
    return next(filter(None, (boundary.layer_obstacle(i) for i in problem.active if i in boundary.sides)), None)


def lay_out(problem: Problem, thickness: float) -> tuple[list[Stage], list[int]]:
    """A blended layer if one is needed, and the axes that it leaves. `thickness` is in units of each shape's size."""
    highest = _derivative_at_corners(problem)
    # Stages multiply where faces meet, so the field needs all their derivatives at once. A blended layer does not.
    may_blend = (
        not obstacle_to_layer(problem) and not problem.periodic and not isinstance(problem.weights, RecipeWeights)
    )
    blends_all = bool(problem.boundary.varying) or (may_blend and not problem.covar.admits(highest))
    blended = [i for i in problem.active if blends_all or i not in problem.space.axes]
    axes = [i for i in problem.active if i not in blended]
    layers = [blended_layer(problem, blended, thickness)] if blended else []
    if axes:
        _require_at_corners(problem, highest)
    return layers, axes


def blended_layer(problem: Problem, shapes: Sequence[int], thickness: float) -> Stage:
    boundary = problem.boundary
    widths = {}
    for i in shapes:
        if problem.periodic_on(i):
            raise ValueError(f"{boundary.varying[0]} varies along its part, which does not combine with Periodic.")
        if obstacle := boundary.layer_obstacle(i):
            raise ValueError(obstacle)
        boundary.require_transversal(i)
        shape = problem.space.shapes[i]
        widths[i] = shape.layer_thickness(boundary.sides[i].pieces, thickness * shape.size, 1.0)
    return Layer(boundary, widths, [0, 1])


def thin_layers(problem: Problem, thickness: float) -> list[Stage]:
    """Stages that make a field exact, and change it only within `thickness` of the boundary."""
    layers, axes = lay_out(problem, thickness)
    for i in axes:
        faces = [Faces(problem, i, [int(end)]) for end in problem.boundary.sides[i].pieces[:, 0]]
        layers.append(AxisLayer(faces, thickness * problem.space.shapes[i].size))
    return layers


def _derivative_at_corners(problem: Problem) -> Index:
    boundary = problem.boundary
    highest = (0,) * problem.space.width
    for i in problem.active:
        orders = [boundary.orders[k] for k in boundary.on(i)] + [p.order for p in problem.periodic_on(i)]
        highest = plus(highest, unit(problem.space.width, problem.space.columns[i][0], max(orders)))
    return highest


def _require_at_corners(problem: Problem, highest: Index) -> None:
    boundary = problem.boundary
    try:
        problem.covar.require(highest)
    except TooRough as error:
        names = dict.fromkeys(str(boundary.conditions[k]) for i in problem.active for k in boundary.on(i))
        raise TooRough(f"Where {' and '.join(names)} meet, their derivatives add up. {error}") from None
