"""The background for a target that steps or kinks: the harmonic function with those boundary values.

The stages would carry the break straight into the domain. This smooths it with distance. Each column is measured in
its own size, so that it serves a box of time and space too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from ...conditions.periodic import Periodic
from ...method import Field
from ...support.indices import Coefficients, unit
from ...support.tensors import format_point, on_cpu
from ..base import Background
from ..boundary import Boundary
from ..lattice.grading import Grading
from ..lattice.marching import Factorised
from ..lattice.scan import break_in, profiles_of
from ..lattice.scheme import Layout, Scheme
from ..lattice.spline import Spline, to_coefficients
from ..lattice.walls import TooFine

_NODES = {2: 160, 3: 28}
"""Along each column. Either lattice is factorised in about a second."""
_LEAK = 1e-3
"""A slight pull towards zero, without which a domain that has only fluxes has no solution."""


def broken_target(boundary: Boundary, most_points: int | None) -> str | None:
    """Which target steps or kinks, and where. The conditions that share a function share `most_points`."""
    functions = [condition for condition in boundary.conditions if condition.target_value.is_function]
    for condition in functions:
        uses = sum(other.target_value.source is condition.target_value.source for other in functions)
        place = break_in(condition.target_value, condition.part, most_points and most_points // uses)
        if place is not None:
            return f"The value of {condition} has a step or a kink near {format_point(place, 3)}"
    return None


class _SplineOfTargets(torch.autograd.Function):
    """From the targets to the spline's coefficients. It is linear, so its adjoint gives derivatives of any order."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, factors: Factorised, mapping: scipy.sparse.csr_array, is_adjoint: bool
    ) -> Tensor:
        ctx.adjoint = factors, mapping, not is_adjoint
        if is_adjoint:
            return torch.from_numpy(factors.solve(mapping.T @ values.detach().numpy(), True))
        return torch.from_numpy(mapping @ factors.solve(values.detach().numpy()))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return _SplineOfTargets.apply(gradient, *ctx.adjoint), None, None, None


class SmoothedTargets(Background):
    thickness = 1e-3

    def __init__(self, boundary: Boundary, periodic: Sequence[Periodic]) -> None:
        space = boundary.space
        wrapped = {condition.column for condition in periodic}
        functions = [c for c in boundary.conditions if c.target_value.is_function]
        grading = Grading(space, wrapped, (p for c in functions for p in profiles_of(c.target_value, c.part)))
        self.scheme = Scheme(
            Layout(space, boundary.conditions, wrapped), grading.axes([_NODES[space.width]] * space.width)
        )
        self.scheme.targets()  # this finds the rough cells, while a learnt step has a height
        self._factors: Factorised | None = None
        self._last: tuple[Tensor, Tensor] | None = None

    @classmethod
    def where_possible(cls, boundary: Boundary, periodic: Sequence[Periodic]) -> SmoothedTargets | None:
        space = boundary.space
        is_doubled = any((side.held.sum(-1) > 1).any() for side in boundary.sides.values())
        is_bounded = all(shape.is_bounded for shape in space.shapes)
        if (
            space.width not in _NODES
            or not is_bounded
            or max(boundary.orders) > 1
            or not all(p.is_plain for p in periodic)
        ):
            return None
        if is_doubled:  # a value and a slope on one face: the value is smoothed, and the layer holds the slope
            boundary = Boundary(space, [c for c, order in zip(boundary.conditions, boundary.orders) if order == 0])
        try:
            return cls(boundary, periodic)
        except TooFine:
            return None

    def _factorised(self) -> Factorised:
        """A learnt coefficient is taken at its first value. The layer keeps the condition exact when it moves."""
        if self._factors is None:
            sizes = self.scheme.layout.space.sizes
            laplacian: Coefficients = {unit(len(sizes), c, 2): -(size**2) for c, size in enumerate(sizes)}
            has_level = any(
                c is not None and unit(len(sizes), 0, 0) in next(c.probes()).stencil[0][1][None]
                for c, *_ in self.scheme.wall_rows
            )
            laplacian[(0,) * len(sizes)] = _LEAK if has_level else 1.0
            with torch.no_grad():
                self._factors = Factorised(self.scheme.operator(laplacian) + self.scheme.conditions())
            self._mapping = to_coefficients(self.scheme.axes) @ self.scheme.to_nodes
        return self._factors

    def field(self, device: torch.device) -> Field:
        with on_cpu():
            targets = self.scheme.targets()
        if targets.requires_grad or self._last is None or not torch.equal(self._last[0], targets):
            solved = _SplineOfTargets.apply(
                targets.reshape(-1, len(self.scheme)).mT, self._factorised(), self._mapping, False
            )
            self._last = targets.detach(), solved.detach()
        else:
            solved = self._last[1]
        spline = Spline(self.scheme.axes, solved)
        batch = targets.shape[:-1]

        def function(x: Tensor) -> Tensor:
            values = spline(x)
            if not batch:
                return values[0]
            members = torch.eye(len(values)).to(values).reshape(len(values), *batch, 1)
            return sum((picks * member for picks, member in zip(members, values)), values.new_zeros(()))

        return Field(function, frozenset(range(len(self.scheme.axes))))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factors": None}  # SciPy's factors cannot be copied
