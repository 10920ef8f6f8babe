"""The paper's correction on any shape, with weights that blend the nearby pieces and are flat on each of them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...conditions.base import BaseCondition, Normal, normal_by_column
from ...method import Correction, Stage, cache_if_fixed
from ...support.guards import refuse_tracing
from ...support.indices import Coefficients
from ...support.rows import per_row
from ..boundary import Boundary, across
from .neighbours import Contacts, Neighbours, blend

FLOOR = 4.0


class Layer(Stage):
    """Corrects the conditions of the given `orders`, and leaves those of lower order as they are.

    `thickness` maps each shape to a value for each of its pieces. With `faces_reach`, a face's weight covers the
    whole domain instead of a layer.
    """

    def __init__(
        self, boundary: Boundary, thickness: dict[int, Tensor], orders: Sequence[int], faces_reach: bool = False
    ) -> None:
        self.boundary = boundary
        space = boundary.space
        self.power = max(orders) // 2 + 1
        self.numbers = [k for k, order in enumerate(boundary.orders) if order in orders]
        self.conditions = [boundary.conditions[k] for k in self.numbers]
        self.cache = cache_if_fixed(self.conditions)
        shapes = range(len(space.shapes)) if boundary.varying else thickness
        self.columns = frozenset(column for i in shapes for column in space.columns[i])
        self.neighbours: dict[int, Neighbours] = {}
        self.held: dict[int, Tensor] = {}
        self.is_dirichlet: dict[int, Tensor] = {}
        for i, widths in thickness.items():
            pieces, held = boundary.sides[i]
            known = held.new_tensor(boundary.orders, dtype=torch.long)
            counts = (held & (known <= max(orders))).any(-1)
            if counts.any():
                shape = space.shapes[i]
                everywhere = faces_reach and i in space.axes
                self.neighbours[i] = Neighbours(shape, space.columns[i], pieces[counts], widths[counts], everywhere)
                self.held[i] = held[counts]
                self.is_dirichlet[i] = (held & (known == 0)).any(-1)[counts]
        self.floor = 0.0 if all(near.everywhere for near in self.neighbours.values()) else FLOOR
        self.expansion = 1.2 + sum(len(near.pieces) for near in self.neighbours.values() if near.everywhere)

    def corrections(self, x: Tensor) -> list[Correction]:
        refuse_tracing()
        flat = x.reshape(-1, x.shape[-1])
        contacts = {i: near.contacts(flat) for i, near in self.neighbours.items()}
        if not any(len(near.rows) for near in contacts.values()):
            return []
        heights, is_dirichlet = [], []
        for i, near in contacts.items():
            if self.neighbours[i].everywhere:
                heights.append(torch.ones_like(near.closeness))
            else:
                heights.append(near.shares * (1 - near.closeness) ** 4)
            is_dirichlet.append(self.is_dirichlet[i].to(x.device)[near.pieces])
        rows = torch.cat([near.rows for near in contacts.values()])
        closeness = torch.cat([near.closeness for near in contacts.values()])
        weights = blend(rows, closeness, torch.cat(heights), torch.cat(is_dirichlet), len(flat), self.power, self.floor)

        corrections = []
        by_shape = weights.split([len(near.rows) for near in contacts.values()])
        for (i, near), of_shape in zip(contacts.items(), by_shape):
            corrections += self._corrections_on(i, near, of_shape)
        return [unflattened(correction, x) for correction in corrections]

    def _corrections_on(self, shape: int, contacts: Contacts, weights: Tensor) -> list[Correction]:
        near = self.neighbours[shape]
        held = self.held[shape].to(weights.device)[contacts.pieces]
        curved = frozenset(() if near.shape.is_flat else near.columns)
        present = held.any(0).tolist()
        # Where a piece has both, the Dirichlet correction must not disturb the derivative condition.
        damping = torch.ones_like(weights)
        corrections = []
        highest_first = sorted(self.numbers, key=lambda k: -self.boundary.orders[k])
        for k in highest_first:
            if not present[k]:
                continue
            condition = self.boundary.conditions[k]
            order = self.boundary.orders[k]
            entries = held[:, k].nonzero()[:, 0]
            feet = contacts.feet[entries]
            normals = contacts.normals[entries]
            if order and condition.target_value.is_function:  # a flux has two values at a vertex, one for each normal
                feet = near.off_junctions(contacts.pieces[entries], feet)
            normal = normal_by_column(near.columns, normals)
            coefficients = condition.coefficients_at(feet, normal)
            leading = _leading(condition, coefficients, normal, order, feet)
            if order == 0:
                profile = damping[entries] / leading
            else:
                offset = (contacts.offsets[entries] * normals).sum(-1)
                profile = offset**order / (math.factorial(order) * leading)
            if order == 1 and (value := coefficients.get((0,) * feet.shape[-1])) is not None:
                # s / b, but never above 1 / a: a Robin condition with a tiny b is all but Dirichlet.
                profile = profile * (1 + (value * profile).square()).rsqrt()
                damping = damping.index_add(0, entries, -value * profile)
            weight = weights[entries] * profile
            scaled: Coefficients = {a: weight * c for a, c in coefficients.items()}
            correction = Correction(contacts.rows[entries], feet, scaled, [(weight, condition)], curved)
            corrections += near.as_read(correction, weights[entries])
        return corrections


def _leading(condition: BaseCondition, coefficients: Coefficients, normal: Normal, order: int, feet: Tensor) -> Tensor:
    """What multiplies the highest derivative across the boundary, at each foot."""
    if order == 0:
        leading = per_row(coefficients.get((0,) * feet.shape[-1], 0.0), feet)
    else:
        leading = across(coefficients, normal, order, feet)
    if not (leading.detach().abs() > 0).all():
        raise ValueError(f"The leading coefficient of {condition} has become zero or NaN. Constrain it away from zero.")
    return leading


def unflattened(correction: Correction, x: Tensor) -> Correction:
    """From entries of a flattened batch to entries that the batch shares, with zero weight where one is missing."""
    if x.dim() == 2:
        return correction
    rows, points, coefficients, targets, curved, component = correction
    assert rows is not None
    n = x.shape[-2]
    entries = torch.arange(len(rows), device=rows.device)
    rank = entries - torch.searchsorted(rows, rows)  # contacts come sorted by row
    slots, slot = (rank * n + rows % n).unique(return_inverse=True)
    source = rows.new_full((x.shape[:-2].numel(), len(slots)), -1)
    source[rows // n, slot] = entries
    source = source.reshape(*x.shape[:-2], -1)

    def spread(values: Tensor | float) -> Tensor:
        assert isinstance(values, Tensor)
        return values[source] * (source >= 0)

    scaled: Coefficients = {a: spread(c) for a, c in coefficients.items()}
    return Correction(
        slots % n, points[source], scaled, [(spread(w), condition) for w, condition in targets], curved, component
    )
