"""A kernel for ridges that run at any angle."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ...derivatives.covariance import evaluate_forward
from ...derivatives.function import CovarianceFunction
from ...derivatives.registry import Request, builds, covariance_of
from ...derivatives.warped import Warped
from ...inference.fitting.coordinates import Unit
from ...kernels.wrapper import WrapperKernel
from ...support.indices import Index

_ANY_ORDER = 100


class StretchedKernel(WrapperKernel):
    """k(A x, A x') in the plane, with A = exp([[a, b], [b, -a]]).

    A keeps areas, and stretches one direction. Unlike an angle, a and b have a gradient at the isotropic start.

    Args:
        base_kernel: An isotropic kernel.
        origin: A point near the readings.
        scales: What each column is multiplied by first, if their units differ.
    """

    own_names = (*WrapperKernel.own_names, "origin", "raw_stretch", "scales")

    def __init__(self, base_kernel: Kernel, origin: Tensor, scales: Tensor) -> None:
        super().__init__(base_kernel)
        self.origin = origin
        self.scales = scales
        self.register_parameter("raw_stretch", nn.Parameter(torch.zeros(2)))

    def matrix(self) -> Tensor:
        """What multiplies a row from the right."""
        a, b = self.raw_stretch.double()
        return self.scales[:, None] * torch.stack([a, b, b, -a]).reshape(2, 2).matrix_exp()

    def own_units(self, variance: Tensor) -> Iterator[tuple[Tensor, Unit]]:
        yield self.raw_stretch, Unit(1.0, 0.0, "stretch", (-3.0, 3.0))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return evaluate_forward(self, x1, x2, diag, params)


@builds(StretchedKernel)
def _stretched_covariance(kernel: StretchedKernel, request: Request) -> CovarianceFunction:
    matrix = kernel.matrix()

    def jet(x: Tensor, indices: Iterable[Index]) -> dict[Index, Tensor]:
        known: dict[Index, Tensor] = {(0, 0): (x - kernel.origin) @ matrix, (1, 0): matrix[0], (0, 1): matrix[1]}
        return {a: known.get(a, x.new_zeros(2)).expand_as(x) for a in indices}

    inner = covariance_of(kernel.base_kernel, Request(range(2), request.tasks))
    warped = Warped(inner, jet, request.dims, 2, _ANY_ORDER)
    warped.is_pure = False  # the matrix is learnt, and lies in the closure
    return warped
