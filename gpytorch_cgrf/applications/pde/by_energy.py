"""Solving a plane solid or a plate by its energy. Data, if there are any, only set the unknowns.

Where a clamp meets a free edge the stress is infinite. A smooth field that meets the equation at points leaks force
there, and is wrong everywhere. The energy weighs such a corner by its small area.

The centres of the basis double until the field settles. What the last doubling changed sets the bands.
"""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import cKDTree
from torch import Tensor

from ...derivatives.covariance import rows_of
from ...inference.result import Solution, Summary
from ...support.progress import Progress
from ...support.tensors import farthest_first
from .collocated import CollocatedField, Expansion
from .collocation import Posterior, Query
from .diagnosis import AT_RESONANCE, WIDEST, unsettled
from .energy.body import Body
from .energy.ritz import Ritz, is_well_conditioned
from .inverse.numbers import NumberFit
from .points import Sampler, spread_out
from .priors import Family, Prior
from .residuals import spread_of
from .unknowns import Unknowns
from .weights import LayersOnly

_COUNTS = (75, 150, 300, 600, 1200)
_USUALLY_ENOUGH = 600
_NOT_ENOUGH = 3e-3
"""If the last doubling changed the field by more of its spread, the centres grow beyond their usual number."""
_SMOOTHNESS = 4.5
"""Matérn's order, above that of the equation."""
_SHORTENING = 0.8
_SHORTEST = 0.01
_LAYERS = {1: 1e-3, 2: 1e-2}
"""Their thickness over the body's, by the energy's order. A plate's moments feel a layer as 1 / thickness²."""
_RESONANT = 1e4
_NEARLY_RESONANT = 1e2
"""How many times some mode is amplified. The second is blamed only if the field does not settle."""


class ByEnergy:
    def __init__(
        self,
        body: Body,
        unknowns: Unknowns,
        kernel: Kernel | None,
        points: int | Tensor | None,
        progress: Progress,
        tolerance: float | None,
    ) -> None:
        self.body = body
        self.problem = problem = body.problem
        self.unknowns = unknowns
        self.points = points
        self.progress = progress
        self.tolerance = tolerance
        self.fit = NumberFit(problem.readings, unknowns)
        self.is_learning = bool(problem.readings and len(unknowns))

        order = body.kind.order
        nu = 2 * order + _SMOOTHNESS if kernel is None else None
        self.family = Family(problem, nu, LayersOnly(_LAYERS[order] * body.slenderness), kernel, None)
        self.length = 1.0
        """In units of each shape's size."""
        self.sampler = Sampler(problem, self.family.thickness)
        self.checks = self.sampler.uniform(300)

    def solve(self) -> Solution:
        counts = self._counts()
        centres = self._first_centres(counts[0])
        for level, count in enumerate(counts):
            self.progress.show(count / (2 * counts[-1]), f"{count} points")
            self._shorten_length_for(centres)
            if self.is_learning:
                self.fit.run(lambda centres=centres: self._at_readings(centres), is_first=level == 0)  # type: ignore[misc]
            ritz = self._ritz(centres)
            change, spread = self._change_and_spread(ritz)
            if count == counts[-1] or self._is_enough(count, change, spread):
                break
            centres = self._more_centres(ritz, counts[level + 1])
        return self._solution(ritz, change / spread)

    def _counts(self) -> list[int]:
        if self.points is None:
            return list(_COUNTS)
        if isinstance(self.points, Tensor):
            return [len(self.points)]
        doublings = max(0, int(math.log2(self.points / _COUNTS[0])))
        return [math.ceil(self.points / 2**k) for k in range(doublings, -1, -1)]

    def _first_centres(self, count: int) -> Tensor:
        """Farthest first, so that half of them are evenly spread too."""
        if isinstance(self.points, Tensor):
            candidates = self.points[self.sampler.is_clear(self.points)]
        else:
            candidates = self.sampler.candidates(10 * count)
        return candidates[farthest_first(candidates, count)]

    def _more_centres(self, ritz: Ritz, count: int) -> Tensor:
        """They crowd where the last doubling changed the strain most."""
        depth = 1.05 * self.sampler.clearance * self.body.outline.size
        candidates = torch.cat([ritz.nodes, ritz.wall.x - depth * ritz.wall.normals])
        candidates = candidates[self.sampler.is_clear(candidates) & self.problem.space.contains(candidates)]

        nearest = cKDTree(ritz.centres.numpy()).query(candidates.numpy())[1]
        changes = ritz.change_of_strain(ritz.centres).norm(dim=-1)[nearest]
        needs = changes / ritz.triangulation.spacing_at(candidates)
        chosen = spread_out(candidates, count - len(ritz.centres), ritz.centres, needs)
        return torch.cat([ritz.centres, candidates[chosen]])

    def _prior(self, family: Family) -> Prior:
        return Prior(family, family.base(np.full(family.count, math.log(self.length))), True)

    def _shorten_length_for(self, centres: Tensor) -> None:
        """A longer length-scale approximates better, until the basis is lost in rounding."""
        while self.family.count and self.length > _SHORTEST:
            if is_well_conditioned(self._prior(self.family), centres):
                return
            self.length *= _SHORTENING

    def _ritz(self, centres: Tensor) -> Ritz:
        """At the unknowns' current values."""
        family = self.family
        if self.unknowns.are_in_conditions:
            family = copy.copy(family)
            family.set_up()
        return Ritz(self.body, self._prior(family), centres)

    def _posterior(self, centres: Tensor) -> Posterior | None:
        """None if the unknowns have left the body without stiffness."""
        if not self.body.energy().is_elliptic:
            return None
        ritz = self._ritz(centres)
        return ritz.posterior(ritz.fine)

    def _at_readings(self, centres: Tensor) -> list[Tensor] | None:
        posterior = self._posterior(centres)
        if posterior is None:
            return None
        rows = [rows_of(group.equation.operators[0], group.x) for group in self.problem.readings]
        return [Query(posterior.collocation, of_group).mean(posterior) for of_group in rows]

    def _change_and_spread(self, ritz: Ritz) -> tuple[float, float]:
        """What the last doubling did to the field, in the root mean square, and the field's spread."""
        basis = ritz.derivatives(self.checks, [(k, (0, 0)) for k in range(self.problem.outputs)])
        change = (basis @ (ritz.fine - ritz.coarse)).square().mean().sqrt()
        return float(change), float(spread_of(basis @ ritz.fine))

    def _is_enough(self, count: int, change: float, spread: float) -> bool:
        if self.points is not None or count == _COUNTS[0]:
            return False
        is_usual = count >= _USUALLY_ENOUGH and change < _NOT_ENOUGH * spread
        return is_usual or change < self.fit.wanted_deviation(self.tolerance, spread)

    def _variance(self, ritz: Ritz) -> float:
        """The GP's, such that between the centres its strains are as uncertain as the last doubling changed them."""
        changes = ritz.change_of_strain(self.checks)
        ratios = []
        for strain, change in zip(ritz.energy.strains, changes.unbind(-1)):
            before, after = Query(ritz.collocation, self.body.rows(self.checks, {strain: 1.0})).variances(ritz.unloaded)
            ratios.append(change.square() / (after + 1e-14 * before))
        return float(torch.cat(ratios).quantile(0.68)) + 1e-300

    def _solution(self, ritz: Ritz, change: float) -> Solution:
        field = CollocatedField(self.unknowns, ritz.posterior(ritz.fine), self._variance(ritz))
        field.method = "energy minimised over the values"
        field.moved.append(Expansion(ritz.posterior(ritz.coarse), field.best.z))
        summary = Summary()
        if self.is_learning:
            field.add_uncertainty(self.fit.precision, lambda: self._posterior(ritz.centres), summary)

        is_settled = change < WIDEST
        if ritz.amplification() > (_RESONANT if is_settled else _NEARLY_RESONANT):
            summary.failures.append(AT_RESONANCE)
        elif not is_settled:
            worst = ritz.centres[ritz.change_of_strain(ritz.centres).norm(dim=-1).argmax()]
            summary.failures.append(unsettled(change, worst, len(ritz.centres)))
        return Solution(field, summary)
