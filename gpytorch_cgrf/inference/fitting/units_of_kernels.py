"""What is an ordinary value of the parameters of GPyTorch's kernels that have no plain length-scale."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from ...support.tensors import constant
from .coordinates import Unit

WITH_AMPLITUDE = (kernels.LinearKernel, kernels.SpectralMixtureKernel)
_WIDE = (-25.0, 25.0)
_MOST_ROWS = 2000


def _periods(x: Tensor, values: Tensor | None, count: int = 1) -> Tensor:
    """For each column, the strongest peaks of the Lomb-Scargle periodogram, (count, columns)."""
    extents = (x.amax(0) - x.amin(0)).clamp_min(1e-300)
    cycles = np.tile(1.0 + np.arange(count)[:, None], (1, x.shape[-1]))
    if values is not None:
        rows = values.isfinite().nonzero()[:: 1 + len(x) // _MOST_ROWS, 0]
        places, signal = constant((x - x.amin(0)) / extents)[rows.cpu()].numpy(), constant(values[rows]).numpy()
        for column, along in enumerate(places.T):
            tried = np.arange(0.5, max(2, min(len(np.unique(along)), 400) / 2), 0.05)
            left = scipy.signal.detrend(signal, type="constant")
            power = scipy.signal.lombscargle(along, left, math.tau * tried)
            peaks = scipy.signal.find_peaks(np.pad(power, 1))[0] - 1
            strongest = tried[peaks[np.argsort(-power[peaks])[:count]]]
            cycles[: len(strongest), column] = strongest
    return extents / constant(cycles).to(x)


def _positive(size: Tensor | float, role: str = "typical") -> Unit:
    return Unit(size, 0.0, role, _WIDE, True)


def units_of_kernel(
    kernel: Kernel, x: Tensor, values: Tensor | None, amplitude: float
) -> Iterator[tuple[Tensor, Unit]]:
    """x are its columns, and `amplitude` is the variance that it should have."""
    squares = x.square().sum(-1).mean().clamp_min(1e-300)
    extents = (x.amax(0) - x.amin(0)).clamp_min(1e-300)
    if isinstance(kernel, kernels.PeriodicKernel | kernels.CosineKernel):
        periods = _periods(x, values)[0] / (2 if isinstance(kernel, kernels.CosineKernel) else 1)
        is_ard = kernel.raw_period_length.shape[-1] == len(periods)
        yield kernel.raw_period_length, _positive(periods if is_ard else periods.max(), "period")
        if kernel.has_lengthscale:
            yield kernel.raw_lengthscale, _positive(1.0)
    elif isinstance(kernel, kernels.LinearKernel):
        yield kernel.raw_variance, _positive(amplitude / squares)
    elif isinstance(kernel, kernels.PolynomialKernel):
        yield kernel.raw_offset, _positive(squares)
    elif isinstance(kernel, kernels.SpectralMixtureKernel):
        yield kernel.raw_mixture_weights, _positive(amplitude ** (1 / x.shape[-1]) / kernel.num_mixtures)
        yield kernel.raw_mixture_means, _positive(1 / _periods(x, values, kernel.num_mixtures)[:, None])
        yield kernel.raw_mixture_scales, _positive(0.3 / extents)
    elif isinstance(kernel, kernels.SpectralDeltaKernel):
        yield (
            kernel.raw_lengthscale,
            _positive(extents if kernel.raw_lengthscale.shape[-1] == len(extents) else extents.max()),
        )
    elif isinstance(kernel, kernels.InducingPointKernel):
        yield kernel.inducing_points, Unit(extents, kernel.inducing_points.detach().clone())


def size_of_polynomial(kernel: Kernel, x: Tensor) -> float:
    """The variance of the polynomial kernel that a ScaleKernel wraps, which has no scale of its own. Otherwise 1."""
    inner = getattr(kernel, "base_kernel", None)
    return float(2 * x.square().sum(-1).mean()) ** inner.power if isinstance(inner, kernels.PolynomialKernel) else 1.0
