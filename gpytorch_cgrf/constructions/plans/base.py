"""A `Plan` says how all of a model's conditions are met, mostly by combining constructions.

It holds all that depends on the conditions and not on the hyperparameters, so it is made once. Binding it to some
values of the hyperparameters gives a `BoundField`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition
from ...derivatives.function import CovarianceFunction, Derivatives, FeatureRequest, OfOperators
from ...derivatives.stencil import run_of, split
from ...geometry.space import Space
from ...method import Field
from ...support.cache import KeptRows, RowMemo
from ...support.indices import Coefficients, Columns, Index
from ...support.rows import Function, columns_of
from ...support.tensors import on_cpu, on_device
from ..boundary import Boundary
from ..elimination import by_order
from ..weights import Weights
from .snapping import Snapping

if TYPE_CHECKING:
    from ..choose import Chooser

_Result = TypeVar("_Result")

BaseOfTasks = Callable[[tuple[int, int]], CovarianceFunction]
"""The base covariance between two outputs."""


@dataclass
class Setting:
    """What plans are made for. `covar` is the base covariance, to ask how smooth it is."""

    space: Space
    conditions: Sequence[BaseCondition]
    by_task: Sequence[Sequence[BaseCondition]]
    given_weights: Any
    outputs: int
    covar: CovarianceFunction
    chooser: Chooser
    normalize: bool
    is_adaptive: bool
    """Whether the default anchors follow the length-scale, and targets are searched for steps from coarse to fine."""

    def plans(self, **changes: Any) -> Sequence[Plan]:
        """One plan for each task, in this setting with some of its fields changed."""
        return self.chooser.plans_for(replace(self, **changes))

    @property
    def weights(self) -> Any:
        """The weights that the constructions are offered."""
        return self.given_weights.stands_for() if isinstance(self.given_weights, Weights) else self.given_weights

    @functools.cached_property
    def boundaries(self) -> list[Boundary]:
        """Each task's pointwise conditions. Conditions that couple components have none."""
        boundaries = []
        for conditions in self.by_task:
            pointwise = [condition for condition in conditions if condition.is_pointwise]
            boundaries.append(Boundary(self.space, by_order(pointwise, self.space.axes)))
        return boundaries


class Workspace:
    """What all tasks share at one value of the hyperparameters."""

    def __init__(self) -> None:
        self.memo = RowMemo()
        self.results: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        if key not in self.results:
            self.results[key] = compute()
        return self.results[key]


class Plan:
    """For one task."""

    space: Space
    boundary: Boundary
    conditions: Sequence[BaseCondition]
    snapping: Snapping
    factor_columns: Sequence[Columns] = ()
    """The groups of columns that the covariance is a product over, if it is one."""
    integrals: Sequence[BaseCondition] = ()
    is_scale_free = False
    """Whether it treats its task alone, and alike under any multiple of the base kernel."""

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        raise NotImplementedError

    @classmethod
    def for_tasks(cls, setting: Setting) -> Sequence[Plan]:
        """One for each task, or an error that says which condition cannot be enforced."""
        raise NotImplementedError

    @property
    def thickness(self) -> float:
        """How deep its thin layers reach, in units of each shape's size."""
        raise NotImplementedError

    @property
    def is_lifted(self) -> bool:
        """Whether the targets enter through a lift, which does not depend on the kernel."""
        return False

    @functools.cached_property
    def even_points(self) -> Tensor:
        """Those at which the variance is averaged."""
        with torch.inference_mode(False), on_cpu():
            return self.space.even_points(64)

    def snapped(self, x: Tensor) -> Tensor:
        """The rows in float64. Narrower ones that lie within rounding of the boundary are moved onto it."""
        return x if x.dtype == torch.float64 else self.snapping(x)

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, work: Workspace) -> BoundField:
        """`like` has the domain's width and the right device."""
        raise NotImplementedError

    def relaxed(self) -> Plan:
        """The same field beyond `thickness`, continued smoothly to the boundary, where it is only nearly exact."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError


class BoundField:
    """One task of the constrained field, at the current hyperparameters."""

    plan: Plan
    like: Tensor

    @property
    def base(self) -> CovarianceFunction:
        raise NotImplementedError

    def variance_share(self) -> Tensor:
        """The field's mean variance over the domain, as a share of the base field's, (..., 1, 1)."""
        x = on_device(self.plan.even_points, self.like)
        return mean_variance_share(self.covariance(self, self.base), self.base, x)

    def covariance(self, other: Any, base: CovarianceFunction) -> CovarianceFunction:
        """With another task, or itself. `base` is the covariance of their base fields."""
        raise NotImplementedError

    def mean(self, base: Callable[[int], Field], task: int) -> Field:
        """`base` gives the base mean of each task."""
        raise NotImplementedError

    def features(self, draw: FeatureRequest) -> Function:
        """Random features of the base kernel, made to meet the homogeneous conditions."""
        raise NotImplementedError

    def check(self, learnt: nn.Module) -> None:
        """Refuse what shows only when the stages run. `learnt` holds the user's weights and projections."""
        raise NotImplementedError


LEAST_SHARE = 1e-10
"""What is added to a share of the variance. Below it, dividing by that share would only magnify rounding."""


def mean_variance_share(covar: CovarianceFunction, base: CovarianceFunction, x: Tensor) -> Tensor:
    """The mean variance under `covar` at the rows x, over that under `base`, (..., 1, 1)."""
    constrained = covar.variances(x).mean(-2, keepdim=True)
    free = base.variances(x).mean(-2, keepdim=True)
    return (constrained / free.clamp_min(1e-300)).clamp_min(0) + LEAST_SHARE


def points_of(plan: Plan, dims: Sequence[int], x: Tensor, memo: RowMemo) -> Tensor:
    """The rows in the domain's columns `dims`, in float64. The memo knows them as the same rows."""
    return memo.renamed((plan, *dims), x, lambda rows: plan.snapped(columns_of(rows, dims)))


class OnInputColumns(CovarianceFunction):
    """The covariance of two bound fields, as a function of a model's inputs.

    The domain lies in the input columns `dims`, and only they may be differentiated.
    """

    is_plain = False

    def __init__(self, left: Any, right: Any, base: CovarianceFunction, dims: Sequence[int], memo: RowMemo) -> None:
        self.inner = left.covariance(right, base)
        self.sides = (left, right)
        self.dims = list(dims)
        self.memo = memo
        self.columns: Columns = frozenset(dims)
        self.is_pure = self.inner.is_pure
        self.expansion = self.inner.expansion

    def _local(self, index: Index) -> Index:
        return tuple(index[dim] for dim in self.dims)

    def points(self, x: Tensor, right: bool) -> Tensor:
        return points_of(self.sides[right].plan, self.dims, x, self.memo)

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        return self.inner.encode(self.points(x, right), sorted({self._local(a) for a in indices}), right)

    def encode_runs(self, x: Tensor, indices: Sequence[Index], right: bool, sizes: Sequence[int]) -> Iterable[Any]:
        """Kept rows are encoded once and as a whole, however they are cut afterwards."""
        rows = self.memo.find(x)
        if rows is None:
            return super().encode_runs(x, indices, right, sizes)
        right = right and self.sides[0] is not self.sides[1]
        whole = rows.whole or rows
        encoding = whole.once((self, right, *indices), lambda: self.encode(whole.x, indices, right))
        return rows.once((self, right, *indices, *sizes), lambda: _runs_of(encoding, rows, sizes))

    def derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        inner = self.inner.derivatives(left, right, diag)

        def local(operator: Coefficients) -> Coefficients:
            return {self._local(a): c for a, c in operator.items()}

        return OfOperators(
            self,
            left,
            diag,
            lambda L, R: inner.applied(local(L), local(R)),
            lambda L, R, weights: inner.summed(local(L), local(R), weights),
        )

    def require(self, index: Index) -> None:
        self.inner.require(self._local(index))

    def features(self, draw: FeatureRequest) -> Function:
        features = self.sides[0].features(draw._replace(origin=draw.origin[self.dims]))
        return lambda x: features(self.points(x, False))


def _runs_of(encoding: Any, rows: KeptRows, sizes: Sequence[int]) -> Sequence[Any]:
    """From the encoding of the whole that the rows are a part of."""
    if rows.whole is not None:
        encoding = run_of(encoding, rows.start, rows.start + rows.x.shape[-2])
    return split(encoding, sizes)
