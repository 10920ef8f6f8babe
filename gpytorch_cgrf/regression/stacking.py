"""Mixing models by how they predict held-out readings (Yao, Vehtari, Simpson and Gelman, 2018)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

_STEPS = 300
_PRIOR_READINGS = 0.5
"""Each candidate counts as the best for this many more readings, so that luck among a few cannot give it all."""
_LEAST_WEIGHT = 0.05
"""A candidate with less is dropped, since each costs a prediction."""


class HeldOut(NamedTuple):
    """What a model says of each reading when all readings at its position are left out."""

    misses: Tensor
    variances: Tensor

    @property
    def log_densities(self) -> Tensor:
        return -(self.misses.square() / self.variances + (math.tau * self.variances).log()) / 2


def held_out(model: Any) -> HeldOut:
    """In closed form, from the inverse of the covariance (Rasmussen and Williams, 2006, section 5.4.2)."""
    (x,) = model.train_inputs
    with torch.no_grad():
        belief = model.likelihood(model.forward(x), x)
        precision = torch.cholesky_inverse(torch.linalg.cholesky(belief.covariance_matrix))
        amounts = precision @ (model.train_targets - belief.mean).flatten()
    places = x.unique(dim=0, return_inverse=True)[1].repeat_interleave(len(amounts) // len(x))
    misses, variances = amounts / precision.diagonal(), 1 / precision.diagonal()
    for place in (places.bincount() > 1).nonzero()[:, 0]:
        rows = (places == place).nonzero()[:, 0]
        covariance = torch.linalg.inv(precision[rows][:, rows])
        misses[rows], variances[rows] = covariance @ amounts[rows], covariance.diagonal()
    return HeldOut(misses, variances)


def stacking_weights(log_densities: Tensor, most: int) -> Tensor:
    """For (candidates, readings): the mixture of at most `most` with the largest held-out density, by EM."""
    weights = torch.ones_like(log_densities[:, 0])
    for _ in range(2):
        for _ in range(_STEPS):
            shares = (log_densities + weights.log()[:, None]).softmax(0).sum(-1) + _PRIOR_READINGS * (weights > 0)
            weights = shares / shares.sum()
        least = weights.sort(descending=True).values[:most][-1].clamp_min(_LEAST_WEIGHT).minimum(weights.max())
        weights = weights * (weights >= least)
    return weights / weights.sum()
