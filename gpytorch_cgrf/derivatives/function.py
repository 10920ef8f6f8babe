"""A covariance function is a kernel at its current hyperparameters, in float64, that can answer D^a D'^b k."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import scipy.special
import torch
from torch import Tensor

from ..support.indices import Coefficients, Columns, Index, along_axis, is_within, minus, times, total
from ..support.rows import Function
from ..support.trees import Node, tensors_in

Entry = Callable[[Index, Index], Tensor]
"""(a, b) to D^a D'^b k, which broadcasts to (..., n, m), or to (..., n, 1) for a diagonal."""


class Derivatives:
    """The derivatives of a covariance between two sets of rows. `left` is the encoding of the first."""

    def __init__(self, covar: CovarianceFunction, left: Any, diag: bool, entry: Entry) -> None:
        self.covar = covar
        self.left = left
        self.diag = diag
        self.entry = entry
        self.known: dict[Any, Tensor] = {}

    def __call__(self, a: Index, b: Index) -> Tensor:
        """D^a D'^b k."""
        if (a, b) not in self.known:
            self.known[a, b] = self.entry(a, b) if self.covar.sees(a) and self.covar.sees(b) else self.zero()
        return self.known[a, b]

    def applied(self, left: Coefficients, right: Coefficients) -> Tensor:
        """L k L'*, which is sum_a sum_b left[a] right[b] D^a D'^b k."""
        right_axis = -1 if self.diag else -2
        terms = []
        for a, c in left.items():
            with_right_applied = total([times(along_axis(d, right_axis), self(a, b)) for b, d in right.items()])
            terms.append(times(along_axis(c, -1), with_right_applied))
        return total(terms)

    def summed(self, left: Coefficients, right: Coefficients, weights: Tensor) -> Tensor:
        """The sum of that times some weights, over the last two dimensions, (..., 1, 1). Often it costs less."""
        return weighted_sum(self.applied(left, right), weights)

    def zero(self) -> Tensor:
        return next(tensors_in(self.left)).new_zeros(1, 1)


class OfOperators(Derivatives):
    """For a covariance that takes whole operators, so that it passes over its matrices once for all their terms."""

    def __init__(
        self,
        covar: CovarianceFunction,
        left: Any,
        diag: bool,
        apply: Callable[[Coefficients, Coefficients], Tensor],
        add_up: Callable[[Coefficients, Coefficients, Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(covar, left, diag, lambda a, b: apply({a: 1.0}, {b: 1.0}))
        self.apply = apply
        self.add_up = add_up

    def _seen(self, operator: Coefficients) -> Coefficients:
        if len(self.covar.columns) == len(next(iter(operator))):
            return operator
        return {a: c for a, c in operator.items() if self.covar.sees(a)}

    def applied(self, left: Coefficients, right: Coefficients) -> Tensor:
        left, right = self._seen(left), self._seen(right)
        return self.apply(left, right) if left and right else self.zero()

    def summed(self, left: Coefficients, right: Coefficients, weights: Tensor) -> Tensor:
        if self.add_up is None:
            return super().summed(left, right, weights)
        left, right = self._seen(left), self._seen(right)
        return self.add_up(left, right, weights) if left and right else self.zero()


def weighted_sum(matrix: Tensor, weights: Tensor) -> Tensor:
    """Over the last two dimensions, (..., 1, 1)."""
    if matrix.dim() == 2 and matrix.shape == weights.shape:
        return matrix.flatten().dot(weights.flatten()).view(1, 1)
    return (matrix * weights).sum((-2, -1), keepdim=True)


class TooRough(ValueError):
    """The field has no such derivative."""


class NoSpectrum(ValueError):
    """The kernel has no known random features."""


class FeatureRequest(NamedTuple):
    """A request for random features: how many, about which point, and for how many batch dimensions."""

    size: int
    origin: Tensor
    batch_rank: int
    generator: torch.Generator
    """It starts alike for each task, which is what correlates them."""
    unshared: torch.Generator

    def normal(self, *shape: int) -> Tensor:
        return self.origin.new_empty(*shape, self.size).normal_(generator=self.generator)

    def uniform(self, *shape: int) -> Tensor:
        return self.origin.new_empty(*shape, self.size).uniform_(generator=self.generator)

    def gamma(self, shape: Tensor) -> Tensor:
        """Of unit rate, (..., size), for shapes (..., 1)."""
        levels = self.uniform(*shape.shape[:-1]).clamp_min(1e-16).cpu().numpy()
        return torch.as_tensor(scipy.special.gammaincinv(shape.detach().cpu().numpy(), levels)).to(self.origin)

    def leading(self, features: Tensor) -> Tensor:
        """(..., n, size) as (size, ..., n), with every batch dimension present."""
        return features[(None,) * (self.batch_rank + 2 - features.dim())].movedim(-1, 0)


class CovarianceFunction(Node):
    """`encode` does all the work that is linear in the rows, and `derivatives` pairs two encodings."""

    columns: Columns = frozenset()
    """The input columns that the kernel depends on."""
    is_plain = True
    """Whether the encoding is just the points."""
    is_pure = True
    """Whether `derivatives` reads only tensors that this tree holds, so that a backward pass may recompute it."""
    expansion = 1.0
    """About how many base points a row turns into."""

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        """Rows x, ready to be differentiated by any of `indices`, as the left or the right argument."""
        for index in indices:
            self.require(index)
        return x.double()

    def encode_runs(self, x: Tensor, indices: Sequence[Index], right: bool, sizes: Sequence[int]) -> Iterable[Any]:
        """The same for consecutive runs of the rows, with these sizes."""
        return (self.encode(run, indices, right) for run in (x.split(list(sizes), -2) if len(sizes) > 1 else [x]))

    def derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        """Between two encodings. A subclass overrides this, or `_entries`."""
        return Derivatives(self, left, diag, self._entries(left, right, diag))

    def _entries(self, left: Any, right: Any, diag: bool) -> Entry:
        raise NotImplementedError

    def variances(self, x: Tensor) -> Tensor:
        """Var u(x), which broadcasts to (..., n, 1)."""
        zero = (0,) * x.shape[-1]
        rows = self.encode(x, [zero])
        return self.derivatives(rows, rows, True)(zero, zero)

    def sees(self, index: Index) -> bool:
        return not any(index) or is_within(index, self.columns)

    def require(self, index: Index) -> None:
        """Raise TooRough unless the field has this derivative."""

    def admits(self, index: Index) -> bool:
        try:
            self.require(index)
        except TooRough:
            return False
        return True

    def integrates(self, column: int) -> bool:
        """Whether order -1 in this column, an antiderivative, has a closed form."""
        return False

    def groups(self) -> list[Columns]:
        """The columns of each factor of the kernel."""
        return [self.columns]

    def restrict(self, columns: Columns) -> list[CovarianceFunction]:
        """The factors, constants aside, that lie within some whole groups of columns."""
        return [self] if self.columns and self.columns <= columns else []

    def constants(self) -> list[CovarianceFunction]:
        """The factors that depend on no column."""
        return [] if self.columns else [self]

    def features(self, draw: FeatureRequest) -> Function:
        """x to (size, ..., n): uncorrelated zero-mean random functions, each with this covariance."""
        raise NotImplementedError


def facing(left: Tensor, right: Tensor, column: int, diag: bool) -> tuple[Tensor, Tensor]:
    """One column of two sets of rows, shaped to broadcast against each other."""
    return left[..., column, None], right[..., column, None] if diag else right[..., None, :, column]


def filled(entry: Tensor, rows: int, columns: int) -> Tensor:
    """A matrix of derivatives at its full size."""
    return entry if entry.shape[-2:] == (rows, columns) else entry.expand(*entry.shape[:-2], rows, columns)


class ConstantCovariance(CovarianceFunction):
    def __init__(self, value: Tensor) -> None:
        self.value = value

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        return lambda a, b: self.value

    def variances(self, x: Tensor) -> Tensor:
        return self.value

    def features(self, draw: FeatureRequest) -> Function:
        heights = self.value.sqrt() * draw.normal(1).sign()
        return lambda x: draw.leading(heights + torch.zeros_like(x[..., :1]))


class _Composite(CovarianceFunction):
    def __init__(self, parts: Sequence[CovarianceFunction]) -> None:
        self.parts = list(parts)
        self.columns = frozenset().union(*(part.columns for part in parts))
        self.is_plain = all(p.is_plain for p in parts)
        self.is_pure = all(p.is_pure for p in parts)
        self.expansion = max(part.expansion for part in parts)

    def _indices_for(self, position: int, index: Index) -> list[Index]:
        """The derivatives of one part that a derivative of the whole needs."""
        raise NotImplementedError

    def require(self, index: Index) -> None:
        if any(index):
            for position, part in enumerate(self.parts):
                for share in self._indices_for(position, index):
                    part.require(share)

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        if self.is_plain:
            return super().encode(x, indices, right)
        if not any(map(any, indices)):
            return [part.encode(x, indices, right) for part in self.parts]
        encodings = []
        for position, part in enumerate(self.parts):
            needed = {share for index in indices for share in self._indices_for(position, index)}
            encodings.append(part.encode(x, sorted(needed), right))
        return encodings

    def _derivatives_of_parts(self, left: Any, right: Any, diag: bool) -> list[Derivatives]:
        if self.is_plain:
            return [part.derivatives(left, right, diag) for part in self.parts]
        return [part.derivatives(a, b, diag) for part, a, b in zip(self.parts, left, right)]


class SumCovariance(_Composite):
    def _indices_for(self, position: int, index: Index) -> list[Index]:
        return [index if self.parts[position].sees(index) else (0,) * len(index)]

    def derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        parts = self._derivatives_of_parts(left, right, diag)
        return OfOperators(self, left, diag, lambda L, R: total(part.applied(L, R) for part in parts))

    def variances(self, x: Tensor) -> Tensor:
        return total([part.variances(x) for part in self.parts])

    def integrates(self, column: int) -> bool:
        return all(part.integrates(column) for part in self.parts)

    def features(self, draw: FeatureRequest) -> Function:
        features = [part.features(draw) for part in self.parts]
        return lambda x: total(feature(x) for feature in features)


@functools.lru_cache(maxsize=4096)
def _shares(index: Index, mine: Columns, others: Columns) -> list[tuple[int, Index]]:
    """Leibniz's rule: each share of a derivative that one factor can take, with its multiplicity."""
    choices: list[Sequence[int]] = []
    for column, order in enumerate(index):
        if column not in mine:
            choices.append([0])
        elif column not in others:
            choices.append([order])
        else:
            choices.append(range(order + 1))
    shares = []
    for share in itertools.product(*choices):
        multiplicity = math.prod(math.comb(order, k) for order, k in zip(index, share) if order > 0)
        shares.append((multiplicity, share))
    return shares


class ProductCovariance(_Composite):
    def _columns_of(self, parts: Sequence[CovarianceFunction]) -> Columns:
        return frozenset().union(*(part.columns for part in parts))

    def _indices_for(self, position: int, index: Index) -> list[Index]:
        if not any(index):
            return [index]
        others = self._columns_of(self.parts[:position] + self.parts[position + 1 :])
        return [share for _, share in _shares(index, self.parts[position].columns, others)]

    def derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        first, *others = self._derivatives_of_parts(left, right, diag)
        if not self._columns_of(self.parts[1:]):

            def scaled(value: Tensor, L: Coefficients) -> Tensor:
                zero = (0,) * len(next(iter(L)))
                return functools.reduce(times, (constant(zero, zero) for constant in others), value)

            return OfOperators(
                self,
                left,
                diag,
                lambda L, R: scaled(first.applied(L, R), L),
                lambda L, R, weights: scaled(first.summed(L, R, weights), L),
            )
        entry: Entry = first
        for k, factor in enumerate(others, 1):
            entry = _product_rule(entry, self._columns_of(self.parts[:k]), factor, self.parts[k].columns)
        return Derivatives(self, left, diag, entry)

    def variances(self, x: Tensor) -> Tensor:
        return functools.reduce(times, [part.variances(x) for part in self.parts])

    def integrates(self, column: int) -> bool:
        owners = [part for part in self.parts if column in part.columns]
        return len(owners) == 1 and owners[0].integrates(column)

    def groups(self) -> list[Columns]:
        return [group for part in self.parts for group in part.groups()]

    def restrict(self, columns: Columns) -> list[CovarianceFunction]:
        return [factor for part in self.parts for factor in part.restrict(columns)]

    def constants(self) -> list[CovarianceFunction]:
        return [factor for part in self.parts for factor in part.constants()]

    def features(self, draw: FeatureRequest) -> Function:
        features = [part.features(draw) for part in self.parts]
        return lambda x: functools.reduce(times, (feature(x) for feature in features))


def _product_rule(first: Entry, first_columns: Columns, second: Entry, second_columns: Columns) -> Entry:
    def terms(a: Index, b: Index) -> Iterator[Tensor]:
        for i, left in _shares(a, first_columns, second_columns):
            for j, right in _shares(b, first_columns, second_columns):
                yield times(i * j, first(left, right) * second(minus(a, left), minus(b, right)))

    return functools.cache(lambda a, b: total(terms(a, b)))


def product(factors: Sequence[CovarianceFunction], like: Tensor) -> CovarianceFunction:
    """The product of any number of factors; of none, the constant 1 on the device of `like`."""
    if not factors:
        return ConstantCovariance(like.new_ones(1, 1, dtype=torch.float64))
    return factors[0] if len(factors) == 1 else ProductCovariance(factors)
