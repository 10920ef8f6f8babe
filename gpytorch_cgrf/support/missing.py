"""Training targets that are NaN."""

from __future__ import annotations

import gpytorch
from torch import Tensor


def missing_rows(targets: Tensor) -> Tensor:
    """Which of the targets, (..., n), GPyTorch's `observation_nan_policy` leaves out."""
    policy = gpytorch.settings.observation_nan_policy.value()
    missing = targets.isnan()
    if targets.isinf().any() or (policy == "ignore" and missing.any()):
        raise ValueError(
            'The training targets contain NaN or infinity. Drop those rows, or use observation_nan_policy("mask").'
        )
    return missing.reshape(-1, missing.shape[-1]).any(0).expand_as(missing) if policy == "mask" else missing
