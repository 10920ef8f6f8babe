"""A function that meets targets which disagree at a corner, everywhere but at that corner.

No smooth field meets them. The kernel does not depend on the targets, so this is added to a mean that meets the
homogeneous conditions. It starts from a smooth background. Layers then correct the Dirichlet conditions, and after them
each higher order.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ...conditions.periodic import Periodic
from ...geometry.solid.triangles import triangles_of
from ...method import Field, theorem_1
from ..base import Background
from ..boundary import Boundary, combinations_held
from ..elimination import by_order
from ..harmonic.choose import extension_for, obstacle_to_extension
from ..harmonic.extension import HarmonicBackground
from ..layer.blended import Layer
from .blends import DirichletBlend, ResistanceBlend, cloud_spacing, is_cooling

_LONGEST_BOX = 20


class Lift:
    """`background` is the construction's own, if it has one."""

    def __init__(self, boundary: Boundary, periodic: Sequence[Periodic], background: Background | None) -> None:
        boundary = Boundary(boundary.space, by_order(boundary.conditions))
        _require_liftable(boundary, periodic)
        self.background = background or _default_background(boundary, periodic)
        wanted = self.background.thickness
        thickness = {}
        for i, (pieces, _) in boundary.sides.items():
            shape = boundary.space.shapes[i]
            if wanted is not None:
                thickness[i] = shape.layer_thickness(pieces, wanted * shape.size, 1.0)
            elif i in boundary.space.axes:
                thickness[i] = shape.layer_thickness(pieces, shape.size, 1.0)
            else:
                thickness[i] = shape.layer_thickness(pieces, 6 * cloud_spacing(shape, pieces) * shape.size, 8.0)
        orders = sorted(set(boundary.orders))
        self.layers = [Layer(boundary, thickness, [order], faces_reach=wanted is None) for order in orders]

    def field(self, device: torch.device, is_relaxed: bool, base_mean: Field | None = None) -> Field:
        """The lift. With a base mean, it is that mean as the layers correct it."""
        field = self.background.field(device)
        if base_mean is not None:
            field = field.plus(base_mean)
        if is_relaxed and self.background.thickness:
            return field
        for layer in self.layers:
            field = theorem_1(layer, field, with_targets=True)
        return field


def _default_background(boundary: Boundary, periodic: Sequence[Periodic]) -> Background:
    """A cooled wall pulls the field towards its ambient value, which the Dirichlet targets know nothing of."""
    is_cooled = any(is_cooling(boundary, k) for k in range(len(boundary.conditions)))
    sizes = boundary.space.sizes
    # The sides of a very long box are probably in different units, as time and length are. One of three may be time.
    is_cooled_plane = is_cooled and len(sizes) == 2 and max(sizes) <= _LONGEST_BOX * min(sizes)
    if (is_cooled_plane or triangles_of(boundary.space)) and obstacle_to_extension(boundary, periodic) is None:
        return HarmonicBackground(extension_for(boundary))
    return ResistanceBlend(boundary) if is_cooled else DirichletBlend(boundary)


def _require_liftable(boundary: Boundary, periodic: Sequence[Periodic]) -> None:
    for wrap in periodic:
        if not wrap.is_plain:
            raise ValueError(f"Targets disagree at a corner, which does not combine with {wrap}. Make them agree.")
        if on_ends := boundary.on(wrap.shape_number):
            raise ValueError(
                f"Targets disagree at a corner, which does not combine with both {wrap} and "
                f"{boundary.conditions[on_ends[0]]} on one axis. Make the targets agree, or drop one of the two."
            )
    for i, (_, held) in boundary.sides.items():
        boundary.require_transversal(i)
        for together in combinations_held(held):
            numbers = together.nonzero()[:, 0].tolist()
            if len({boundary.orders[k] for k in numbers}) < len(numbers):
                names = " and ".join(str(boundary.conditions[k]) for k in numbers)
                raise ValueError(
                    f"Targets disagree at a corner, and {names} have the same order on one face. Combine them "
                    "into conditions of different orders."
                )
