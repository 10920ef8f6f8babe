"""The harmonic function H[r] that has L H = r on the boundary, by least squares in some potentials.

A free stretch takes dH/dn = 0. If no condition fixes the level, a multiple of |x|² takes up the net flux, and the mean
of H on the boundary is zero.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...conditions.base import BaseCondition, normal_by_column
from ...method import Field
from ...support.cache import PointCache
from ...support.indices import Coefficients, Index, total, unit
from ...support.rows import per_row, side_by_side
from ...support.tensors import on_device
from ..base import Background
from ..boundary import Boundary
from .potentials import Potentials

_RIDGE = 1e-7
"""Against columns of unit length. It keeps the strengths small enough that rounding cannot break a condition."""


class Stretch(NamedTuple):
    """Points of the boundary at which one condition, or none, is imposed."""

    condition: BaseCondition | None
    points: Tensor
    coefficients: Coefficients
    weights: Tensor
    areas: Tensor
    """The share of the boundary that each point stands for."""
    samples: Tensor
    """Where the target is read for each point, (k, points, d): there, or along the edges that it stands for."""


def stretch_at(
    condition: BaseCondition | None, samples: Tensor, points: Tensor, normals: Tensor, areas: Tensor, reach: Tensor
) -> Stretch:
    """Rows count by their area, and a flux by the change that it makes over the distance `reach`."""
    width = points.shape[-1]
    normal = normal_by_column(range(width), normals)
    free: Coefficients = {unit(width, column): component for column, component in normal.items()}
    coefficients = condition.coefficients_at(points, normal) if condition else free
    strength = total(per_row(c, points).abs() / reach ** sum(a) for a, c in coefficients.items())
    weights = areas.sqrt() / strength.maximum(0.01 * strength.mean())
    return Stretch(condition, points, coefficients, weights, areas, samples)


class HarmonicNodes(NamedTuple):
    """The few boundary values of the base field that stand for all of them. Their number sets the cost of a step."""

    sites: list[tuple[Index, Tensor]]
    """Derivatives, and the points at which each is read."""
    mixer: Tensor | None
    """From those values to the functionals xi, unless they are the same."""
    strengths: Tensor
    """H[L u] is the potentials times these times xi."""
    spacing: float
    """In units of the size."""


def obstacle_in_conditions(boundary: Boundary) -> str | None:
    """Why the conditions define no harmonic function on any shape, if they do not."""
    if max(boundary.orders, default=0) > 1 or any((side.held.sum(-1) > 1).any() for side in boundary.sides.values()):
        return "takes one condition on each piece, with no derivative above the first"
    for condition in boundary.conditions:
        if boundary.has_learnt_coefficients(condition):
            return f"is built once, so it cannot follow the learnt coefficients of {condition}"
    return None


def is_floating(boundary: Boundary) -> bool:
    return not any(fixes_level(boundary, condition) for condition in boundary.conditions)


def fixes_level(boundary: Boundary, condition: BaseCondition) -> bool:
    x, normal = boundary.probe(*next(iter(condition.part.pieces.items())))
    return bool(per_row(condition.coefficients_at(x, normal).get((0,) * x.shape[-1], 0.0), x).any())


class Extension:
    """It does not depend on the kernel, so it is built once."""

    def __init__(self, stretches: list[Stretch], potentials: Potentials) -> None:
        self.stretches = stretches
        self.potentials = potentials
        self.zero = (0,) * len(potentials.centre)
        blocks = [self._rows(s.points, s.coefficients) * s.weights[:, None] for s in stretches]
        if potentials.with_bowl:
            blocks.append(total(s.areas @ self._rows(s.points, {self.zero: 1.0}) for s in stretches)[None])
        matrix = torch.cat(blocks)
        # The constant has no flux, and the other columns are never much shorter than the median.
        lengths = matrix.norm(dim=0)
        self.scales = 1 / lengths.clamp_min(1e-6 * lengths.median())
        self.matrix = matrix * self.scales
        ridge = _RIDGE * torch.eye(len(self.scales), dtype=torch.float64, device="cpu")
        self.triangle = torch.linalg.qr(torch.cat([self.matrix, ridge]), mode="r").R
        self.cache = PointCache()

    def nodes(self) -> HarmonicNodes:
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> Extension:
        twin = memo[id(self)] = copy.copy(self)  # only the conditions hold anything that can be trained
        twin.stretches = [s._replace(condition=copy.deepcopy(s.condition, memo)) for s in self.stretches]
        return twin

    def _rows(self, x: Tensor, coefficients: Coefficients) -> Tensor:
        return total(per_row(c, x)[:, None] * self.potentials.basis(x, a) for a, c in coefficients.items())

    def weighted(self, data: Sequence[Tensor]) -> Tensor:
        """From r on each stretch, (..., points, k), to the right-hand side of the least-squares problem."""
        rows = side_by_side(
            [values * on_device(s.weights, values)[:, None] for s, values in zip(self.stretches, data)], -2
        )
        return torch.nn.functional.pad(rows, (0, 0, 0, len(self.matrix) - rows.shape[-2]))

    def solve(self, right_side: Tensor) -> Tensor:
        """The strength of each potential, (..., potentials, k), by the seminormal equations and one refinement."""
        matrix, triangle = (on_device(t, right_side) for t in (self.matrix, self.triangle))

        def normal_solve(values: Tensor) -> Tensor:
            halfway = torch.linalg.solve_triangular(triangle.mT, values, upper=False)
            return torch.linalg.solve_triangular(triangle, halfway, upper=True)

        strengths = normal_solve(matrix.mT @ right_side)
        strengths = strengths + normal_solve(matrix.mT @ (right_side - matrix @ strengths) - _RIDGE**2 * strengths)
        return strengths * on_device(self.scales, strengths)[:, None]

    def target_strengths(self, device: torch.device) -> Tensor:
        """Those of H[g], (..., potentials, 1)."""
        targets = []
        for stretch in self.stretches:
            x = on_device(stretch.samples, torch.empty(0, device=device)).flatten(0, 1)
            values = per_row(stretch.condition.target_at(x) if stretch.condition else 0.0, x)
            targets.append(values.unflatten(-1, stretch.samples.shape[:2]).mean(-2)[..., None])
        return self.cache("targets", self.weighted(targets), self.solve)

    def field(self, strengths: Tensor) -> Field:
        columns = frozenset(range(len(self.zero)))
        return Field(lambda x: self.potentials.combine(x, self.zero, strengths)[..., 0], columns)


class HarmonicBackground(Background):
    """H[g], which is the physical answer where targets disagree at a corner."""

    thickness = 1 / 256

    def __init__(self, extension: Extension) -> None:
        self.extension = extension

    def field(self, device: torch.device) -> Field:
        return self.extension.field(self.extension.target_strengths(device))
