"""Matérn kernels beyond GPyTorch's 5/2."""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from ..derivatives.covariance import evaluate_forward
from ..derivatives.registry import builds, matern_covariance
from ..saving.plain import Saved


class HalfIntegerMaternKernel(Saved, Kernel):
    """The Matérn kernel of order nu = p + 1/2, whose field has p derivatives.

    k = exp(-r) sum_i C(p, i) (2p - i)! / (2p)! (2r)^i, with r = sqrt(2 nu) ‖x - x'‖ / lengthscale. Unlike GPyTorch's,
    its autograd derivatives are right where points coincide.

    Args:
        nu: The order: 0.5, 1.5, and so on up to 49.5.
        **kernel_options: Those of `gpytorch.kernels.Kernel`, such as ``ard_num_dims``.

    >>> kernel = cgrf.HalfIntegerMaternKernel(4.5, ard_num_dims=2)
    >>> kernel(torch.zeros(1, 2)).to_dense().item()
    1.0
    """

    has_lengthscale = True

    def __init__(self, nu: float, **kernel_options: Any) -> None:
        if not (0 < nu < 50 and nu % 1 == 0.5):
            raise ValueError(f"nu must be a half-integer from 0.5 to 49.5, not {nu}. In the limit, use RBFKernel.")
        super().__init__(**kernel_options)
        self.nu = float(nu)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return evaluate_forward(self, x1, x2, diag, params)


builds(HalfIntegerMaternKernel)(matern_covariance)
