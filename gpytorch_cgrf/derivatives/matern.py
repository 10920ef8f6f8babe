"""Matérn kernels of order p + 1/2, with derivatives that are right at and near zero distance."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from ..support.guards import refuse_tracing
from ..support.indices import Index, times, total
from .function import FeatureRequest, TooRough
from .radial import LOG2_E, Profile, Radial


@functools.cache
def _laurent(p: int, m: int) -> dict[int, Fraction]:
    """(1/r d/dr)^m k = exp(-r) sum_i c_i r^i. Exact arithmetic lets the singular terms cancel while m <= p."""
    if m == 0:
        return {i: Fraction(math.comb(p, i) * 2**i, math.perm(2 * p, i)) for i in range(p + 1)}
    result: dict[int, Fraction] = {}
    for i, c in _laurent(p, m - 1).items():
        result[i - 2] = result.get(i - 2, Fraction(0)) + i * c
        result[i - 1] = result.get(i - 1, Fraction(0)) - c
    return {i: c for i, c in result.items() if c}


@functools.cache
def _coefficients(p: int, m: int, factor: float) -> list[float]:
    """Those times a factor, by rising powers of r while m <= p, and of 1 / r beyond."""
    terms = _laurent(p, m)
    powers = range(max(terms) + 1) if m <= p else range(0, min(terms) - 1, -1)
    return [float(factor * terms.get(i, 0)) for i in powers]


def _horner(coefficients: list[float], r: Tensor) -> Tensor:
    *lower, leading = coefficients
    if not lower:
        return torch.full_like(r, leading)
    result = r * leading
    for coefficient in reversed(lower[1:]):
        result.add_(coefficient).mul_(r)
    return result.add_(lower[0])


def _evaluated(p: int, m: int, r: Tensor, decay: Tensor, factor: float) -> Tensor:
    """factor (1/r d/dr)^m k, where `decay` is exp(-r)."""
    coefficients = _coefficients(p, m, factor)
    if m <= p:
        return _horner(coefficients, r).mul_(decay)
    # These blow up at zero, but only ever multiply a power of the offset that vanishes faster.
    depth = len(coefficients) - 1
    inverse = r.reciprocal().masked_fill_(r < 10.0 ** -min(30, 240 / depth), 0.0)
    return _horner(coefficients, inverse).mul_(decay)


class _MaternProfile(torch.autograd.Function):
    """That, as a function of r². Its derivative is the next of its kind, so autograd is exact at any order."""

    @staticmethod
    def forward(ctx: Any, squared: Tensor, p: int, m: int, r: Tensor, decay: Tensor, factor: float) -> Tensor:
        ctx.save_for_backward(squared, r, decay)
        ctx.numbers = p, m, factor
        return _evaluated(p, m, r, decay, factor)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        squared, r, decay = ctx.saved_tensors
        p, m, factor = ctx.numbers
        return gradient * _psi(squared, p, m + 1, r, decay, factor / 2), None, None, None, None, None


def _psi(squared: Tensor, *arguments: Any) -> Tensor:
    has_graph = torch.is_grad_enabled() and squared.requires_grad
    return _MaternProfile.apply(squared, *arguments) if has_graph else _evaluated(*arguments)


class Matern(Radial):
    def __init__(self, dims: Sequence[int], rates: Tensor, nu: float) -> None:
        super().__init__(dims, rates)
        self.nu = nu
        self.p = int(nu)
        self.has_bounded_slope = nu > 1

    def require(self, index: Index) -> None:
        order = sum(index[dim] for dim in self.dims)
        if order > self.p:
            enough = order + 1.5
            remedy = f"MaternKernel(nu={enough})" if enough <= 2.5 else f"HalfIntegerMaternKernel(nu={enough})"
            raise TooRough(
                f"A Matérn kernel with nu={self.nu} is too rough: its field has {self.p} derivative(s), and "
                f"{order} are needed, counting those that the conditions take. Use {remedy} or RBFKernel."
            )

    def profile(self, squared: Callable[[float], Tensor]) -> Profile:
        refuse_tracing()
        argument = squared(2 * self.nu)
        r = argument.detach().rsqrt().reciprocal_()  # on some processors, twice as fast as sqrt
        decay = (r * -LOG2_E).exp2_()
        known: dict[int, Tensor] = {}

        def psi(m: int) -> Tensor:
            if m not in known:
                known[m] = _psi(argument, self.p, m, r, decay, (2 * self.nu) ** m)
            return known[m]

        return lambda polynomials: total(times(p, psi(m)) for m, p in polynomials.items())

    def _antiderivative(self, offset: Tensor, count: int) -> Tensor:
        rate = math.sqrt(2 * self.nu)
        r = rate * offset.abs()

        def moment(extra: int) -> Tensor:
            return total(
                float(c * math.factorial(i + extra)) * torch.special.gammainc(r.new_tensor(i + extra + 1), r)
                for i, c in _laurent(self.p, 0).items()
            )

        return offset.sign() * moment(0) / rate if count == 1 else (r * moment(0) - moment(1)) / rate**2

    def _frequency_scales(self, draw: FeatureRequest) -> tuple[Tensor, Tensor]:
        """A quarter of the draws favour the spectrum's tail, where most of a derivative's variance lies."""
        nu = draw.origin.new_full((1,), self.nu)
        true = torch.distributions.Gamma(nu, nu)
        tail = torch.distributions.Gamma(0.5, nu)
        drawn = torch.where(draw.uniform() < 0.25, draw.gamma(tail.concentration), draw.gamma(nu)) / nu
        return drawn.rsqrt(), (0.75 + 0.25 * (tail.log_prob(drawn) - true.log_prob(drawn)).exp()).rsqrt()
