"""Disks, annuli and regions inside a curve."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import splines
from .domain import Domain, Part, finite_point
from .loops import Circles, stretch
from .polygons import Polygon
from .shape import constant, format_point, whole_elements


class Disk(Domain):
    """The inside of a circle.

    >>> upper = cgrf.Disk([0, 0], 2).arc(0, math.pi)
    >>> bool((upper.sample(50)[:, 1] >= 0).all())
    True
    """

    def __init__(self, center: Sequence[float] | Tensor, radius: float) -> None:
        point = finite_point(center, "center")
        if not 0 < radius < math.inf:
            raise ValueError(f"The radius must be positive and finite, but is {radius}.")
        super().__init__([Circles(point, [float(radius)])], f"Disk({format_point(point)}, {radius:g})")

    @property
    def boundary(self) -> Part:
        """The circle."""
        return self._part({0: whole_elements(0)}, "boundary")

    def arc(self, start: float, stop: float) -> Part:
        """The arc anticlockwise from one angle to another, in radians."""
        return self._part({0: stretch(0, float(start) / math.tau, float(stop) / math.tau)}, f"arc({start:g}, {stop:g})")


class Annulus(Domain):
    """The ring between two concentric circles.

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
    def boundary(self) -> Part:
        """Both circles."""
        return self._part({0: whole_elements([0, 1])}, "boundary")

    @property
    def outer(self) -> Part:
        """The outer circle."""
        return self._part({0: whole_elements(0)}, "outer")

    @property
    def inner(self) -> Part:
        """The inner circle. Its outward normal points to the center."""
        return self._part({0: whole_elements(1)}, "inner")


class CurvedRegion(Domain):
    """The inside of a closed curve, which maps a float64 tensor s, (n,), in [0, 1] to points, (n, 2).

    The curve may run either way and may have corners. It is read once, to rounding error, and not kept.

    >>> ellipse = cgrf.CurvedRegion(lambda s: torch.stack([2 * (math.tau * s).cos(), (math.tau * s).sin()], -1))
    >>> ellipse.contains(torch.tensor([[1.9, 0.0], [0.0, 1.1]]))
    tensor([ True, False])
    """

    def __init__(self, curve: Callable[[Tensor], Any]) -> None:
        def evaluate(s: np.ndarray) -> np.ndarray:
            points = constant(curve(constant(s))).numpy()
            if points.shape != (len(s), 2):
                raise ValueError(f"The curve must map s of shape ({len(s)},) to ({len(s)}, 2), not {points.shape}.")
            if not np.isfinite(points).all():
                raise ValueError(f"The curve is NaN or infinite at s = {s[~np.isfinite(points).all(1)][0]:.6g}.")
            return points

        with torch.no_grad():
            super().__init__([splines.fit(evaluate)], "CurvedRegion")

    @classmethod
    def through(cls, points: Any) -> CurvedRegion:
        """The region inside the periodic cubic spline through points, (n, 2). s follows the chord length."""
        edges: Any = Polygon(points)._space.shapes[0]
        region = cls.__new__(cls)
        Domain.__init__(region, [splines.interpolate(edges.first.numpy())], "CurvedRegion")
        return region

    @property
    def boundary(self) -> Part:
        """The whole curve."""
        return self._part({0: whole_elements(0)}, "boundary")

    def segment(self, start: float, stop: float) -> Part:
        """The curve from s = start forwards to s = stop, through s = 0 if stop is the smaller."""
        return self._part({0: stretch(0, float(start), float(stop))}, f"segment({start:g}, {stop:g})")
