"""The one place that picks the way of solving.

- A lattice, if there are unknown functions: an `Uncertain`, a wall that is left to the readings, or a measured source
  beside unknown numbers.
- A lattice, if the data have a step, a kink or a narrow feature, or a diffusion's walls disagree with its start.
- A lattice, if a condition is nonlinear, a polygon has cuts, or the regions are boxes.
- Collocation judged by the residual, if the equation and conditions determine the field. If it fails, a lattice.
- Collocation judged by the likelihood, for what is left.

Lattices serve one potential or diffusion in up to three columns, and simple waves. See `lattices/kinds.py`.
"""

from __future__ import annotations

import copy
import functools
from typing import NamedTuple, cast

from gpytorch.kernels import Kernel
from torch import Tensor

from ..calculus.values import Value
from ..conditions.classical import Dirichlet
from ..conditions.nonlinear import NonlinearCondition
from ..conditions.uncertain import Uncertain
from ..support.progress import Progress
from .answer import Answer
from .by_likelihood import ByLikelihood
from .by_residual import ByResidual
from .diagnosis import ILL_POSED, NO_SOLUTION, TOO_FEW_CONDITIONS, is_determined
from .inverse.functions import places_of
from .lattices.base import LatticeSolver
from .lattices.diffusion import DiffusionSolver
from .lattices.kinds import is_cauchy, layout_of, open_parts
from .lattices.way import OnLattice, solver_for
from .outcome import PdeOutcome
from .priors import families_for
from .problem import PdeProblem
from .roughness import clashes, missed_by, narrow_data
from .unknowns import State, Unknowns

_ROUGHLY = 0.35
"""With a loose tolerance, a lattice with this share of the usual nodes along each column is tried first."""


class Options(NamedTuple):
    points: int | Tensor | None
    kernel: Kernel | None
    tolerance: float | None

    @property
    def name_collocation(self) -> bool:
        return self.points is not None or self.kernel is not None


def _with_unknown_functions(problem: PdeProblem, unknowns: Unknowns, options: Options) -> PdeProblem | None:
    """The problem with an `Uncertain` for all that is left to the readings, if it has any and a lattice serves."""
    stated = list(places_of(problem))
    layout = layout_of(problem)
    if layout is not None and (stated or not options.name_collocation):
        twin = copy.copy(problem)
        if problem.readings:
            # The sides of a steady plate are one smooth function. Walls in time each have a history of their own.
            shared = Uncertain() if layout.start is None and not layout.periodic and problem.space.width < 3 else None
            walls = [Dirichlet(part, shared or Uncertain()) for part in open_parts(problem, layout)]
            twin.conditions = (*problem.conditions, *walls)
        if problem.measured and (stated or (len(unknowns) and problem.readings)):
            twin.sources = [Value(Uncertain(), "source")]
        if twin.sources and any(places_of(twin)) and DiffusionSolver.serves(twin):
            return twin
    for uncertain, place in stated:
        if place.name != "the source" or uncertain.positive or not problem.readings:
            raise ValueError(
                f"{uncertain} cannot stand as {place.name} here. An unknown function needs one potential or diffusion "
                "of at most second order and three columns, off a mesh, with one condition on each wall and a value "
                "somewhere. Other equations take an Uncertain only as a source beside data=. Use a Parameter instead."
            )
    return None


def answer_for(problem: PdeProblem, unknowns: Unknowns, options: Options, progress: Progress) -> PdeOutcome:
    first_guess = unknowns.state()
    if (widened := _with_unknown_functions(problem, unknowns, options)) is not None:
        unknowns.add_functions(widened)
        if (answer := OnLattice(widened, unknowns, DiffusionSolver, progress).solve()) is not None:
            return answer
        if any(places_of(problem)):
            raise ValueError(
                f"No lattice gave a solution: the shape may have a feature that is too thin. {NO_SOLUTION}"
            )
        unknowns.functions = ()
        unknowns.keep(first_guess)
    kind = None if problem.measured or any(places_of(problem)) else solver_for(problem)

    @functools.cache
    def on_lattice() -> tuple[PdeOutcome | None, State]:
        answer = None
        for share in () if kind is None else (_ROUGHLY, 1.0) if (options.tolerance or 0) >= 1e-4 else (1.0,):
            unknowns.keep(first_guess)
            answer = OnLattice(problem, unknowns, cast(type[LatticeSolver], kind), progress, share).solve()
            if answer is not None and not answer.failures and answer.relative_error < (options.tolerance or 0):
                break
        return answer, unknowns.state()

    narrow = narrow_data(problem)
    layout = layout_of(problem) if kind else None
    is_diffusion = layout is not None and layout.start is not None and not options.name_collocation
    nonlinear = [condition for condition in problem.conditions if isinstance(condition, NonlinearCondition)]
    is_divided = problem.interface is not None or any(shape.cut_pieces is not None for shape in problem.space.shapes)
    is_rough = narrow or nonlinear or is_divided or clashes(problem, is_diffusion)
    if kind and is_rough and (rough := on_lattice()[0]) is not None:
        return rough
    if nonlinear:
        raise ValueError(
            f"No solution was found with {nonlinear[0]}. A nonlinear condition needs one potential or diffusion of at "
            "most three columns, off a mesh, with one condition on each wall. If it is that, Newton's method did not "
            "converge: check the signs, and that temperatures are absolute."
        )
    collocation = _Collocation(problem, unknowns, options, progress)
    collocated = collocation.solve(may_give_up=is_diffusion and problem.space.width == 2)
    if collocated is None and (instead := on_lattice()[0]) is not None and not instead.failures:
        return instead
    if collocated is None:
        unknowns.keep(first_guess)
        collocated = collocation.solve()
    if collocated is None:
        raise ValueError(f"No prior gave a solution: the covariance could not be factorised. {NO_SOLUTION}")
    estimate = unknowns.state()
    missed = missed_by(collocated, narrow)
    collocated.failures += [missed] if missed else []
    if missed or (collocated.failures and not options.name_collocation):
        instead, state = on_lattice()
        if instead is not None and not instead.failures:
            unknowns.keep(state)
            return instead
    unknowns.keep(estimate)
    return collocated


class _Collocation:
    def __init__(self, problem: PdeProblem, unknowns: Unknowns, options: Options, progress: Progress) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.options = options
        self.progress = progress
        self.families = families_for(problem, options.kernel, unknowns.are_in_conditions)
        # A linear problem with one condition on every wall needs no test. The test itself needs a smooth prior with a
        # long length-scale, which a given kernel may not be.
        self.is_determined = (problem.is_linear and DiffusionSolver.serves(problem)) or is_determined(
            problem, (self.families if options.kernel is None else families_for(problem, None))[0]
        )

    def solve(self, may_give_up: bool = False) -> Answer | None:
        problem, unknowns, families = self.problem, self.unknowns, self.families
        points, kernel, tolerance = self.options
        if problem.measured or any(places_of(problem)) or (problem.readings and not self.is_determined):
            if unknowns.are_in_conditions:  # the prior must then follow them by autograd
                unknowns.train(True)
                families = families_for(problem, kernel)
            return ByLikelihood(problem, unknowns, families, points, self.progress).solve()
        points = 64 if points is None and not self.is_determined else points  # more would not help
        answer = ByResidual(problem, unknowns, families, points, self.progress, tolerance).solve(may_give_up)
        if answer is not None and is_cauchy(problem):
            answer.failures.insert(0, ILL_POSED)
        elif answer is not None and not self.is_determined:
            answer.failures.insert(0, TOO_FEW_CONDITIONS)
        return answer
