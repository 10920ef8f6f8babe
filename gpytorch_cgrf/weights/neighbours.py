"""Which pieces of the boundary lie near each row, at a cost that does not grow with their number."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from .._calculus import with_columns
from ..geometry.shape import Outline, Shape, constant

_MAX_PROBES_A_PIECE = 4096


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


def layer_thickness(shape: Shape, pieces: Tensor, wanted: float, edge_lengths: float) -> Tensor:
    """Thin enough that the nearest point is unique, and that only a few pieces reach any one row."""
    thickness = pieces.new_full((len(pieces),), wanted)
    if isinstance(shape, Outline):
        thickness = thickness.minimum(shape.reach(pieces)).minimum(edge_lengths * shape.lengths(pieces))
    return thickness


class Neighbours:
    """With `everywhere`, each row is in contact with each piece, however far."""

    def __init__(
        self, shape: Shape, columns: tuple[int, ...], pieces: Tensor, thickness: Tensor, everywhere: bool = False
    ) -> None:
        self.shape, self.columns, self.pieces, self.thickness = shape, columns, pieces, thickness
        self.everywhere = everywhere
        self.trees: list[tuple[cKDTree, np.ndarray, float]] = []
        if isinstance(shape, Outline):
            counts = (shape.lengths(pieces) / thickness).ceil().long().clamp(1, _MAX_PROBES_A_PIECE)
            chords = shape.polyline(pieces, torch.maximum(counts, shape.chord_counts(pieces)))
            centres = ((chords.first + chords.last) / 2).numpy()
            radii = (thickness[chords.piece] + (0.5 if shape.is_straight else 1.0) * chords.lengths).numpy()
            # One tree for each size class, so that a long edge does not widen the search around short ones.
            classes = np.floor(np.log2(radii / radii.max()) / 2 - 1e-9)
            for chosen in (classes == level for level in np.unique(classes)):
                self.trees.append((cKDTree(centres[chosen]), chords.piece.numpy()[chosen], radii[chosen].max()))

    def __deepcopy__(self, memo: dict[int, object]) -> Neighbours:
        return self

    def _candidates(self, local: Tensor) -> tuple[Tensor, Tensor]:
        count = len(self.pieces)
        if not self.trees:
            pairs = torch.arange(len(local) * count, device=local.device)
        else:
            rows = cKDTree(constant(local).numpy(), balanced_tree=False)
            close = [
                (rows.sparse_distance_matrix(tree, radius, output_type="ndarray"), piece)
                for tree, piece, radius in self.trees
            ]
            keys = np.unique(np.concatenate([found["i"] * count + piece[found["j"]] for found, piece in close]))
            pairs = torch.from_numpy(keys).to(local.device)
        return pairs // count, pairs % count

    def contacts(self, x: Tensor) -> Contacts:
        """For x of shape (n, d)."""
        local = x if len(self.columns) == x.shape[-1] else x[:, self.columns]
        table, thickness = self.pieces.to(x.device), self.thickness.to(x.device)
        rows, pieces = self._candidates(local.detach())
        points = local[rows]
        feet, normals = self.shape.project(table[pieces], points)
        if not self.everywhere:
            kept = ((points - feet).detach().norm(dim=-1) < thickness[pieces]).nonzero()[:, 0]
            rows, pieces, points, feet, normals = (t[kept] for t in (rows, pieces, points, feet, normals))
        feet = snapped(feet, points, self.shape.tolerance)
        offsets = points - feet
        closeness = offsets.square().sum(-1) / thickness[pieces].square()
        return Contacts(rows, pieces, with_columns(x[rows], self.columns, feet), normals, offsets, closeness)

    def off_vertices(self, pieces: Tensor, feet: Tensor) -> Tensor:
        """Feet at the very end of their piece, moved a hair into it."""
        if not isinstance(self.shape, Outline):
            return feet
        table, local = self.pieces.to(feet.device)[pieces], feet[:, self.columns]
        with torch.no_grad():
            fractions = self.shape.locate(table, local)
            tangents = self.shape.trace(table, fractions)[1]
            margin = (100 * self.shape.tolerance / tangents.norm(dim=-1)).clamp_max(0.5)
        return with_columns(
            feet, self.columns, local + (fractions.clamp(margin, 1 - margin) - fractions)[:, None] * tangents
        )


def snapped(feet: Tensor, x: Tensor, tolerance: float) -> Tensor:
    """A point within rounding of its foot is its own foot, which makes the cancellation there exact."""
    gaps = x.detach() - feet.detach()
    return feet + torch.where(gaps.norm(dim=-1, keepdim=True) <= tolerance, gaps, 0.0)


def leaders(rows: Tensor, keys: Tensor, n: int) -> Tensor:
    """For each entry, the entry of its row with the least key."""
    order = keys.argsort(stable=True)
    rank = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))
    return order[rank.new_zeros(n).scatter_reduce(0, rows, rank, "amin", include_self=False)[rows]]


def blend(rows: Tensor, closeness: Tensor, heights: Tensor, first: Tensor, n: int, power: int, floor: float) -> Tensor:
    """w_j = z_j / (sum_i z_i + floor), with z_j = heights_j / closeness_j^power.

    Every z is divided by its row's largest, so nothing is infinite on the boundary. At a vertex, one piece takes the
    whole weight: one marked `first` if there is any.
    """
    touching = closeness.detach() < 1e-28
    leader = leaders(rows, torch.where(touching & first, -1.0, closeness.detach()), n)
    leads = leader == torch.arange(len(rows), device=rows.device)
    least = closeness[leader]
    ratio = torch.where(
        leads | touching, leads.to(closeness.dtype), least / closeness.masked_fill(leads | touching, 1.0)
    )
    strengths = heights * ratio**power
    return strengths / (strengths.new_zeros(n).index_add(0, rows, strengths)[rows] + floor * least**power)
