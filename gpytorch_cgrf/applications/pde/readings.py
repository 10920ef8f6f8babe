"""What the readings cannot do, whatever the solver."""

from __future__ import annotations

import torch
from torch import Tensor

from ...conditions.classical import Dirichlet
from ...inference.posterior import distribution_of
from ...inference.result import Solution
from .inverse.functions import places_of
from .problem import PdeProblem
from .unknowns import Unknowns

_ON_A_WALL = 1e-6
"""As a share of the domain's size."""
_EXPLAINED = 0.5
"""A wild reading is real if the solution covers this share of its distance from the other readings."""

TOO_FEW_READINGS = (
    "There are no more readings than unknowns, so they are fitted exactly, and nothing is left to show their noise. "
    "Give the sensor's deviation as noise=, or more readings."
)


def require_informative(problem: PdeProblem, unknowns: Unknowns) -> None:
    """Where the value is known, the field does not respond to an unknown function, whose prior would have no scale."""
    if problem.outputs > 1 or not problem.readings or not any(places_of(problem)):
        return
    x = problem.readings[0].x
    is_held = torch.zeros(len(x), dtype=torch.bool)
    for condition in problem.pointwise:
        if type(condition) is Dirichlet and not unknowns.enter(condition):
            offsets = (x - condition.part.nearest(x)[0]) / problem.extents
            is_held |= offsets.norm(dim=-1) < _ON_A_WALL
    if is_held.all():
        raise ValueError(
            "All the readings lie where a condition already gives the value, so they say nothing of the unknown "
            "function. Pass readings from inside the domain, or from a wall that has a flux condition."
        )


def cannot_show_their_noise(problem: PdeProblem, unknowns: Unknowns) -> bool:
    if not problem.readings or any(group.deviations is not None for group in problem.readings):
        return False
    return sum(len(group.x) for group in problem.readings) <= len(unknowns)


def are_explained(problem: PdeProblem, solution: Solution) -> Tensor:
    """For each reading that was left out as wild, whether the solution without it has such a peak there too."""
    x, values = problem.wild
    is_explained = torch.ones(len(x), dtype=torch.bool)
    for group in problem.readings:
        (component,) = group.equation.operators
        read = values[:, problem.components.index(component)]
        misses = distribution_of(solution.process, x, component).mean - read
        tolerances = (_EXPLAINED * (read - group.values.median()).abs()).clamp_min(group.values.std())
        is_explained &= ~(misses.abs() > tolerances)
    return is_explained
