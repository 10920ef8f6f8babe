"""Telling the user when the conditions have taken nearly all of a kernel's variance.

Each axis that is held multiplies the variance by a factor well under 1. An optimiser then explains the readings as
noise, and does not climb back.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.kernels import AdditiveKernel
from torch import Tensor

from ..support.autodiff import outside_inference_mode
from ..support.guards import are_warnings_off, is_traced

if TYPE_CHECKING:
    from .constrained import ConstrainedKernel

_SMALL_SHARE = 1e-3
"""Of the base kernel's variance. With more left, the conditions are not to blame."""
_HOPELESS_SHARE = 1e-6
"""With less, a model is warned before it is trained."""
_LEAST_NOISE = 1e-4
"""GPyTorch's floor on the noise variance. A field that varies less cannot be told from noise."""


@outside_inference_mode
@torch.no_grad()
def _least_share(kernel: ConstrainedKernel) -> float:
    bound = kernel.bound()
    return min(float(bound.variance_share(task).min()) for task in range(bound.outputs))


def is_sum_over_columns(kernel: ConstrainedKernel) -> bool:
    """Whether the base kernel is a sum in which no term reads all the columns."""
    for module in kernel.base_kernel.modules():
        if isinstance(module, AdditiveKernel):
            dims = [term.active_dims for term in module.kernels]
            return all(active is not None and len(active) < kernel.space.width for active in dims)
    return False


def _explanation(kernel: ConstrainedKernel, share: float) -> str:
    if share < _HOPELESS_SHARE and is_sum_over_columns(kernel):
        return (
            "The conditions leave this kernel no variance at all: a sum of functions of single columns is fixed by its "
            "values on the boundary. Use a product of kernels, or add a term that reads all the columns."
        )
    return (
        f"The prior variance has collapsed: the conditions leave {share:.0e} of the base kernel's, so the readings are "
        "taken for noise. Pass normalize=True to ConstrainedKernel, or train with gpytorch_cgrf.fit."
    )


def _warn(kernel: ConstrainedKernel, explanation: str) -> None:
    kernel.has_warned_of_collapse = True
    warnings.warn(explanation, stacklevel=4)


def require_some_variance(kernel: ConstrainedKernel) -> None:
    """For a new kernel. If nothing is left it warns, or refuses if it was asked to scale that nothing up."""
    if not is_sum_over_columns(kernel) or (share := _least_share(kernel)) >= _HOPELESS_SHARE:
        return
    if kernel.normalize:
        raise ValueError(_explanation(kernel, share))
    _warn(kernel, _explanation(kernel, share))


def warn_if_too_small_to_train(kernel: ConstrainedKernel, x1: Tensor, x2: Tensor, matrix: Tensor) -> None:
    """In training, where the kernel sees its own matrix but not the readings."""
    if kernel.normalize or x1.shape != x2.shape or not matrix.requires_grad or is_traced() or are_warnings_off():
        return
    variance = float(matrix.detach().diagonal(dim1=-2, dim2=-1).mean())
    if variance < _LEAST_NOISE and torch.equal(x1, x2) and (share := _least_share(kernel)) < _HOPELESS_SHARE:
        _warn(kernel, _explanation(kernel, share))


def warn_if_far_below_the_data(kernel: ConstrainedKernel, prior: Any, targets: Tensor) -> None:
    """When a model first predicts."""
    if not (is_traced() or are_warnings_off()) and (explanation := collapse_of(kernel, prior, targets)):
        _warn(kernel, explanation)


@torch.no_grad()
def collapse_of(kernel: ConstrainedKernel, prior: Any, targets: Tensor) -> str | None:
    """What to tell the user if the conditions have left a prior far narrower than its misfit to the targets."""
    if kernel.normalize or kernel.space.width == 1 or not targets.numel():
        return None
    share = _least_share(kernel)
    if share >= _SMALL_SHARE:
        return None
    variance = prior.lazy_covariance_matrix.diagonal().mean()
    misfit = (targets - prior.mean).square().nanmean()
    return _explanation(kernel, share) if variance < 0.01 * misfit else None
