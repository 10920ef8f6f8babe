"""Mixing models by how they predict held-out readings (Yao, Vehtari, Simpson and Gelman, 2018)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...inference.fitting.by_neighbours import NeighbourLikelihood
from ...support.tensors import farthest_first

_BLOCKS = 8
_STEPS = 300
_PRIOR_READINGS = 0.5
"""Each candidate counts as the best for this many more readings, so that luck among a few cannot give it all."""
_LEAST_WEIGHT = 0.05
"""A candidate with less is dropped, since each costs a prediction."""
_NEEDLESS = 0.02
"""As a share of the field's variance. A shift of this size adds about 1% to the error."""


class HeldOut(NamedTuple):
    """What a model says of each reading when it is left out, with some others."""

    misses: Tensor
    variances: Tensor

    @property
    def log_densities(self) -> Tensor:
        return -(self.misses.square() / self.variances + (math.tau * self.variances).log()) / 2


def _blocks(x: Tensor) -> Tensor:
    """The number of the compact group that each reading lies in."""
    places = (x - x.mean(0)) / x.std(0).clamp_min(1e-300)
    centres = places[farthest_first(places, _BLOCKS)]
    for _ in range(5):
        groups = torch.cdist(places, centres).argmin(-1)
        centres = torch.stack([places[groups == group].mean(0) for group in groups.unique()])
    return groups


def held_out(model: Any) -> list[HeldOut]:
    """With each position left out, and with each block left out.

    The first judges filling in between readings, and the second reaching into the gaps that most surveys have. Both
    come from the inverse of the covariance (Rasmussen and Williams, 2006, section 5.4.2).
    """
    (x,) = model.train_inputs
    with torch.no_grad():
        belief = model.likelihood(model.forward(x), x)
        precision = torch.cholesky_inverse(torch.linalg.cholesky(belief.covariance_matrix))
        coefficients = precision @ (model.train_targets - belief.mean).flatten()

    def without(groups: Tensor) -> HeldOut:
        groups = groups.repeat_interleave(len(coefficients) // len(x))
        misses, variances = coefficients / precision.diagonal(), 1 / precision.diagonal()
        for group in (groups.bincount() > 1).nonzero()[:, 0]:
            rows = (groups == group).nonzero()[:, 0]
            covariance = torch.linalg.inv(precision[rows][:, rows])
            misses[rows], variances[rows] = covariance @ coefficients[rows], covariance.diagonal()
        return HeldOut(misses, variances)

    return [without(x.unique(dim=0, return_inverse=True)[1]), without(_blocks(x))]


@torch.no_grad()
def held_out_in_blocks(likelihood: NeighbourLikelihood) -> list[HeldOut]:
    """Each reading of the sampled blocks, given those before it. They lie at every scale of the survey."""
    misses, variances = [], []
    for residuals, covariance, given in likelihood.moments(likelihood.sample):
        factor = torch.linalg.cholesky(covariance)
        whitened = torch.linalg.solve_triangular(factor, residuals[:, None], upper=False)[:, 0]
        misses.append((whitened * factor.diagonal())[given:])
        variances.append(factor.diagonal().square()[given:])
    return [HeldOut(torch.cat(misses), torch.cat(variances))]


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


def without_the_needless(weights: Tensor, scores: Sequence[Sequence[HeldOut]], noise: float | Tensor) -> Tensor:
    """The weights, less the candidates that hardly move any prediction. Each would cost as much as the best.

    `scores` are each candidate's, and `noise` is the variance of the readings, which no candidate could predict.
    """
    kinds = [HeldOut(*map(torch.stack, zip(*of_kind))) for of_kind in zip(*scores)]

    def change(fewer: Tensor) -> float:
        """The mean square shift of the predictions, over the field's own variance."""
        changes = []
        for misses, variances in kinds:
            shifts = ((fewer - weights) @ misses).square()
            total = weights @ variances
            own = (total.reshape(-1, torch.as_tensor(noise).numel()) - noise).flatten().maximum(0.01 * total)
            changes.append(float((shifts / own).mean()))
        return max(changes)

    kept = weights
    while kept.count_nonzero() > 1:
        options = [kept.index_fill(0, k, 0.0) / (1 - kept[k]) for k in kept.nonzero()]
        fewer = min(options, key=change)
        if change(fewer) > _NEEDLESS:
            break
        kept = fewer
    return kept
