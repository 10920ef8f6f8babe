"""Closed forms for kernels of s = |(x - x') / lengthscale|².

With psi_m = (2 d/ds)^m k, a derivative of order g in the scaled offsets r is

    sum_j prod_c [g_c! / (j_c! (g_c - 2 j_c)! 2^j_c) r_c^(g_c - 2 j_c)] psi_(|g| - |j|)(s).

Nothing divides by the distance, so this is right at and near zero.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.indices import Coefficients, Columns, Index, along_axis, times, total
from ..support.rows import Function
from .function import CovarianceFunction, Derivatives, FeatureRequest, WithContraction, facing


@functools.cache
def _hermite_terms(orders: Index) -> dict[int, list[tuple[int, Index]]]:
    """For each m, the polynomial that multiplies psi_m, as (multiplicity, powers)."""
    terms: dict[int, list[tuple[int, Index]]] = {}
    for pairs in itertools.product(*(range(order // 2 + 1) for order in orders)):
        count = math.prod(math.perm(g, 2 * j) // (math.factorial(j) << j) for g, j in zip(orders, pairs))
        powers = tuple(g - 2 * j for g, j in zip(orders, pairs))
        terms.setdefault(sum(orders) - sum(pairs), []).append((count, powers))
    return terms


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Tensor) and value == 0


class Radial(CovarianceFunction):
    """`scales` holds 1 / lengthscale, (..., 1, 1), for each of `dims`."""

    has_bounded_slope = True
    """Whether dk/ds stays finite at zero."""

    def __init__(self, dims: Sequence[int], scales: Sequence[Tensor]) -> None:
        self.dims = list(dims)
        self.scales = list(scales)
        self.columns = frozenset(dims)

    def _profile(self, squared: Callable[[float], Tensor]) -> Callable[[dict[int, Any]], Tensor]:
        """Polynomials p_m to sum_m p_m psi_m(s). `squared(c)` is c s."""
        raise NotImplementedError

    def _antiderivative(self, offset: Tensor, count: int) -> Tensor:
        """The kernel of one scaled offset, integrated from zero once or twice."""
        raise NotImplementedError

    def _frequency_scales(self, draw: FeatureRequest) -> tuple[Tensor | float, Tensor | float]:
        """Every radial kernel here is a mixture of RBF kernels: draws of the mixing scale, and their amplitudes."""
        raise NotImplementedError

    def _derivatives(self, left: Tensor, right: Tensor, diag: bool) -> Derivatives:
        # Subtracting before scaling keeps every digit of points far from the origin.
        gap = functools.cache(lambda position: torch.sub(*facing(left, right, self.dims[position], diag)))

        def squared(factor: float) -> Tensor:
            if diag or left[..., 0].numel() * right.shape[-2] < WORTHWHILE_FROM or not self.has_bounded_slope:
                return total(gap(i) * gap(i) * (factor * scale.square()) for i, scale in enumerate(self.scales))
            points = (x if self.dims == list(range(x.shape[-1])) else x[..., self.dims] for x in (left, right))
            is_shared = all(scale is self.scales[0] for scale in self.scales)
            scales = self.scales[0] if is_shared else torch.cat(self.scales, -1)
            return SquaredDistances.apply(*points, factor * scales.square())

        profile = self._profile(squared)

        @functools.cache
        def power(position: int, exponent: int) -> Tensor:
            if exponent == 1:
                return gap(position) * self.scales[position]
            return power(position, exponent // 2) * power(position, exponent - exponent // 2)

        def monomial(count: int, exponents: Index) -> Any:
            powers = (power(position, exponent) for position, exponent in enumerate(exponents) if exponent)
            return functools.reduce(times, powers, count)

        @functools.cache
        def by_offset(orders: Index) -> Tensor:
            if min(orders) < 0:
                return _Antiderivative.apply(power(0, 1), self, orders[0])
            polynomials = {}
            for m, terms in _hermite_terms(orders).items():
                polynomials[m] = total(monomial(count, exponents) for count, exponents in terms)
            return profile(polynomials)

        def entry(a: Index, b: Index) -> Tensor:
            orders = tuple(a[dim] + b[dim] for dim in self.dims)
            units = (scale**order for scale, order in zip(self.scales, orders) if order)
            return times(functools.reduce(times, units, -1 if sum(b) % 2 else 1), by_offset(orders))

        def contracted(first: Coefficients, second: Coefficients) -> Tensor:
            """For first derivatives at most, the whole sum takes three profiles, and not one for each pair."""
            level, slopes = self._parts(first, -1)
            other_level, other_slopes = self._parts(second, -1 if diag else -2)
            along = total(times(c, power(i, 1)) for i, c in slopes.items())
            against = total(times(-c, power(i, 1)) for i, c in other_slopes.items())
            between = total(times(-c, other_slopes[i]) for i, c in slopes.items() if i in other_slopes)
            terms = {
                0: [(level, other_level)],
                1: [(along, other_level), (level, against), (between, 1)],
                2: [(along, against)],
            }
            products = {}
            for m, pairs in terms.items():
                products[m] = [times(p, q) for p, q in pairs if not (_is_zero(p) or _is_zero(q))]
            return profile({m: total(summands) for m, summands in products.items() if summands})

        return WithContraction(entry, contracted) if len(self.dims) > 1 else entry

    def _parts(self, coefficients: Coefficients, axis: int) -> tuple[Any, dict[int, Any]]:
        """The coefficient of u, and those of its scaled slopes by position, shaped to broadcast over a matrix."""
        shaped = {a: along_axis(coefficient, axis) for a, coefficient in coefficients.items()}
        slopes = {}
        for position, dim in enumerate(self.dims):
            for a, coefficient in shaped.items():
                if a[dim]:
                    slopes[position] = times(coefficient, self.scales[position])
        return total(c for a, c in shaped.items() if not any(a)), slopes

    def value_and_fall(self, squared: Tensor, out: Tensor) -> Tensor:
        """Writes k(s) to `out`, and returns -psi_1(s). Without a graph."""
        profile = self._profile(lambda factor: factor * squared)
        out.copy_(profile({0: 1}))
        return profile({1: -1})

    def profiles(self, squared: Tensor, count: int) -> list[Tensor]:
        """The first few psi_m(s)."""
        profile = self._profile(lambda factor: factor * squared)
        return [profile({m: 1}) for m in range(count)]

    def integrates(self, column: int) -> bool:
        return self.dims == [column] and type(self)._antiderivative is not Radial._antiderivative

    def features(self, draw: FeatureRequest) -> Function:
        scales = torch.cat(torch.broadcast_tensors(*self.scales), -2)
        mixing, amplitudes = self._frequency_scales(draw)
        return cosines(draw, self.dims, draw.normal(len(self.dims)) * mixing * scales, amplitudes)


def cosines(draw: FeatureRequest, dims: list[int], frequencies: Tensor, amplitudes: Tensor | float = 1.0) -> Function:
    """Random Fourier features, for frequencies of shape (..., len(dims), size)."""
    phases = math.tau * draw.uniform()
    return lambda x: draw.leading(
        math.sqrt(2) * amplitudes * ((x - draw.origin)[..., dims] @ frequencies + phases).cos()
    )


class _Antiderivative(torch.autograd.Function):
    """Its formulas use |r|, which autograd would differentiate wrongly at zero."""

    @staticmethod
    def forward(ctx: Any, offset: Tensor, covar: Radial, order: int) -> Tensor:
        ctx.save_for_backward(offset)
        ctx.covar = covar
        ctx.order = order
        return covar._antiderivative(offset, -order)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (offset,) = ctx.saved_tensors
        if ctx.order < -1:
            return gradient * _Antiderivative.apply(offset, ctx.covar, ctx.order + 1), None, None
        return gradient * ctx.covar._profile(lambda factor: factor * offset.square())({0: 1}), None, None


class SquaredExponential(Radial):
    def _profile(self, squared: Callable[[float], Tensor]) -> Callable[[dict[int, Any]], Tensor]:
        value = squared(-0.5).exp_()
        return lambda polynomials: times(total(times((-1) ** m, p) for m, p in polynomials.items()), value)

    def _antiderivative(self, offset: Tensor, count: int) -> Tensor:
        once = math.sqrt(math.pi / 2) * torch.erf(offset / math.sqrt(2))
        return once if count == 1 else offset * once + torch.expm1(-0.5 * offset.square())

    def _frequency_scales(self, draw: FeatureRequest) -> tuple[float, float]:
        return 1.0, 1.0

    def groups(self) -> list[Columns]:
        return [frozenset([dim]) for dim in self.dims]

    def restrict(self, columns: Columns) -> list[CovarianceFunction]:
        kept = [(dim, scale) for dim, scale in zip(self.dims, self.scales) if dim in columns]
        return [SquaredExponential(*zip(*kept))] if kept else []


class RationalQuadratic(Radial):
    def __init__(self, dims: Sequence[int], scales: Sequence[Tensor], alpha: Tensor) -> None:
        super().__init__(dims, scales)
        self.alpha = alpha

    def _profile(self, squared: Callable[[float], Tensor]) -> Callable[[dict[int, Any]], Tensor]:
        logarithm = torch.log1p(squared(0.5) / self.alpha)

        @functools.cache
        def psi(m: int) -> Tensor:
            rising = functools.reduce(times, (-1 - k / self.alpha for k in range(m)), 1)
            return times(rising, (logarithm * (-self.alpha - m)).exp())

        return lambda polynomials: total(times(p, psi(m)) for m, p in polynomials.items())

    def _frequency_scales(self, draw: FeatureRequest) -> tuple[Tensor, float]:
        return (draw.gamma(self.alpha) / self.alpha).sqrt(), 1.0


WORTHWHILE_FROM = 1 << 15
"""Entries from which this is faster than plain autograd."""


def squared_distances(left: Tensor, right: Tensor, rates: Tensor, out: Tensor | None = None) -> Tensor:
    """What `SquaredDistances` computes, without a graph."""
    is_shared = rates.shape[-1] == 1
    result = None
    for c, (a, b) in enumerate(zip(left.mT.contiguous().unsqueeze(-1).unbind(-3), right.mT.contiguous().split(1, -2))):
        gap = torch.sub(a, b, out=out if result is None else None)
        if is_shared:
            result = gap.mul_(gap) if result is None else result.addcmul_(gap, gap)
        else:
            gap.mul_(gap)
            result = gap.mul_(rates[..., c, None]) if result is None else result.addcmul_(gap, rates[..., c, None])
    assert result is not None
    return result.mul_(rates) if is_shared else result


class SquaredDistances(torch.autograd.Function):
    """sum_c rates[c] (left[i, c] - right[j, c])², for points (..., n, d), (..., m, d) and rates (..., 1, d or 1).

    The values come from exact differences. The gradients come from thin matrix products, except where they will be
    differentiated again, since the cancellation in those products would then ruin near-coincident points.
    """

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, rates: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, rates)
        return squared_distances(torch.broadcast_tensors(left, rates)[0] if rates.dim() > 2 else left, right, rates)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        left, right, rates = ctx.saved_tensors
        if torch.is_grad_enabled():
            gaps = left[..., :, None, :] - right[..., None, :, :]
            pulls = gradient[..., None] * gaps
            on_left = pulls.sum(-2)
            on_right = -pulls.sum(-3)
            on_rates = (pulls * gaps).sum(-2)
        else:
            a = left - left[..., :1, :]
            b = right - left[..., :1, :]
            rows = gradient @ torch.nn.functional.pad(b, (1, 0), value=1.0)
            columns = (torch.nn.functional.pad(a, (1, 0), value=1.0).mT @ gradient).mT
            on_left = a * rows[..., :1] - rows[..., 1:]
            on_right = b * columns[..., :1] - columns[..., 1:]
            on_rates = (a * on_left).sum(-2, keepdim=True) + (b * on_right).sum(-2, keepdim=True)
        by_left = 2 * rates * on_left if ctx.needs_input_grad[0] else None
        by_right = 2 * rates * on_right if ctx.needs_input_grad[1] else None
        return by_left, by_right, on_rates
