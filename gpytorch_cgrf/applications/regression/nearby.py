"""What a model says of single readings, from a few others round them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...inference.solvers.model import ModelParts
from ...inference.solvers.prior import noise_of
from ...inference.solvers.vecchia.noise import entries_of, noise_among, plain
from .stacking import HeldOut

AT_ONCE = 1000
"""Readings. The covariance of so many is made once, and then only looked up."""


class Among:
    """The residuals of any few of a model's readings, and their covariance with the noise."""

    @torch.no_grad()
    def __init__(self, model: Any) -> None:
        self.model = model
        self.outputs = model.train_targets.shape[1:].numel()
        self.noise = plain(noise_of(ModelParts(model), model.train_targets.dim() > 1))
        count = len(model.train_targets)
        self.whole = self._computed(torch.arange(count)) if count <= AT_ONCE else None

    @torch.no_grad()
    def _computed(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        prior = self.model.forward(self.model.train_inputs[0][rows])
        covariance = prior.covariance_matrix + noise_among(self.noise, entries_of(rows, self.outputs))
        return (self.model.train_targets[rows] - prior.mean).flatten(), covariance

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        if self.whole is None:
            return self._computed(rows)
        residuals, covariance = self.whole
        entries = entries_of(rows, self.outputs)
        return residuals[entries], covariance[entries][:, entries]

    def last_given_the_rest(self, trials: Sequence[Tensor]) -> HeldOut:
        """For each list of rows, what the others predict of the last, (trials, outputs)."""
        misses, variances = [], []
        for rows in trials:
            is_most = self.whole is not None and 2 * len(rows) > len(self.model.train_targets)
            miss, variance = self._by_leaving_out(rows) if is_most else self._by_conditioning(rows)
            misses.append(miss)
            variances.append(variance)
        return HeldOut(torch.stack(misses), torch.stack(variances))

    def _by_conditioning(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        residuals, covariance = self(rows)
        factor = torch.linalg.cholesky(covariance)
        whitened = torch.linalg.solve_triangular(factor, residuals[:, None], upper=False)[-self.outputs :, 0]
        last = factor[-self.outputs :, -self.outputs :]
        return last @ whitened, last.square().sum(-1)

    @functools.cached_property
    def _inverse(self) -> tuple[Tensor, Tensor]:
        """The precision of all the readings, and its product with their residuals."""
        assert self.whole is not None
        residuals, covariance = self.whole
        precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        return precision, precision @ residuals

    def _by_leaving_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The same, at a cost that grows with the readings that are not in the list."""
        is_out = torch.ones(len(self.model.train_targets), dtype=torch.bool).index_fill(0, rows, False)
        entries = entries_of(torch.cat([is_out.nonzero()[:, 0], rows[-1:]]), self.outputs)
        precision, pulls = self._inverse
        covariance = torch.linalg.inv(precision[entries[:, None], entries])[-self.outputs :]
        return covariance @ pulls[entries], covariance[:, -self.outputs :].diagonal()
