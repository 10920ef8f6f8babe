"""The one place that picks the way of solving. `WAYS`, at the end, lists them in order.

Lattices serve one potential or diffusion in up to three columns, and simple waves: see `lattices/kinds.py`.
An energy serves plane solids and plates: see `energy/body.py`. Collocation serves any equation, but only smooth data.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

from ...conditions.classical import Dirichlet
from ...conditions.uncertain import Uncertain
from ...conditions.values import Value
from ...inference.result import Solution
from ...support.progress import Progress
from .by_energy import ByEnergy
from .diagnosis import NO_SOLUTION
from .energy.body import ElasticBody
from .inverse.functions import places_of
from .lattices.diffusion import DiffusionSolver
from .lattices.kinds import layout_of, open_parts
from .lattices.way import OnLattice
from .problem import PdeProblem
from .roots import has_left_its_domain, with_values_at_least_zero
from .roughness import clashes
from .task import Options, Task
from .unknowns import Unknowns


def _lattice_for_unknown_functions(task: Task) -> Solution | None:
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


def _with_unknown_functions(task: Task) -> PdeProblem | None:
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


def _lattice_for_rough_problems(task: Task) -> Solution | None:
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


def _energy_for_solids_and_plates(task: Task) -> Solution | None:
    body = None if task.has_unknown_functions else ElasticBody.of(task.problem)
    if body is None or task.has_rigid_motion:
        return None
    options = task.options
    return ByEnergy(body, task.unknowns, options.kernel, options.points, task.progress, options.tolerance).solve()


def _collocation_that_succeeds(task: Task) -> Solution | None:
    """If the user has asked for collocation, one that fails is taken too, unless it is blind to a feature."""
    attempt = task.by_collocation
    if attempt is None or attempt.misses_a_feature:
        return None
    return task.accept(attempt) if attempt.solution.ok or task.options.name_collocation else None


def _lattice_that_succeeds(task: Task) -> Solution | None:
    attempt = task.on_lattice
    return task.accept(attempt) if attempt is not None and attempt.solution.ok else None


def _collocation_under_a_root(task: Task) -> Solution | None:
    """For a function such as √u, where the steps towards the solution may pass below zero."""
    guarded = with_values_at_least_zero(task.problem)
    if guarded is None:
        return None
    task.unknowns.keep(task.first_guess)
    attempt = Task(guarded, task.unknowns, task.options, task.progress).by_collocation
    if attempt is None or not attempt.solution.ok or has_left_its_domain(guarded, attempt.solution):
        return None
    return task.accept(attempt)


def _collocation_that_fails(task: Task) -> Solution | None:
    """Its report says why. If it gave up early, it now runs to the end."""
    attempt = task.by_collocation
    if attempt is None:
        task.unknowns.keep(task.first_guess)
        attempt = task.collocate(may_give_up=False)
    return None if attempt is None else task.accept(attempt)


WAYS: list[Callable[[Task], Solution | None]] = [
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
    task = Task(problem, unknowns, options, progress)
    for way in WAYS:
        solution = way(task)
        if solution is not None:
            return solution
    raise ValueError(f"No prior gave a solution: the covariance could not be factorised. {NO_SOLUTION}")
