"""The error that a user meets on the map.

Readings crowd along tracks, so one that is left out alone is predicted far better than a cell between the tracks. So
each is held out with its close neighbours, until the nearest that is left is as far away as it is from a cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from ...geometry.space import Space
from ...support.tensors import seeded, uniform
from .nearby import AT_ONCE
from .readings import Readings

_TRIALS = 200
_NEAREST = 48
_FARTHER = 16
_THINNING = 6


class Trials(NamedTuple):
    rows: list[Tensor]
    """For each, the readings that predict, and then the one that is held out."""
    distances: Tensor
    """From that one to the nearest of those, in places."""


def trials_like_the_map(readings: Readings, places: np.ndarray, cells: np.ndarray) -> Trials:
    """`places` and `cells` are the readings' and the map's. A reading's own group is held out with it."""
    wanted, held = cKDTree(places, balanced_tree=False).query(cells)
    groups = None if readings.tracks is None or not readings.tracks[:, 0].any() else readings.tracks[:, 0].numpy()

    def distances_from(row: int) -> np.ndarray:
        distances = cdist(places[row, None], places)[0]
        distances[distances == 0] = np.inf
        return distances if groups is None else np.where(groups == groups[row], np.inf, distances)

    # The most isolated readings stand for the farthest cells, so that few others need to be held out with them.
    held = held[np.argsort([distances_from(row).min() for row in held])]
    rows, reached = [], []
    for row, distance in zip(held, np.sort(wanted)):
        distances = distances_from(row)
        reached.append(distances[np.abs(distances - distance).argmin()])
        rows.append(_neighbours_of(row, np.where(distances < reached[-1], np.inf, distances)))
    return Trials(rows, torch.tensor(reached, dtype=torch.float64))


def _neighbours_of(row: int, distances: np.ndarray) -> Tensor:
    """The readings that predict a row, and last the row. Those at infinity are left out.

    Of many readings it takes the nearest, and some from ever sparser samples.
    """
    found: list[np.ndarray] = []
    stride = 1
    while not found or len(distances) > _FARTHER * stride:
        sample = distances[::stride]
        count = _FARTHER if found else _NEAREST if len(sample) > AT_ONCE else len(sample)
        found.append(stride * np.argpartition(sample, count - 1)[:count])
        stride *= _THINNING
    rows = np.unique(np.concatenate(found))
    return torch.from_numpy(np.append(rows[np.isfinite(distances[rows]) & (rows != row)], row))


def cells_of_the_map(positions: Tensor, space: Space | None) -> Tensor:
    """Random points of the domain. Where that has no bounds, the readings' own serve."""
    generator = seeded()
    lower, upper = positions.amin(0), positions.amax(0)
    cells = lower + (upper - lower) * uniform(generator, _TRIALS, len(lower))
    if space is None:
        return cells
    for shape, columns in zip(space.shapes, space.columns):
        if shape.is_bounded:
            cells[:, columns] = shape.sample(_TRIALS, generator)
    return cells
