"""Which nodes of one shape lie inside it, and which hold its conditions.

A node on a face holds the condition there. Outside a curved boundary, a ghost node holds the condition at the place
where the line to its nearest inner node crosses the boundary (Shortley and Weller; Coco and Russo).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy
import scipy.sparse
import torch
from scipy.spatial import cKDTree

from ...geometry.shape import Shape
from .spline import Nodes

OPEN = -1
"""In place of the number of a condition, where there is none."""
BORDER = -2
"""The same, beside a plane that may divide two regions."""


BESIDE_A_CUT = 1.5
"""In cells. A ghost is then on the same side as its inner node, and so are the nodes that it reads."""


def cell_of(axes: Sequence[Nodes]) -> float:
    return max(float(np.diff(nodes.places).max()) for nodes in axes)


class TooFine(ValueError):
    """The shape has a feature that falls between the nodes."""


class Walls:
    """Arrays over the shape's own nodes, flattened. `parts` holds each condition's pieces on this shape."""

    def __init__(self, axes: Sequence[Nodes]) -> None:
        self.sizes = tuple(map(len, axes))
        count = int(np.prod(self.sizes))
        self.is_inner = np.ones(count, bool)
        self.is_wall = np.zeros(count, bool)
        self.conditions = np.full(count, OPEN)
        self.crossings = np.stack(np.meshgrid(*(a.places for a in axes), indexing="ij"), -1).reshape(count, -1)
        """Where the node's equation is taken."""
        self.feet = self.crossings.copy()
        """The same, moved exactly onto the boundary."""
        self.normals = np.zeros_like(self.feet)
        self.inward = np.ones_like(self.feet, dtype=int)
        """The direction, along each column, of the three nodes that its condition reads."""

    def extension(self) -> scipy.sparse.csr_array:
        """Continues the values in straight lines to the nodes farther out, which a spline reads too."""
        is_known = (self.is_inner | self.is_wall).reshape(self.sizes)
        here = np.indices(self.sizes)
        nearest = scipy.ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
        beyond = np.ravel_multi_index(tuple(2 * nearest - here), self.sizes, mode="clip").ravel()
        first = np.ravel_multi_index(tuple(nearest), self.sizes).ravel()
        is_close = np.abs(nearest - here).max(0).ravel() <= 2
        pick = scipy.sparse.eye_array(len(first), format="csr")
        return 2 * pick[first] - pick[np.where(is_close & is_known.ravel()[beyond], beyond, first)]


class FaceWalls(Walls):
    """`ends` are those that need a condition: not a periodic one, nor the end of time."""

    def __init__(self, nodes: Nodes, parts: dict[int, torch.Tensor], ends: Sequence[int]) -> None:
        super().__init__([nodes])
        for end in ends:
            self.is_inner[-end], self.is_wall[-end] = False, True
            self.normals[-end] = 2 * end - 1
            self.inward[-end] = 1 - 2 * end
            self.conditions[-end] = next((k for k, pieces in parts.items() if end in pieces[:, 0]), OPEN)
        beside_breaks = []
        for first in nodes.breaks:
            beside_breaks += [(first - 1, 1), (first, -1)]
        for node, outward in beside_breaks:
            self.is_inner[node], self.is_wall[node], self.conditions[node] = False, True, BORDER
            self.normals[node], self.inward[node] = outward, -outward


class GhostWalls(Walls):
    def __init__(self, shape: Shape, axes: Sequence[Nodes], parts: dict[int, torch.Tensor], is_mixed: bool) -> None:
        super().__init__(axes)
        self.shape = shape
        self.points = self.crossings.copy()
        self.is_inner = shape.contains(torch.from_numpy(self.points), 0.0).numpy()
        if shape.cut_pieces is not None:  # no stencil may reach across a cut, so the nodes beside it become ghosts
            points = torch.from_numpy(self.points)
            gaps = (points - shape.nearest(shape.cut_pieces, points)[0]).norm(dim=-1).numpy()
            self.is_inner &= gaps > BESIDE_A_CUT * cell_of(axes)
        if not self.is_inner.any():
            raise TooFine("The shape is too thin for a lattice.")
        inner = self.is_inner.reshape(self.sizes)
        nearest = scipy.ndimage.distance_transform_edt(~inner, return_distances=False, return_indices=True)
        self.nearest = nearest.reshape(shape.dim, -1).T
        read = scipy.ndimage.generate_binary_structure(shape.dim, 2 if is_mixed else 1)
        new = np.flatnonzero(scipy.ndimage.binary_dilation(inner, read) & ~inner)
        while len(new):  # a condition may read further ghosts
            self.is_wall[new] = True
            new = self._place(new, parts)
            new = np.unique(new[~(self.is_inner | self.is_wall)[new]])
        self._require_seen(axes)

    def _place(self, ghosts: np.ndarray, parts: dict[int, torch.Tensor]) -> np.ndarray:
        """Returns the nodes that they read."""
        here = np.stack(np.unravel_index(ghosts, self.sizes), -1)
        offsets = self.nearest[ghosts] - here
        if np.abs(offsets).max() > 4:
            raise TooFine("The shape has a corner that is too sharp for a lattice.")
        outside = torch.from_numpy(self.points[ghosts])
        inside = torch.from_numpy(self.points[np.ravel_multi_index(tuple(self.nearest[ghosts].T), self.sizes)])
        for _ in range(20):
            middle = (outside + inside) / 2
            is_in = self.shape.contains(middle, 0.0)[:, None]
            outside, inside = outside.where(is_in, middle), middle.where(is_in, inside)
        feet, normals = self.shape.nearest(self.shape.boundary, outside)
        outside = outside.where(~self.shape.contains(torch.from_numpy(self.points[ghosts]), 0.0)[:, None], feet)
        for k, pieces in parts.items():
            gaps = (self.shape.nearest(pieces, feet)[0] - feet).norm(dim=-1)
            self.conditions[ghosts[(gaps < 1e-9 * self.shape.size + self.shape.tolerance).numpy()]] = k
        self.crossings[ghosts], self.feet[ghosts], self.normals[ghosts] = outside, feet, normals
        self.inward[ghosts] = np.where(offsets != 0, np.sign(offsets), np.where(normals.numpy() > 0, -1, 1))
        # Across the line to the inner node, only a derivative along a slanted normal reads anything.
        reach = self.inward[ghosts] * ((offsets != 0) | (np.abs(normals.numpy()) > 0))
        block = np.array(list(itertools.product(range(3), repeat=self.shape.dim)))
        read = (here[:, None] + reach[:, None] * block).reshape(-1, self.shape.dim)
        return np.ravel_multi_index(tuple(read.T), self.sizes, mode="clip")

    def _require_seen(self, axes: Sequence[Nodes]) -> None:
        def in_cells(points: np.ndarray) -> np.ndarray:
            return np.stack([np.interp(p, a.places, np.arange(len(a))) for p, a in zip(points.T, axes)], -1)

        pieces = self.shape.boundary
        spread = self.shape.boundary_points(pieces, 1000)[0].numpy()
        middles = self.shape.chart(pieces, self.shape.lower.new_full((len(pieces), self.shape.dim - 1), 0.5)).numpy()
        probes = in_cells(np.concatenate([spread, middles]))
        is_missed = cKDTree(in_cells(self.feet[self.is_wall])).query(probes)[0] > 3

        # The tip of a spike may be lost, but a wall among the inner nodes, however small, may hold the whole field.
        is_among_inner = self.is_inner.reshape(self.sizes)[tuple(probes.round().astype(int).T)]
        if is_missed[: len(spread)].mean() > 0.01 or (is_missed & is_among_inner).any():
            raise TooFine("The shape has a slit, a hole or a spike that is too thin for a lattice.")
