"""Checking that a base kernel is what it seems."""

from __future__ import annotations

import copy

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from ..calculus.autodiff import outside_inference_mode
from ..derivatives.autograd import Autograd
from ..derivatives.function import CovarianceFunction, filled
from ..derivatives.registry import Request, covariance_of, forward_covariance, has_registered_form
from ..geometry.space import Space
from ..support.tensors import seeded

_WITH_GRADIENTS = (
    kernels.RBFKernelGrad,
    kernels.RBFKernelGradGrad,
    kernels.Matern52KernelGrad,
    kernels.PolynomialKernelGrad,
)
_POINTS = 8


@outside_inference_mode
@torch.no_grad()
def require_faithful(kernel: Kernel, space: Space, skips_active_dims: bool, like: Tensor) -> None:
    """It must treat each pair of rows alone, and agree with the closed form that stands for it."""
    name = type(kernel).__name__
    for module in kernel.modules():
        if isinstance(module, _WITH_GRADIENTS):
            raise ValueError(
                f"The outputs of {type(module).__name__} are derivatives, which conditions would treat as separate "
                "fields. Constrain the plain kernel, and observe slopes with OperatorKernel and tag."
            )
    # Pairs at every distance, so that some are correlated whatever the length-scale.
    first, far = space.sample(2 * _POINTS, seeded()).to(like).chunk(2)
    second = first.lerp(far, torch.logspace(-3.5, 0, _POINTS).to(like)[:, None])
    zero = (0,) * space.width
    outputs = kernel.num_outputs_per_input(first, second)
    build = forward_covariance if skips_active_dims else covariance_of

    def values(covar: CovarianceFunction, rows: int) -> Tensor:
        left, right = (covar.encode(x[:rows], [zero]) for x in (first, second))
        return filled(covar.derivatives(left, right, False)(zero, zero), rows, rows)

    for tasks in {(0, 0), (0, outputs - 1), (outputs - 1, outputs - 1)}:
        assumed = build(kernel, Request(range(space.width), tasks))
        # A network may update its running statistics when it is called.
        by_autograd = Autograd(
            copy.deepcopy(kernel) if _has_running_state(kernel) else kernel,
            range(space.width),
            tasks,
            not skips_active_dims,
        )
        try:
            actual = values(by_autograd, _POINTS)
        except Exception:
            if has_registered_form(kernel):
                return  # such a kernel needs no working forward, and then there is nothing to compare
            raise
        tolerance = 1e-3 * actual.abs().max() + 1e-300
        if ((values(by_autograd, 3) - actual[..., :3, :3]).abs() > tolerance).any():
            raise ValueError(
                f"{name} gives a pair of points a value that depends on the other rows, or on chance, as "
                "ScaleToBounds, batch normalisation and dropout do in training mode. No condition can hold then. "
                "Use a fixed scaling, such as Tanh."
            )
        if not isinstance(assumed, Autograd) and ((values(assumed, _POINTS) - actual).abs() > tolerance).any():
            raise ValueError(
                f"{name} does not compute what the closed form of its class does. Put the change into a forward "
                "method of its own, so that autograd differentiates it, or give its derivatives with "
                "register_derivatives."
            )


def _has_running_state(kernel: Kernel) -> bool:
    stock = (Kernel, gpytorch.constraints.Interval, gpytorch.priors.Prior)
    return any(list(m.buffers(recurse=False)) for m in kernel.modules() if not isinstance(m, stock))
