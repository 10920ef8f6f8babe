"""A bounded domain of two dimensions as one outline, whether it is a polygon, a curve or a box."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ...support.tensors import constant
from ..domain import Part
from ..shape import whole_elements
from ..space import Space
from .edges import Edges
from .outline import Outline

_EDGE_OF_FACE = ((3, 1), (0, 2))
"""For each axis, the rectangle's edges at its lower and its upper bound."""


class Plane:
    def __init__(self, outline: Outline, shapes: Sequence[int]) -> None:
        self.outline = outline
        self.shapes = list(shapes)

    def pieces_of(self, part: Part) -> Tensor:
        if len(self.shapes) == 1:
            return part.pieces[self.shapes[0]]
        edges = [
            _EDGE_OF_FACE[self.shapes.index(i)][int(side)]
            for i, of_shape in part.pieces.items()
            for side in of_shape[:, 0]
        ]
        return whole_elements(sorted(edges))


def plane_of(space: Space, shapes: Sequence[int] | None = None) -> Plane | None:
    """The plane that some shapes, or all, make up, if they do."""
    shapes = range(len(space.shapes)) if shapes is None else shapes
    members = [space.shapes[i] for i in shapes]
    if len(members) == 1 and isinstance(members[0], Outline):
        return Plane(members[0], shapes)
    if [shape.dim for shape in members] != [1, 1] or not all(shape.is_bounded for shape in members):
        return None
    (left, right), (bottom, top) = ((float(shape.lower), float(shape.upper)) for shape in members)
    corners = constant([(left, bottom), (right, bottom), (right, top), (left, top)])
    return Plane(Edges(corners, corners.roll(-1, 0), constant([1] * 4)), shapes)
