"""A midpoint rule from a cloud of even points, so that its cost does not follow the triangles."""

from __future__ import annotations

import torch
from torch import Tensor


def cells(points: Tensor, spacing: float, count: int, kinds: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """About `count` cubes that hold some points: each one's centre of mass, one of its points, and its share of them.

    `spacing` is a first guess at their size. Points of different kinds share no cube.
    """
    offsets = points - points.amin(0)
    for _ in range(3):
        keys = (offsets / spacing).long() @ torch.tensor([8, 8 << 16, 8 << 32], device="cpu")
        _, cell, sizes = (keys if kinds is None else keys + kinds).unique(return_inverse=True, return_counts=True)
        spacing *= (len(sizes) / max(1, count)) ** 0.4
    centres = points.new_zeros(len(sizes), 3).index_add(0, cell, points) / sizes[:, None]
    return centres, torch.empty_like(centres).index_copy(0, cell, points), sizes.double() / len(points)
