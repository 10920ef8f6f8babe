"""Which conditions hold on which pieces, and whether the method can enforce them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..conditions.base import BaseCondition, Normal, normal_by_column
from ..geometry.space import Space
from ..support.indices import Coefficients, unit
from ..support.modules import distinct_modules, perturbed
from ..support.rows import per_row, with_columns
from ..support.tensors import format_point, seeded

_PROBES = 61
"""A prime, so that the probes miss the regular places where a coefficient may vanish."""
_LEAST_SHARE_ACROSS = 0.05
"""Of a condition's leading coefficients. A layer divides by that share, and amplifies rounding by as much."""


def across(coefficients: Coefficients, normal: Normal, order: int, x: Tensor) -> Tensor:
    """L applied to s^order / order! on the boundary, where s is the signed distance along the normal."""
    result = x.new_zeros(x.shape[:-1])
    for index, coefficient in coefficients.items():
        if sum(index) == order == sum(index[column] for column in normal):
            for column, component in normal.items():
                coefficient = coefficient * component ** index[column] if index[column] else coefficient
            result = result + coefficient
    return result


def probe(space: Space, shape: int, pieces: Tensor, count: int = _PROBES) -> tuple[Tensor, Normal]:
    """Points spread evenly over pieces of one shape, and at random over the others."""
    feet, normals = space.shapes[shape].boundary_points(pieces, count)
    generator = seeded()
    parts = [feet if i == shape else other.sample(count, generator) for i, other in enumerate(space.shapes)]
    return torch.cat(parts, -1), normal_by_column(space.columns[shape], normals)


def leaves_its_shape(coefficients: Coefficients, normal: Normal) -> bool:
    """Whether it differentiates along a column that the normal does not lie in, as u_t does on a wall."""
    differentiated = {column for index in coefficients for column, order in enumerate(index) if order}
    return not differentiated <= set(normal)


class Side(NamedTuple):
    """The pieces of one shape that have conditions, and which conditions each has, (pieces, conditions)."""

    pieces: Tensor
    held: Tensor


def combinations_held(held: Tensor) -> Tensor:
    """The distinct rows. Neighbours mostly agree, and dropping those first spares sorting a million triangles."""
    is_new = torch.ones_like(held[:, :1].any(-1))
    is_new[1:] = (held[1:] != held[:-1]).any(-1)
    return torch.from_numpy(np.unique(held[is_new].cpu().numpy(), axis=0)).to(held.device)


class Boundary:
    """The pointwise conditions of one task, checked one by one."""

    anchors_vertices = True
    """Whether a condition on the value makes sense at a vertex, where there is no normal."""

    def __init__(self, space: Space, conditions: Sequence[BaseCondition]) -> None:
        self.space = space
        self.conditions = list(conditions)
        self.sides: dict[int, Side] = {}
        for i, shape in enumerate(space.shapes):
            parts = [c.part.pieces.get(i, shape.lower.new_zeros(0, 3)) for c in conditions]
            if any(map(len, parts)):
                self.sides[i] = Side(*shape.cut(parts))
        self.orders = [max(self._checked_order(c, i) for i in c.part.pieces) for c in conditions]
        self.varying = [c for c in conditions if self._varies(c)]
        """Conditions whose coefficients depend on the columns of other shapes, so that stages do not commute."""

    def on(self, shape: int) -> list[int]:
        """The numbers of the conditions that hold somewhere on a shape."""
        return self.sides[shape].held.any(0).nonzero()[:, 0].tolist() if shape in self.sides else []

    def probe(self, shape: int, pieces: Tensor, count: int = _PROBES) -> tuple[Tensor, Normal]:
        return probe(self.space, shape, pieces, count)

    def _checked_order(self, condition: BaseCondition, shape: int) -> int:
        x, normal = self.probe(shape, condition.part.pieces[shape])
        coefficients = condition.coefficients_at(x, normal)
        values = [per_row(c, x).detach() for c in coefficients.values()]
        if any(v.shape != x.shape[:-1] or not v.isfinite().all() for v in values):
            raise ValueError(f"The coefficients of {condition} must give one finite value for each point of its part.")
        if not values or not torch.stack(values).any(0).all():
            raise ValueError(f"The operator of {condition} is zero on its part (a = b = 0). Give it a non-zero term.")
        if leaves_its_shape(coefficients, normal):
            raise tangential(condition)
        return max(map(sum, coefficients))

    def _varies(self, condition: BaseCondition) -> bool:
        if condition.is_fixed or len(self.space.shapes) == 1:
            return False
        with perturbed(distinct_modules(condition.sources())):
            for shape, pieces in condition.part.pieces.items():
                x, normal = self.probe(shape, pieces)
                columns = self.space.columns[shape]
                here = condition.coefficients_at(x, normal)
                moved = condition.coefficients_at(with_columns(x.roll(1, 0), columns, x[:, columns]), normal)
                if not all(torch.allclose(per_row(c, x), per_row(moved[a], x), 1e-13, 0) for a, c in here.items()):
                    return True
        return False

    def has_learnt_coefficients(self, condition: BaseCondition) -> bool:
        with torch.enable_grad():
            probes = (self.probe(shape, pieces, 8) for shape, pieces in condition.part.pieces.items())
            values = [c for probe in probes for c in condition.coefficients_at(*probe).values()]
        return any(isinstance(value, Tensor) and value.requires_grad for value in values)

    def _leading(self, shape: int, k: int) -> tuple[Tensor, Tensor, Tensor]:
        """Probes, and the size of condition k's leading coefficients there: across the boundary, and in all."""
        condition, order = self.conditions[k], self.orders[k]
        pieces = condition.part.pieces[shape]
        x, normal = self.probe(shape, pieces, max(256, min(4 * len(pieces), 4096)))
        coefficients = condition.coefficients_at(x, normal)
        size = torch.stack([per_row(c, x) for a, c in coefficients.items() if sum(a) == order]).norm(dim=0)
        return x, across(coefficients, normal, order, x).abs(), size

    def is_tangential(self, shape: int, k: int) -> bool:
        if not self.orders[k]:
            return False
        _, crossing, size = self._leading(shape, k)
        return bool((crossing < _LEAST_SHARE_ACROSS * size).any())

    def require_transversal(self, shape: int) -> None:
        """A layer divides by each operator's leading coefficient across the boundary."""
        for k in self.on(shape):
            x, crossing, size = self._leading(shape, k)
            if (crossing < _LEAST_SHARE_ACROSS * size).any():
                raise tangential(self.conditions[k])
            if not (size > 0).all():
                raise ValueError(
                    f"The leading coefficient of {self.conditions[k]} is zero at {format_point(x[size.argmin()])}. "
                    "Keep it non-zero, or give that stretch a condition of its own."
                )

    def layer_obstacle(self, shape: int) -> str | None:
        """Why a blended layer cannot hold this shape's conditions, if it cannot."""
        side = self.sides[shape]
        for held in combinations_held(side.held):
            together = held.nonzero()[:, 0].tolist()
            names = " and ".join(str(self.conditions[k]) for k in together)
            orders = sorted(self.orders[k] for k in together)
            if orders[-1] > 1:
                return (
                    f"{names}: derivatives above the first are exact only on faces of a box, with coefficients that "
                    "are constant along the face. Use conditions of first order here."
                )
            if len(set(orders)) < len(orders):
                return (
                    f"{names} overlap, so they are dependent or contradictory. A piece of boundary takes one "
                    "Dirichlet condition and one derivative condition at most."
                )
            if len(together) == 2 and shape not in self.space.axes:
                x, normal = self.probe(shape, side.pieces[(side.held == held).all(-1)])
                coefficients = self.conditions[max(together, key=self.orders.__getitem__)].coefficients_at(x, normal)
                direction = torch.stack([per_row(coefficients.get(unit(x.shape[-1], c), 0.0), x) for c in normal], -1)
                normals = torch.stack([per_row(component, x) for component in normal.values()], -1)
                along = direction - (direction * normals).sum(-1, keepdim=True) * normals
                if (along.norm(dim=-1) > 1e-12 * direction.norm(dim=-1)).any():
                    return f"{names} overlap, and one has a tangential part. Use Neumann or Robin beside Dirichlet."
        return None

    def is_on_axes(self) -> bool:
        return set(self.sides) <= set(self.space.axes)


def tangential(condition: BaseCondition) -> ValueError:
    return ValueError(
        f"{condition} differentiates along its part and hardly or not at all across it. Such a tangential condition "
        "cannot be enforced. Reformulate it as the paper does in its example on such constraints: a known "
        "derivative along an edge fixes u there up to a constant, so impose those values with Dirichlet."
    )
