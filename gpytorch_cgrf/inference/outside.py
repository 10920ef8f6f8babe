"""Points outside a domain."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from ..geometry.domain import Domain, Part
from ..geometry.space import Space
from ..support.tensors import constant, format_point, seeded

FAR = 0.05
"""In units of each shape's size. Nearer than this, the cause is a rough outline and not a mistake."""
_ROUNDING_OF_AN_OUTLINE = 1e-3
_PROBES = 1000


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


def warn_if_outside(space: Space, x: Tensor) -> bool:
    """Returns whether it warned."""
    is_far = distances_outside(space, x) > FAR
    if is_far.any():
        warnings.warn(
            f"{int(is_far.sum())} of these points lie far outside the domain, the first at "
            f"{format_point(x[is_far][0], 7)}. The field means nothing there. Keep those where domain.contains(x).",
            stacklevel=5,
        )
    return bool(is_far.any())


def require_inside(space: Space, region: Domain | Part) -> None:
    """Of a region to integrate over."""
    if region.space.same_as(space) or region.space.width != space.width:
        return
    parts = [region] if isinstance(region, Part) else [region.boundary] if region.space.shapes[0].is_bounded else []
    samples = [part.sample_with_normals(_PROBES, seeded())[0] for part in parts if part.pieces]
    if isinstance(region, Domain):
        samples.append(region.space.sample(_PROBES, seeded()))
    for x in samples:
        distances = distances_outside(space, x)
        if distances.max() > _ROUNDING_OF_AN_OUTLINE:
            raise ValueError(
                f"{region} leaves the field's domain, at {format_point(x[distances.argmax()], 7)}, and the field means "
                "nothing there. Integrate over their intersection."
            )
