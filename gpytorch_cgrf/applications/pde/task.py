"""One call of `solve_pde`: what is known of the problem, and the attempts that the ways of `choose.py` share."""

from __future__ import annotations

import functools
from typing import NamedTuple, cast

from gpytorch.kernels import Kernel
from torch import Tensor

from ...conditions.nonlinear import NonlinearCondition
from ...inference.result import Solution
from ...support.progress import Progress
from .by_likelihood import ByLikelihood
from .by_residual import ByResidual
from .collocated import CollocatedField
from .determinacy import (
    has_all_its_conditions,
    has_rigid_motion,
    has_too_many_conditions,
    is_a_resonant_ode,
    leaves_no_freedom,
)
from .diagnosis import (
    AT_RESONANCE,
    BACKWARDS,
    ILL_POSED,
    RIGID_MOTION,
    TOO_FEW_CONDITIONS,
    TOO_MANY_CONDITIONS,
)
from .inverse.functions import places_of
from .lattices.base import LatticeSolver
from .lattices.diffusion import DiffusionSolver
from .lattices.field import LatticeField
from .lattices.kinds import is_cauchy, layout_of, runs_backwards
from .lattices.way import OnLattice, solver_for
from .priors import Family, families_for
from .problem import PdeProblem
from .roughness import missed_by, narrow_data
from .unknowns import State, Unknowns

_COARSE = 0.35
_FULL = 1.0
"""Shares of the usual nodes along each column of a lattice."""
_POINTS_IF_UNDETERMINED = 64
"""More would not help."""


class Options(NamedTuple):
    points: int | Tensor | None
    kernel: Kernel | None
    tolerance: float | None

    @property
    def name_collocation(self) -> bool:
        return self.points is not None or self.kernel is not None

    @property
    def has_loose_tolerance(self) -> bool:
        return self.tolerance is not None and self.tolerance >= 1e-4


class Attempt(NamedTuple):
    solution: Solution
    estimates: State
    """Where it left the unknowns."""
    misses_a_feature: bool = False


class Task:
    """One call of solve_pde. It remembers its attempts, since a later way may fall back on one that failed."""

    def __init__(self, problem: PdeProblem, unknowns: Unknowns, options: Options, progress: Progress) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.options = options
        self.progress = progress
        self.first_guess = unknowns.state()
        self.has_unknown_functions = any(places_of(problem))
        self.nonlinear_conditions = [c for c in problem.conditions if isinstance(c, NonlinearCondition)]

    def accept(self, attempt: Attempt) -> Solution:
        self.unknowns.keep(attempt.estimates)
        return attempt.solution

    @functools.cached_property
    def lattice_solver(self) -> type[LatticeSolver] | None:
        if self.problem.measured or self.has_unknown_functions:
            return None
        return solver_for(self.problem)

    @functools.cached_property
    def is_diffusion(self) -> bool:
        """Whether it is one that a lattice could solve, and the user has not asked for collocation."""
        if self.lattice_solver is None or self.options.name_collocation:
            return False
        layout = layout_of(self.problem)
        return layout is not None and layout.start is not None

    @functools.cached_property
    def narrow_features(self) -> list:
        return narrow_data(self.problem)

    @functools.cached_property
    def on_lattice(self) -> Attempt | None:
        if self.lattice_solver is None:
            return None
        resolutions = [_COARSE, _FULL] if self.options.has_loose_tolerance else [_FULL]
        for resolution in resolutions:
            self.unknowns.keep(self.first_guess)
            solution = OnLattice(self.problem, self.unknowns, self.lattice_solver, self.progress, resolution).solve()
            if solution is None or not solution.ok:
                continue
            if cast(LatticeField, solution.process).relative_error < (self.options.tolerance or 0):
                break
        return None if solution is None else Attempt(solution, self.unknowns.state())

    @functools.cached_property
    def families(self) -> list[Family]:
        return families_for(self.problem, self.options.kernel, self.unknowns.are_in_conditions)

    @functools.cached_property
    def has_rigid_motion(self) -> bool:
        return has_rigid_motion(self.problem)

    @functools.cached_property
    def is_determined(self) -> bool:
        """Whether the equation and the conditions leave only one field."""
        if self.problem.is_linear and DiffusionSolver.serves(self.problem):  # it has one condition on every wall
            return True
        if self.has_rigid_motion:
            return False
        if has_all_its_conditions(self.problem):
            return not is_a_resonant_ode(self.problem)
        # The test needs a smooth prior with a long length-scale, which a given kernel may not be.
        families = self.families if self.options.kernel is None else families_for(self.problem, None)
        return leaves_no_freedom(self.problem, families[0])

    @functools.cached_property
    def by_collocation(self) -> Attempt | None:
        """Where a lattice is quick, it gives up early."""
        return self.collocate(may_give_up=self.is_diffusion and self.problem.space.width == 2)

    def collocate(self, may_give_up: bool) -> Attempt | None:
        problem = self.problem
        families, is_determined = self.families, self.is_determined
        if problem.measured or self.has_unknown_functions or (problem.readings and not is_determined):
            solution = self._by_likelihood(families)
        else:
            solution = self._by_residual(families, may_give_up)
        if solution is None:
            return None
        estimates = self.unknowns.state()
        missed = missed_by(cast(CollocatedField, solution.process), self.narrow_features)
        if missed:
            solution.summary.failures.append(missed)
        return Attempt(solution, estimates, bool(missed))

    def _by_likelihood(self, families: list[Family]) -> Solution | None:
        """The readings choose the prior."""
        if self.unknowns.are_in_conditions:  # the prior must then follow them by autograd
            self.unknowns.train(True)
            families = families_for(self.problem, self.options.kernel)
        return ByLikelihood(self.problem, self.unknowns, families, self.options.points, self.progress).solve()

    def _by_residual(self, families: list[Family], may_give_up: bool) -> Solution | None:
        """The equation's residual at fresh points chooses the prior."""
        points = self.options.points
        if points is None and not self.is_determined:
            points = _POINTS_IF_UNDETERMINED
        solver = ByResidual(self.problem, self.unknowns, families, points, self.progress, self.options.tolerance)
        solution = solver.solve(may_give_up)
        if solution is not None and (cause := self._why_ill_posed(solution)):
            solution.summary.failures.insert(0, cause)
        return solution

    def _why_ill_posed(self, solution: Solution) -> str | None:
        if is_cauchy(self.problem):
            return ILL_POSED
        if runs_backwards(self.problem):
            return BACKWARDS
        if not solution.ok and has_too_many_conditions(self.problem):
            return TOO_MANY_CONDITIONS
        if self.is_determined:
            return None
        if self.has_rigid_motion:
            return RIGID_MOTION
        return AT_RESONANCE if has_all_its_conditions(self.problem) else TOO_FEW_CONDITIONS
