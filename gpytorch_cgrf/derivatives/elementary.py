"""Closed forms for periodic, spectral, dot-product and index kernels."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.indices import Index, times, total
from ..support.rows import Function
from .basis import FiniteBasis
from .function import CovarianceFunction, Entry, FeatureRequest, NoSpectrum, TooRough, facing
from .radial import cosines


class PeriodicCovariance(CovarianceFunction):
    """exp(sharpness (cos(frequency (x - x')) - 1)) on one column."""

    def __init__(self, dim: int, frequency: Tensor, sharpness: Tensor) -> None:
        self.dim = dim
        self.columns = frozenset([dim])
        self.frequency = frequency
        self.sharpness = sharpness

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        angle = torch.sub(*facing(left, right, self.dim, diag)) * self.frequency

        @functools.cache
        def exponent(order: int) -> Tensor:
            wave = angle.sin() if order % 2 else angle.cos()
            return wave * (self.sharpness if order % 4 in (0, 3) else -self.sharpness)

        @functools.cache
        def by_angle(order: int) -> Tensor:
            if order == 0:
                return ((angle / 2).sin().square() * (-2 * self.sharpness)).exp()
            return total(
                times(math.comb(order - 1, k), exponent(k + 1) * by_angle(order - 1 - k)) for k in range(order)
            )

        def entry(a: Index, b: Index) -> Tensor:
            order = a[self.dim] + b[self.dim]
            return by_angle(order) * ((-1) ** b[self.dim] * self.frequency**order) if order else by_angle(0)

        return entry

    def features(self, draw: FeatureRequest) -> Function:
        # The harmonics have Bessel weights, which is the law of a difference of two Poisson counts.
        rate = (self.sharpness / 2).expand(*self.sharpness.shape[:-1], draw.size)
        return cosines(
            draw,
            [self.dim],
            (torch.poisson(rate, draw.generator) - torch.poisson(rate, draw.generator)) * self.frequency,
        )


class DotProduct(FiniteBasis):
    """offset + sum_c slope_variances[c] x_c x'_c."""

    def __init__(self, dims: Sequence[int], slope_variances: Sequence[Tensor], offset: Tensor) -> None:
        self.dims = list(dims)
        self.columns = frozenset(dims)
        self.slope_variances = list(slope_variances)
        self.offset = offset

    def basis(self, x: Tensor, index: Index) -> Tensor:
        ones = torch.ones_like(x[..., :1])
        columns = [ones * (not any(index))]
        for dim in self.dims:
            is_its_slope = sum(index) == index[dim] == 1
            columns.append(ones * is_its_slope if any(index) else x[..., dim, None])
        variances = torch.cat(torch.broadcast_tensors(self.offset, *self.slope_variances), -1)
        return torch.cat(columns, -1) * variances.clamp_min(1e-300).sqrt()

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        def entry(a: Index, b: Index) -> Tensor:
            result = torch.zeros_like(self.offset) if any(a) or any(b) else self.offset
            for dim, variance in zip(self.dims, self.slope_variances):
                if sum(a) == a[dim] <= 1 and sum(b) == b[dim] <= 1:
                    first, second = facing(left, right, dim, diag)
                    result = result + variance * (1 if a[dim] else first) * (1 if b[dim] else second)
            return result

        return entry

    def features(self, draw: FeatureRequest) -> Function:
        slopes = torch.cat(torch.broadcast_tensors(*self.slope_variances), -2).sqrt() * draw.normal(len(self.dims))
        heights = self.offset.sqrt() * draw.normal(1)
        return lambda x: draw.leading(x[..., self.dims] @ slopes + heights)


class Lookup(CovarianceFunction):
    """matrix[i, i'], where i is read from a column, or is fixed for each side by `tasks`."""

    def __init__(self, matrix: Tensor, dim: int | None = None, tasks: tuple[int, int] = (0, 0)) -> None:
        self.matrix = matrix
        self.dim = dim
        self.tasks = tasks
        self.columns = frozenset([] if dim is None else [dim])

    def require(self, index: Index) -> None:
        if self.dim is not None and index[self.dim]:
            raise TooRough(f"Column {self.dim} holds the task numbers of an IndexKernel and cannot be differentiated.")

    def _choice(self, x: Tensor, task: int) -> Tensor:
        size = self.matrix.shape[-1]
        number = x.new_full((1,), task) if self.dim is None else x[..., self.dim]
        return torch.nn.functional.one_hot(number.long(), size).to(self.matrix)

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        rows = self._choice(left, self.tasks[0]) @ self.matrix
        choice = self._choice(right, self.tasks[1])
        return lambda a, b: (rows * choice).sum(-1, keepdim=True) if diag else rows @ choice.mT

    def features(self, draw: FeatureRequest) -> Function:
        heights = torch.linalg.cholesky(self.matrix) @ draw.normal(self.matrix.shape[-1])
        return lambda x: draw.leading(self._choice(x, self.tasks[0]) @ heights + torch.zeros_like(x[..., :1]))


class _Waves(torch.autograd.Function):
    """The cosines and the sines of some phases, over the root of their number. Each is the other's derivative."""

    @staticmethod
    def forward(ctx: Any, phases: Tensor) -> Tensor:
        waves = torch.cat([phases.cos(), phases.sin()], -1).mul_(phases.shape[-1] ** -0.5)
        ctx.save_for_backward(waves)
        return waves

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        cosines, sines = ctx.saved_tensors[0].chunk(2, -1)
        by_cosines, by_sines = gradient.chunk(2, -1)
        return torch.addcmul(by_sines * cosines, by_cosines, sines, value=-1)


class Cosines(FiniteBasis):
    """The mean over some frequencies f of cos(f . (x - x')). `frequencies` are (..., columns, count)."""

    def __init__(self, dims: Sequence[int], frequencies: Tensor) -> None:
        self.dims = list(dims)
        self.columns = frozenset(dims)
        self.frequencies = frequencies

    def basis(self, x: Tensor, index: Index) -> Tensor:
        """D^index of each cosine and each sine, (..., n, 2 count). Each derivative turns the phase by a quarter."""
        phases = x[..., self.dims] @ self.frequencies
        if not any(index):
            return _Waves.apply(phases)
        heights = self.frequencies.new_tensor(float(self.sees(index)))
        for position, dim in enumerate(self.dims):
            heights = heights * self.frequencies[..., position, None, :] ** index[dim]
        return _Waves.apply(phases + sum(index) * math.pi / 2) * torch.cat([heights, heights], -1)

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        on_left = functools.cache(functools.partial(self.basis, left))
        on_right = functools.cache(functools.partial(self.basis, right))
        if diag:
            return lambda a, b: (on_left(a) * on_right(b)).sum(-1, keepdim=True)
        return lambda a, b: on_left(a) @ on_right(b).mT

    def features(self, draw: FeatureRequest) -> Function:
        picks = (draw.uniform() * self.frequencies.shape[-1]).long()
        return cosines(draw, self.dims, self.frequencies[..., picks])


class SpectralMixture(CovarianceFunction):
    """The product over the columns of sum_q weights[q] exp(-rates[q] t²) cos(frequencies[q] t), with t = x - x'.

    `weights` are (..., q), and the others (..., q, columns). It is not offered as a product over the columns, since
    saved models on a box must keep their anchors.
    """

    def __init__(self, dims: Sequence[int], weights: Tensor, rates: Tensor, frequencies: Tensor) -> None:
        self.dims = list(dims)
        self.columns = frozenset(dims)
        self.weights = weights
        self.rates = rates
        self.frequencies = frequencies

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        @functools.cache
        def parts(position: int, order: int) -> tuple[Tensor, Tensor]:
            """The real and the imaginary part of d^order/dt^order exp(-rate t² + i frequency t), (..., q, n, m)."""
            t = torch.sub(*facing(left, right, self.dims[position], diag)).unsqueeze(-3)
            rate = self.rates[..., position, None, None]
            frequency = self.frequencies[..., position, None, None]
            if order == 0:
                envelope, phase = (-rate * t.square()).exp(), frequency * t
                return envelope * phase.cos(), envelope * phase.sin()
            # f' = (slope + i frequency) f, and Leibniz's rule adds a term for the slope's own derivative.
            slope = -2 * rate * t
            real, imaginary = parts(position, order - 1)
            real, imaginary = slope * real - frequency * imaginary, slope * imaginary + frequency * real
            if order > 1:
                bend = -2 * rate * (order - 1)
                real_before, imaginary_before = parts(position, order - 2)
                real, imaginary = real + bend * real_before, imaginary + bend * imaginary_before
            return real, imaginary

        @functools.cache
        def factor(position: int, order: int) -> Tensor:
            return (self.weights[..., None, None] * parts(position, order)[0]).sum(-3)

        def entry(a: Index, b: Index) -> Tensor:
            factors = (factor(position, a[dim] + b[dim]) for position, dim in enumerate(self.dims))
            return functools.reduce(times, factors, (-1) ** sum(b))

        return entry

    def features(self, draw: FeatureRequest) -> Function:
        raise NoSpectrum(
            "Paths of a SpectralMixtureKernel cannot be drawn as functions. Draw at given points with "
            "posterior(model, x).sample()."
        )
