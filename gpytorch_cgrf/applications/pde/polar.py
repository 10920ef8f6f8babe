"""Priors in log-polar coordinates, for a field round a hole or an inclusion.

Such a field continues to a pole in the middle. A smooth stationary prior has no poles, so the equation leaves it next
to no freedom. In log-polar coordinates the field is smooth, and a length-scale grows with the radius.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...derivatives.covariance import evaluate_forward
from ...derivatives.function import CovarianceFunction
from ...derivatives.registry import Request, builds, covariance_of
from ...derivatives.warped import Warped
from ...kernels.wrapper import WrapperKernel
from ...saving.plain import Saved
from ...support.autodiff import partials
from ...support.cache import PointCache
from ...support.indices import Index
from ...support.rows import per_row

_GIRTH = 0.25
"""The cylinder's radius, in units of the domain's size. A usual length-scale then spans about a quarter turn."""


class LogPolar(Saved):
    """A map onto a cylinder: the direction from the middle, and then the logarithm of the radius."""

    def __init__(self, width: int, size: float) -> None:
        self.outputs = width + 1
        self.size = size
        self.cache = PointCache()

    def unit_coordinates(self, x: Tensor) -> Tensor:
        """(..., outputs), on a cylinder of radius 1."""
        raise NotImplementedError

    def __call__(self, x: Tensor) -> Tensor:
        return _GIRTH * self.size * self.unit_coordinates(x)

    def _coordinate(self, k: int, x: Tensor) -> Tensor:
        return self(x)[..., k]

    def jet(self, x: Tensor, indices: Iterable[Index]) -> dict[Index, Tensor]:
        wanted = tuple(indices)

        def compute(points: Tensor) -> dict[Index, Tensor]:
            each = [partials(functools.partial(self._coordinate, k), points, wanted) for k in range(self.outputs)]
            return {a: torch.stack([per_row(of[a], points) for of in each], -1) for a in wanted}

        return self.cache(wanted, x, compute)


class LogPolarKernel(WrapperKernel):
    """The base kernel, on that cylinder."""

    def __init__(self, base_kernel: Kernel, polar: LogPolar) -> None:
        super().__init__(base_kernel)
        self.polar = polar

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return evaluate_forward(self, x1, x2, diag, params)


@builds(LogPolarKernel)
def _log_polar_covariance(kernel: LogPolarKernel, request: Request) -> CovarianceFunction:
    outputs = kernel.polar.outputs
    inner = covariance_of(kernel.base_kernel, Request(range(outputs), request.tasks))
    return Warped(inner, kernel.polar.jet, request.dims, outputs, 100)
