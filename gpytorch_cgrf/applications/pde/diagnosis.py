"""Why a solve failed, in words."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ...support.tensors import format_point
from .unknowns import Unknowns

WIDEST = 0.03
"""The largest deviation of a solved field, over its spread, in the root mean square."""
LARGEST_RESIDUAL = 0.1

NOT_CONVERGED = (
    "Gauss-Newton did not converge. The problem may have no solution or several, or be too far from linear. Try a "
    "milder coefficient, or conditions that are closer to the solution."
)
NO_SOLUTION = (
    "Or the equation was NaN or infinite at the first guess: check that it is finite near the conditions' values."
)
ILL_POSED = (
    "The problem is ill-posed: a potential has two conditions on one stretch of boundary, so the smallest change in "
    "them moves the field far from there without bound. Keep one as a condition, and pass the other as data=."
)
BACKWARDS = (
    "The problem is ill-posed: a diffusion has a condition at the end that it runs to, so the smallest change there "
    "moves the earlier field without bound. Check the diffusivity's sign, or pass the final state as data=."
)
TOO_MANY_CONDITIONS = "There are more conditions than the equation's order, and they contradict each other. Drop one."
ALL_NOISE = (
    "The source's values look like noise: no smooth field explains them. Give it at more points, or as a function."
)
TOO_FEW_CONDITIONS = (
    "There are too few conditions: the equation and the conditions leave the solution open. Add a boundary or initial "
    "condition, or pass readings as data=."
)
RIGID_MOTION = (
    "There are too few conditions: nothing holds the field in place, so a shift or a turn of the whole can be added to "
    "it. Unless the loads balance, it has no steady state at all. Give it a value on more of the boundary."
)
AT_RESONANCE = (
    "The problem is at resonance, or at a buckling load: the equation's lower terms cancel the stiffness of some mode. "
    "It has no solution, or many. Move their coefficient off that eigenvalue."
)
LOAD_TOO_NARROW = (
    "The source is too narrow to integrate: its total depends on where it is sampled. Spread the same total over a "
    "hundredth of the domain's width or more."
)
USE_AN_INTEGRATOR = (
    "The solver did not converge. It treats all times at once, which suits only short spans. An ODE integrator, such "
    "as scipy.integrate.solve_ivp, is the better tool for an initial-value problem."
)


def unresolved(residual: float, place: Tensor, points: int, width: float | None = None) -> str:
    bands = "" if width is None else f", and the bands are {width:.0%} of the field's spread"
    return (
        f"The solution is not resolved: between the {points} points the residual is {residual:.1%} of the equation's "
        f"terms{bands}. The solver did not converge, least of all near {format_point(place, 3)}. Pass more points=, "
        "or use finite elements."
    )


def unsettled(change: float, place: Tensor, points: int) -> str:
    return (
        f"The solution is not resolved: with half of its {points} points it differs by {change:.0%} of its spread. The "
        f"solver did not converge, least of all near {format_point(place, 3)}. Pass more points=, or use finite "
        "elements."
    )


def unresolved_walls(width: float) -> str:
    return (
        f"The boundary is not resolved: the equation holds, but the bands are {width:.0%} of the field's spread, since "
        "the conditions are met only within a thin layer. The shape has features too small or too many for this "
        "method, and more points would not help. Leave out the smallest, or use finite elements."
    )


def unidentified(unknowns: Unknowns, errors: np.ndarray) -> str | None:
    """An error as large as both the estimate and the first guess means that the data say nothing."""
    sizes = np.maximum(np.abs(unknowns.values()), 10 * unknowns.scales)
    names = [name for name, error, size in zip(unknowns.names, errors, sizes) if not error < 0.5 * size]
    if not names:
        return None
    return (
        f"The data cannot identify {' and '.join(names)}. Pass readings that depend on it as data=, or fix it with "
        "requires_grad_(False). Two coefficients that only appear as a product or a ratio cannot both be learnt."
    )


def unresolved_on_a_lattice(error: float, place: Tensor) -> str:
    return (
        f"The solution is not resolved: on two lattices it differs by {error:.0%} of its spread. The solver did not "
        f"converge, least of all near {format_point(place, 3)}. Use finite elements."
    )


def contradicted(how: str, component: object) -> str:
    return (
        f"The readings{'' if component is None else f' of {component}'} contradict the model: {how} The equation or a "
        "condition leaves something out, so the estimates and bands are too confident. Make what you doubt Uncertain: "
        "a condition's value, or the source for the equation itself."
    )
