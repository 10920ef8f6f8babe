"""Which kind of harmonic extension a domain takes."""

from __future__ import annotations

from collections.abc import Sequence

from ...conditions.periodic import Periodic
from ..boundary import Boundary
from .extension import Extension
from .plane.extension import PlaneExtension
from .solid.extension import SolidExtension, is_solid


def _kind(boundary: Boundary) -> type[SolidExtension | PlaneExtension]:
    return SolidExtension if is_solid(boundary.space) else PlaneExtension


def obstacle_to_extension(boundary: Boundary, periodic: Sequence[Periodic]) -> str | None:
    """Why the conditions define no harmonic function here, if they do not."""
    return "does not combine with Periodic conditions" if periodic else _kind(boundary).obstacle(boundary)


def extension_for(boundary: Boundary) -> Extension:
    return _kind(boundary)(boundary)
