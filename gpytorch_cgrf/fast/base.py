"""The FastPath protocol, and what the paths ask about a kernel."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..calculus.grids import Grid
from ..derivatives.function import CovarianceFunction
from ..derivatives.registry import Builder
from ..plans.base import Plan
from ..plans.factored import FactoredPlan
from ..support.tensors import on_cpu

_Prepared = TypeVar("_Prepared")
_PREPARED: WeakKeyDictionary[Plan, dict[Any, Any]] = WeakKeyDictionary()


class Call:
    """One call of a ConstrainedKernel, or of its mean. `x2` is `x1` for rows against themselves."""

    def __init__(
        self, kernel: Any, x1: Tensor, x2: Tensor, diag: bool = False, params: dict[str, Any] | None = None
    ) -> None:
        self.kernel = kernel
        self.x1 = x1
        self.x2 = x2
        self.diag = diag
        self.params = params or {}

    @functools.cached_property
    def stock(self) -> StockKernel | None:
        """None unless the base is one kernel with length-scales, perhaps scaled, on all columns and with no batch."""
        plan = self.kernel.plans[0]
        return self.stock_with(plan) if plan.factor_columns else None

    def stock_with(self, plan: Any) -> StockKernel | None:
        """The same, for the kernel's plan or one that it is made of."""
        if torch.jit.is_tracing():  # it would record what a path prepares on its first call only
            return None
        outer = self.kernel.base_kernel
        inner = outer.base_kernel if type(outer) is ScaleKernel else outer
        if not inner.has_lengthscale or {"forward", "covar_dist"} & vars(inner).keys():
            return None
        if inner.active_dims is not None or outer.active_dims is not None:
            return None
        if inner.raw_lengthscale.dim() > 2 or (outer is not inner and outer.raw_outputscale.dim()):
            return None
        if len(self.kernel.plans) > 1 or self.x1.shape[-1] != plan.space.width:
            return None
        return StockKernel(outer, inner, plan)


class StockKernel:
    """`outer` is `inner`, or a ScaleKernel around it."""

    def __init__(self, outer: Kernel, inner: Kernel, plan: FactoredPlan) -> None:
        self.outer = outer
        self.inner = inner
        self.plan = plan

    def prepared(self, prepare: Callable[[FactoredPlan], _Prepared]) -> _Prepared:
        """What a path works out once for the plan. It is kept here, so that plans know nothing of fast paths."""
        known = _PREPARED.setdefault(self.plan, {})
        if prepare not in known:
            with torch.inference_mode(False), torch.no_grad(), on_cpu():
                known[prepare] = prepare(self.plan)
        return known[prepare]

    @property
    def has_plain_targets(self) -> bool:
        return all(c.target_value.is_number for c in self.plan.conditions) and not self.plan.is_lifted


class FastPath:
    """Each method is one point at which the general way can be left. It returns None where the path does not serve."""

    def operator(self, call: Call) -> LinearOperator | None:
        """In place of ``kernel(x1, x2)``."""
        return None

    def matrix(self, call: Call, build: Builder) -> Tensor | None:
        """In place of ``kernel.forward``. `build` makes the covariance function."""
        return None

    def covariance(self, call: Call) -> CovarianceFunction | None:
        """In place of the covariance function, for values alone."""
        return None

    def mean(self, call: Call, constant: Tensor) -> Tensor | None:
        """In place of the constrained mean, for a constant base mean, (..., 1)."""
        return None

    def grid(self, call: Call) -> Grid | None:
        """The grid that the rows make up, for the solver and the sample paths that can use one."""
        return None

    def prediction(self, call: Call, *arguments: Any) -> Any:
        """In place of GPyTorch's prediction strategy, with its arguments."""
        return None
