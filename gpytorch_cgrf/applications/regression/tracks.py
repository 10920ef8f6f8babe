"""Errors that the readings of one track share: an offset, and a drift that is forgotten along the track.

Between readings i and j of one track, the noise has the covariance

    offset + drift exp(-|i - j| / span) + independent [i = j].
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import scipy
import torch
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor, nn

from ...inference.fitting.coordinates import Unit
from ...inference.solvers.vecchia.noise import CorrelatedNoise
from ...saving.plain import Saved
from ...support.modules import on_log_scale

_KNOTS = 192


class TrackNoise(Saved, CorrelatedNoise):
    """`sizes` holds the offset's variance, the drift's, and the span. `tracks` is as in `Readings`."""

    def __init__(self, independent: Tensor, sizes: Tensor, tracks: Tensor) -> None:
        super().__init__(independent, sizes, tracks)
        self.independent = independent
        self.sizes = sizes
        self.tracks = tracks

    def correlated(self, first: Tensor, second: Tensor) -> Tensor:
        offset, drift, span = self.sizes
        groups, steps = self.tracks.unbind(-1)
        decay = ((steps[first] - steps[second]).abs() * (-1 / span)).exp()
        return torch.addcmul(offset, drift, decay) * (groups[first] == groups[second])

    def _by_track(self) -> list[Tensor]:
        """The rows of each track, in the order taken."""
        order = self.tracks[:, 1].argsort(stable=True)
        order = order[self.tracks[order, 0].argsort(stable=True)]
        return list(order.split(self.tracks[order, 0].unique_consecutive(return_counts=True)[1].tolist()))

    def knots(self) -> Tensor:
        """Evenly along the longest tracks."""
        knots = []
        for rows in sorted(self._by_track(), key=len, reverse=True)[:_KNOTS]:
            count = min(len(rows), max(1, round(_KNOTS * len(rows) / len(self.tracks))))
            knots.append(rows[((torch.arange(count) + 0.5) * len(rows) / count).long()])
        return torch.cat(knots)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        def normals(size: int) -> Tensor:
            return torch.randn(count, size, generator=generator, dtype=torch.float64)

        offset, drift, span = self.sizes.tolist()
        kept = math.exp(-1 / span)
        draws = normals(len(self.tracks)) * self.independent.sqrt()
        for rows in self._by_track():
            steps = self.tracks[rows, 1].long()
            kicks = normals(int(steps[-1]) + 1)
            kicks[:, 1:] *= math.sqrt(1 - kept**2)
            drifts = torch.from_numpy(scipy.signal.lfilter([1.0], [1.0, -kept], kicks.numpy()))
            draws[:, rows] += math.sqrt(offset) * normals(1) + math.sqrt(drift) * drifts[:, steps]
        return draws


class TrackLikelihood(Saved, GaussianLikelihood):
    """`stated` are the variances of the independent part, if the user gave them."""

    def __init__(self, tracks: Tensor, stated: Tensor | None) -> None:
        super().__init__(noise_constraint=on_log_scale())
        self.tracks = tracks
        self.stated = stated
        self.raw_noise.requires_grad_(stated is None)
        for name in ("raw_offset", "raw_drift", "raw_span"):
            self.register_parameter(name, nn.Parameter(torch.zeros((), dtype=torch.float64)))
            self.register_constraint(name, on_log_scale())

    def own_units(self, variance: Tensor) -> Iterator[tuple[Tensor, Unit]]:
        yield self.raw_offset, Unit(0.03 * variance, 0.0, "offset", (-14.0, 8.0), True)
        yield self.raw_drift, Unit(0.03 * variance, 0.0, "drift", (-14.0, 8.0), True)
        # A span of a reading or two could not be told from the independent noise.
        longest = float(self.tracks[:, 1].max()) + 1
        typical = max(5.0, longest**0.5)
        yield self.raw_span, Unit(typical, 0.0, "span", (math.log(2 / typical), math.log(10 + longest / typical)), True)

    def covariance_of_readings(self) -> TrackNoise:
        independent = self.noise_covar.noise.expand(len(self.tracks)) if self.stated is None else self.stated
        return TrackNoise(independent, torch.stack([self.raw_offset, self.raw_drift, self.raw_span]).exp(), self.tracks)

    def total_variance(self) -> Tensor:
        """Of a reading on a new track, (1,)."""
        return self.covariance_of_readings().diagonal().mean()[None]

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **options: Any) -> LinearOperator:
        if base_shape[-1] == len(self.tracks):
            return self.covariance_of_readings()
        return DiagLinearOperator(self.total_variance().expand(base_shape))
