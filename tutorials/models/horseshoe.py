"""Ramsay's horseshoe (Ramsay, 2002), with the dimensions and the test function that mgcv gives it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

GAP = 0.1
"""Half the width of the gap between the arms."""
MIDDLE = 0.5
"""The radius of the centre line round the bend."""
ARM = 3.0


def outline(points: int = 20) -> Tensor:
    """The vertices, with `points` on each quarter of the bend and on each rounded end."""
    half_width = MIDDLE - GAP
    steps = torch.linspace(0, 1, points, dtype=torch.float64)

    def arc(centre: tuple[float, float], radius: float, start: float, stop: float) -> Tensor:
        angles = start + (stop - start) * steps
        return torch.tensor(centre, dtype=torch.float64) + radius * torch.stack([angles.cos(), angles.sin()], -1)

    upper = torch.cat(
        [
            arc((0, 0), MIDDLE + half_width, math.pi, math.pi / 2),
            arc((ARM, MIDDLE), half_width, math.pi / 2, -math.pi / 2),
            arc((0, 0), GAP, math.pi / 2, math.pi),
        ]
    )
    return torch.cat([upper, (upper * torch.tensor([1, -1])).flip(0)[1:-1]])


def field(x: Tensor) -> Tensor:
    """The length along the centre line, plus the square of the distance from it."""
    across, up = x.unbind(-1)
    on_arms = up.sign() * (math.pi * MIDDLE / 2 + across) + (up.abs() - MIDDLE) ** 2
    on_bend = MIDDLE * torch.atan2(up, -across) + (x.norm(dim=-1) - MIDDLE) ** 2
    return torch.where(across >= 0, on_arms, on_bend)
