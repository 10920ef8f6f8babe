"""Points outside a domain."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry.space import Space
from ..support.tensors import constant, format_point

FAR = 0.05
"""In units of each shape's size. Nearer than this, the cause is a rough outline and not a mistake."""


def distances_outside(space: Space, x: Tensor) -> Tensor:
    """In units of each shape's size, and zero inside."""
    x = constant(x)
    distances = torch.zeros_like(x[:, 0])
    for i, (shape, columns) in enumerate(zip(space.shapes, space.columns)):
        is_outside = ~space.contains(x, [i])
        if is_outside.any():
            local = x[is_outside][:, columns]
            gaps = (local - shape.nearest(shape.boundary, local)[0]).norm(dim=-1) / shape.size
            distances[is_outside] = distances[is_outside].maximum(gaps)
    return distances


def far_outside(space: Space, x: Tensor) -> str | None:
    """A complaint about readings."""
    is_far = distances_outside(space, x) > 2 * FAR
    if not is_far.any():
        return None
    lower, upper = space.bounds
    return (
        f"{int(is_far.sum())} of the {len(x)} readings lie far outside the domain, the first at "
        f"{format_point(x[is_far][0], 7)}. The domain runs from {format_point(lower, 7)} to {format_point(upper, 7)}. "
        "Check that both have the same units and order of columns, or keep those where domain.contains(x)."
    )
