"""The distribution of a field at each point on its own: a mixture of normals, perhaps cut off at zero."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

_BISECTIONS = 60


class Marginals(NamedTuple):
    weights: Tensor
    """One for each member."""
    means: Tensor
    """(members, n), or (members, n, outputs)."""
    variances: Tensor
    is_positive: bool = False
    """Whether it is the distribution of max(u, 0)."""

    def _mixed(self, of_members: Tensor) -> Tensor:
        return torch.tensordot(self.weights, of_members, 1)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""
        means, variances = _clipped(self.means, self.variances) if self.is_positive else (self.means, self.variances)
        mean = self._mixed(means)
        return mean, self._mixed(variances + (means - mean).square())

    def quantile(self, q: float) -> Tensor:
        deviations = self.variances.sqrt().clamp_min(1e-300)
        of_members = self.means + deviations * torch.special.ndtri(self.means.new_tensor(q))
        low, high = of_members.amin(0), of_members.amax(0)
        if len(self.weights) > 1:
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                is_below = self._mixed(torch.special.ndtr((middle - self.means) / deviations)) < q
                low, high = torch.where(is_below, middle, low), torch.where(is_below, high, middle)
        return high.clamp_min(0) if self.is_positive else high


def _clipped(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of max(u, 0), for a normal u."""
    deviation = variance.clamp_min(1e-300).sqrt()
    z = (mean / deviation).clamp(-40, 40)
    above, below = torch.special.ndtr(z), torch.special.ndtr(-z)
    density = (-z.square() / 2).exp() / math.sqrt(math.tau)
    share = above + z.square() * above * below + z * density * (below - above) - density.square()
    return (mean * above + deviation * density).clamp_min(0), variance * share.clamp_min(0)
