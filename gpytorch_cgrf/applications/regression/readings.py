"""The user's readings, checked and in float64."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...geometry.space import Space
from ...inference.misfits import checked_noise
from ...inference.outside import distances_outside, far_outside
from ...support.tensors import constant, distinct_rows

MOST_VALUES = 5_000_000


class Readings:
    """`y` is (n, outputs). `notes` say what was done to them."""

    def __init__(self, x: Any, y: Any, noise: Any, space: Space | None) -> None:
        x, y = _table(x, "x"), _table(y, "y")
        if len(x) != len(y):
            raise ValueError(f"x has {len(x)} rows and y has {len(y)}. Give one position for each reading.")
        if y.numel() > MOST_VALUES:
            raise ValueError(
                f"There are {y.numel():,} values, and the limit of fit_field is {MOST_VALUES:,}. Average the readings "
                "over small cells first, or fit the survey in parts."
            )
        if space is not None and x.shape[-1] != space.width:
            raise ValueError(
                f"x has {x.shape[-1]} column(s), but the domain has {space.width}. Pass the positions alone."
            )
        if x.isinf().any() or y.isinf().any():
            raise ValueError("The readings contain infinity. Drop those rows, or mark them with NaN.")
        deviations = checked_noise(noise, y)
        kept = ~(x.isnan().any(-1) | y.isnan().any(-1))
        self.notes = [] if kept.all() else [f"{int((~kept).sum())} readings with NaN were dropped."]
        rows = kept.nonzero()[:, 0]
        # A row that is there twice would make the noise look smaller than it is.
        distinct = rows[torch.from_numpy(np.sort(distinct_rows(torch.cat([x, y], -1)[rows].numpy())[0]))]
        if len(distinct) < len(rows):
            self.notes.append(f"{len(rows) - len(distinct)} rows repeat others exactly, and count once.")
        self.x, self.y = x[distinct], y[distinct]
        self.deviations = None if deviations is None else deviations[distinct]
        if len(self.x.unique(dim=0)) < 3:
            raise ValueError(
                f"fit_field needs readings at three positions or more, but has {len(self.x.unique(dim=0))}."
            )
        if (self.y.amax(0) == self.y.amin(0)).any():
            raise ValueError(
                "The readings of an output are all equal, so they do not say how much the field varies. Check the "
                "column, or build a model with a variance of your own."
            )
        if space is not None:
            if complaint := far_outside(space, self.x):
                raise ValueError(complaint)
            if count := int((distances_outside(space, self.x) > 0).sum()):
                self.notes.append(f"{count} of the readings lie just outside the domain. They were used.")

    def __len__(self) -> int:
        return len(self.x)


def _table(values: Any, name: str) -> Tensor:
    try:
        table = constant(values.to_numpy() if hasattr(values, "to_numpy") else values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers only ({error}). Of a data frame, pass just those columns.") from None
    if table.dim() not in (1, 2) or not table.numel():
        raise ValueError(f"{name} must have one row for each reading, but has shape {tuple(table.shape)}.")
    return table.reshape(len(table), -1)
