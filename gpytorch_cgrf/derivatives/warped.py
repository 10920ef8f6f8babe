"""A kernel of mapped inputs, k(phi(x), phi(x')), with derivatives by the chain rule."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

from torch import Tensor

from ..support.indices import Coefficients, Index, accumulate, composed, counted, leibniz, lowered, plus, times, unit
from ..support.rows import Function, columns_of
from .function import CovarianceFunction, Derivatives, FeatureRequest, OfOperators, TooRough

Jet = Callable[[Tensor, Iterable[Index]], dict[Index, Tensor]]
"""(x, indices) to D^a phi(x), (..., n, dimensions), for each index."""


class Warped(CovarianceFunction):
    """`inner` is the kernel of the map's outputs.

    The map reads the columns `dims`, and has `smoothness` derivatives.
    """

    def __init__(self, inner: CovarianceFunction, jet: Jet, dims: Sequence[int], outputs: int, smoothness: int) -> None:
        self.inner = inner
        self.jet = jet
        self.dims = list(dims)
        self.columns = frozenset(dims)
        self.outputs = outputs
        self.smoothness = smoothness
        self.is_pure = inner.is_pure

    def require(self, index: Index) -> None:
        order = sum(index[dim] for dim in self.dims)
        if order > self.smoothness:
            raise TooRough(f"The map of a GeodesicKernel has {self.smoothness} derivatives, and {order} are needed.")
        self.inner.require(unit(self.outputs, 0, order))

    def _mapped(self, x: Tensor) -> Tensor:
        zero = (0,) * len(self.dims)
        return self.jet(columns_of(x, self.dims), [zero])[zero]

    def derivatives(self, left: Tensor, right: Tensor, diag: bool) -> Derivatives:
        points = self._mapped(left)
        inner = self.inner.derivatives(points, points if right is left else self._mapped(right), diag)
        on_left, on_right = (functools.cache(functools.partial(self._chain_rule, x)) for x in (left, right))
        return OfOperators(self, left, diag, lambda L, R: inner.applied(composed(L, on_left), composed(R, on_right)))

    def _chain_rule(self, x: Tensor, index: Index) -> Coefficients:
        """Faà di Bruno's formula: D^index [f(phi)] = sum_b c_b (D^b f)(phi)."""
        local = tuple(index[dim] for dim in self.dims)
        needed = [share for _, share, _ in leibniz(local) if any(share)]
        jet = self.jet(columns_of(x, self.dims), needed) if needed else {}
        result = Coefficients()
        for blocks in _partitions(local):
            for outputs in itertools.product(range(self.outputs), repeat=len(blocks)):
                factors = (jet[block][..., k] for block, k in zip(blocks, outputs))
                accumulate(result, counted(self.outputs, outputs), functools.reduce(times, factors, 1.0))
        return result

    def features(self, draw: FeatureRequest) -> Function:
        features = self.inner.features(draw._replace(origin=self._mapped(draw.origin[None])[0]))
        return lambda x: features(self._mapped(x))


@functools.cache
def _partitions(index: Index) -> list[tuple[Index, ...]]:
    """Every way to share the derivatives out among factors, with repeats."""
    if not any(index):
        return [()]
    lower, column = lowered(index)
    step = unit(len(index), column)
    partitions = []
    for blocks in _partitions(lower):
        partitions.append((*blocks, step))
        partitions += [(*blocks[:k], plus(block, step), *blocks[k + 1 :]) for k, block in enumerate(blocks)]
    return partitions
