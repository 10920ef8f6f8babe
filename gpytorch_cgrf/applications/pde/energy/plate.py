"""Kirchhoff's thin plate: one deflection, and an equation of fourth order."""

from __future__ import annotations

import torch
from torch import Tensor

from ....geometry.planar.triangulation import WallNodes
from ....support.indices import Index
from .base import Energy

_SLOPES = ((1, 0), (0, 1))


class PlateEnergy(Energy):
    outputs = 1
    order = 2
    determinant = ((0, 0, 1), (0, -2, 0), (1, 0, 0))

    def traces(self, wall: WallNodes) -> Tensor:
        """The deflection, and its slope across the wall."""
        slope = wall.normals @ torch.stack([self.pick(0, index) for index in _SLOPES])
        return torch.stack([self.pick(0, (0, 0)).expand_as(slope), slope], 1)

    def _moments(self, derivative: Index = (0, 0)) -> Tensor:
        """The tensor of moments, or a derivative of it, (2, 2, derivatives)."""
        xx, twice_xy, yy = (self.stress(strain, derivative) for strain in self.strains)
        return torch.stack([xx, twice_xy / 2, twice_xy / 2, yy]).unflatten(0, (2, 2))

    def forces(self, wall: WallNodes) -> Tensor:
        """Kirchhoff's shear, which holds the twist's change along the wall, and the bending moment."""
        n = wall.normals
        t = torch.stack([-n[:, 1], n[:, 0]], -1)
        moments = self._moments()
        slopes = torch.stack([self._moments(index) for index in _SLOPES])

        bending = torch.einsum("abd,na,nb->nd", moments, n, n)
        bending_along = torch.einsum("abd,na,nb->nd", moments, t, t)
        shear = torch.einsum("babd,na->nd", slopes, n)
        change_of_twist = torch.einsum("cabd,nc,na,nb->nd", slopes, t, t, n)
        change_of_twist += wall.curvatures[:, None] * (bending_along - bending)
        return torch.stack([-(shear + change_of_twist), bending], 1)
