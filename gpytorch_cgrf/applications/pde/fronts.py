"""The lift for a wall that disagrees with the initial state of a diffusion, as in quenching.

A front then spreads from the wall as the square root of time, which no stationary kernel can follow. Its closed form in
a half-space goes into the mean, and leaves the kernel a smooth remainder.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...conditions.base import BaseCondition
from ...constructions.base import Background
from ...constructions.boundary import Boundary, across
from ...derivatives.covariance import rows_of
from ...derivatives.tiles import combined_rows
from ...method import Correction, Field, Stage, theorem_1
from ...saving.plain import saved_record
from ...support.indices import unit
from ...support.rows import per_row, with_columns
from ...support.tensors import seeded
from .problem import PdeProblem


@saved_record
class Diffusion(NamedTuple):
    time: int
    """The column."""
    diffusivities: tuple[float, ...]
    """Along each column."""


def diffusion_of(problem: PdeProblem) -> Diffusion | None:
    """If the equation is about u_t = sum_i D_i u_ii on a box, with an initial state and first-order walls."""
    space = problem.space
    if problem.outputs > 1 or len(space.axes) < space.width:
        return None
    x = space.sample(64, seeded())
    (equation,) = problem.equations
    slopes, _ = equation.tangent(x, [x.new_ones(len(x))] * len(equation.operators))
    rows = combined_rows([rows_of(operator, x) for operator in equation.operators], slopes)
    means = {a: float(per_row(c, x).mean()) for a, c in rows.coefficients.items()}
    try:
        boundary = Boundary(space, problem.pointwise)
    except ValueError:  # such as a wall that reads u_t, which the coupled plan serves and fronts do not
        return None
    for time, side in boundary.sides.items():
        rate = means.get(unit(space.width, time), 0.0)
        starts = side.pieces[:, 0].tolist() == [0] and [boundary.orders[k] for k in boundary.on(time)] == [0]
        if rate and starts and not any(a[time] > 1 or sum(a) > 2 for a in means) and max(boundary.orders) <= 1:
            diffusivities = tuple(-means.get(unit(space.width, c, 2), 0.0) / rate for c in range(space.width))
            if all(diffusivities[c] > 0 for c in boundary.sides if c != time):
                return Diffusion(time, diffusivities)
    return None


class DiffusionFronts(Background):
    """The initial state, and then a front from each wall in turn."""

    def __init__(self, boundary: Boundary, diffusion: Diffusion) -> None:
        self.boundary = boundary
        self.time = diffusion.time
        self.fronts = []
        for column in boundary.sides:
            if column == diffusion.time:
                continue
            for k in boundary.on(column):
                condition = boundary.conditions[k]
                for end in condition.part.pieces[column][:, 0]:
                    self.fronts.append(_Front(boundary, condition, column, int(end), diffusion))

    def _initial(self, x: Tensor) -> Tensor:
        condition = self.boundary.conditions[self.boundary.on(self.time)[0]]
        feet = with_columns(x, [self.time], self.boundary.space.shapes[self.time].lower.to(x))
        return per_row(
            condition.target_at(feet) / condition.coefficients_at(feet, {self.time: -1.0})[(0,) * x.shape[-1]], x
        )

    def field(self, device: torch.device) -> Field:
        field = Field(self._initial, frozenset(range(self.boundary.space.width)))
        for front in self.fronts:
            field = theorem_1(front, field, True)
        return field


class _Front(Stage):
    """Its weight solves the heat equation, is zero at the start, and meets the wall's condition with a target of 1."""

    expansion = 2.0

    def __init__(
        self, boundary: Boundary, condition: BaseCondition, column: int, end: int, diffusion: Diffusion
    ) -> None:
        self.conditions = [condition]
        self.condition = condition
        self.column = column
        self.columns = frozenset([column, diffusion.time])
        self.outward = 2.0 * end - 1
        axis = boundary.space.shapes[column]
        self.wall = (axis.lower, axis.upper)[end]
        self.hair = 1e-14 * axis.size
        self.time = diffusion.time
        self.start = float(boundary.space.shapes[diffusion.time].lower)
        self.diffusivity = diffusion.diffusivities[column]

    def corrections(self, x: Tensor) -> list[Correction]:
        feet = with_columns(x, [self.column], self.wall.to(x))
        normal = {self.column: self.outward}
        coefficients = self.condition.coefficients_at(feet, normal)
        a = per_row(coefficients.get((0,) * x.shape[-1], 0.0), x)
        b = across(coefficients, normal, 1, x)
        spread = (self.diffusivity * (x[..., self.time] - self.start).clamp_min(0) + self.hair**2).sqrt()
        depth = (self.outward * (feet - x)[..., self.column] / (2 * spread)).clamp(-5, 30)
        if not b.any():
            weight = depth.erfc() / a
        elif (a * b > 0).all():
            weight = (depth.erfc() - (-depth.square()).exp() * torch.special.erfcx(depth + a / b * spread)) / a
        else:
            weight = 2 * spread * ((-depth.square()).exp() / math.sqrt(math.pi) - depth * depth.erfc()) / b
        weight = weight * (x[..., self.time] > self.start)  # at the corner itself, the initial state wins
        return [Correction(None, feet, {i: weight * c for i, c in coefficients.items()}, [(weight, self.condition)])]
