"""Whether an `Interface` and the equation tell of the same materials."""

from __future__ import annotations

import torch
from torch import Tensor

from ...conditions.interface import Interface
from ...support.tensors import format_point
from .lattices.kinds import coefficients_at
from .problem import PdeProblem

_ALIKE = 0.01
_LEVELS = (1.0, 3.0)
"""Values of u and of its derivatives at which a nonlinear equation is looked at."""


def _diffusion_at(problem: PdeProblem, x: Tensor, normals: Tensor, level: float) -> Tensor:
    """The coefficient of the second derivative along the normals."""
    result = x.new_zeros(len(x))
    for index, coefficient in coefficients_at(problem, x, level).items():
        if sum(index) == 2:
            result = result + coefficient * (normals ** x.new_tensor(index)).prod(-1)
    return result


def _ratios(problem: PdeProblem, interface: Interface, level: float) -> Tensor:
    border = interface.regions.border
    behind, ahead = (_diffusion_at(problem, x, border.normals, level) for x in (border.behind, border.ahead))
    return ahead / behind


def _scalar_interface(problem: PdeProblem) -> Interface | None:
    return problem.interface if len(problem.equations) == problem.outputs == 1 else None


def require_fixed_ratios(problem: PdeProblem) -> None:
    """Raise if the ratio of the equation's conductivities across a border depends on u."""
    interface = _scalar_interface(problem)
    if interface is None:
        return
    at_one_level, at_another = (_ratios(problem, interface, level) for level in _LEVELS)
    if ((at_another / at_one_level - 1).abs() > _ALIKE).any():
        raise ValueError(
            "The equation's conductivity depends on u differently on the two sides of a border, but an Interface has "
            "fixed conductivities, so the flux would not be conserved. Give both sides the same dependence on u."
        )


def notes_on_borders(problem: PdeProblem) -> list[str]:
    """A note if the `Interface` and the equation give the materials different ratios."""
    interface = _scalar_interface(problem)
    if interface is None:
        return []
    border = interface.regions.border
    in_equation = _ratios(problem, interface, _LEVELS[0])
    behind, ahead, _ = interface.material_at(border)
    stated = ahead / behind
    misses = (stated / in_equation).log().abs().nan_to_num(0.0, 0.0)
    worst = int(torch.argmax(misses))
    if misses[worst] < _ALIKE:
        return []
    return [
        f"Across the border at {format_point(border.points[worst], 3)}, the Interface's conductivity changes by a "
        f"factor of {float(stated[worst]):.3g}, and the equation's coefficient by {float(in_equation[worst]):.3g}. "
        "That is right if the equation is divided by a property of each material, such as its heat capacity."
    ]
