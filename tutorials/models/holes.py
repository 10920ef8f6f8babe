"""Plates with a hole, whose fields are known: Kirsch's under tension, and the flow past a cylinder."""

from __future__ import annotations

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf

POISSON = 0.3
CORNERS = [(-4, -4), (4, -4), (4, 4), (-4, 4)]


def plate(hole: cgrf.Domain | None = None) -> cgrf.Polygon:
    return cgrf.Polygon(CORNERS, [hole or cgrf.Disk([0, 0], 1)])


def circle(count: int) -> Tensor:
    angle = torch.arange(count) * 2 * torch.pi / count
    return torch.stack([angle.cos(), angle.sin()], -1)


def away_from_the_hole(count: int, half_axes: tuple[float, float] = (1.25, 1.25)) -> Tensor:
    """Points of the plate outside an ellipse: DIC cannot measure next to an edge."""
    x = 8 * torch.rand(4 * count, 2) - 4
    return x[(x / torch.tensor(half_axes)).norm(dim=-1) > 1][:count]


def kirsch(x: Tensor) -> Tensor:
    """The displacement under unit tension along the first axis, in plane stress with Young's modulus 1."""
    r, angle = x.norm(dim=-1, keepdim=True), torch.atan2(x[:, 1], x[:, 0])
    once, thrice = (torch.stack([(k * angle).cos(), (k * angle).sin()], -1) for k in (1, 3))
    kappa = (3 - POISSON) / (1 + POISSON)
    far, near = torch.tensor([kappa + 1, kappa - 3]), torch.tensor([1 + kappa, 1 - kappa])
    return (1 + POISSON) / 4 * (r * far * once + 2 / r * (near * once + thrice) - 2 / r**3 * thrice)


def kirsch_hoop_stress(rim: Tensor) -> Tensor:
    return 3 - 4 * rim[:, 0] ** 2


def potential_flow(x: Tensor) -> Tensor:
    """The velocity past the unit cylinder, which tends to (1, 0)."""
    return torch.view_as_real((1 - torch.view_as_complex(x.contiguous()) ** -2).conj().resolve_conj())
