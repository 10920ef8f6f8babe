"""One order's correction of a vector field: v = u + w(x) s(x)^p / p! A⁺ (g - L u)(f(x)).

Here s is the signed offset along the normal, f the foot, and A the matrix that multiplies the p-th normal derivatives
in L. The correction and its first p - 1 derivatives vanish on the boundary, so it changes no lower order, and
derivatives along the boundary need no special case. For traction, A is the acoustic tensor.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...conditions.base import BaseCondition, normal_by_column
from ...derivatives.stencil import Tap, taps_of
from ...method import Correction, Stage, as_one_stage
from ...support.cache import PointCache
from ...support.indices import Coefficients, Index, accumulate, times
from ...support.rows import columns_of, per_row, side_by_side
from ...support.tensors import on_device
from ..boundary import combinations_held
from ..layer.blended import Layer
from ..layer.neighbours import Contacts
from .boundary import CoupledBoundary, by_component, normal_matrix


def _right_inverse(matrix: Tensor) -> Tensor:
    """A⁺. A square A is inverted as it is, since A A' would lose a component whose units make it small."""
    if matrix.shape[-1] == matrix.shape[-2]:
        sizes = matrix.detach().norm(dim=-1, keepdim=True)
        return torch.linalg.inv(matrix / sizes) / sizes.mT
    return torch.linalg.solve(matrix @ matrix.mT, matrix).mT


class CoupledLayer(Layer):
    """The stage of one order, as it changes one component."""

    boundary: CoupledBoundary
    conditions: Sequence[BaseCondition]

    def __init__(self, boundary: CoupledBoundary, thickness: dict[int, Tensor], order: int) -> None:
        super().__init__(boundary, thickness, [order])
        self.order = order
        self.columns = frozenset(range(boundary.space.width))
        self.task = 0

    def for_task(self, task: int) -> CoupledLayer:
        twin = copy.copy(self)
        twin.task = task
        twin.cache = self.cache and PointCache()
        return twin

    def _corrections_on(self, shape: int, contacts: Contacts, weights: Tensor) -> list[Correction]:
        near = self.neighbours[shape]
        held = columns_of(on_device(self.held[shape], weights)[contacts.pieces], self.numbers)
        curved = frozenset(() if near.shape.is_flat else near.columns)
        corrections = []
        for together in combinations_held(held):
            conditions = [condition for condition, holds in zip(self.conditions, together.tolist()) if holds]
            if not conditions:
                continue
            entries = (held == together).all(-1).nonzero()[:, 0]
            feet = contacts.feet[entries]
            if self.order and any(condition.target_value.is_function for condition in conditions):
                feet = near.off_junctions(contacts.pieces[entries], feet)  # a flux has two values at a vertex
            normal = normal_by_column(near.columns, contacts.normals[entries])
            components = [condition.components_at(feet, normal) for condition in conditions]
            matrix = normal_matrix(components, normal, self.order, feet, self.boundary.outputs)
            offsets = (contacts.offsets[entries] * contacts.normals[entries]).sum(-1)
            profile = weights[entries] * (offsets**self.order / math.factorial(self.order) if self.order else 1.0)
            shares = (profile[:, None] * _right_inverse(matrix)[:, self.task]).unbind(-1)

            read: dict[int, Coefficients] = {}
            for share, operator in zip(shares, components):
                for component, coefficients in by_component(operator).items():
                    for index, value in coefficients.items():
                        accumulate(read.setdefault(component, {}), index, share * value)
            targets = list(zip(shares, conditions))
            for component, coefficients in read.items():
                correction = Correction(contacts.rows[entries], feet, coefficients, targets, curved, component)
                corrections += near.as_read(correction, weights[entries])
                targets = []
        return corrections


def taps_through(layers: Sequence[Sequence[Stage]], task: int, indices: Sequence[Index], x: Tensor) -> list[Tap]:
    """D^a of one component after some orders, in terms of the base field. `layers[order][task]` is a stage."""
    if not layers:
        return [Tap(None, x, {a: {a: 1.0} for a in indices}, task)]
    taps = taps_through(layers[:-1], task, indices, x)
    for outer in taps_of(as_one_stage([layers[-1][task]]), indices, x):
        needed = sorted({b for terms in outer.coefficients.values() for b in terms})
        assert outer.rows is not None and outer.component is not None
        # What the last order reads has itself been through the earlier ones.
        for inner in taps_through(layers[:-1], outer.component, needed, outer.points):
            picked = slice(None) if inner.rows is None else inner.rows
            coefficients = {a: Coefficients() for a in indices}
            for a, outer_terms in outer.coefficients.items():
                for b, c in outer_terms.items():
                    for e, d in inner.coefficients[b].items():
                        accumulate(coefficients[a], e, times(per_row(c, outer.points)[..., picked], d))
            taps.append(Tap(outer.rows[picked], inner.points, coefficients, inner.component))
    alike: dict[object, list[Tap]] = {}
    for tap in taps[1:]:
        alike.setdefault((tap.component, *(frozenset(tap.coefficients[a]) for a in indices)), []).append(tap)
    return [taps[0], *map(_joined, alike.values())]


def _joined(taps: list[Tap]) -> Tap:
    """Taps that read the same derivatives of the same component, as one."""
    coefficients = {a: Coefficients() for a in taps[0].coefficients}
    for a, terms in taps[0].coefficients.items():
        for b in terms:
            parts = [per_row(tap.coefficients[a][b], tap.points)[..., None, :] for tap in taps]
            coefficients[a][b] = side_by_side(parts)[..., 0, :]
    rows = torch.cat([tap.rows for tap in taps if tap.rows is not None])
    return Tap(rows, torch.cat([tap.points for tap in taps], -2), coefficients, taps[0].component)
