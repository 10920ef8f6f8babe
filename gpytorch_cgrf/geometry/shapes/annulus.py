"""Annuli."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from ...support.tensors import finite_point, format_point
from ..domain import Domain, Part
from ..planar.circles import Circles
from ..shape import whole_elements


class Annulus(Domain):
    """The ring between two concentric circles.

    Args:
        center: Two coordinates.
        inner_radius: The radius of the hole.
        outer_radius: The radius of the rim.

    >>> cgrf.Annulus([0, 0], 1, 2).inner.normal(torch.tensor([[1.0, 0.0]]))[:, 0]
    tensor([-1.])
    """

    def __init__(self, center: Sequence[float] | Tensor, inner_radius: float, outer_radius: float) -> None:
        point = finite_point(center, "center")
        if not 0 < inner_radius < outer_radius < math.inf:
            raise ValueError(
                f"The radii must satisfy 0 < inner_radius < outer_radius, but are {inner_radius} and {outer_radius}."
            )
        name = f"Annulus({format_point(point)}, {inner_radius:g}, {outer_radius:g})"
        super().__init__([Circles(point, [float(outer_radius), float(inner_radius)])], name)

    @property
    def outer(self) -> Part:
        """The outer circle."""
        return self.make_part({0: whole_elements(0)}, "outer")

    @property
    def inner(self) -> Part:
        """The inner circle. Its outward normal points to the center."""
        return self.make_part({0: whole_elements(1)}, "inner")
