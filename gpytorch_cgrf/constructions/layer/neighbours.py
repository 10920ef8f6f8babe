"""Which pieces of the boundary lie near each row, at a cost that does not grow with their number."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.shape import Shape
from ...method import Correction
from ...support.rows import columns_of, with_columns
from ...support.tensors import leaders, on_device, ranks_in_rows, snapped
from .pooling import pooled

_TOUCHING = 1e-28


class Contacts(NamedTuple):
    """One entry for each row and piece that are close."""

    rows: Tensor
    pieces: Tensor
    feet: Tensor
    """The row with the shape's columns moved to the piece's nearest point."""
    normals: Tensor
    offsets: Tensor
    """From the foot to the row, in the shape's columns."""
    closeness: Tensor
    """(distance / thickness)²."""
    shares: Tensor | float
    """Where only the nearest few pieces count, a factor that falls to zero as another piece takes one's place."""


class Neighbours:
    """With `everywhere`, each row is in contact with each piece, however far."""

    def __init__(
        self, shape: Shape, columns: tuple[int, ...], pieces: Tensor, thickness: Tensor, everywhere: bool = False
    ) -> None:
        self.shape = shape
        self.columns = columns
        self.pieces = pieces
        self.thickness = thickness
        self.everywhere = everywhere
        self.candidates = shape.finder(pieces, thickness)

    def __deepcopy__(self, memo: dict[int, object]) -> Neighbours:
        return self

    def contacts(self, x: Tensor) -> Contacts | None:
        """For x of shape (n, d). None if no row is close."""
        rows, pieces = self.candidates(columns_of(x.detach(), self.columns))
        if not len(rows):
            return None
        whole_rows = x.index_select(0, rows)
        points = columns_of(whole_rows, self.columns)
        thickness = on_device(self.thickness, x)[pieces]
        feet, normals = self.shape.project(on_device(self.pieces, x)[pieces], points)
        feet = snapped(feet, points, self.shape.tolerance)
        offsets = points - feet
        closeness = offsets.square().sum(-1) / thickness.square()
        contacts = [rows, pieces, with_columns(whole_rows, self.columns, feet), normals, offsets, closeness]
        if not self.everywhere:
            kept = (closeness < 1).nonzero()[:, 0]
            if not len(kept):
                return None
            if len(kept) < len(rows):
                contacts = [values.index_select(0, kept) for values in contacts]
        most = self.shape.most_blended
        shares = 1.0 if most is None else _shares(contacts[0], contacts[-1], most, len(x))
        return Contacts._make([*contacts, shares])

    def off_junctions(self, pieces: Tensor, feet: Tensor) -> Tensor:
        """Feet on the very rim of their piece, moved a hair into it."""
        moved = self.shape.off_junctions(on_device(self.pieces, feet)[pieces], columns_of(feet, self.columns))
        return with_columns(feet, self.columns, moved)

    def as_read(self, correction: Correction, weights: Tensor) -> list[Correction]:
        """A correction with one entry for each contact, pooled if a row may have many."""
        return [correction] if self.shape.most_blended is None else pooled(correction, weights, self.columns)


def _shares(rows: Tensor, closeness: Tensor, count: int, n: int) -> Tensor:
    """They add up to 1 in each row, so the layer is as thick over small pieces as over large ones.

    The first piece that is left out sets the limit. Its closeness is continuous, and so the shares are.
    """
    is_first_out = ranks_in_rows(rows, closeness.detach()) == count
    limits = closeness.new_ones(n).index_put((rows[is_first_out],), closeness[is_first_out])
    margins = (1 - closeness / limits.clamp_min(_TOUCHING)[rows]).clamp_min(0).square()
    return margins / (margins.new_zeros(n).index_add(0, rows, margins)[rows] + 1e-100)


def blend(rows: Tensor, closeness: Tensor, heights: Tensor, first: Tensor, n: int, power: int, floor: float) -> Tensor:
    """w_j = z_j / (sum_i z_i + floor), with z_j = heights_j / closeness_j^power.

    Every z is divided by its row's largest, so nothing is infinite on the boundary. At a vertex, one piece takes the
    whole weight: one marked `first` if there is any.
    """
    if rows.is_cpu and (rows.diff() > 0).all():  # no row is near two pieces
        return heights / (heights + floor * closeness**power)
    touching = closeness.detach() < _TOUCHING
    leader = leaders(rows, torch.where(touching & first, -1.0, closeness.detach()), n)
    leads = leader == torch.arange(len(rows), device=rows.device)
    least = closeness[leader]
    ratio = torch.where(
        leads | touching, leads.to(closeness.dtype), least / closeness.masked_fill(leads | touching, 1.0)
    )
    strengths = heights * ratio**power
    return strengths / (strengths.new_zeros(n).index_add(0, rows, strengths)[rows] + floor * least**power)
