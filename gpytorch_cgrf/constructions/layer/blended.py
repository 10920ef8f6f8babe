"""The paper's correction on any shape, with weights that blend the nearby pieces and are flat on each of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...conditions.base import BaseCondition, Normal, normal_by_column
from ...method import Correction, Stage, cache_if_fixed
from ...support.guards import refuse_tracing
from ...support.indices import Coefficients, times
from ...support.rows import add_to_rows, along_rows, per_row
from ...support.tensors import on_device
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
        self.holds_throughout: dict[int, list[bool]] = {}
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
                self.holds_throughout[i] = self.held[i].all(0).tolist()
                self.is_dirichlet[i] = (held & (known == 0)).any(-1)[counts]
        self.floor = 0.0 if all(near.everywhere for near in self.neighbours.values()) else FLOOR
        self.expansion = 1.2 + sum(len(near.pieces) for near in self.neighbours.values() if near.everywhere)

    def corrections(self, x: Tensor) -> list[Correction]:
        refuse_tracing()
        flat = x.reshape(-1, x.shape[-1])
        contacts = {i: found for i, near in self.neighbours.items() if (found := near.contacts(flat)) is not None}
        if not contacts:
            return []
        heights, is_dirichlet = [], []
        for i, near in contacts.items():
            if self.neighbours[i].everywhere:
                heights.append(torch.ones_like(near.closeness))
            else:
                heights.append(times(near.shares, (1 - near.closeness) ** 4))
            is_dirichlet.append(on_device(self.is_dirichlet[i], x)[near.pieces])
        rows = along_rows([near.rows for near in contacts.values()])
        closeness = along_rows([near.closeness for near in contacts.values()])
        weights = blend(
            rows, closeness, along_rows(heights), along_rows(is_dirichlet), len(flat), self.power, self.floor
        )

        corrections = []
        by_shape = weights.split([len(near.rows) for near in contacts.values()]) if len(contacts) > 1 else [weights]
        for (i, near), of_shape in zip(contacts.items(), by_shape):
            corrections += self._corrections_on(i, near, of_shape)
        return [unflattened(correction, x) for correction in corrections]

    def _corrections_on(self, shape: int, contacts: Contacts, weights: Tensor) -> list[Correction]:
        near = self.neighbours[shape]
        curved = frozenset(() if near.shape.is_flat else near.columns)
        # Where a piece has both, the Dirichlet correction must not disturb the derivative condition.
        disturbances: list[Any] = []
        corrections = []
        for k in sorted(self.numbers, key=lambda k: -self.boundary.orders[k]):
            entries = self._entries_of(shape, k, contacts)
            rows, pieces, feet, normals, offsets, blended = (
                values if entries is None else values.index_select(0, entries) for values in (*contacts[:5], weights)
            )
            if not len(rows):
                continue
            condition = self.boundary.conditions[k]
            order = self.boundary.orders[k]
            if order and condition.target_value.is_function:  # a flux has two values at a vertex, one for each normal
                feet = near.off_junctions(pieces, feet)
            normal = normal_by_column(near.columns, normals)
            coefficients = condition.coefficients_at(feet, normal)
            leading = _leading(condition, coefficients, normal, order, feet)
            if order == 0:
                profile = 1 / leading
                for disturbed, change in disturbances:
                    damping = 1 - add_to_rows(torch.zeros_like(weights), disturbed, change)
                    profile = profile * (damping if entries is None else damping[entries])
            else:
                profile = (offsets * normals).sum(-1) ** order / times(math.factorial(order), leading)
            if order == 1 and (value := coefficients.get((0,) * feet.shape[-1])) is not None:
                # s / b, but never above 1 / a: a Robin condition with a tiny b is all but Dirichlet.
                profile = profile * (1 + times(value, profile).square()).rsqrt()
                disturbances.append((entries, times(value, profile)))
            weight = times(blended, profile)
            scaled: Coefficients = {a: times(weight, c) for a, c in coefficients.items()}
            corrections += near.as_read(Correction(rows, feet, scaled, [(weight, condition)], curved), blended)
        return corrections

    def _entries_of(self, shape: int, k: int, contacts: Contacts) -> Tensor | None:
        """The contacts on whose piece condition k holds. None means all."""
        if self.holds_throughout[shape][k]:
            return None
        return on_device(self.held[shape], contacts.pieces)[contacts.pieces, k].nonzero()[:, 0]


def _leading(condition: BaseCondition, coefficients: Coefficients, normal: Normal, order: int, feet: Tensor) -> Any:
    """What multiplies the highest derivative across the boundary, at each foot."""
    zero = (0,) * feet.shape[-1]
    leading = across(coefficients, normal, order, feet) if order else coefficients.get(zero, 0.0)
    if not (condition.is_fixed or (per_row(leading, feet).detach().abs() > 0).all()):
        raise ValueError(f"The leading coefficient of {condition} has become zero or NaN. Constrain it away from zero.")
    return leading


def unflattened(correction: Correction, x: Tensor) -> Correction:
    """From entries of a flattened batch to entries that the batch shares, with zero weight where one is missing."""
    if x.dim() == 2:
        return correction
    rows, points, coefficients, targets = correction[:4]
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
    targets = [(spread(w), condition) for w, condition in targets]
    return correction._replace(rows=slots % n, feet=points[source], coefficients=scaled, targets=targets)
