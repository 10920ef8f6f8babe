"""Log-polar coordinates for a plate with one hole."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .polar import LogPolar
from .problem import PdeProblem

_SOFT = 1e-12
"""It keeps the map finite inside the hole."""


class RoundAHole(LogPolar):
    """For a long hole the circles are confocal ellipses.

    `axes` holds the long direction first, and `focus` is a distance from the centre.
    """

    def __init__(self, centre: Tensor, axes: Tensor, focus: float, size: float) -> None:
        super().__init__(2, size)
        self.centre = centre
        self.axes = axes
        self.focus = focus

    @classmethod
    def of(cls, problem: PdeProblem) -> RoundAHole | None:
        """If all the conditions lie on one ring that runs round a hole."""
        space = problem.space
        if space.width != 2 or space.axes or not problem.pointwise:
            return None
        (shape,) = space.shapes
        feet, normals = shape.boundary_points(torch.cat([c.part.pieces[0] for c in problem.pointwise]), 1000)
        axes = torch.linalg.eigh(feet.mT.cov()).eigenvectors.flip(-1)
        low, high = (feet @ axes).aminmax(dim=0)
        centre, (long, short) = axes @ (low + high) / 2, ((high - low) / 2).tolist()
        if ((feet - centre) * normals).sum(-1).max() >= 0 or normals.mean(0).norm() > 0.2:
            return None
        focus = math.sqrt(max(long**2 - short**2, 0.0))
        # The map is singular between the foci, so that stretch must lie in the hole.
        between = centre + focus * torch.linspace(-1.01, 1.01, 21).to(centre)[:, None] * axes[:, 0]
        return None if shape.contains(between, 0.0).any() else cls(centre, axes, focus, shape.size)

    def unit_coordinates(self, x: Tensor) -> Tensor:
        along, across = ((x - self.centre) @ self.axes / self.size).unbind(-1)
        focus = self.focus / self.size
        first, second = (((along + shift) ** 2 + across**2 + _SOFT).sqrt() for shift in (focus, -focus))
        long = (first + second) / 2
        short = (long**2 - focus**2).sqrt()
        return torch.stack([along / long, across / short, (long + short).log()], -1)
