"""The covariates' part of the field: a linear function of them, which fades to nothing where a condition is exact."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ...conditions.base import BaseCondition, order_of
from ...conditions.classical import Dirichlet
from ...conditions.uncertain import uncertain_in
from ...constructions.boundary import Boundary
from ...constructions.plans.tapered import TaperedPlan, Tapers
from ...constructions.taper.weights import TaperWeights
from ...derivatives.covariance import evaluate_forward
from ...derivatives.elementary import DotProduct
from ...derivatives.function import CovarianceFunction, product
from ...derivatives.registry import Request, builds
from ...geometry.domain import Part
from ...inference.fitting.coordinates import Unit
from ...saving.plain import Saved
from ...support.modules import copied, on_log_scale


class DriftKernel(Saved, Kernel):
    """t(x) (b_0 + b' z) with normal b, for the covariates z that follow `width` columns of position.

    The taper t vanishes on each exact condition's part, to one order more than that condition differentiates.
    """

    not_saved = ("plans",)

    def __init__(self, width: int, count: int, conditions: Sequence[BaseCondition]) -> None:
        super().__init__()
        self.width = width
        self.register_parameter("raw_variances", nn.Parameter(torch.zeros(1 + count)))
        self.register_constraint("raw_variances", on_log_scale())
        self.parts: list[tuple[Part, int]] = []
        for condition in conditions:
            if uncertain_in(condition.target_value):
                continue
            if not condition.is_pointwise:
                raise ValueError(f"Covariates cannot keep {condition} exact. Make its value Uncertain, or drop it.")
            self.parts.append((condition.part, order_of(condition)))
        self.weights = TaperWeights() if self.parts else None

    @functools.cached_property
    def plans(self) -> list[TaperedPlan]:
        """One taper for the values, and one more for each order of derivative."""
        plans = []
        for order in range(max((order + 1 for _, order in self.parts), default=0)):
            part = functools.reduce(operator.or_, (part for part, own in self.parts if own >= order))
            assert self.weights is not None
            with torch.no_grad():
                plans.append(TaperedPlan(Boundary(part.space, [Dirichlet(part)]), self.weights))
        return plans

    def own_units(self, variance: Tensor) -> Iterator[tuple[Tensor, Unit]]:
        yield self.raw_variances, Unit(variance / 3, 0.0, "slope", (-12.0, 8.0), True)
        if self.weights is not None:
            yield self.weights.raw_reach, Unit(1.0, 0.0, "reach", (-8.0, 1.0))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return evaluate_forward(self, x1, x2, diag, params)

    def __deepcopy__(self, memo: dict[int, Any]) -> DriftKernel:
        return copied(self, memo)


@builds(DriftKernel)
def _drift_covariance(kernel: DriftKernel, request: Request) -> CovarianceFunction:
    level, *slopes = kernel.raw_variances.double().exp()[:, None, None]
    linear = DotProduct(request.dims[kernel.width :], slopes, level)
    return product([linear, *(Tapers(plan, plan) for plan in kernel.plans)], level)
