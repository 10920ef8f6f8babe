"""A function that meets targets which disagree at a corner, everywhere but at that corner.

No smooth field meets them. The kernel does not depend on the targets, so this is added to a mean that meets the
homogeneous conditions. Dirichlet targets are blended first, then each higher order corrects what came before.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ...calculus.rows import per_row, with_columns
from ...calculus.stencil import Field
from ...conditions.base import BaseCondition
from ...conditions.periodic import Periodic
from ..boundary import Boundary
from ..layer.blended import Layer

_CLOUD_SPACING = 1 / 32
_MAX_CLOUD = 256


class Lift:
    def __init__(self, boundary: Boundary, periodic: Sequence[Periodic]) -> None:
        for wrap in periodic:
            if on_ends := boundary.on(wrap.shape_number):
                raise ValueError(
                    f"Targets disagree at a corner, which does not combine with both {wrap} and "
                    f"{boundary.conditions[on_ends[0]]} on one axis. Make the targets agree, or drop one of the two."
                )
        space = boundary.space
        thickness = {}
        self.width = space.width
        self.clouds: list[tuple[BaseCondition, tuple[int, ...], Tensor, float, float]] = []
        for i, (pieces, held) in boundary.sides.items():
            shape = space.shapes[i]
            boundary.require_transversal(i)
            for together in held.unique(dim=0):
                numbers = together.nonzero()[:, 0].tolist()
                if len({boundary.orders[k] for k in numbers}) < len(numbers):
                    names = " and ".join(str(boundary.conditions[k]) for k in numbers)
                    raise ValueError(
                        f"Targets disagree at a corner, and {names} have the same order on one face. Combine them "
                        "into conditions of different orders."
                    )
            if i in space.axes:
                thickness[i] = shape.layer_thickness(pieces, shape.size, 1.0)
                continue
            spacing = max(_CLOUD_SPACING, (shape.measure(pieces) / _MAX_CLOUD) ** (1 / (shape.dim - 1)))
            thickness[i] = shape.layer_thickness(pieces, 6 * spacing * shape.size, 8.0)
            for k in boundary.on(i):
                if boundary.orders[k] == 0:
                    own = boundary.conditions[k].part.pieces[i]
                    count = max(1, round(shape.measure(own) / spacing ** (shape.dim - 1)))
                    points = shape.boundary_points(own, count)[0]
                    share = shape.measure(own) / count
                    self.clouds.append((boundary.conditions[k], space.columns[i], points, spacing * shape.size, share))
        self.layers = [Layer(boundary, thickness, [order], faces_reach=True) for order in sorted(set(boundary.orders))]

    def _background(self, x: Tensor) -> Tensor:
        """A smooth mean of the Dirichlet targets off the faces. Over a plane, these weights add up to 1 / distance².

        Nearest points would jump inside a curved or non-convex shape, so they serve only near the boundary.
        """
        weighted = x.new_zeros(x.shape[:-1])
        mass = x.new_zeros(x.shape[:-1])
        for condition, columns, points, spacing, share in self.clouds:
            points = points.to(x.device)
            weights = share * (1 + ((x[..., None, columns] - points) / spacing).square().sum(-1)) ** (
                -(len(columns) + 1) / 2
            )
            feet = points
            if len(columns) < self.width:
                feet = with_columns(x.repeat_interleave(len(points), -2), columns, points.repeat(x.shape[-2], 1))
            values = per_row(condition.target_at(feet) / condition.coefficients_at(feet, {})[(0,) * self.width], feet)
            weighted = weighted + (weights * values.unflatten(-1, (-1, len(points)))).sum(-1)
            mass = mass + weights.sum(-1)
        return weighted / mass if self.clouds else weighted

    def field(self) -> Field:
        field = Field(self._background, frozenset(range(self.width) if self.clouds else ()))
        for layer in self.layers:
            field = layer.constrain(field, with_targets=True)
        return field
