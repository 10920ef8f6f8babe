"""Disks."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from ...support.tensors import finite_point, format_point
from ..domain import Domain, Part
from ..planar.circles import Circles
from ..planar.loops import stretch


class Disk(Domain):
    """The inside of a circle.

    Args:
        center: Two coordinates.
        radius: A positive number.

    >>> upper = cgrf.Disk([0, 0], 2).arc(0, math.pi)
    >>> bool((upper.sample(50)[:, 1] >= 0).all())
    True
    """

    def __init__(self, center: Sequence[float] | Tensor, radius: float) -> None:
        point = finite_point(center, "center")
        if not 0 < radius < math.inf:
            raise ValueError(f"The radius must be positive and finite, but is {radius}.")
        super().__init__([Circles(point, [float(radius)])], f"Disk({format_point(point)}, {radius:g})")

    def arc(self, start: float, stop: float) -> Part:
        """An arc of the circle.

        Args:
            start: The angle at which it starts, in radians.
            stop: The angle at which it ends, going anticlockwise.
        """
        return self.make_part(
            {0: stretch(0, float(start) / math.tau, float(stop) / math.tau)}, f"arc({start:g}, {stop:g})"
        )
