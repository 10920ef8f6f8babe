"""A check of the paper's formula under weights that do not come from the kernel itself."""

from __future__ import annotations

from typing import Any

import torch

from ..derivatives.function import CovarianceFunction
from ..support.tensors import seeded
from .boundary import Boundary
from .weights import KernelWeights

_LARGEST_GROWTH = 1e5


def require_moderate_variance(
    weights: Any, boundary: Boundary, base: CovarianceFunction, covar: CovarianceFunction, device: torch.device
) -> None:
    if type(weights) is KernelWeights or not any(boundary.orders):
        return
    x = boundary.space.sample(8, seeded()).to(device)
    growth = float((covar.variances(x) / base.variances(x)).max())
    if growth > _LARGEST_GROWTH:
        raise ValueError(
            f"These weights carry a boundary derivative so many length-scales inwards that the variance grows "
            f"{growth:.0e} times, and rounding would break the conditions. Set a longer length-scale first, or "
            "drop weights= for the default construction."
        )
