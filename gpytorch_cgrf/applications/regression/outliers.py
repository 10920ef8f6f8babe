"""Gross errors: readings that nothing round them confirms."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ...inference.solvers.vecchia.noise import entries_of
from ...inference.solvers.vecchia.ordering import compact_groups
from ...support.tensors import distinct_rows
from .nearby import Among

_FEWEST = 15
"""Readings. Fewer cannot say what an ordinary miss is."""
_FALSE_ALARMS = 1e-5
"""For each reading, if the misses were normal. Those of real surveys have heavier tails."""
_LEAST_MISS = 0.01
"""As a share of the field's spread. In noiseless readings, a smaller one is the model's own error."""
_ORDINARY = 4.0
"""In deviations."""
_AROUND = 8
_CLOSE = 3
_JUDGES = 64
_IN_ONE_PATCH = 600


def left_out_scores(among: Among, places: np.ndarray) -> Tensor:
    """What its neighbours miss each reading by, in deviations, (n, outputs)."""
    scores = torch.empty(len(places), among.outputs, dtype=torch.float64)
    for group, rows in _patches(places):
        scores[group] = _LeftOut.of(*among(rows()), among.outputs).scores()[: len(group)]
    return scores


def spikes(among: Among, places: np.ndarray, scores: Tensor) -> Tensor:
    """Which readings have scores far beyond the usual, with no neighbour to confirm them."""
    is_spike = torch.zeros(len(places), dtype=torch.bool)
    values = among.model.train_targets.reshape(len(places), -1)
    distinct, _ = distinct_rows(np.column_stack([places, values.numpy()]))  # copies predict each other perfectly
    if len(distinct) < _FEWEST:
        return is_spike
    sizes = scores[distinct].abs()
    usual = sizes.median(0).values / scipy.stats.norm.ppf(0.75)
    usual = usual.maximum(0.1 * sizes.square().mean(0).sqrt())  # most readings may be alike, as zeros are
    limit = scipy.stats.t.isf(_FALSE_ALARMS / 2, min(len(distinct) / 3, 60))
    least_miss = _LEAST_MISS * values.std(0)
    for group, rows_of_patch in _patches(places):
        if (scores[group].abs() > limit * usual).any():
            rows = rows_of_patch()
            found = _unconfirmed(_LeftOut.of(*among(rows), among.outputs), places[rows], usual, limit, least_miss)
            is_spike[group[[k for k in found if k < len(group)]]] = True
    return is_spike


def _patches(places: np.ndarray) -> Iterator[tuple[Tensor, Callable[[], Tensor]]]:
    """The rows of some close readings, and a function that gives those followed by the readings round them."""
    rows = np.arange(len(places))
    tree = cKDTree(places, balanced_tree=False)

    def with_surroundings(group: np.ndarray) -> Tensor:
        around = np.setdiff1d(tree.query(places[group], min(len(places), 1 + _AROUND))[1], group)
        return torch.from_numpy(np.concatenate([group, around]))

    groups = [rows] if len(places) <= _IN_ONE_PATCH else compact_groups(places, rows)
    for group in groups:
        yield torch.from_numpy(group), functools.partial(with_surroundings, group)


class _LeftOut(NamedTuple):
    """Each value's miss when it alone is left out. Readings can be removed without a new factor."""

    residuals: Tensor
    precision: Tensor
    outputs: int

    @classmethod
    def of(cls, residuals: Tensor, covariance: Tensor, outputs: int) -> _LeftOut:
        return cls(residuals, torch.cholesky_inverse(torch.linalg.cholesky(covariance)), outputs)

    def misses(self) -> Tensor:
        pulls = self.precision @ self.residuals
        return (pulls / self.precision.diagonal().clamp_min(1e-300)).reshape(-1, self.outputs)

    def scores(self) -> Tensor:
        """In deviations, and zero for those removed."""
        return self.misses() * self.precision.diagonal().clamp_min(0).sqrt().reshape(-1, self.outputs)

    def gains(self, sets: Tensor) -> Tensor:
        """By how much the squared misfit falls without each of some sets of rows, (sets, rows)."""
        entries = entries_of(sets.flatten(), self.outputs).reshape(len(sets), sets.shape[1] * self.outputs)
        pulls = (self.precision @ self.residuals)[entries]
        blocks = self.precision[entries[:, :, None], entries[:, None, :]]
        return (pulls * torch.linalg.solve(blocks, pulls[..., None])[..., 0]).sum(-1)

    def without(self, row: int) -> _LeftOut:
        entries = entries_of(torch.tensor([row]), self.outputs)
        columns = self.precision[:, entries]
        precision = self.precision - columns @ torch.linalg.solve(columns[entries], columns.mT)
        precision[entries], precision[:, entries] = 0.0, 0.0
        return self._replace(precision=precision)


def _unconfirmed(left_out: _LeftOut, places: np.ndarray, usual: Tensor, limit: float, least_miss: Tensor) -> list[int]:
    """The worst reading goes first, since it makes its neighbours look wrong too."""
    found: list[int] = []
    is_open = torch.ones(len(places), 1, dtype=torch.bool)
    while True:
        scores = left_out.scores() / usual * (is_open & (left_out.misses().abs() > least_miss))
        row, output = divmod(int(scores.abs().argmax()), len(usual))
        if abs(scores[row, output]) < limit:
            return found
        is_open[row] = False
        by_distance = np.linalg.norm(places - places[row], axis=-1).argsort()
        around = by_distance[~np.isin(by_distance, [row, *found])][:_AROUND]
        rest = left_out.without(row)
        shares = rest.scores()[around, output] / usual[output] / scores[row, output]
        # A close neighbour errs the same way, as in a pit; or several are hard to predict, as along a cliff.
        is_confirmed = (shares[:_CLOSE] > 0.5).any() or (shares.abs() > 0.35).sum() > 1
        if not is_confirmed and not _is_beside_a_pit(left_out, row, around):
            found.append(row)
            left_out = rest


def _is_beside_a_pit(left_out: _LeftOut, row: int, around: np.ndarray) -> bool:
    """Whether two readings round it explain the misfit better. They confirm each other, so it looks the worst."""
    pairs = torch.combinations(torch.from_numpy(around))
    with_the_row = torch.nn.functional.pad(pairs, (0, 1), value=row)
    of_row, of_pairs, of_all = map(left_out.gains, (torch.tensor([[row]]), pairs, with_the_row))
    return bool(((of_pairs > of_row) & (of_all - of_pairs < of_row / 4)).any())


def are_ordinary(among: Among, places: np.ndarray, is_suspect: Tensor) -> Tensor:
    """Which suspects the other readings predict after all. A better model may know of a cut or a steep shore."""
    others, suspects = np.flatnonzero(~is_suspect), np.flatnonzero(is_suspect)
    nearest = cKDTree(places[others]).query(places[suspects], min(len(others), _JUDGES))[1]
    trials = torch.from_numpy(np.column_stack([others[nearest], suspects]))
    misses, variances = among.last_given_the_rest(list(trials))
    is_ordinary = torch.zeros_like(is_suspect)
    is_ordinary[is_suspect] = (misses.square() < _ORDINARY**2 * variances).all(-1)
    return is_ordinary
