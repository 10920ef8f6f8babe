"""Whether a steady potential has one solution, many or none.

A *free mode* solves the equation with zero data: a constant on an insulated piece, or a standing wave at resonance.
Any multiple of it can be added to a solution. By Fredholm's alternative, a solution exists at all only if the data do
not drive the adjoint's mode.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from ...conditions.nonlinear import NonlinearCondition
from ...constructions.lattice.grading import Grading
from ...constructions.lattice.scheme import Layout, Scheme
from ...constructions.lattice.walls import TooFine
from ...derivatives.covariance import rows_of
from ...support.indices import unit
from ...support.tensors import format_point, seeded
from .inverse.functions import places_of
from .lattices.kinds import coefficients_at, layout_of, open_parts
from .problem import PdeProblem

_NODES = {1: [400], 2: [60, 240], 3: [16]}
"""Along each column of the finer of two lattices, by the number of columns. The second is for a small hole."""
_ITERATIONS = 12
_ROUNDING = 1e-7
_SMALL = 0.1
"""These two are shares of the weakest diffusion over the square of the domain's size."""
_FALL = 3.0
"""On a lattice twice as fine, an eigenvalue that is truly zero falls by a factor of four."""
_BALANCED = 0.02


class _Mode(NamedTuple):
    """The one whose eigenvalue is nearest to zero."""

    eigenvalue: float
    peak: Tensor
    is_level: bool
    imbalance: float
    """How the data drive it, from 0 if they cancel to 1 if they all push one way."""


def free_mode(problem: PdeProblem) -> str | None:
    """What is wrong, if the problem has a free mode. None if it has none, or is not of a kind that can be tested."""
    if not problem.is_linear or problem.readings or problem.measured or any(places_of(problem)):
        return None
    layout = layout_of(problem)
    if layout is None or layout.start is not None or open_parts(problem, layout) or _has_nonlinear_walls(problem):
        return None
    grading = Grading(problem.space, layout.periodic, (), layout.interface.regions if layout.interface else None)
    for nodes in _NODES[problem.space.width]:
        try:
            return _free_mode_on(problem, layout, grading, nodes)
        except TooFine:
            continue
        except RuntimeError:  # the solver will meet the same, and say so
            break
    return None


def _free_mode_on(problem: PdeProblem, layout: Layout, grading: Grading, nodes: int) -> str | None:
    """By a lattice with so many nodes along each column, and one with half as many."""
    counts = [nodes] * problem.space.width
    coarse = _nearest_mode(problem, Scheme(layout, grading.axes(counts, 2)))
    if abs(coarse.eigenvalue) > 1 / _SMALL:
        return None
    fine = _nearest_mode(problem, Scheme(layout, grading.axes(counts)))
    if abs(fine.eigenvalue) >= max(_ROUNDING, min(_SMALL, abs(coarse.eigenvalue) / _FALL)):
        return None
    # A lattice's own error unbalances the data too, but by less on a finer one.
    is_driven = fine.imbalance > max(_BALANCED, abs(fine.imbalance - coarse.imbalance))
    return _in_words(fine, is_driven)


def _has_nonlinear_walls(problem: PdeProblem) -> bool:
    return any(isinstance(condition, NonlinearCondition) for condition in problem.conditions)


def _weakest_diffusion(problem: PdeProblem) -> float:
    width = problem.space.width
    coefficients = coefficients_at(problem, problem.space.sample(64, seeded()))
    rates = []
    for column in range(width):
        if (second := coefficients.get(unit(width, column, 2))) is not None:
            rates.append(float(second.abs().min() / problem.extents[column] ** 2))
    return min(rates, default=1.0)


def _nearest_mode(problem: PdeProblem, scheme: Scheme) -> _Mode:
    """By inverse iteration, with a tiny shift so that a singular matrix can be factorised."""
    coefficients = rows_of(problem.operators[0], scheme.points[scheme.inner]).coefficients
    matrix = scheme.conditions() + scheme.operator(scheme.upwinded(coefficients))
    mass = np.zeros(len(scheme))
    mass[scheme.inner] = _weakest_diffusion(problem)
    factors = scipy.sparse.linalg.splu((matrix - scipy.sparse.diags_array(_ROUNDING * mass)).tocsc())

    mode = adjoint = 1 + np.random.default_rng(0).random(len(scheme))
    for _ in range(_ITERATIONS):
        before = mode / np.linalg.norm(mode)
        mode = factors.solve(mass * before)
        adjoint = factors.solve(mass * adjoint / np.linalg.norm(adjoint), "T")
    eigenvalue = _ROUNDING + np.sign(before @ mode) / np.linalg.norm(mode)

    adjoint[np.abs(adjoint) < 1e-12 * np.abs(adjoint).max()] = 0.0  # on the pieces that are determined
    pushes = adjoint * (scheme.source(problem.sources[0]) + scheme.targets().detach().numpy())
    imbalance = abs(pushes.sum()) / max(np.abs(pushes).sum(), 1e-300)
    sizes = np.abs(mode) / np.abs(mode).max()
    is_level = bool(np.all((sizes < 0.01) | (sizes > 0.99)))
    return _Mode(float(eigenvalue), _most_central(scheme.points[sizes > 0.99]), is_level, float(imbalance))


def _most_central(points: Tensor) -> Tensor:
    return points[(points - points.mean(0)).norm(dim=-1).argmin()]


def _in_words(mode: _Mode, is_driven: bool) -> str:
    place = format_point(mode.peak, 3)
    if mode.is_level and is_driven:
        return (
            f"There is no steady state: round {place}, no condition fixes the level, and the source and the fluxes do "
            "not add up to zero. Hold or cool some wall of that piece, balance the fluxes, or add time."
        )
    if mode.is_level:
        return (
            f"There are too few conditions: round {place}, any constant can be added to the solution. Give that piece "
            "a value somewhere, or an Integral condition."
        )
    if is_driven:
        return (
            f"There is no solution: the problem is driven at resonance, by a mode that is largest near {place}. Add "
            "damping, or move the coefficient off that eigenvalue."
        )
    return (
        f"The solution is not unique: the problem is at resonance, so any multiple of a mode that is largest near "
        f"{place} can be added to it. Add damping, or move the coefficient off that eigenvalue."
    )
