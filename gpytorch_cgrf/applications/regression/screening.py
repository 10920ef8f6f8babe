"""Setting the gross errors aside before the candidates are fitted, and taking back those that prove ordinary."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor

from ...inference.gross_errors import wild_values
from .candidates import Setup
from .contest import Contest
from .field_model import FieldModel
from .nearby import Among
from .outliers import are_ordinary, left_out_scores, spikes
from .readings import Readings, require_informative

_ROUNDS = 4
_MASKING = 0.1
"""Spikes with this share of all the misfit have spoilt the fit, and may hide smaller ones."""


class Screening:
    """`contest` is set up on the readings that are neither wild nor suspect, and `scores` are their misses."""

    def __init__(self, setup: Setup, readings: Readings, is_robust: bool) -> None:
        self.setup = setup
        self.readings = readings
        if is_robust:
            self.readings = readings.some(~wild_values(self._places(readings), readings.y))
            require_informative(self.readings)
        self.is_suspect = torch.zeros(self.readings.size, dtype=torch.bool)
        self.contest = self._contest(None)
        for _ in range(_ROUNDS):
            fitted = self.contest.readings
            among, places = Among(self.contest.plain.model), self._places(fitted)
            scores = left_out_scores(among, places)
            is_spike = spikes(among, places, scores) if is_robust else torch.zeros(fitted.size, dtype=torch.bool)
            self.scores = scores[~is_spike]
            if not is_spike.any():
                break
            self.is_suspect |= self._at_the_same(fitted.some(is_spike))
            is_spoilt = scores[is_spike].square().sum() > _MASKING * scores.square().sum()
            self.contest = self._contest(None if is_spoilt else self.contest.plain.ended_at)
            if not is_spoilt:
                break

    def _places(self, readings: Readings) -> np.ndarray:
        return (readings.x[:, : self.setup.width] / self.setup.units_of(readings.x)).numpy()

    def _contest(self, start: dict[str, np.ndarray] | None) -> Contest:
        return Contest(self.setup, self.readings.some(~self.is_suspect).without_copies(), start)

    def _at_the_same(self, found: Readings) -> Tensor:
        """Which readings are those, or copies of them that were not fitted."""
        is_found = torch.isin(self.readings.numbers, found.numbers)
        is_copy = ~torch.isin(self.readings.numbers, self.contest.readings.numbers) & ~self.is_suspect
        is_found[is_copy] = (self.readings.x[is_copy, None] == found.x).all(-1).any(-1)
        return is_found

    def kept_by(self, model: FieldModel) -> Readings:
        """All but the suspects that this model cannot explain either."""
        if not self.is_suspect.any():
            return self.readings
        judge = copy.deepcopy(model)
        judge.take(self.readings)
        is_ordinary = are_ordinary(Among(judge), self._places(self.readings), self.is_suspect)
        return self.readings.some(is_ordinary | ~self.is_suspect)
