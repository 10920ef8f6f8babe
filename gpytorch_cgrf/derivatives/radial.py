"""Closed forms for kernels of s = sum_c rate_c (x_c - x'_c)², where a rate is the inverse square of a length-scale.

With psi_m = (2 d/ds)^m k and t_c = rate_c (x_c - x'_c), a derivative of order g in the offsets is

    sum_j prod_c [g_c! / (j_c! (g_c - 2 j_c)! 2^j_c) rate_c^j_c t_c^(g_c - 2 j_c)] psi_(|g| - |j|)(s).

Nothing divides by the distance, so this is right at and near zero. Gradients reach the rates and the points alike.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.indices import Coefficients, Columns, Index, along_axis, times, total
from ..support.rows import Function, columns_of
from .function import CovarianceFunction, Derivatives, FeatureRequest

LOG2_E = math.log2(math.e)
"""On some processors, torch's exp2 takes a third of the time of its exp."""

Profile = Callable[[dict[int, Any]], Tensor]
"""From factors p_m to sum_m p_m psi_m(s)."""


@functools.cache
def _hermite_terms(orders: Index) -> dict[int, list[tuple[int, Index]]]:
    """For each m, the polynomial that multiplies psi_m, as (multiplicity, j)."""
    terms: dict[int, list[tuple[int, Index]]] = {}
    for pairs in itertools.product(*(range(order // 2 + 1) for order in orders)):
        count = math.prod(math.perm(g, 2 * j) // (math.factorial(j) << j) for g, j in zip(orders, pairs))
        terms.setdefault(sum(orders) - sum(pairs), []).append((count, pairs))
    return terms


class Radial(CovarianceFunction):
    """`rates` is (..., 1, d), with one for each of `dims`."""

    has_bounded_slope = True
    """Whether dk/ds stays finite at zero."""

    def __init__(self, dims: Sequence[int], rates: Tensor) -> None:
        self.dims = list(dims)
        self.rates = rates
        self.columns = frozenset(dims)

    def profile(self, squared: Callable[[float], Tensor]) -> Profile:
        """`squared(c)` is c s."""
        raise NotImplementedError

    def _antiderivative(self, offset: Tensor, count: int) -> Tensor:
        """The kernel of one scaled offset, integrated from zero once or twice."""
        raise NotImplementedError

    def _frequency_scales(self, draw: FeatureRequest) -> tuple[Tensor | float, Tensor | float]:
        """Every radial kernel here is a mixture of RBF kernels: draws of the mixing scale, and their amplitudes."""
        raise NotImplementedError

    def derivatives(self, left: Tensor, right: Tensor, diag: bool) -> Derivatives:
        x = columns_of(left, self.dims)
        return _RadialDerivatives(self, x, x if right is left else columns_of(right, self.dims), diag)

    def variances(self, x: Tensor) -> Tensor:
        return x.new_ones(1, 1, dtype=torch.float64)

    def integrates(self, column: int) -> bool:
        return self.dims == [column] and type(self)._antiderivative is not Radial._antiderivative

    def features(self, draw: FeatureRequest) -> Function:
        mixing, amplitudes = self._frequency_scales(draw)
        return cosines(draw, self.dims, draw.normal(len(self.dims)) * mixing * self.rates.mT.sqrt(), amplitudes)

    def on(self, dims: Sequence[int], rates: Tensor) -> Radial:
        """The same profile, of other columns or at other rates."""
        twin = copy.copy(self)
        Radial.__init__(twin, dims, rates)
        return twin


class _RadialDerivatives(Derivatives):
    """Between the rows x and y, which hold only the kernel's columns."""

    covar: Radial

    def __init__(self, covar: Radial, x: Tensor, y: Tensor, diag: bool) -> None:
        self.covar = covar
        self.x, self.y = x, y
        self.diag = diag
        self.known: dict[Any, Any] = {}

    @property
    def profile(self) -> Profile:
        if "profile" not in self.known:
            self.known["profile"] = self.covar.profile(self._squared)
        return self.known["profile"]

    @property
    def gaps(self) -> Tensor:
        if "gaps" not in self.known:
            self.known["gaps"] = _gaps(self.x, self.y, self.diag)
        return self.known["gaps"]

    def _squared(self, factor: float) -> Tensor:
        rates = factor * self.covar.rates
        is_large = not self.diag and self.x.numel() * self.y.shape[-2] > _FEW_GAPS
        if is_large and self.covar.has_bounded_slope:
            return _SquaredDistances.apply(self.x, self.y, rates)
        return _weighted(self.gaps.square(), rates)

    def __call__(self, a: Index, b: Index) -> Tensor:
        if not (self.covar.sees(a) and self.covar.sees(b)):
            return self.x.new_zeros(1, 1)
        orders = tuple([a[dim] + b[dim] for dim in self.covar.dims])
        if orders not in self.known:
            self.known[orders] = self._by_offset(orders)
        return -self.known[orders] if sum(b) % 2 else self.known[orders]

    def _by_offset(self, orders: Index) -> Tensor:
        if not any(orders):
            is_variance = self.x is self.y and (self.diag or self.x.shape[-2] == 1)
            return self.covar.variances(self.x) if is_variance else self.profile({0: 1})
        if min(orders) < 0:
            scale = self.covar.rates.sqrt()
            return _Antiderivative.apply(self.gaps[..., 0, :, :] * scale, self.covar, orders[0]) * scale ** orders[0]
        polynomials = {}
        for m, terms in _hermite_terms(orders).items():
            polynomials[m] = total(self._monomial(count, orders, pairs) for count, pairs in terms)
        return self.profile(polynomials)

    def _monomial(self, count: int, orders: Index, pairs: Index) -> Any:
        rates = (self.covar.rates[..., c, None] ** j for c, j in enumerate(pairs) if j)
        powers = (self._power(c, g - 2 * j) for c, (g, j) in enumerate(zip(orders, pairs)) if g > 2 * j)
        return functools.reduce(times, itertools.chain(rates, powers), count)

    def _power(self, c: int, exponent: int) -> Tensor:
        """t_c^exponent."""
        key = "power", c, exponent
        if key not in self.known and exponent == 1:
            self.known[key] = self.gaps[..., c, :, :] * self.covar.rates[..., c, None]
        elif key not in self.known:
            self.known[key] = self._power(c, exponent // 2) * self._power(c, exponent - exponent // 2)
        return self.known[key]

    def applied(self, left: Coefficients, right: Coefficients) -> Tensor:
        """Between a u + c . grad u and a' u + c' . grad u, the whole sum takes only three profiles:

        a a' psi_0 + (p a' - a q - sum_i rate_i c_i c'_i) psi_1 - p q psi_2,    p = c . t,    q = c' . t.
        """
        if len(left) * len(right) == 1 or not all(map(self._is_first_order, (*left, *right))):
            return super().applied(left, right)
        a, c = self._level_and_slopes(left, -1)
        a_right, c_right = self._level_and_slopes(right, -1 if self.diag else -2)
        rates = self.covar.rates.mT[..., None]
        rated, minus_c = _product(c, rates), _product(c_right, -1)
        p, minus_q = _dot(rated, self.gaps), _dot(_product(minus_c, rates), self.gaps)
        terms = {
            0: [_product(a, a_right)],
            1: [_product(p, a_right), _product(a, minus_q), _dot(rated, minus_c)],
            2: [_product(p, minus_q)],
        }
        present = {m: [term for term in of_profile if term is not None] for m, of_profile in terms.items()}
        return self.profile({m: total(of_profile) for m, of_profile in present.items() if of_profile})

    def _is_first_order(self, a: Index) -> bool:
        return min(a) >= 0 and sum(a) <= 1 and self.covar.sees(a)

    def _level_and_slopes(self, operator: Coefficients, axis: int) -> tuple[Any, Tensor | None]:
        """a and c, shaped to broadcast over a matrix and over the gaps. None stands for zero."""
        level = next((along_axis(c, axis) for a, c in operator.items() if not any(a)), None)
        by_column = {a.index(1): c for a, c in operator.items() if any(a)}
        if not by_column:
            return level, None
        slopes = [by_column.get(dim, 0.0) for dim in self.covar.dims]
        tensors = [torch.atleast_1d(c) if isinstance(c, Tensor) else self.x.new_full((1,), c) for c in slopes]
        return level, torch.stack(torch.broadcast_tensors(*tensors), -2).unsqueeze(axis)


def _product(first: Any, second: Any) -> Any:
    return None if first is None or second is None else times(first, second)


def _dot(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The sum over the columns of a product of two tensors that are shaped like the gaps."""
    return None if first is None or second is None else (first * second).sum(-3)


def _gaps(x: Tensor, y: Tensor, diag: bool) -> Tensor:
    """x - y, (..., d, n, m). Subtracting before scaling keeps every digit of points far from the origin."""
    if x.numel() * (1 if diag else y.shape[-2]) < _TINY:
        return (x - y).mT.unsqueeze(-1) if diag else (x.unsqueeze(-2) - y.unsqueeze(-3)).movedim(-1, -3)
    return x.mT.contiguous().unsqueeze(-1) - y.mT.contiguous().unsqueeze(-1 if diag else -2)


def _weighted(squares: Tensor, rates: Tensor) -> Tensor:
    """sum_c rates[c] squares[c], (..., n, m)."""
    if squares.shape[-3] == 1:
        return squares.squeeze(-3) * rates
    summed = rates @ squares.flatten(-2)
    return summed.view(*summed.shape[:-2], *squares.shape[-2:])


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
        return gradient * ctx.covar.profile(lambda factor: factor * offset.square())({0: 1}), None, None


class SquaredExponential(Radial):
    def profile(self, squared: Callable[[float], Tensor]) -> Profile:
        value = squared(-0.5 * LOG2_E).exp2_()
        return lambda polynomials: times(total([-p if m % 2 else p for m, p in polynomials.items()]), value)

    def _antiderivative(self, offset: Tensor, count: int) -> Tensor:
        once = math.sqrt(math.pi / 2) * torch.erf(offset / math.sqrt(2))
        return once if count == 1 else offset * once + torch.expm1(-0.5 * offset.square())

    def _frequency_scales(self, draw: FeatureRequest) -> tuple[float, float]:
        return 1.0, 1.0

    def groups(self) -> list[Columns]:
        return [frozenset([dim]) for dim in self.dims]

    def restrict(self, columns: Columns) -> list[CovarianceFunction]:
        kept = [position for position, dim in enumerate(self.dims) if dim in columns]
        if len(kept) == len(self.dims):
            return [self]
        return [self.on([self.dims[position] for position in kept], columns_of(self.rates, kept))] if kept else []


class RationalQuadratic(Radial):
    def __init__(self, dims: Sequence[int], rates: Tensor, alpha: Tensor) -> None:
        super().__init__(dims, rates)
        self.alpha = alpha

    def profile(self, squared: Callable[[float], Tensor]) -> Profile:
        logarithm = torch.log1p(squared(0.5) / self.alpha)
        known: dict[int, Tensor] = {}

        def psi(m: int) -> Tensor:
            if m not in known:
                rising = functools.reduce(times, (-1 - k / self.alpha for k in range(m)), 1)
                known[m] = times(rising, (logarithm * ((self.alpha + m) * -LOG2_E)).exp2())
            return known[m]

        return lambda polynomials: total(times(p, psi(m)) for m, p in polynomials.items())

    def _frequency_scales(self, draw: FeatureRequest) -> tuple[Tensor, float]:
        return (draw.gamma(self.alpha) / self.alpha).sqrt(), 1.0


_TINY = 1 << 10
"""Below so many gaps, their layout in memory does not matter."""
_FEW_GAPS = 1 << 14
"""Up to so many, plain autograd gives the gradients faster."""


class _SquaredDistances(torch.autograd.Function):
    """s, with gradients from thin matrix products.

    Where those will be differentiated again they come from the gaps, since the cancellation in the products would then
    ruin near-coincident points.
    """

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, rates: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, rates)
        return _weighted(_gaps(left, right, False).square_(), rates).detach()  # a view could not be changed in place

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
            on_left = a * gradient.sum(-1, keepdim=True) - (b.mT @ gradient.mT).mT
            on_right = b * gradient.sum(-2)[..., None] - (a.mT @ gradient).mT
            on_rates = (a * on_left).sum(-2, keepdim=True) + (b * on_right).sum(-2, keepdim=True)
        return 2 * rates * on_left, 2 * rates * on_right, on_rates
