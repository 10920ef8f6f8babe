"""A constraint for parameters that may have any size."""

from __future__ import annotations

import torch
from gpytorch.constraints import GreaterThan


def on_log_scale() -> GreaterThan:
    """Positive, with no floor and no softplus, both of which depend on the units."""
    return GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log)
