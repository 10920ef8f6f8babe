"""The one place that picks the way of solving. `WAYS`, at the end, lists them in order.

Lattices serve one potential or diffusion in up to three columns, and simple waves: see `lattices/kinds.py`.
An energy serves plane solids and plates: see `energy/body.py`. Collocation serves any equation, but only smooth data.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

from gpytorch.kernels import Kernel
from torch import Tensor

from ...conditions.classical import Dirichlet
from ...conditions.nonlinear import NonlinearCondition
from ...conditions.uncertain import Uncertain
from ...conditions.values import Value
from ...inference.result import Solution
from ...support.progress import Progress
from .by_energy import ByEnergy
from .by_likelihood import ByLikelihood
from .by_residual import ByResidual
from .collocated import CollocatedField
from .determinacy import (
    has_all_its_conditions,
    has_lower_terms,
    has_rigid_motion,
    has_too_many_conditions,
    leaves_no_freedom,
)
from .diagnosis import (
    AT_RESONANCE,
    BACKWARDS,
    ILL_POSED,
    NO_SOLUTION,
    RIGID_MOTION,
    TOO_FEW_CONDITIONS,
    TOO_MANY_CONDITIONS,
)
from .energy.body import Body
from .inverse.functions import places_of
from .lattices.base import LatticeSolver
from .lattices.diffusion import DiffusionSolver
from .lattices.field import LatticeField
from .lattices.kinds import is_cauchy, layout_of, open_parts, runs_backwards
from .lattices.way import OnLattice, solver_for
from .priors import Family, families_for
from .problem import PdeProblem
from .roots import has_left_its_domain, with_values_at_least_zero
from .roughness import clashes, missed_by, narrow_data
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


class _Attempt(NamedTuple):
    solution: Solution
    estimates: State
    """Where it left the unknowns."""
    misses_a_feature: bool = False


class _Task:
    """One call of solve_pde. It remembers its attempts, since a later way may fall back on one that failed."""

    def __init__(self, problem: PdeProblem, unknowns: Unknowns, options: Options, progress: Progress) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.options = options
        self.progress = progress
        self.first_guess = unknowns.state()
        self.has_unknown_functions = any(places_of(problem))
        self.nonlinear_conditions = [c for c in problem.conditions if isinstance(c, NonlinearCondition)]

    def accept(self, attempt: _Attempt) -> Solution:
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
    def on_lattice(self) -> _Attempt | None:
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
        return None if solution is None else _Attempt(solution, self.unknowns.state())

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
        if has_all_its_conditions(self.problem) and not has_lower_terms(self.problem):  # so it cannot resonate
            return True
        # The test needs a smooth prior with a long length-scale, which a given kernel may not be.
        families = self.families if self.options.kernel is None else families_for(self.problem, None)
        return leaves_no_freedom(self.problem, families[0])

    @functools.cached_property
    def by_collocation(self) -> _Attempt | None:
        """Where a lattice is quick, it gives up early."""
        return self.collocate(may_give_up=self.is_diffusion and self.problem.space.width == 2)

    def collocate(self, may_give_up: bool) -> _Attempt | None:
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
        return _Attempt(solution, estimates, bool(missed))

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


def _lattice_for_unknown_functions(task: _Task) -> Solution | None:
    """For an `Uncertain`, a wall that is left to the readings, or a measured source beside unknown numbers."""
    widened = _with_unknown_functions(task)
    if widened is None:
        _require_only_uncertain_sources(task.problem)
        return None
    task.unknowns.add_functions(widened)
    solution = OnLattice(widened, task.unknowns, DiffusionSolver, task.progress).solve()
    if solution is not None:
        return solution
    if task.has_unknown_functions:
        raise ValueError(f"No lattice gave a solution: the shape may have a feature that is too thin. {NO_SOLUTION}")
    task.unknowns.functions = ()
    task.unknowns.keep(task.first_guess)
    return None


def _with_unknown_functions(task: _Task) -> PdeProblem | None:
    """The problem with an `Uncertain` for all that is left to the readings, if it has any and a lattice serves."""
    problem = task.problem
    layout = layout_of(problem)
    if layout is None or (task.options.name_collocation and not task.has_unknown_functions):
        return None
    widened = copy.copy(problem)
    if problem.readings:
        # The sides of a steady plate are one smooth function. Walls in time each have a history of their own.
        is_steady_plate = layout.start is None and not layout.periodic and problem.space.width < 3
        shared = Uncertain() if is_steady_plate else None
        walls = [Dirichlet(part, shared or Uncertain()) for part in open_parts(problem, layout)]
        widened.conditions = (*problem.conditions, *walls)
    if problem.measured and (task.has_unknown_functions or (len(task.unknowns) and problem.readings)):
        widened.sources = [Value(Uncertain(), "source")]
    if widened.sources and any(places_of(widened)) and DiffusionSolver.serves(widened):
        return widened
    return None


def _require_only_uncertain_sources(problem: PdeProblem) -> None:
    """Collocation can learn no other function."""
    for uncertain, place in places_of(problem):
        if place.name != "the source" or uncertain.positive or not problem.readings:
            raise ValueError(
                f"{uncertain} cannot stand as {place.name} here. An unknown function needs one potential or diffusion "
                "of at most second order and three columns, off a mesh, with one condition on each wall and a value "
                "somewhere. Other equations take an Uncertain only as a source beside data=. Use a Parameter instead."
            )


def _lattice_for_rough_problems(task: _Task) -> Solution | None:
    """For data with a step, a kink or a narrow feature, a nonlinear condition, cuts, regions, or walls that clash."""
    problem = task.problem
    is_divided = problem.interface is not None or any(shape.cut_pieces is not None for shape in problem.space.shapes)
    is_rough = task.narrow_features or task.nonlinear_conditions or is_divided or clashes(problem, task.is_diffusion)
    if is_rough and task.on_lattice is not None:
        return task.accept(task.on_lattice)
    if task.nonlinear_conditions:
        raise ValueError(
            f"No solution was found with {task.nonlinear_conditions[0]}. A nonlinear condition needs one potential or "
            "diffusion of at most three columns, off a mesh, with one condition on each wall. If it is that, Newton's "
            "method did not converge: check the signs, and that temperatures are absolute."
        )
    return None


def _energy_for_solids_and_plates(task: _Task) -> Solution | None:
    body = None if task.has_unknown_functions else Body.of(task.problem)
    if body is None or task.has_rigid_motion:
        return None
    options = task.options
    return ByEnergy(body, task.unknowns, options.kernel, options.points, task.progress, options.tolerance).solve()


def _collocation_that_succeeds(task: _Task) -> Solution | None:
    """If the user has asked for collocation, one that fails is taken too, unless it is blind to a feature."""
    attempt = task.by_collocation
    if attempt is None or attempt.misses_a_feature:
        return None
    return task.accept(attempt) if attempt.solution.ok or task.options.name_collocation else None


def _lattice_that_succeeds(task: _Task) -> Solution | None:
    attempt = task.on_lattice
    return task.accept(attempt) if attempt is not None and attempt.solution.ok else None


def _collocation_under_a_root(task: _Task) -> Solution | None:
    """For a function such as √u, where the steps towards the solution may pass below zero."""
    guarded = with_values_at_least_zero(task.problem)
    if guarded is None:
        return None
    task.unknowns.keep(task.first_guess)
    attempt = _Task(guarded, task.unknowns, task.options, task.progress).by_collocation
    if attempt is None or not attempt.solution.ok or has_left_its_domain(guarded, attempt.solution):
        return None
    return task.accept(attempt)


def _collocation_that_fails(task: _Task) -> Solution | None:
    """Its report says why. If it gave up early, it now runs to the end."""
    attempt = task.by_collocation
    if attempt is None:
        task.unknowns.keep(task.first_guess)
        attempt = task.collocate(may_give_up=False)
    return None if attempt is None else task.accept(attempt)


WAYS: list[Callable[[_Task], Solution | None]] = [
    _lattice_for_unknown_functions,
    _lattice_for_rough_problems,
    _energy_for_solids_and_plates,
    _collocation_that_succeeds,
    _lattice_that_succeeds,
    _collocation_under_a_root,
    _collocation_that_fails,
]
"""Each returns None if it does not serve."""


def solution_of(problem: PdeProblem, unknowns: Unknowns, options: Options, progress: Progress) -> Solution:
    """That of the first way that serves. It leaves the unknowns at their estimates."""
    task = _Task(problem, unknowns, options, progress)
    for way in WAYS:
        solution = way(task)
        if solution is not None:
            return solution
    raise ValueError(f"No prior gave a solution: the covariance could not be factorised. {NO_SOLUTION}")
