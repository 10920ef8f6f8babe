"""The protocol of a solver on a lattice."""

from __future__ import annotations

from torch import Tensor

from ....constructions.lattice.spline import Spline
from ..problem import PdeProblem


class Solved:
    """A solution at the unknowns' values of the moment."""

    spline: Spline
    smear: Tensor | None = None
    """One cell across the fronts, if the scheme keeps steps sharp."""

    def at(self, x: Tensor) -> Tensor:
        return self.spline(x)


class LatticeSolver:
    name: str
    """What the report calls it."""

    @classmethod
    def serves(cls, problem: PdeProblem) -> bool:
        raise NotImplementedError

    def __init__(self, problem: PdeProblem, fineness: float) -> None:
        """`fineness` multiplies the usual number of nodes along each column."""
        self.problem = problem
        self.fineness = fineness

    def adapt(self) -> None:
        """Lay the nodes out for the unknowns' current values."""

    def solve(self, coarsening: int = 1) -> Solved | None:
        """On a lattice with that many times fewer nodes along each column. None if it finds no solution."""
        raise NotImplementedError
