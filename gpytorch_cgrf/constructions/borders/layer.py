"""The layer that makes an `Interface` exact.

Each side of a border gets a value and a slope along the normal that remove its share of the drop and of the jump in
the flux. The weights are those of the blended layer, so they are flat and zero on every other border and wall.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...conditions.base import BaseCondition
from ...conditions.interface import Interface
from ...geometry.domain import Part
from ...method import Correction, Stage, cache_if_fixed
from ...support.guards import refuse_tracing
from ...support.indices import Coefficients, accumulate
from ...support.rows import with_columns
from ..layer.blended import FLOOR, unflattened
from ..layer.neighbours import Contacts, Neighbours, blend


class BorderLayer(Stage):
    """`walls` are the outer conditions, whose derivatives go up to `order`. `thickness` is in units of the size."""

    expansion = 1.5

    def __init__(self, interface: Interface, walls: Sequence[BaseCondition], order: int, thickness: float) -> None:
        self.interface = interface
        self.conditions = [interface]
        self.cache = cache_if_fixed(self.conditions)
        self.columns = frozenset(range(interface.space.width))
        self.power = max(order, 1) // 2 + 1
        self.borders = [near for outline in interface.regions.outlines() for near in self._near(outline, thickness)]
        self.walls = [near for condition in walls for near in self._near(condition.part, thickness)]

    def _near(self, part: Part, thickness: float) -> list[Neighbours]:
        result = []
        for i, pieces in part.pieces.items():
            shape, columns = part.space.shapes[i], part.space.columns[i]
            size = min(shape.size if shape.is_bounded else torch.inf, self.interface.space.sizes[columns[0]])
            result.append(Neighbours(shape, columns, pieces, shape.layer_thickness(pieces, thickness * size, 1.0)))
        return result

    def corrections(self, x: Tensor) -> list[Correction]:
        refuse_tracing()
        flat = x.reshape(-1, x.shape[-1])
        borders, walls = ([(near, near.contacts(flat)) for near in kind] for kind in (self.borders, self.walls))
        touched = [(near, found) for near, found in borders if found is not None]
        if not touched:
            return []
        contacts = [found for _, found in (*touched, *walls) if found is not None]
        counts = [len(near.rows) for near in contacts]
        rows = torch.cat([near.rows for near in contacts])
        closeness = torch.cat([near.closeness for near in contacts])
        heights = torch.cat([near.shares * (1 - near.closeness) ** 4 for near in contacts])
        is_wall = torch.arange(len(rows), device=rows.device) >= sum(counts[: len(touched)])
        weights = blend(rows, closeness, heights, is_wall, len(flat), self.power, FLOOR).split(counts)
        corrections = []
        for (near, of_border), weight in zip(touched, weights):
            corrections += self._corrections_on(near, of_border, weight, flat)
        return [unflattened(correction, x) for correction in corrections]

    def _corrections_on(self, near: Neighbours, contacts: Contacts, weights: Tensor, x: Tensor) -> list[Correction]:
        regions = self.interface.regions
        feet = near.off_junctions(contacts.pieces, contacts.feet)
        normals = with_columns(torch.zeros_like(feet), near.columns, contacts.normals)
        border, is_live = regions.sides(feet, normals)
        here = regions.label(x[contacts.rows])
        is_behind, is_ahead = (regions.label(side) == here for side in (border.behind, border.ahead))
        kept = (is_live & (is_behind | is_ahead)).nonzero()[:, 0]
        if not len(kept):
            return []
        border = border.at(kept)
        behind, ahead, _ = self.interface.material_at(border)
        # The better conductor moves less, and the slopes change by the same amount in opposite senses.
        of_drop = weights[kept] * torch.where(is_behind[kept], ahead, -behind) / (behind + ahead)
        of_flux = (weights * (contacts.offsets * contacts.normals).sum(-1) * torch.where(is_behind, 1.0, -1.0))[kept]
        curved = frozenset(() if near.shape.is_flat else near.columns)
        corrections = []
        for points, drop, flux in zip((border.behind, border.ahead), *self.interface.functionals(border)):
            coefficients = Coefficients()
            for share, operator in ((of_drop, drop), (of_flux, flux)):
                for index, value in operator.items():
                    if not any(index) or any(index[column] for column in near.columns):
                        accumulate(coefficients, index, share * value)
            corrections.append(Correction(contacts.rows[kept], points, coefficients, (), curved))
        return corrections
