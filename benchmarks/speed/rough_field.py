"""A rough field on the star that is zero on its outline, and can be read at any point."""

from __future__ import annotations

import numpy as np
import scipy
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import star

LENGTHSCALE = 0.04
NOISE = 0.1
REACH = 0.02
_CELLS = 4096
_PERIOD = 1.5


class RoughField:
    """A Matérn 3/2 draw, by a Fourier transform on a fine grid, times tanh(distance to the shore / reach)."""

    def __init__(self, seed: int = 0) -> None:
        self.domain = star()
        frequencies = 2 * np.pi * np.fft.fftfreq(_CELLS, _PERIOD / _CELLS)
        squared = frequencies[:, None] ** 2 + frequencies**2
        spectrum = (3 / LENGTHSCALE**2 + squared) ** -2.5
        heights = np.sqrt(spectrum / spectrum.mean())[:, : _CELLS // 2 + 1]
        white = np.random.default_rng(seed).standard_normal((_CELLS, _CELLS))
        self.table = np.fft.irfft2(np.fft.rfft2(white) * heights)

    def from_shore(self, x: Tensor) -> Tensor:
        feet = torch.cat([cgrf.NearestProjection()(rows, self.domain.boundary) for rows in x.split(50_000)])
        return (x - feet).norm(dim=-1)

    def __call__(self, x: Tensor) -> Tensor:
        free = scipy.ndimage.map_coordinates(self.table, x.numpy().T * _CELLS / _PERIOD, order=1)
        return torch.from_numpy(free) * (self.from_shore(x) / REACH).tanh()

    def readings(self, count: int, seed: int = 1) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(seed)
        x = self.domain.sample(count, generator=generator, dtype=torch.float64)
        return x, self(x) + NOISE * torch.randn(count, generator=generator, dtype=torch.float64)
