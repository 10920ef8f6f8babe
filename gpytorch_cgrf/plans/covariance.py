"""The constrained kernel as a covariance function, between any two tasks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..calculus.indices import Coefficients, Columns, Index
from ..derivatives.function import CovarianceFunction, Derivatives, FeatureRequest, WithContraction
from ..derivatives.tiles import contract
from ..support.rows import Function
from ..support.trees import tensors_in


class ConstrainedCovariance(CovarianceFunction):
    """The constrained kernel of two bound fields.

    It reads the input columns `dims`, and only they may be differentiated.
    """

    is_plain = False

    def __init__(self, left: Any, right: Any, base: CovarianceFunction, dims: Sequence[int]) -> None:
        self.inner = left.covariance(right, base)
        self.sides = (left, right)
        self.dims = list(dims)
        self.columns: Columns = frozenset(dims)
        self.is_pure = self.inner.is_pure
        self.expansion = self.inner.expansion

    def _local(self, index: Index) -> Index:
        return tuple(index[dim] for dim in self.dims)

    def _points(self, x: Tensor, right: bool) -> Tensor:
        return self.sides[right].plan.snapping(x if self.dims == list(range(x.shape[-1])) else x[..., self.dims])

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        return self.inner.encode(self._points(x, right), sorted({self._local(a) for a in indices}), right)

    def _derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        derivatives = self.inner.derivatives(left, right, diag)

        def entry(a: Index, b: Index) -> Tensor:
            return derivatives(self._local(a), self._local(b))

        def contracted(*sides: Coefficients) -> Tensor:
            first, second = ({self._local(a): c for a, c in terms.items() if self.sees(a)} for terms in sides)
            return (
                contract(derivatives, first, second, diag)
                if first and second
                else next(tensors_in(left)).new_zeros(1, 1)
            )

        return WithContraction(entry, contracted, any_order=True)

    def require(self, index: Index) -> None:
        self.inner.require(self._local(index))

    def features(self, draw: FeatureRequest) -> Function:
        features = self.sides[0].features(draw._replace(origin=draw.origin[self.dims]))
        return lambda x: features(self._points(x, False))
