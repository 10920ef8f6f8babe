"""A constraint for parameters that span decades."""

from __future__ import annotations

import torch
from gpytorch.constraints import GreaterThan


def on_log_scale(floor: float = 0.0) -> GreaterThan:
    return GreaterThan(floor, transform=torch.exp, inv_transform=torch.log)
