"""A solid in the plane: two displacements, and equations of second order."""

from __future__ import annotations

import torch
from torch import Tensor

from ....geometry.planar.triangulation import WallNodes
from .base import Energy


class SolidEnergy(Energy):
    outputs = 2
    order = 1
    determinant = ((0, 0, 0, 1), (0, 0, -1, 0), (0, -1, 0, 0), (1, 0, 0, 0))

    def traces(self, wall: WallNodes) -> Tensor:
        """The displacements."""
        return torch.stack([self.pick(i, (0, 0)) for i in range(2)]).expand(len(wall.x), -1, -1)

    def forces(self, wall: WallNodes) -> Tensor:
        """The traction, stress · n."""
        stresses = torch.stack([self.stress(strain) for strain in self.strains]).unflatten(0, (2, 2))
        return torch.einsum("ijd,nj->nid", stresses, wall.normals)
