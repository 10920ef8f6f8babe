"""Readings that can be set aside before any model is fitted: absurd values, and copies."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..support.tensors import distinct_rows

_WILD = 15.0
"""In ranges of the central four fifths of the distinct values."""
_WITNESSES = 8
_OUTLIERS_NAMED = 10


def wild_values(places: np.ndarray, y: Tensor) -> Tensor:
    """Which readings lie absurdly far from the rest, as a code such as -9999 does. No model could be fitted to them.

    A code repeats exactly. So only a neighbour with another value of a like size confirms one.
    """
    is_wild = np.zeros(len(y), dtype=bool)
    for values in y.numpy().T:
        distinct = np.unique(values)
        if len(distinct) < 5:
            continue
        trimmed = max(1, len(distinct) // 10)
        low, high = distinct[trimmed], distinct[-1 - trimmed]
        offsets = values - (low + high) / 2
        suspects = np.flatnonzero(np.abs(offsets) > _WILD * (high - low))
        if len(suspects):
            nearest = cKDTree(places).query(places[suspects], min(len(y), 1 + _WITNESSES))[1]
            ratios = offsets[nearest] / offsets[suspects, None]
            is_wild[suspects] |= ~((ratios > 0.2) & (ratios < 5) & (ratios != 1)).any(-1)
    return torch.from_numpy(is_wild)


def rows_without_copies(x: Tensor, y: Tensor) -> Tensor:
    """The first row at each place, if the readings at one place never differ. Otherwise all the rows."""
    places, _ = distinct_rows(x.numpy())
    if len(places) == len(x):
        return torch.arange(len(x))
    comparable = y.nan_to_num(1e300)  # two missing values are alike
    readings, _ = distinct_rows(torch.cat([x, comparable], -1).numpy())
    return torch.from_numpy(np.sort(places)) if len(readings) == len(places) else torch.arange(len(x))


def note_of_outliers(outliers: np.ndarray) -> str:
    listed = ", ".join(map(str, outliers[:_OUTLIERS_NAMED])) + ", ..." * (len(outliers) > _OUTLIERS_NAMED)
    return f"{len(outliers):,} reading(s) were left out as outliers, in rows {listed}. They are in .outliers."
