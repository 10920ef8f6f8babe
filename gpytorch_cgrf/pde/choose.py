"""The one place that picks the way of solving.

- A lattice, if there are unknown functions: an `Uncertain`, a wall that is left to the readings, or a measured source
  beside unknown numbers.
- A lattice, if the data have a step, a kink or a narrow feature, or a diffusion's walls disagree with its start.
- Collocation judged by the residual, if the equation and conditions determine the field. If it fails, a lattice.
- Collocation judged by the likelihood, for what is left.

Lattices serve one potential or diffusion in up to three columns, and simple waves. See `lattices/kinds.py`.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

from gpytorch.kernels import Kernel
from torch import Tensor

from ..calculus.values import Value
from ..conditions.classical import Dirichlet
from ..conditions.uncertain import Uncertain
from ..support.progress import Progress
from .answer import Answer
from .by_likelihood import ByLikelihood
from .by_residual import ByResidual
from .diagnosis import ILL_POSED, NO_SOLUTION, TOO_FEW_CONDITIONS, is_determined
from .inverse.functions import places_of
from .lattices.diffusion import DiffusionSolver
from .lattices.kinds import is_cauchy, layout_of, open_parts
from .lattices.way import OnLattice, solver_for
from .outcome import PdeOutcome
from .priors import families_for
from .problem import PdeProblem
from .roughness import clashes, missed_by, narrow_data
from .unknowns import Unknowns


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
            walls = [Dirichlet(part, Uncertain()) for part in open_parts(problem, layout)]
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
    if (widened := _with_unknown_functions(problem, unknowns, options)) is not None:
        unknowns.add_functions(widened)
        answer = OnLattice(widened, unknowns, DiffusionSolver, progress).solve()
        if answer is not None:
            return answer
        if any(places_of(problem)):
            raise ValueError(
                f"No lattice gave a solution: the shape may have a feature that is too thin. {NO_SOLUTION}"
            )
        unknowns.add_functions(problem)
    is_measured = bool(problem.measured) or any(places_of(problem))
    kind = None if is_measured else solver_for(problem)
    narrow = narrow_data(problem)
    layout = layout_of(problem) if kind else None
    is_quench = layout is not None and layout.start is not None and not options.name_collocation
    on_lattice = None
    if kind and (narrow or clashes(problem, is_quench)):
        on_lattice = OnLattice(problem, unknowns, kind, progress).solve()
        if on_lattice is not None:
            return on_lattice
        kind = None
    first_guess = unknowns.state()
    collocated = _by_collocation(problem, unknowns, options, progress, is_measured)
    missed = missed_by(collocated, narrow)
    collocated.failures += [missed] if missed else []
    if kind and (missed or (collocated.failures and not options.name_collocation)):
        estimate = unknowns.state()
        unknowns.keep(first_guess)
        on_lattice = OnLattice(problem, unknowns, kind, progress).solve()
        if on_lattice is not None and not on_lattice.failures:
            return on_lattice
        unknowns.keep(estimate)
    return collocated


def _by_collocation(
    problem: PdeProblem, unknowns: Unknowns, options: Options, progress: Progress, is_measured: bool
) -> Answer:
    points, kernel, tolerance = options
    families = families_for(problem, kernel)
    # The test needs a smooth prior with a long length-scale, which a given kernel may not be.
    determined = is_determined(problem, (families if kernel is None else families_for(problem, None))[0])
    if is_measured or (problem.readings and not determined):
        if unknowns.are_in_conditions:  # the prior must then follow them by autograd
            unknowns.train(True)
            families = families_for(problem, kernel)
        answer = ByLikelihood(problem, unknowns, families, points, progress).solve()
    else:
        points = 64 if points is None and not determined else points  # more would not help
        answer = ByResidual(problem, unknowns, families, points, progress, tolerance).solve()
    if answer is None:
        raise ValueError(f"No prior gave a solution: the covariance could not be factorised. {NO_SOLUTION}")
    if is_cauchy(problem) and not problem.readings:
        answer.failures.insert(0, ILL_POSED)
    elif not (determined or problem.readings):
        answer.failures.insert(0, TOO_FEW_CONDITIONS)
    return answer
