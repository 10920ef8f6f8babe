"""An equation's highest derivatives, as a quadratic energy.

Integrating by parts moves half of the derivatives onto a virtual displacement v:

    ∫ v · L u  =  ∫ strains(v) · moduli strains(u)  -  ∮ traces(v) · forces(u)

A *functional* on the wall is a tensor (nodes, ..., derivatives): the weight of each of the energy's `derivatives`.
"""

from __future__ import annotations

import copy
import math
from typing import Self

import torch
from torch import Tensor

from ....geometry.planar.triangulation import WallNodes
from ....support.indices import Index, plus

Derivative = tuple[int, Index]
"""Of which component, and how often along each column."""


def derivatives_of_order(outputs: int, order: int) -> list[Derivative]:
    return [(component, (order - k, k)) for component in range(outputs) for k in range(order + 1)]


def _orderings(index: Index) -> int:
    """In how many orders the derivatives can be taken."""
    return math.comb(sum(index), index[0])


class Energy:
    """`leading[i]` holds the highest coefficients of equation i, with the sign that makes the energy positive."""

    outputs: int
    order: int
    """Of the derivatives in a strain, which is half that of the equation."""
    determinant: tuple[tuple[float, ...], ...]
    """The moduli of the strains' determinant. It adds nothing to the equation, but it changes the forces."""

    def __init__(self, leading: list[dict[Derivative, float]]) -> None:
        self.strains = derivatives_of_order(self.outputs, self.order)
        self.derivatives = [d for order in range(2 * self.order) for d in derivatives_of_order(self.outputs, order)]
        self.orders = torch.tensor([sum(index) for _, index in self.derivatives])
        self.moduli = torch.zeros(len(self.strains), len(self.strains), dtype=torch.float64)
        for row, (i, a) in enumerate(self.strains):
            for column, (k, b) in enumerate(self.strains):
                share = _orderings(a) * _orderings(b) / _orderings(plus(a, b))
                self.moduli[row, column] = share * leading[i].get((k, plus(a, b)), 0.0)

    def traces(self, wall: WallNodes) -> Tensor:
        """The two motions of the wall, as functionals."""
        raise NotImplementedError

    def forces(self, wall: WallNodes) -> Tensor:
        """What does work on each of those motions, as functionals."""
        raise NotImplementedError

    def with_determinant(self, amount: float) -> Self:
        twin = copy.copy(self)
        twin.moduli = self.moduli + amount * self.moduli.new_tensor(self.determinant)
        return twin

    def pick(self, component: int, index: Index) -> Tensor:
        """The functional that reads one derivative."""
        return torch.eye(len(self.derivatives), dtype=torch.float64)[self.derivatives.index((component, index))]

    def stress(self, strain: Derivative, derivative: Index = (0, 0)) -> Tensor:
        """The functional of the stress that does work on a strain, or of a derivative of that stress."""
        strains = torch.stack([self.pick(k, plus(b, derivative)) for k, b in self.strains])
        return self.moduli[self.strains.index(strain)] @ strains

    def across(self, functionals: Tensor, normals: Tensor, order: int) -> Tensor:
        """What multiplies each component's normal derivative of some order, (nodes, functionals, outputs)."""
        ramps = normals.new_zeros(len(normals), len(self.derivatives), self.outputs)
        for component, index in derivatives_of_order(self.outputs, order):
            ramps[:, self.derivatives.index((component, index)), component] = (normals ** torch.tensor(index)).prod(-1)
        return functionals @ ramps

    @property
    def is_elliptic(self) -> bool:
        """Whether a wave in any direction has a positive energy."""
        angles = torch.linspace(0, math.pi, 64, dtype=torch.float64)
        directions = torch.stack([angles.cos(), angles.sin()], -1)
        strains = torch.stack([self.pick(*strain) for strain in self.strains])
        waves = self.across(strains, directions, self.order)
        stiffness = torch.linalg.eigvalsh(waves.mT @ (self.moduli + self.moduli.T) @ waves)
        return bool(stiffness.min() > 1e-6 * stiffness.abs().max())
