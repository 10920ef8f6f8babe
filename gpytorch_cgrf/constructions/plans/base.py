"""A `Plan` says how all of a model's conditions are met, mostly by combining constructions.

It holds all that depends on the conditions and not on the hyperparameters, so it is made once. Each call binds it to
the current hyperparameters, which gives a `BoundField`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition
from ...derivatives.function import CovarianceFunction, Derivatives, FeatureRequest, WithContraction
from ...derivatives.tiles import contract
from ...geometry.space import Space
from ...method import Field
from ...support.indices import Coefficients, Columns, Index
from ...support.rows import Function
from ...support.tensors import on_cpu
from ...support.trees import tensors_in
from ..boundary import Boundary
from ..elimination import by_order
from ..weights import Weights
from .snapping import Snapping

if TYPE_CHECKING:
    from ..choose import Chooser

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


class Plan:
    """For one task."""

    space: Space
    boundary: Boundary
    conditions: Sequence[BaseCondition]
    snapping: Snapping
    factor_columns: Sequence[Columns] = ()
    """The groups of columns that the covariance is a product over, if it is one."""
    integrals: Sequence[BaseCondition] = ()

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

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, shared: dict[str, Any]) -> BoundField:
        """`like` has the domain's width and the right device. `shared` is the same for all tasks of one call."""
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
        x = self.plan.even_points.to(self.like.device)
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


class OnInputColumns(CovarianceFunction):
    """The covariance of two bound fields, as a function of a model's inputs.

    The domain lies in the input columns `dims`, and only they may be differentiated.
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

    def points(self, x: Tensor, right: bool) -> Tensor:
        """The rows in the domain's columns, in float64."""
        if self.dims != list(range(x.shape[-1])):
            x = x[..., self.dims]
        return self.sides[right].plan.snapped(x)

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        return self.inner.encode(self.points(x, right), sorted({self._local(a) for a in indices}), right)

    def _derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        derivatives = self.inner.derivatives(left, right, diag)

        def entry(a: Index, b: Index) -> Tensor:
            return derivatives(self._local(a), self._local(b))

        def contracted(on_left: Coefficients, on_right: Coefficients) -> Tensor:
            first = {self._local(a): c for a, c in on_left.items() if self.sees(a)}
            second = {self._local(b): c for b, c in on_right.items() if self.sees(b)}
            if not (first and second):
                return next(tensors_in(left)).new_zeros(1, 1)
            return contract(derivatives, first, second, diag)

        return WithContraction(entry, contracted, any_order=True)

    def require(self, index: Index) -> None:
        self.inner.require(self._local(index))

    def features(self, draw: FeatureRequest) -> Function:
        features = self.sides[0].features(draw._replace(origin=draw.origin[self.dims]))
        return lambda x: features(self.points(x, False))
