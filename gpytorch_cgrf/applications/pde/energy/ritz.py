"""Ritz's method, with the prior's covariances at some centres as its basis.

For every v of the basis, the field u meets the principle of virtual work:

    ∫ strains(v) · moduli strains(u)  -  ∮ traces(v) · forces(u)  =  ∫ v · source

A *natural* condition B u = g, such as a traction, says what a force is. So that force becomes forces(u) - W (B u - g),
where W cancels its highest derivative across the wall. An *essential* one, such as a clamp, is held by a stiff spring.
"""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from ....conditions.equations import Equation
from ....conditions.operators import Operator
from ....constructions.recipe import NotPositiveDefinite
from ....derivatives.tiles import Rows
from ....geometry.planar.triangulation import FINE_NODES_ON_A_CHORD, WallNodes
from ....support.chunks import rows_at_once, spans
from ..collocation import Collocation, Posterior, Query
from ..priors import Prior
from ..problem import Observed
from .base import Derivative, Energy
from .body import ElasticBody, WallConditions

_NUGGETS = (1e-14, 1e-12, 1e-10, 1e-8)
_LEAST_VARIANCE = 1e-12
"""Of the value at a centre, given those before it. A hundredth of the centres may fall below this."""
_LOAD_NODES = (32, 25)
"""Across a triangle, for the source, and for a check of it."""
_POWER_STEPS = 10
_SPRING = 1e3
"""Its stiffness, over that of the body between two centres."""


def _natural_weights(energy: Energy, wall: WallNodes, conditions: WallConditions) -> Tensor:
    """W, (nodes, forces, conditions)."""
    natural = conditions.functionals * (conditions.orders >= energy.order)[..., None]

    def highest(functionals: Tensor) -> Tensor:
        orders = range(energy.order, 2 * energy.order)
        return torch.cat([energy.across(functionals, wall.normals, order) for order in orders], -1)

    return highest(energy.forces(wall)) @ torch.linalg.pinv(highest(natural))


def _matched_to_free_walls(energy: Energy, wall: WallNodes, conditions: WallConditions) -> Energy:
    """The energy whose forces are the free walls' conditions. A plate's equation does not tell Poisson's ratio."""
    is_free = (conditions.orders >= energy.order).all(-1)
    if not is_free.any():
        return energy

    def unexplained(candidate: Energy) -> Tensor:
        forces = candidate.forces(wall) - _natural_weights(candidate, wall, conditions) @ conditions.functionals
        return forces[is_free][..., energy.orders == energy.order].flatten()

    step = float(energy.moduli.max())
    before = unexplained(energy)
    slope = (unexplained(energy.with_determinant(step)) - before) / step
    return energy.with_determinant(-float(slope @ before / (slope @ slope)))


def _values_at(centres: Tensor, components: list[Operator]) -> list[Observed]:
    return [Observed(Equation([component]), centres, torch.zeros_like(centres[:, 0])) for component in components]


def is_well_conditioned(prior: Prior, centres: Tensor) -> bool:
    """Whether most functions of the basis stand clear of rounding."""
    first_component = prior.family.problem.components[:1]
    posterior = Collocation(prior, _values_at(centres, first_component)).solve(_NUGGETS[0])
    return posterior is not None and bool(posterior.factor.diagonal().square().quantile(0.01) > _LEAST_VARIANCE)


def _with_least_nugget(collocation: Collocation) -> Posterior:
    for nugget in _NUGGETS:
        if (posterior := collocation.solve(nugget)) is not None:
            return posterior
    raise NotPositiveDefinite("The prior's covariance at the centres could not be factorised.")


class Ritz:
    """The field is the prior's mean plus basis · coefficients, and the prior makes those independent standard normals.

    `work[i, j]` is the virtual work of basis function j on function i. The last column is the mean's, less the loads'.
    """

    def __init__(self, body: ElasticBody, prior: Prior, centres: Tensor) -> None:
        self.body = body
        self.centres = centres
        self.collocation = Collocation(prior, _values_at(centres, body.problem.components))
        self.unloaded = _with_least_nugget(self.collocation)

        self.triangulation = body.triangulation(centres)
        self.nodes, self.weights = self.triangulation.rule()
        self.wall = self.triangulation.wall()
        self.loads = self.triangulation.loads(body.body_force, _LOAD_NODES[0])
        of_equation = body.energy()
        conditions = self._wall_conditions(of_equation)
        self.energy = _matched_to_free_walls(of_equation, self.wall, conditions)

        self.work = self._work_on_walls(conditions)
        self.lower_work = torch.zeros_like(self.work)
        """The share of the equation's lower terms."""
        for block in spans(len(self.nodes), rows_at_once(len(self.work))):
            self._add_work_inside(self.nodes[block], self.weights[block], self.loads[block])
        self.work += self.lower_work

        solved = torch.linalg.solve(self.work[:, :-1], -self.work[:, -1])
        self.coefficients = torch.cat([solved, solved.new_ones(1)])
        """The last is the mean's."""

    def _wall_conditions(self, energy: Energy) -> WallConditions:
        """A target may have steps between the nodes, as a load on part of an edge has. So it is averaged."""
        fine = self.body.conditions_at(self.triangulation.wall(FINE_NODES_ON_A_CHORD), energy)
        return self.body.conditions_at(self.wall, energy)._replace(
            targets=self.triangulation.wall_averages(fine.targets)
        )

    def _basis(self, rows: Rows) -> Tensor:
        """A column for each basis function, and a last one for the mean."""
        query = Query(self.collocation, rows)
        return torch.cat([query.whitened(self.unloaded), query.prior_mean[:, None]], -1)

    def derivatives(self, x: Tensor, derivatives: list[Derivative]) -> Tensor:
        """Of the basis, (points, derivatives, basis + 1)."""
        return torch.stack([self._basis(self.body.rows(x, {derivative: 1.0})) for derivative in derivatives], 1)

    def displacements(self, x: Tensor) -> Tensor:
        return self.derivatives(x, [(k, (0, 0)) for k in range(self.energy.outputs)]) @ self.coefficients

    def strains(self, x: Tensor) -> Tensor:
        return self.derivatives(x, self.energy.strains) @ self.coefficients

    def _add_work_inside(self, x: Tensor, weights: Tensor, loads: Tensor) -> None:
        strains = self.derivatives(x, self.energy.strains)
        stresses = weights[:, None, None] * (self.energy.moduli @ strains)
        self.work += strains.flatten(0, 1)[:, :-1].T @ stresses.flatten(0, 1)

        for i, load in enumerate(loads.unbind(-1)):
            lower_terms = self.body.lower_terms(i, x)
            if lower_terms is None and not load.any():
                continue
            virtual = self.derivatives(x, [(i, (0, 0))])[:, 0, :-1].T
            self.work[:, -1] -= virtual @ load
            if lower_terms is not None:
                self.lower_work += (self.body.orientation(i) * weights * virtual) @ self._basis(lower_terms)

    def _work_on_walls(self, conditions: WallConditions) -> Tensor:
        energy, wall = self.energy, self.wall
        basis = self.derivatives(wall.x, energy.derivatives)
        misses = conditions.functionals @ basis
        misses[..., -1] -= conditions.targets

        motions = energy.traces(wall) @ basis
        forces = energy.forces(wall) @ basis - _natural_weights(energy, wall, conditions) @ misses
        orders_to_spare = energy.order - conditions.orders
        springs = _SPRING * energy.moduli.max() / wall.spacings[:, None] ** (2 * orders_to_spare - 1)
        reactions = (springs * (orders_to_spare > 0))[..., None] * misses

        def integral(virtual: Tensor, actual: Tensor) -> Tensor:
            return virtual.flatten(0, 1)[:, :-1].T @ (wall.weights[:, None, None] * actual).flatten(0, 1)

        return integral(misses, reactions) - integral(motions, forces)

    def doubt_of_load(self) -> float:
        """By what share the source's total changes with the nodes that sample it."""
        other = self.triangulation.loads(self.body.body_force, _LOAD_NODES[1])
        return float((other - self.loads).sum(0).norm() / self.loads.abs().sum().clamp_min(1e-300))

    def amplification(self) -> float:
        """How many times the lower terms amplify the mode that is nearest to resonance, by the power method."""
        if not self.lower_work.any():
            return 0.0
        response = torch.linalg.solve(self.work[:, :-1], self.lower_work[:, :-1])
        mode = torch.ones_like(response[0])
        for _ in range(_POWER_STEPS):
            mode = response @ (mode / mode.norm())
        return float(mode.norm())

    def posterior(self, scale: float = 1.0) -> Posterior:
        """The prior, given the values that the field has at the centres, with its departure from the mean scaled."""
        values = torch.cat(self.collocation.means) + scale * self.unloaded.factor @ self.coefficients[:-1]
        collocation = copy.copy(self.collocation)
        by_component = zip(self.collocation.observed, values.split(len(self.centres)))
        collocation.observed = [group._replace(values=of_component) for group, of_component in by_component]
        return Posterior(collocation, self.unloaded.values, self.unloaded.nugget, ())
