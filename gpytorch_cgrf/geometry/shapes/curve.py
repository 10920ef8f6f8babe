"""Regions inside a closed curve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.tensors import constant
from ..domain import Domain, Part
from ..planar import splines
from ..planar.loops import stretch
from .polygon import Polygon


class CurvedRegion(Domain):
    """The inside of a closed curve.

    The curve may run either way and may have corners. It is read once, to rounding error, and not kept.

    Args:
        curve: A function from a float64 tensor s, (n,), in [0, 1] to points, (n, 2).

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
            super().__init__([splines.follow(evaluate)], "CurvedRegion")

    @classmethod
    def through(cls, points: Any) -> CurvedRegion:
        """The region inside a periodic cubic spline. Its s follows the chord length.

        Args:
            points: The points that the spline passes through, in order, (n, 2).
        """
        edges: Any = Polygon(points).space.shapes[0]
        region = cls.__new__(cls)
        Domain.__init__(region, [splines.interpolate(edges.first.numpy())], "CurvedRegion")
        return region

    def segment(self, start: float, stop: float) -> Part:
        """A stretch of the curve.

        Args:
            start: The s at which it starts.
            stop: The s at which it ends, going forwards, through s = 0 if stop is the smaller.
        """
        return self.make_part({0: stretch(0, float(start), float(stop))}, f"segment({start:g}, {stop:g})")
