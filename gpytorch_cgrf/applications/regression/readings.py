"""The user's readings, checked and in float64."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...inference.gross_errors import rows_without_copies
from ...inference.misfits import checked_noise
from ...inference.outside import distances_outside, far_outside
from ...support.tables import in_rows_of, is_missing, table_of
from ...support.tensors import distinct_rows
from .survey_inputs import SurveyInputs

MOST_VALUES = 5_000_000


class Readings(NamedTuple):
    x: Tensor
    """The model's rows: the positions, and then any covariates."""
    y: Tensor
    """(n, outputs)."""
    deviations: Tensor | None
    tracks: Tensor | None
    """(n, 2): the number of each reading's group, and how many of that group came before it."""
    numbers: Tensor
    """Each one's position in the user's input."""

    @property
    def size(self) -> int:
        return len(self.x)

    def some(self, rows: Tensor) -> Readings:
        return Readings(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def without_copies(self) -> Readings:
        """For learning the noise. If readings at one place never differ, they would make it look like zero."""
        if self.deviations is not None:
            return self
        rows = rows_without_copies(self.x, self.y)
        return self if len(rows) == self.size else self.some(rows)


def read(x: Any, y: Any, noise: Any, groups: Any, table: Any, inputs: SurveyInputs, notes: list[str]) -> Readings:
    """`table` holds the covariates, if they are one. `notes` get a line for all that was done to the readings."""
    points = inputs.positions(x)
    values = torch.from_numpy(table_of(in_rows_of(x, y, "y"), "y"))
    _require_matching(points, values, inputs)
    is_kept = ~(points.isnan().any(-1) | values.isnan().any(-1))
    deviations = checked_noise(in_rows_of(x, noise, "noise"), values)
    tracks = None if groups is None else _tracks(in_rows_of(x, groups, "groups"), len(points))

    covariates = None
    if inputs.covariates is not None and is_kept.any():
        somewhere = torch.where(is_kept[:, None], points, points[is_kept][0])
        covariates = inputs.covariates.at(somewhere, in_rows_of(x, table, "covariates")).detach()
        is_kept &= covariates.isfinite().all(-1)
        covariates = covariates[is_kept]
    if not is_kept.all():
        notes.append(f"{int((~is_kept).sum())} readings with NaN were dropped.")

    readings = Readings(points, values, deviations, tracks, torch.arange(len(points))).some(is_kept)
    require_informative(readings)
    if inputs.space is not None:
        if complaint := far_outside(inputs.space, readings.x):
            raise ValueError(complaint)
        if count := int((distances_outside(inputs.space, readings.x) > 0).sum()):
            notes.append(f"{count} of the readings lie just outside the domain. They were used.")
    inputs.settle(readings.x, covariates)
    return readings._replace(x=inputs.joined(readings.x, covariates))


def _require_matching(points: Tensor, values: Tensor, inputs: SurveyInputs) -> None:
    if len(points) != len(values):
        raise ValueError(f"x has {len(points)} rows and y has {len(values)}. Give one position for each reading.")
    if values.numel() > MOST_VALUES:
        raise ValueError(
            f"There are {values.numel():,} values, and the limit of fit_field is {MOST_VALUES:,}. Average the readings "
            "over small cells first, or fit the survey in parts."
        )
    if inputs.space is not None and points.shape[-1] != inputs.space.width:
        raise ValueError(
            f"x has {points.shape[-1]} column(s), but the domain has {inputs.space.width}. Pass the positions alone."
        )
    if points.isinf().any() or values.isinf().any():
        raise ValueError("The readings contain infinity. Drop those rows, or mark them with NaN.")


def require_informative(readings: Readings) -> None:
    if (places := len(distinct_rows(readings.x.numpy())[0])) < 3:
        raise ValueError(f"fit_field needs readings at three positions or more, but has {places}.")
    if (readings.y.amax(0) == readings.y.amin(0)).any():
        raise ValueError(
            "The readings of an output are all equal, so they do not say how much the field varies. Check the "
            "column, or build a model with a variance of your own."
        )


def _tracks(groups: Any, count: int) -> Tensor:
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    if not hasattr(labels, "__len__") or isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"groups must hold one label for each of the {count} readings, such as table['track'].")
    numbers: dict[Any, int] = {}
    counts: list[int] = []
    tracks = np.empty((count, 2))
    for row, label in enumerate(labels):
        if is_missing(label) or isinstance(label, list):
            raise ValueError(f"Row {row} of groups is {label!r}. Give every reading one label.")
        number = numbers.setdefault(label, len(numbers))
        if number == len(counts):
            counts.append(0)
        tracks[row] = number, counts[number]
        counts[number] += 1
    return torch.from_numpy(tracks)
