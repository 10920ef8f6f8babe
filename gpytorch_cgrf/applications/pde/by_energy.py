"""Solving a plane solid or a plate by its energy. Data, if there are any, only set the unknowns.

Where a clamp meets a free edge the stress is infinite. A smooth field that meets the equation at points leaks force
there, and is wrong everywhere. The energy weighs such a corner by its small area.

The centres of the basis double until the field settles. What the last doubling changed sets the bands.
"""

from __future__ import annotations

import copy
import functools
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
from .diagnosis import AT_RESONANCE, LOAD_TOO_NARROW, WIDEST, unsettled
from .energy.body import ElasticBody
from .energy.ritz import Ritz, is_well_conditioned
from .inverse.numbers import NumberFit
from .points import Sampler, spread_out
from .priors import Family, Prior
from .residuals import spread_of
from .unknowns import Unknowns
from .weights import LayersOnly

_COUNTS = (75, 150, 300, 600, 1200)
_USUALLY_ENOUGH = 600
_NOT_ENOUGH = 1e-2
"""If the last doubling changed the field by more of its spread, the centres grow beyond their usual number."""
_SMOOTHNESS = 4.5
"""Matérn's order, above that of the equation."""
_SHORTENING = 0.8
_SHORTEST = 0.002
_LAYERS = {1: 1e-3, 2: 1e-2}
"""Their thickness over the body's, by the energy's order. A plate's moments feel a layer as 1 / thickness²."""
_SHARES_OF_CHANGES = (1.0, 0.2)
"""Of the differences from the last two coarser fields, in the bands. The last alone may be small by chance."""
_LEAST_DOUBT = 1e-6
_LARGEST_DOUBT = 0.01
"""Of the source's total. Between the two, it widens the bands."""
_RESONANT = 1e4
_NEARLY_RESONANT = 1e2
"""How many times some mode is amplified. The second is blamed only if the field does not settle."""


def _change_of_strain(coarse: Ritz, fine: Ritz) -> Tensor:
    """Its size at each centre of the finer."""
    return (fine.strains(fine.centres) - coarse.strains(fine.centres)).norm(dim=-1)


class ByEnergy:
    def __init__(
        self,
        body: ElasticBody,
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
        self.lengths: dict[int, float] = {}
        """In units of the body's size, by the number of centres."""
        self.sampler = Sampler(problem, self.family.thickness)
        self.checks = self.sampler.uniform(300)

    def solve(self) -> Solution:
        counts = self._counts()
        centres = self._first_centres(counts[0])
        ladder: list[Ritz] = []
        for level, count in enumerate(counts):
            self.progress.show(count / (2 * counts[-1]), f"{count} points")
            if level:
                centres = self._more_centres(ladder[-2], ladder[-1], count)
            if self.is_learning:
                self.fit.run(functools.partial(self._at_readings, centres), is_first=level == 0)
            if level == 0 or self.is_learning:  # the two must share the unknowns' values
                ladder = [self._ritz(centres[: len(centres) // 2])]
            ladder.append(self._ritz(centres))
            if level and self._is_enough(ladder[-2], ladder[-1]):
                break
        return self._solution(ladder)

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

    def _more_centres(self, coarse: Ritz, ritz: Ritz, count: int) -> Tensor:
        """They crowd where the last doubling changed the strain most."""
        depth = 1.05 * self.sampler.clearance * self.body.outline.size
        candidates = torch.cat([ritz.nodes, ritz.wall.x - depth * ritz.wall.normals])
        candidates = candidates[self.sampler.is_clear(candidates) & self.problem.space.contains(candidates)]

        nearest = cKDTree(ritz.centres.numpy()).query(candidates.numpy())[1]
        changes = _change_of_strain(coarse, ritz)[nearest]
        needs = changes / ritz.triangulation.spacing_at(candidates)
        chosen = spread_out(candidates, count - len(ritz.centres), ritz.centres, needs)
        return torch.cat([ritz.centres, candidates[chosen]])

    def _prior(self, family: Family, length: float) -> Prior:
        """A box's axes share one length-scale, as the centres are equally far apart along both."""
        sizes = np.array([shape.size for shape in self.problem.space.shapes])
        return Prior(family, family.base(np.log(length * sizes.max() / sizes)), True)

    def _length_for(self, centres: Tensor) -> float:
        """A longer length-scale approximates better, until the basis is lost in rounding."""
        if len(centres) not in self.lengths:
            length = min((known for count, known in self.lengths.items() if count < len(centres)), default=1.0)
            while self.family.count and length > _SHORTEST:
                if is_well_conditioned(self._prior(self.family, length), centres):
                    break
                length *= _SHORTENING
            self.lengths[len(centres)] = length
        return self.lengths[len(centres)]

    def _ritz(self, centres: Tensor) -> Ritz:
        """At the unknowns' current values."""
        family = self.family
        if self.unknowns.are_in_conditions:
            family = copy.copy(family)
            family.set_up()
        return Ritz(self.body, self._prior(family, self._length_for(centres)), centres)

    def _posterior(self, centres: Tensor) -> Posterior | None:
        """None if the unknowns have left the body without stiffness."""
        if not self.body.energy().is_elliptic:
            return None
        return self._ritz(centres).posterior()

    def _at_readings(self, centres: Tensor) -> list[Tensor] | None:
        posterior = self._posterior(centres)
        if posterior is None:
            return None
        rows = [rows_of(group.equation.operators[0], group.x) for group in self.problem.readings]
        return [Query(posterior.collocation, of_group).mean(posterior) for of_group in rows]

    def _change_and_spread(self, coarse: Ritz, fine: Ritz) -> tuple[float, float]:
        """What a doubling did to the field, in the root mean square, and the field's spread."""
        before, after = coarse.displacements(self.checks), fine.displacements(self.checks)
        return float((after - before).square().mean().sqrt()), float(spread_of(after))

    def _is_enough(self, coarse: Ritz, fine: Ritz) -> bool:
        if self.points is not None:
            return False
        change, spread = self._change_and_spread(coarse, fine)
        is_usual = len(fine.centres) >= _USUALLY_ENOUGH and change < _NOT_ENOUGH * spread
        return is_usual or change < self.fit.wanted_deviation(self.tolerance, spread)

    def _variance(self, coarse: Ritz, fine: Ritz) -> float:
        """The GP's, such that between the centres its strains are as uncertain as the last doubling changed them."""
        changes = fine.strains(self.checks) - coarse.strains(self.checks)
        ratios = []
        for strain, change in zip(fine.energy.strains, changes.unbind(-1)):
            before, after = Query(fine.collocation, self.body.rows(self.checks, {strain: 1.0})).variances(fine.unloaded)
            ratios.append(change.square() / (after + 1e-14 * before))
        return float(torch.cat(ratios).median()) + 1e-300

    def _solution(self, ladder: list[Ritz]) -> Solution:
        coarse, fine = ladder[-2:]
        field = CollocatedField(self.unknowns, fine.posterior(), self._variance(coarse, fine))
        field.method = "energy minimised over the values"
        for earlier, share in zip(reversed(ladder[:-1]), _SHARES_OF_CHANGES):
            field.moved.append(Expansion(earlier.posterior(), field.best.z, share))
        doubt_of_load = fine.doubt_of_load()
        if doubt_of_load > _LEAST_DOUBT:
            field.moved.append(Expansion(fine.posterior(scale=1 + 2 * doubt_of_load), field.best.z))
        summary = Summary()
        if self.is_learning:
            field.add_uncertainty(self.fit.precision, lambda: self._posterior(fine.centres), summary)

        change, spread = self._change_and_spread(coarse, fine)
        is_settled = change < WIDEST * spread
        if fine.amplification() > (_RESONANT if is_settled else _NEARLY_RESONANT):
            summary.failures.append(AT_RESONANCE)
        elif doubt_of_load > _LARGEST_DOUBT:
            summary.failures.append(LOAD_TOO_NARROW)
        elif not is_settled:
            worst = fine.centres[_change_of_strain(coarse, fine).argmax()]
            summary.failures.append(unsettled(change / spread, worst, len(fine.centres)))
        return Solution(field, summary)
