"""A prior for a plate with one hole.

The field round a hole continues to a pole inside it. A smooth stationary prior has no poles, so the equation leaves it
next to no freedom. In log-polar coordinates such a field is smooth, and a length-scale grows with the radius.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..calculus.autodiff import partials
from ..calculus.indices import Index
from ..derivatives.covariance import evaluate_forward
from ..derivatives.function import CovarianceFunction
from ..derivatives.registry import Request, builds, covariance_of
from ..derivatives.warped import Warped
from ..kernels.wrapper import WrapperKernel
from ..support.cache import PointCache
from ..support.rows import per_row
from .problem import PdeProblem

_GIRTH = 0.25
"""The cylinder's radius, in units of the domain's size. A usual length-scale then spans about a quarter turn."""
_SOFT = 1e-12
"""It keeps the map finite inside the hole."""


class LogPolar:
    """The map from the plane onto a cylinder: the cosine and sine of the angle, and the logarithm of the radius.

    For a long hole the circles are confocal ellipses. `axes` holds the long direction first, and `focus` is a distance.
    """

    def __init__(self, centre: Tensor, axes: Tensor, focus: float, size: float) -> None:
        self.centre = centre
        self.axes = axes
        self.focus = focus
        self.size = size
        self.cache = PointCache()

    @classmethod
    def of(cls, problem: PdeProblem) -> LogPolar | None:
        """If all the conditions lie on one ring that runs round a hole."""
        space = problem.space
        if space.width != 2 or space.axes or not problem.pointwise:
            return None
        (shape,) = space.shapes
        feet, normals = shape.boundary_points(torch.cat([c.part.pieces[0] for c in problem.pointwise]), 1000)
        axes = torch.linalg.eigh(feet.mT.cov()).eigenvectors.flip(-1)
        low, high = (feet @ axes).aminmax(dim=0)
        centre, (long, short) = axes @ (low + high) / 2, ((high - low) / 2).tolist()
        if ((feet - centre) * normals).sum(-1).max() >= 0 or normals.mean(0).norm() > 0.2:
            return None
        focus = math.sqrt(max(long**2 - short**2, 0.0))
        # The map is singular between the foci, so that stretch must lie in the hole.
        between = centre + focus * torch.linspace(-1.01, 1.01, 21).to(centre)[:, None] * axes[:, 0]
        return None if shape.contains(between, 0.0).any() else cls(centre, axes, focus, shape.size)

    def _coordinate(self, k: int, x: Tensor) -> Tensor:
        along, across = ((x - self.centre) @ self.axes / self.size).unbind(-1)
        focus = self.focus / self.size
        first, second = (((along + shift) ** 2 + across**2 + _SOFT).sqrt() for shift in (focus, -focus))
        long = (first + second) / 2
        short = (long**2 - focus**2).sqrt()
        return _GIRTH * self.size * (along / long if k == 0 else across / short if k == 1 else (long + short).log())

    def jet(self, x: Tensor, indices: Iterable[Index]) -> dict[Index, Tensor]:
        wanted = tuple(indices)

        def compute(points: Tensor) -> dict[Index, Tensor]:
            each = [partials(functools.partial(self._coordinate, k), points, wanted) for k in range(3)]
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
    inner = covariance_of(kernel.base_kernel, Request(range(3), request.tasks))
    return Warped(inner, kernel.polar.jet, request.dims, 3, 100)
