"""A Gauss rule over an outline that is fine wherever some given points crowd.

The outline's own rule has negative weights and nodes outside it, which an energy cannot bear.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from scipy.spatial import Delaunay, cKDTree
from torch import Tensor

from ...support.rows import ranges
from ...support.tensors import cross
from ..quadrature import Rule, gauss, tensor_product
from .outline import Outline

_NODES_ON_A_CHORD = 4
_NODES_ACROSS_A_TRIANGLE = 3
_CHORDS_ON_A_CURVE = 16
_MOST_HALVINGS = 14
_STEP = 1e-5
"""Of a fraction of a piece, for the curvature's finite difference."""


class WallNodes(NamedTuple):
    """A Gauss rule on the boundary."""

    x: Tensor
    weights: Tensor
    normals: Tensor
    curvatures: Tensor
    """Positive where the region is convex."""
    pieces: Tensor
    """The number of the piece that each node lies on."""
    spacings: Tensor
    """How far apart the given points lie there."""


class Triangulation:
    """Delaunay's, of some points inside and of chords that are about as far apart. `pieces` cover the boundary."""

    def __init__(self, outline: Outline, pieces: Tensor, points: Tensor) -> None:
        self.outline = outline
        self.pieces = pieces
        self.points = points
        self.tree = cKDTree(points.numpy())

        counts = torch.full((len(pieces),), 1 if outline.is_flat else _CHORDS_ON_A_CURVE)
        self.piece, step = ranges(torch.zeros_like(counts), counts)
        self.fractions = torch.stack([step, step + 1], -1).double() / counts[self.piece, None]
        for _ in range(_MOST_HALVINGS):
            is_long = self._is_too_long()
            if not is_long.any():
                break
            self._halve(is_long)

    def spacing_at(self, x: Tensor) -> Tensor:
        """The distance to the third nearest of the given points."""
        return torch.from_numpy(self.tree.query(x.numpy(), [3])[0][:, 0])

    def _chords(self) -> tuple[Tensor, Tensor]:
        """The first and the last point of each."""
        first, last = (self.outline.trace(self.pieces[self.piece], end)[0] for end in self.fractions.unbind(-1))
        return first, last

    def _is_too_long(self) -> Tensor:
        """A chord is sure to be a side of a triangle if no vertex lies in the circle that has it as a diameter."""
        first, last = self._chords()
        middles, lengths = (first + last) / 2, (last - first).norm(dim=-1)
        gaps = torch.from_numpy(cKDTree(torch.cat([first, last]).numpy()).query(middles.numpy())[0])
        return (lengths > self.spacing_at(middles)) | (gaps < 0.499 * lengths)

    def _halve(self, is_long: Tensor) -> None:
        start, stop = self.fractions[is_long].unbind(-1)
        middle = (start + stop) / 2
        halves = [torch.stack([start, middle], -1), torch.stack([middle, stop], -1)]
        self.fractions = torch.cat([self.fractions[~is_long], *halves])
        self.piece = torch.cat([self.piece[~is_long], self.piece[is_long].repeat(2)])

    def _triangles(self) -> Tensor:
        """Their corners, (k, 3, 2)."""
        first, last = self._chords()
        crowding = self.tree.query_ball_point(((first + last) / 2).numpy(), 0.6 * (last - first).norm(dim=-1).numpy())
        is_kept = torch.ones(len(self.points), dtype=torch.bool)
        is_kept[[row for rows in crowding for row in rows]] = False

        vertices = torch.cat([first, self.points[is_kept]])
        corners = vertices[torch.from_numpy(Delaunay((vertices - vertices[0]).numpy()).simplices).long()]
        return corners[self.outline.contains(corners.mean(1), 0.0)]

    def _along_chords(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each wall node's piece and fraction, and the share of the piece that it stands for."""
        nodes, weights = gauss(_NODES_ON_A_CHORD)
        start, stop = self.fractions[:, :1], self.fractions[:, 1:]
        fractions = start + nodes * (stop - start)
        return self.piece.repeat_interleave(len(nodes)), fractions.flatten(), (weights * (stop - start)).flatten()

    def wall(self) -> WallNodes:
        piece, fractions, shares = self._along_chords()
        pieces = self.pieces[piece]
        x, normals = self.outline.frame(pieces, fractions)
        tangents = self.outline.trace(pieces, fractions)[1]
        speeds = tangents.norm(dim=-1)

        before, after = (self.outline.frame(pieces, fractions + step)[1] for step in (-_STEP, _STEP))
        curvatures = ((after - before) * tangents).sum(-1) / (2 * _STEP * speeds**2)
        return WallNodes(x, shares * speeds, normals, curvatures, piece, self.spacing_at(x))

    def rule(self) -> Rule:
        """Each triangle is a square of Gauss nodes with one side collapsed."""
        nodes, weights = gauss(_NODES_ACROSS_A_TRIANGLE)
        square, weights = tensor_product([(nodes[:, None], weights)] * 2)
        outward, sideways = square[:, :1], square[:, 1:]

        apex, left, right = self._triangles()[:, :, None].unbind(1)
        x = apex + outward * (left - apex + sideways * (right - left))
        areas = cross(left - apex, right - apex).abs() * weights * outward[:, 0]
        if self.outline.is_flat:
            return x.flatten(0, 1), areas.flatten()
        slivers, signed_areas = self._slivers()
        return torch.cat([x.flatten(0, 1), slivers]), torch.cat([areas.flatten(), signed_areas])

    def _slivers(self) -> Rule:
        """For the signed area between each chord and its curve."""
        wall = self.wall()
        first, last = self._chords()
        on_chords = first[:, None] + gauss(_NODES_ON_A_CHORD)[0][:, None] * (last - first)[:, None]
        gaps = wall.x - on_chords.flatten(0, 1)
        return wall.x - gaps / 2, wall.weights * (gaps * wall.normals).sum(-1)
