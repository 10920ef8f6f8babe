"""Where rays meet the faces of a box, and which of a ray's hits counts."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.tensors import numbers_on

_PASSED_OVER = 1e6


def first_hit(travel: Tensor, leaves: Tensor, size: float) -> Tensor:
    """The best of each row's hits: ahead before behind, leaving the domain before entering it, then the nearest."""
    behind = travel < -1e-7 * size
    rank = travel.abs() / size + _PASSED_OVER * (2 * behind + ~leaves)
    return rank.nan_to_num(math.inf, math.inf).argmin(-1)


def hit_faces(
    faces: Sequence[tuple[int, int]], bounds: tuple[Tensor, Tensor], size: float, origins: Tensor, lines: Tensor
) -> Tensor:
    """A face is a column, and 0 for its lower bound or 1 for its upper."""
    lower, upper = (numbers_on(bound.tolist(), origins) for bound in bounds)
    columns = numbers_on([column for column, _ in faces], origins).long()
    levels = torch.stack([(lower, upper)[side][column] for column, side in faces])
    slopes = lines[:, columns]
    parallel = slopes.abs() < 1e-12
    travel = (levels - origins[:, columns]) / slopes.masked_fill(parallel, 1.0)
    leaves = slopes * numbers_on([2 * side - 1 for _, side in faces], origins) > 0
    best = first_hit(travel.detach().masked_fill(parallel, math.inf), leaves, size)
    hits = origins + travel.gather(1, best[:, None]) * lines
    hits = torch.where(lines != 0, hits.clamp(lower, upper), origins)
    return hits.scatter(1, columns[best, None], levels[best, None])
