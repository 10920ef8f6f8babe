"""Log-polar coordinates for a solid with one ball of another material."""

from __future__ import annotations

import torch
from torch import Tensor

from ...conditions.regions import Regions
from ...geometry.shapes.ball import Sphere, sphere_of
from .polar import LogPolar
from .problem import PdeProblem


class RoundABall(LogPolar):
    """The ball itself holds no pole, so it keeps its Cartesian coordinates, as the cylinder's lid."""

    def __init__(self, regions: Regions, ball: Sphere) -> None:
        super().__init__(ball.dim, regions.space.shapes[0].size)
        self.regions = regions
        self.ball = ball

    @classmethod
    def of(cls, problem: PdeProblem) -> RoundABall | None:
        """If the only inset is a ball, and its centre lies in the domain."""
        if problem.interface is None:
            return None
        regions = problem.interface.regions
        ball = sphere_of(regions.insets[0].space) if len(regions.insets) == 1 else None
        return cls(regions, ball) if ball and problem.space.contains(ball.center[None]) else None

    def unit_coordinates(self, x: Tensor) -> Tensor:
        offsets = (x - self.ball.center) / self.ball.radius
        is_inside = self.regions.label(x) == 1
        radius = torch.where(is_inside, 1.0, offsets.square().sum(-1)).sqrt()[..., None]
        return torch.cat([offsets / radius, radius.log()], -1)
