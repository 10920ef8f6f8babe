"""Solving a problem on a lattice: learn its unknowns, solve on two lattices, and gather the bands."""

from __future__ import annotations

from typing import cast

import numpy as np
from torch import Tensor

from ....constructions.lattice.walls import TooFine
from ....inference.fitting.vector import least_squares_covariance
from ....inference.result import Solution, Summary
from ....support.progress import Progress
from ..diagnosis import NOT_CONVERGED, unresolved_on_a_lattice
from ..inverse.gauss_newton import GaussNewton, Learnt
from ..inverse.numbers import NumberFit
from ..problem import PdeProblem
from ..unknowns import State, Unknowns
from .base import LatticeSolver
from .diffusion import DiffusionSolver, OnScheme
from .field import LatticeField
from .waves import WaveSolver

SOLVERS: list[type[LatticeSolver]] = [DiffusionSolver, WaveSolver]

_LARGEST_ERROR = 0.02
"""The mean difference between the two lattices, over the field's spread."""
_WITH_FUNCTIONS = {1: 0.15, 2: 0.3, 3: 0.45}
"""The share of the usual nodes along each column. The error stays below any sensor's noise, at a tenth of the cost."""
_SHORT = 0.2
"""Of a standard error: the step by which the field's change with a number is measured."""


def solver_for(problem: PdeProblem) -> type[LatticeSolver] | None:
    return next((kind for kind in SOLVERS if kind.serves(problem)), None)


class OnLattice:
    def __init__(
        self, problem: PdeProblem, unknowns: Unknowns, kind: type[LatticeSolver], progress: Progress, share: float = 1.0
    ) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.solver = kind(problem, _WITH_FUNCTIONS[problem.space.width] if unknowns.functions else share)
        self.progress = progress
        self.ticks = 0

    def _solve(self, coarsening: int = 1) -> OnScheme | None:
        self.ticks += 1
        self.progress.show(1 - 0.9**self.ticks, "on a lattice")
        return cast(OnScheme | None, self.solver.solve(coarsening))

    def solve(self) -> Solution | None:
        """None if there is no solution, or the shape is too fine for a lattice."""
        try:
            with self.unknowns.at(self.unknowns.state()):
                self.solver.adapt()
            if self.unknowns.functions:
                learnt = GaussNewton(self.unknowns, self.problem.readings, self.problem.measured, self._solve).run()
            else:
                learnt = self._numbers()
            if learnt is None:
                return None
            self.unknowns.keep(learnt.state)
            with self.unknowns.at(learnt.state):
                return self._solution(learnt)
        except TooFine:
            return None

    def _numbers(self) -> Learnt:
        """Most steps are taken on coarser lattices."""
        count = len(self.unknowns)
        covariance = np.eye(count) * 1e12
        if count and self.problem.readings:
            fit = NumberFit(self.problem.readings, self.unknowns)
            for coarsening in (3, 1):

                def predict(coarsening: int = coarsening) -> list[Tensor] | None:
                    solved = self._solve(coarsening)
                    return None if solved is None else [solved.at(group.x) for group in self.problem.readings]

                fit.run(predict, is_first=coarsening > 1)
                if coarsening > 1:
                    self.solver.adapt()
            covariance = least_squares_covariance(fit.precision)
        return Learnt(self.unknowns.state(), np.zeros((0, 0)), covariance, np.zeros((0, count)), [], [], True)

    def _solution(self, learnt: Learnt) -> Solution | None:
        coarse, fine = self._solve(2), self._solve()
        if coarse is None or fine is None:
            return None
        field = LatticeField(self.problem, self.unknowns, fine.spline, coarse.spline, self.solver.name)
        field.smear = fine.smear
        summary = Summary(notes=list(learnt.notes))
        directions = [learnt.directions]
        if self.unknowns.functions:
            field.changes.append(fine.changes(self.unknowns.functions, learnt.directions))
        if len(self.unknowns) and self.problem.readings:
            for step in self.unknowns.report(learnt.covariance, learnt.state.z, summary):
                errors = learnt.following @ step
                with self.unknowns.at(State(learnt.state.z + _SHORT * step, learnt.state.errors + _SHORT * errors)):
                    if (moved := self._solve()) is not None:
                        field.others.append((1 / _SHORT, moved.spline))
                directions.append(errors[:, None])
        field.function_directions = np.concatenate(directions, 1)
        if learnt.noises and self.problem.readings:
            summary.noise = learnt.noises[0]
        if not learnt.has_converged:
            summary.failures.append(NOT_CONVERGED)
        if field.relative_error > _LARGEST_ERROR:
            summary.failures.append(unresolved_on_a_lattice(field.relative_error, field.worst))
        return Solution(field, summary)
