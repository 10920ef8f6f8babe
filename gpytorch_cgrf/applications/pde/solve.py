"""Solving a differential equation, with no tuning."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...conditions.base import BaseCondition
from ...conditions.equations import Nonlinear
from ...conditions.operators import Operator
from ...inference.gross_errors import note_of_outliers
from ...inference.misfits import contradiction, noise_as_stated
from ...inference.posterior import distribution_of
from ...inference.result import Estimate, Solution, Summary
from ...support.autodiff import outside_inference_mode
from ...support.progress import Progress
from ...support.rows import as_points
from ...support.tensors import constant, on_cpu
from .borders import notes_on_borders, require_fixed_ratios
from .choose import solution_of
from .diagnosis import contradicted, unidentified
from .free_modes import free_mode
from .problem import PdeProblem
from .readings import TOO_FEW_READINGS, are_explained, cannot_show_their_noise, require_informative
from .task import Options
from .unknowns import Unknowns
from .watch import Watch

_UNSEEN = 1e-5
"""A misfit below this share of the readings' spread contradicts nothing."""


@outside_inference_mode
def solve_pde(
    equation: Operator | Nonlinear | Sequence[Operator | Nonlinear],
    conditions: Iterable[BaseCondition],
    source: Any = 0.0,
    data: tuple[Any, Any] | None = None,
    points: int | Tensor | None = None,
    kernel: Kernel | None = None,
    noise: Any = None,
    tolerance: float | None = None,
) -> Solution:
    """Solve equation(u) = source on the conditions' domain, with bands that hold the error.

    It chooses the points, the construction, the smoothness, the length-scales and the nugget itself, whatever the
    units. Parameters in the equation, the source or the conditions are learnt from `data`, starting from their values,
    and are left at their estimates. An `Uncertain` in any of those places is a function to learn. If the solve fails,
    or the readings contradict the model, ``.ok`` is false and one warning names the likely cause.

    Args:
        equation: An operator, a `Nonlinear`, or a list of them for a vector field, with `Component`.
        conditions: Boundary and initial conditions on one bounded domain. Time is a column like any other.
        source: The right-hand side: a number, a function, or a pair (x, values) that may be noisy. For a list of
            equations, also a list with one for each.
        data: Noisy readings of u, as a pair (x, values), with values (n,) or (n, components). NaN
            marks a component that was not read. Absurd ones, such as -9999, are left out and listed in ``.outliers``.
        points: A number of collocation points, or the points. By default they grow until the bands are narrow, up to
            about 2,000.
        kernel: A base kernel to use as it is, in place of the search for one.
        noise: The deviation of the noise on `data`: one number, or one for each reading. By default it is learnt.
        tolerance: The error at which it may stop, as a share of the field's spread. By default it is 1e-6, or well
            below the noise if there are readings.

    Returns:
        A `Solution`. Called as ``solution(x, operator=Identity())`` it gives the distribution of L u.

    >>> rod = cgrf.Interval(0, 1)
    >>> solution = cgrf.solve_pde(-cgrf.Laplacian(), [cgrf.Dirichlet(rod.boundary)], source=8.0)
    >>> solution.ok, round(solution(torch.tensor([0.5])).mean.item(), 5)
    (True, 1.0)
    """
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise ValueError(f"tolerance is a share of the field's spread, between 0 and 1, not {tolerance!r}.")
    with torch.no_grad(), on_cpu(), Progress("solve_pde") as progress:
        problem = PdeProblem(equation, conditions, source, data, noise)
        options = Options(_checked_points(problem, points), kernel, tolerance)
        solution = _solved(problem, options, progress)
        if len(problem.outliers) and (is_real := are_explained(problem, solution)).any():
            trusted = problem.outliers[is_real.numpy()].tolist()
            solution = _solved(
                PdeProblem(equation, problem.conditions, source, data, noise, trusted), options, progress
            )
        if noise is not None:
            solution.summary.noise = noise_as_stated(noise)
    if not solution.ok:
        warnings.warn(f"solve_pde failed. {solution.failure}", stacklevel=3)
    return solution


def _solved(problem: PdeProblem, options: Options, progress: Progress) -> Solution:
    """With its verdict. It leaves the Parameters at their estimates."""
    unknowns = Unknowns(problem)
    require_informative(problem, unknowns)
    with unknowns.held(keep=True):
        require_fixed_ratios(problem)
        no_single_solution = free_mode(problem)
        solution = solution_of(problem, unknowns, options, progress)
        summary = solution.summary
        if no_single_solution:
            summary.failures.insert(0, no_single_solution)
        if cannot_show_their_noise(problem, unknowns):
            summary.failures.append(TOO_FEW_READINGS)
            summary.covariance = constant([math.inf] * len(unknowns)).diag()
        _judge_readings(problem, solution, len(unknowns))
        _report_unknowns(unknowns, summary)
        summary.notes += notes_on_borders(problem)
        solution.outliers = problem.outliers
        if len(problem.outliers):
            summary.notes.append(note_of_outliers(problem.outliers))
        solution.model = solution.process.model()
        solution.require_as_solved = Watch(problem, unknowns)
    return solution


def _report_unknowns(unknowns: Unknowns, summary: Summary) -> None:
    """Enter the estimates in the summary, and a failure if the readings do not determine them."""
    if len(summary.covariance) < len(unknowns):  # there are no readings
        summary.covariance = constant([math.inf] * len(unknowns)).diag()
    errors = summary.covariance.diagonal().sqrt().numpy()
    summary.coefficients = list(map(Estimate, unknowns.names, unknowns.values().tolist(), errors.tolist()))
    if failure := unidentified(unknowns, errors):
        summary.failures.append(failure)


def _judge_readings(problem: PdeProblem, solution: Solution, num_unknowns: int) -> None:
    """Enter a failure if the readings contradict the model, and their noise if the solver has not found it."""
    summary = solution.summary
    deviations = [math.nan] * problem.outputs
    for group in problem.readings:
        (component,) = group.equation.operators
        belief = distribution_of(solution.process, group.x, component)
        misfits = group.values - belief.mean
        spare = max(1, len(misfits) - num_unknowns)
        deviations[problem.components.index(component)] = float(misfits.norm()) / spare**0.5
        # Readings that are exact leave only rounding and the solver's error.
        floor = _UNSEEN * (group.values.std(correction=0) + 1e-2 * group.values.abs().mean())
        bands = belief.lazy_covariance_matrix.diagonal().clamp_min(0).sqrt() + floor
        if how := contradiction(group.x, misfits, group.deviations, bands, problem.extents, len(problem.readings)):
            summary.failures.append(contradicted(how, component if problem.outputs > 1 else None))
    if summary.noise is None and problem.readings:
        summary.noise = deviations[0] if problem.outputs == 1 else constant(deviations)


def _checked_points(problem: PdeProblem, points: Any) -> int | Tensor | None:
    if points is None:
        return None
    if problem.has_source_at_points:
        raise ValueError("A source given as (x, values) holds at those points, so points= cannot be given too.")
    if isinstance(points, numbers.Integral):
        if not 2 <= int(points) <= 10_000:
            raise ValueError(f"points must be from 2 to 10,000, not {points}.")
        return int(points)
    x = as_points(constant(points), problem.space.width, "points")
    problem.require_inside(x, "points=")
    if x.dim() != 2 or len(x.unique(dim=0)) < 2:
        raise ValueError("points must be a whole number, or at least two different points of shape (n, d).")
    return x.unique(dim=0)
