"""The solvers, in the order in which they are tried."""

from __future__ import annotations

from .base import Solver
from .dense import DenseSolver
from .kronecker import KroneckerSolver
from .prior import PriorProcess
from .sparse import SparseSolver
from .variational import VariationalSolver
from .vecchia.solver import NeighbourSolver

SOLVERS: list[type[Solver]] = [VariationalSolver, SparseSolver, KroneckerSolver, NeighbourSolver, DenseSolver]


def solver_for(prior: PriorProcess) -> Solver:
    return next(kind for kind in SOLVERS if kind.serves(prior))(prior)
