"""A Gauss rule over an outline that is fine wherever some given points crowd.

The outline's own rule has negative weights and nodes outside it, which an energy cannot bear.
"""

from __future__ import annotations

from collections.abc import Callable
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
FINE_NODES_ON_A_CHORD = 200
"""For data that may have steps."""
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


def _interpolation(count: int, finer: int) -> Tensor:
    """Lagrange's polynomials of one Gauss rule at the nodes of another, (finer, count)."""
    nodes, others = (torch.vander(gauss(n)[0], count) for n in (count, finer))
    return torch.linalg.solve(nodes, others, left=False)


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
        self.corners = self._triangles()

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

    def wall(self, count: int = _NODES_ON_A_CHORD) -> WallNodes:
        """With so many nodes on each chord."""
        nodes, weights = gauss(count)
        start, stop = self.fractions[:, :1], self.fractions[:, 1:]
        fractions = (start + nodes * (stop - start)).flatten()
        shares = (weights * (stop - start)).flatten()
        piece = self.piece.repeat_interleave(count)
        pieces = self.pieces[piece]
        x, normals = self.outline.frame(pieces, fractions)
        tangents = self.outline.trace(pieces, fractions)[1]
        speeds = tangents.norm(dim=-1)

        before, after = (self.outline.frame(pieces, fractions + step)[1] for step in (-_STEP, _STEP))
        curvatures = ((after - before) * tangents).sum(-1) / (2 * _STEP * speeds**2)
        return WallNodes(x, shares * speeds, normals, curvatures, piece, self.spacing_at(x))

    def wall_averages(self, fine_values: Tensor) -> Tensor:
        """From values (nodes, k) at the fine wall nodes to values at the usual ones that have the same moments."""
        weighted = self.wall(FINE_NODES_ON_A_CHORD).weights[:, None] * fine_values
        by_chord = weighted.unflatten(0, (-1, FINE_NODES_ON_A_CHORD))
        moments = _interpolation(_NODES_ON_A_CHORD, FINE_NODES_ON_A_CHORD).T @ by_chord
        return moments.flatten(0, 1) / self.wall().weights[:, None]

    def _on_triangles(self, count: int) -> Rule:
        """Each is a square of Gauss nodes with one side collapsed. The first dimension runs over the triangles."""
        nodes, weights = gauss(count)
        square, weights = tensor_product([(nodes[:, None], weights)] * 2)
        outward, sideways = square[:, :1], square[:, 1:]

        apex, left, right = self.corners[:, :, None].unbind(1)
        x = apex + outward * (left - apex + sideways * (right - left))
        return x, cross(left - apex, right - apex).abs() * weights * outward[:, 0]

    def rule(self) -> Rule:
        x, areas = self._on_triangles(_NODES_ACROSS_A_TRIANGLE)
        slivers, signed_areas = self._slivers()
        return torch.cat([x.flatten(0, 1), slivers]), torch.cat([areas.flatten(), signed_areas])

    def loads(self, density: Callable[[Tensor], Tensor], count: int) -> Tensor:
        """A load (nodes, k) on each node of the rule, with the moments that count² nodes a triangle give a density."""
        x, areas = self._on_triangles(count)
        weighted = areas[..., None] * density(x.flatten(0, 1)).unflatten(0, areas.shape)
        along = _interpolation(_NODES_ACROSS_A_TRIANGLE, count).contiguous()
        on_triangles = (torch.kron(along, along).T @ weighted).flatten(0, 1)
        slivers, signed_areas = self._slivers()
        return torch.cat([on_triangles, signed_areas[:, None] * density(slivers)])

    def _slivers(self) -> Rule:
        """For the signed area between each chord and its curve."""
        if self.outline.is_flat:
            return self.points[:0], self.points[:0, 0]
        wall = self.wall()
        first, last = self._chords()
        on_chords = first[:, None] + gauss(_NODES_ON_A_CHORD)[0][:, None] * (last - first)[:, None]
        gaps = wall.x - on_chords.flatten(0, 1)
        return wall.x - gaps / 2, wall.weights * (gaps * wall.normals).sum(-1)
