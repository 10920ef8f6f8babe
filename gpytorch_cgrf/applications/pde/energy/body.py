"""A problem as an elastic body: an energy, and two conditions on every wall."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....conditions.base import normal_by_column
from ....constructions.coupled.boundary import CoupledBoundary, by_component
from ....derivatives.tiles import Rows
from ....geometry.planar.plane import plane_of
from ....geometry.planar.triangulation import Triangulation, WallNodes
from ....support.indices import Components
from ....support.rows import per_row
from ....support.tensors import seeded
from ..determinacy import has_all_its_conditions
from ..problem import PdeProblem
from .base import Derivative, Energy
from .plate import PlateEnergy
from .solid import SolidEnergy

ENERGIES: tuple[type[Energy], ...] = (SolidEnergy, PlateEnergy)


class WallConditions(NamedTuple):
    """The two at each node. Each is divided by the size of its highest derivative across the wall."""

    functionals: Tensor
    targets: Tensor
    orders: Tensor


class ElasticBody:
    """Its coefficients are read anew at each call, since they may be unknowns."""

    def __init__(self, problem: PdeProblem, kind: type[Energy]) -> None:
        self.problem = problem
        self.kind = kind
        self.probes = problem.space.sample(16, seeded())
        self.boundary = CoupledBoundary(problem.space, problem.conditions, problem.outputs)
        plane = plane_of(problem.space)
        assert plane is not None
        self.outline = plane.outline
        parts = [plane.pieces_of(condition.part) for condition in self.boundary.conditions]
        self.pieces, self.held = self.outline.cut(parts)

    @classmethod
    def of(cls, problem: PdeProblem) -> ElasticBody | None:
        """None unless it is a plane solid or a plate of one material, without cuts."""
        plane = plane_of(problem.space)
        if plane is None or plane.outline.cut_pieces is not None or problem.measured:
            return None
        for kind in ENERGIES:
            if (problem.outputs, problem.order) == (kind.outputs, 2 * kind.order) and has_all_its_conditions(problem):
                body = cls(problem, kind)
                return body if body._has_an_energy() else None
        return None

    def _has_an_energy(self) -> bool:
        coefficients = [c for i in range(self.problem.outputs) for c in self._leading(i).values()]
        is_uniform = all(c.max() - c.min() <= 1e-12 * c.abs().max() for c in coefficients)
        return is_uniform and max(self.boundary.orders) < 2 * self.kind.order and self.energy().is_elliptic

    @property
    def slenderness(self) -> float:
        """Its mean thickness over its size, which is 1 for a square or a disk."""
        area = float(self.outline.quadrature(32)[1].sum()) / self.outline.size**2
        return 4 * area / self.outline.measure(self.pieces)

    def _terms(self, equation: int, x: Tensor) -> dict[Derivative, Tensor]:
        """The coefficients of one equation."""
        terms = {}
        for component, coefficients in self.problem.operators[equation].components_at(x).items():
            for index, coefficient in coefficients.items():
                terms[component or 0, index] = per_row(coefficient, x)
        return terms

    def _leading(self, equation: int) -> dict[Derivative, Tensor]:
        terms = self._terms(equation, self.probes)
        return {(k, index): c for (k, index), c in terms.items() if sum(index) == 2 * self.kind.order}

    def _sign(self, equation: int) -> float:
        """That of the equation's highest derivative of its own component, along the first column."""
        own = self._leading(equation).get((equation, (2 * self.kind.order, 0)))
        return -1.0 if own is not None and own[0] < 0 else 1.0

    def orientation(self, equation: int) -> float:
        """The factor that gives the equation a positive energy, as -Δ and Δ² have."""
        return self._sign(equation) * (-1) ** self.kind.order

    def energy(self) -> Energy:
        leading = []
        for i in range(self.problem.outputs):
            sign = self._sign(i)
            leading.append({derivative: sign * float(c[0]) for derivative, c in self._leading(i).items()})
        return self.kind(leading)

    def rows(self, x: Tensor, terms: dict[Derivative, Tensor] | dict[Derivative, float]) -> Rows:
        components = Components()
        for (component, index), coefficient in terms.items():
            components.setdefault(component if self.problem.outputs > 1 else None, {})[index] = coefficient
        return Rows.of(x, components)

    def lower_terms(self, equation: int, x: Tensor) -> Rows | None:
        """Those that the energy leaves out, such as a foundation's or inertia's. None if there are none."""
        terms = self._terms(equation, x)
        lower = {(k, index): c for (k, index), c in terms.items() if sum(index) < 2 * self.kind.order}
        return self.rows(x, lower) if lower else None

    def body_force(self, x: Tensor) -> Tensor:
        """(points, outputs)."""
        sources = enumerate(self.problem.collocated(x))
        return torch.stack([self.orientation(i) * source.values for i, source in sources], -1)

    def triangulation(self, points: Tensor) -> Triangulation:
        return Triangulation(self.outline, self.pieces, points)

    def conditions_at(self, wall: WallNodes, energy: Energy) -> WallConditions:
        functionals = wall.x.new_zeros(len(wall.x), 2, len(energy.derivatives))
        targets = wall.x.new_zeros(len(wall.x), 2)
        orders = torch.zeros(len(wall.x), 2, dtype=torch.long)
        held = self.held[wall.pieces]
        slots = held.cumsum(-1) - 1
        for k, (condition, order) in enumerate(zip(self.boundary.conditions, self.boundary.orders)):
            nodes = held[:, k].nonzero()[:, 0]
            x, normals = wall.x[nodes], wall.normals[nodes]
            functional = torch.zeros_like(functionals[nodes, 0])
            components = by_component(condition.components_at(x, normal_by_column((0, 1), normals)))
            for component, coefficients in components.items():
                for index, coefficient in coefficients.items():
                    functional += per_row(coefficient, x)[:, None] * energy.pick(component, index)

            size = energy.across(functional[:, None], normals, order).norm(dim=-1)
            functionals[nodes, slots[nodes, k]] = functional / size
            targets[nodes, slots[nodes, k]] = per_row(condition.target_at(x), x) / size[:, 0]
            orders[nodes, slots[nodes, k]] = order
        return WallConditions(functionals, targets, orders)
