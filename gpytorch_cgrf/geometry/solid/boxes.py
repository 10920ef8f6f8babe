"""A tree of boxes round triangles, for all those near a point, which libigl does not offer."""

from __future__ import annotations

import numpy as np


class BoxTree:
    """A complete binary tree. Node k of one level has nodes 2 k and 2 k + 1 of the next as its children."""

    def __init__(self, corners: np.ndarray) -> None:
        count = len(corners)
        depth = (count - 1).bit_length()
        lower = corners.min(1)
        upper = corners.max(1)
        # Repeats fill the tree up. They help to sort, and their boxes are empty.
        slots = np.append(np.arange(count), np.linspace(0, count - 1, 2**depth - count).astype(int))
        centres = np.ascontiguousarray((lower + upper - 2 * lower[0]).T[:, slots], dtype=np.float32)
        order = np.arange(2**depth)
        for level in range(depth):
            groups = centres.reshape(3, 2**level, -1)
            longest = groups[np.ptp(groups, axis=-1).argmax(0), np.arange(2**level)]
            width = longest.shape[-1]
            halved = (longest.argsort(-1, kind="stable") + width * np.arange(2**level)[:, None]).ravel()
            centres = centres.take(halved, 1)
            order = order[halved]
        self.leaves = slots[order]
        is_real = (order < count)[:, None]
        self.levels = [(np.where(is_real, lower[self.leaves], np.inf), np.where(is_real, upper[self.leaves], -np.inf))]
        for _ in range(depth):
            low, high = self.levels[0]
            self.levels.insert(0, (np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])))

    def within(self, x: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs (row, triangle), sorted by row, whose boxes come within the row's radius."""
        rows: np.ndarray = np.arange(len(x))
        nodes: np.ndarray = np.zeros_like(rows)
        for level, (lower, upper) in enumerate(self.levels):
            if level:
                rows = rows.repeat(2)
                nodes = (2 * nodes[:, None] + [0, 1]).ravel()
            points = x.take(rows, 0)
            gaps = np.maximum(lower.take(nodes, 0) - points, points - upper.take(nodes, 0)).clip(0)
            is_near = np.einsum("nd,nd->n", gaps, gaps) <= radii[rows] ** 2
            rows = rows[is_near]
            nodes = nodes[is_near]
        return rows, self.leaves[nodes]
