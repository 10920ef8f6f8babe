"""Solving a problem that its equation and conditions determine. Data, if there are any, only set the unknowns.

The marginal likelihood of equation rows rewards an operator with no variance, and cannot see between the points. So the
residual at fresh points chooses the prior, places more points, and calibrates the bands.
"""

from __future__ import annotations

import copy
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ...derivatives.covariance import rows_of
from ...inference.result import Solution, Summary
from ...support.chunks import chunks
from ...support.progress import Progress
from ...support.tensors import constant
from .collocated import CollocatedField
from .collocation import Collocation, Posterior, Query
from .determinacy import has_all_its_conditions
from .diagnosis import LARGEST_RESIDUAL, NOT_CONVERGED, USE_AN_INTEGRATOR, WIDEST, unresolved, unresolved_walls
from .inverse.numbers import NumberFit
from .points import Sampler, spread_out
from .priors import Family, Prior
from .problem import Observed, PdeProblem
from .residuals import APART, Judge, balanced_sizes, spread_of, strength
from .search import Search, Trial, values_at
from .unknowns import Unknowns

_FIRST_POINTS = {1: 32, 2: 250}
_FIRST_POINTS_BEYOND = 400
_FRESH_POINTS = 400
_USUALLY_ENOUGH = 1000
_MOST_ROWS = 2400
_NOT_ENOUGH = 1e-2
"""With bands wider than this, the points grow beyond their usual number."""
_BUDGETS = ((100, 12), (300, 7), (600, 3), (math.inf, 1))
"""Up to so many rows, so many more priors are tried. Their cost grows as the square of the rows."""
_LOST = 0.3
"""At this relative residual, the shortest length-scale that the points allow is tried too. A field of many
wavelengths is out of reach of small steps from a long one."""
_WIDEST_FOR_SOLIDS = 2e-3
_MET = 1e-3
"""A relative residual at which the equations count as met."""
_PATIENCE = 128
"""So many points are tried before an initial-value problem is given up."""
_LEAD = 5.0
"""A second family is kept while its score is within this factor of the best."""
_SCORE_PER_DEVIATION = 0.5
_SAFETY = 1.5
_UNPROMISING = 3e-3
"""With bands this wide at the first points, a lattice ends closer and sooner."""
_FIRST_REACH = 0.1
_ROUNDING = 2e-16
"""A posterior variance is a difference of numbers near the base kernel's, so it is unknown below this."""


class Level(NamedTuple):
    """A solution at one number of points, with the variance that its residuals call for."""

    trial: Trial
    variance: float
    walls: float
    mean: Tensor
    """The field at the check points, (points, outputs), and its variances for unit `variance`."""
    before: Tensor
    after: Tensor
    residual: float
    worst: Tensor


def schedule(problem: PdeProblem, total: int | None) -> list[int]:
    """The numbers of points, each twice the last."""
    first = _FIRST_POINTS.get(problem.space.width, _FIRST_POINTS_BEYOND)
    if total is None:
        total = first * 2 ** int(math.log2(max(2, min(_MOST_ROWS // len(problem.equations) / first, 16))))
    return [math.ceil(total / 2**k) for k in range(max(1, int(math.log2(max(1, total / first)) + 0.3)), -1, -1)]


class ByResidual:
    def __init__(
        self,
        problem: PdeProblem,
        unknowns: Unknowns,
        families: list[Family],
        points: int | Tensor | None,
        progress: Progress,
        tolerance: float | None,
    ) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.families = families
        self.progress = progress
        self.sampler = Sampler(problem, max(family.thickness for family in families))
        self.given_points = points[self.sampler.is_clear(points)] if isinstance(points, Tensor) else None
        self.is_sized = points is not None
        self.counts = schedule(problem, len(self.given_points) if self.given_points is not None else points)  # type: ignore[arg-type]
        is_loose = (tolerance or 0) >= 1e-4 or (tolerance is None and problem.readings and len(unknowns))
        if is_loose and not self.is_sized and problem.space.width > 1:
            self.counts.insert(0, self.counts[0] // 2)
        self.points = problem.lower.new_zeros(0, problem.space.width)
        self.checks = self.sampler.uniform(_FRESH_POINTS // 2)
        self.fit = NumberFit(problem.readings, unknowns)
        self.tolerance = tolerance
        self.ticks = 0
        self.spread = self._first_spread()

    def _first_spread(self) -> float:
        """A low guess at the field's, from the data alone, which errs towards more work."""
        if self.problem.readings:
            return min(self.fit.spreads)
        family = self.families[0]
        prior = Prior(family, family.base(np.full(family.count, math.log(0.3))), True)
        rows = rows_of(self.problem.operators[0], self.checks)
        source = self.problem.collocated(self.checks)[0].values.abs() / strength(
            rows, self.problem.extents, _FIRST_REACH
        )
        return 0.3 * max(
            float(prior.mean(rows_of(self.problem.components[0], self.checks)).std()), float(source.mean())
        )

    def _tick(self) -> None:
        self.ticks += 1
        self.progress.show(1 - 0.98**self.ticks, f"{len(self.points)} points")

    def solve(self, may_give_up: bool = False) -> Solution | None:
        """None if no prior gives a solution at all, or if it may give up and the first points show little promise."""
        trials: list[Trial] = []
        levels: list[Level] = []
        for count in self.counts:
            self._add_points(count, trials[0] if trials else None)
            trials = self._search(trials, is_lost=bool(levels) and levels[-1].residual > _LOST)
            if not trials:
                return None
            if not levels and self.problem.outputs > 1:
                trials = self._in_balanced_units(trials)
                if self._size_components(trials[0]):
                    trials = self._search([]) or trials
            if self.problem.readings and len(self.unknowns):
                trials = [self._learn(trials[0], is_first=not levels)]
                if not levels:  # the prior was chosen for the first guess
                    again = self._search(trials) or trials
                    is_same = np.array_equal(again[0].log_lengths, trials[0].log_lengths)
                    trials = trials if is_same else [self._learn(again[0], is_first=False)]
            level = self._assess(trials[0])
            self.spread = float(spread_of(level.mean))
            levels = [levels[-1] if levels else self._with_half_the_points(level), level]
            if not self.is_sized and self._is_enough(*levels):
                break
            if not self.is_sized and self._is_hopeless(*levels):
                break
            if may_give_up and len(self.points) >= _FIRST_POINTS[2] and self._relative_width(*levels) > _UNPROMISING:
                return None
        return self._solution(*levels)

    def _with_half_the_points(self, level: Level) -> Level:
        """For the first level to be checked against. The points came farthest first, so half are evenly spread too."""
        posterior = self._condition(
            level.trial, self.problem.collocated(self.points[: (len(self.points) + 1) // 2]), False
        )
        return level if posterior is None else self._assess(level.trial._replace(posterior=posterior))

    def _wanted(self) -> float:
        return self.fit.wanted_deviation(self.tolerance, self.spread)

    def _in_balanced_units(self, trials: list[Trial]) -> list[Trial]:
        """Components of one size cannot meet equations that link metres to volts. Then the equations size them."""
        sizes = balanced_sizes(self.problem, {0: 1.0})
        if sizes.max() < APART**2 * sizes.min() or (before := self._assess(trials[0]).residual) < _MET:
            return trials
        self._set_sizes(sizes / sizes.max())
        balanced = self._search([])
        if balanced and self._assess(balanced[0]).residual < before / 10:
            return balanced
        self._set_sizes(None)
        return trials

    def _set_sizes(self, sizes: Tensor | None) -> None:
        for family in self.families:
            family.sizes = sizes

    def _size_components(self, trial: Trial) -> bool:
        """Whether they lie so far apart, as in different units, that each needs a variance of its own."""
        assert trial.posterior is not None
        queries = (Query(trial.posterior.collocation, rows_of(c, self.checks)) for c in self.problem.components)
        spreads = constant([float(spread_of(query.mean(trial.posterior)[:, None])) for query in queries])
        largest = int(spreads.argmax())
        balanced = balanced_sizes(self.problem, {largest: float(spreads[largest])})
        # One that is small by symmetry and not by its units keeps the size that the equations give it.
        sizes = balanced.clamp_max(spreads[largest]).maximum(spreads.minimum(100 * balanced)) / spreads[largest]
        if sizes.min() > 1 / APART:
            return False
        self._set_sizes(sizes)
        return True

    def _add_points(self, count: int, best: Trial | None) -> None:
        more = count - len(self.points)
        candidates = self.sampler.candidates(3 * more + 100) if self.given_points is None else self.given_points
        scaled = functools.partial(self._in_length_scales, best)
        residuals = None
        if best is not None and best.posterior is not None:
            judged = candidates[:: 1 if self.is_sized else 2]  # the rest take their neighbour's residual
            judges = (
                Judge(self.problem, best.posterior.collocation, self.problem.collocated(x), False)
                for x in chunks(judged, len(self.points))
            )
            residuals = torch.cat([judge.inside(best.posterior) for judge in judges]).nan_to_num(0.0)
            residuals = residuals[cKDTree(scaled(judged).numpy()).query(scaled(candidates).numpy())[1]]
        chosen = spread_out(scaled(candidates), more, scaled(self.points), residuals)
        self.points = torch.cat([self.points, candidates[chosen]])

    def _in_length_scales(self, best: Trial | None, x: Tensor) -> Tensor:
        """The coordinates in which the best prior so far is alike in all directions."""
        if polar := (self.families[0] if best is None else best.family).polar:
            return polar(x)
        if best is None or not best.family.count:
            return x / self.problem.extents
        widths = constant([len(columns) for columns in self.problem.space.columns]).long()
        return x / (self.problem.extents * constant(best.log_lengths).exp().repeat_interleave(widths))

    def _search(self, trials: list[Trial], is_lost: bool = False) -> list[Trial]:
        """The best two, or the best alone where the other is far behind."""
        rows = len(self.points) * len(self.problem.equations)
        fresh = self.sampler.uniform(_FRESH_POINTS if self.is_sized and rows > 1000 else _FRESH_POINTS // 2)
        enough = 0.0 if self.is_sized else _SCORE_PER_DEVIATION * self._wanted()
        search = Search(self.problem, self.points, fresh, trials[0] if trials else None, self._tick, enough)
        if trials:
            scored = [search.evaluate(trial.family, trial.log_lengths, trial.nugget) for trial in trials]
            if is_lost and (smoothest := self.families[0]).count:
                spacing = len(self.points) ** (-1 / self.problem.space.width)
                scored.append(search.evaluate(smoothest, np.full(smoothest.count, math.log(3 * spacing))))
        else:
            scored = search.first(self.families)
        scored.sort(key=lambda trial: trial.score)
        # Who asks for a number of points wants the best of them. Otherwise large searches are kept short.
        budget_by_size = next(count for most, count in _BUDGETS if rows <= most)
        budget = 10 if self.is_sized else budget_by_size
        lead = 30 if self.is_sized else _LEAD
        rivals = [
            trial for trial in scored[:2] if trial.posterior is not None and trial.score <= lead * scored[0].score
        ]
        if rows > (1300 if self.is_sized else 300):
            rivals = rivals[:1]
        step = math.log(1.5 if not trials else 1.3)
        rivals = [search.improve(trial, budget // (1 + k), step) for k, trial in enumerate(rivals)]
        self.often_stalled = not self.problem.is_linear and np.mean(search.outcomes or [False]) < 0.8
        rivals.sort(key=lambda trial: trial.score)
        return [trial for trial in rivals if trial.score <= lead / 3 * rivals[0].score]

    def _condition(self, trial: Trial, observed: list[Observed], has_moved: bool = True) -> Posterior | None:
        """With a trial's prior, at the unknowns' current values."""
        assert trial.posterior is not None
        self._tick()
        family = trial.family
        if has_moved and (self.unknowns.are_in_conditions or trial.family.has_fronts):
            family = copy.copy(family)
            family.set_up()
        collocation = Collocation(Prior(family, family.base(trial.log_lengths), True), observed)
        start = [[values[: len(group.x)] for values in known] for known, group in zip(trial.posterior.values, observed)]
        attempts = (collocation.solve(nugget, (), start) for nugget in (trial.nugget, 100 * trial.nugget))
        return next(filter(None, attempts), None)

    def _learn(self, trial: Trial, is_first: bool) -> Trial:
        """Least squares on the data. Each evaluation solves the equation."""

        def predict() -> list[Tensor] | None:
            posterior = self._condition(trial, self.problem.collocated(self.points))
            if posterior is None:
                return None
            return [values[0] for values in values_at(trial._replace(posterior=posterior), self.problem.readings)]

        self.fit.run(predict, is_first)
        posterior = self._condition(trial, self.problem.collocated(self.points))
        if posterior is None:
            return trial
        return trial._replace(family=posterior.collocation.prior.family, posterior=posterior)

    def _assess(self, trial: Trial) -> Level:
        posterior = trial.posterior
        assert posterior is not None
        fresh = self.sampler.uniform(min(2 * _FRESH_POINTS, max(_FRESH_POINTS // 2, len(self.points) // 2)))
        judge = Judge(self.problem, posterior.collocation, self.problem.collocated(fresh))
        ratios = torch.cat([residuals.square() / after for residuals, _, after in judge.variances(posterior)])
        queries = [
            Query(posterior.collocation, rows_of(component, self.checks)) for component in self.problem.components
        ]
        mean = torch.stack([query.mean(posterior) for query in queries], -1)
        before, after = (torch.stack(moment, -1) for moment in zip(*(query.variances(posterior) for query in queries)))
        inside = judge.inside(posterior)
        residual = judge.relative_residual(posterior, float(spread_of(mean)))
        return Level(
            trial,
            float(ratios.mean()),
            judge.on_walls(posterior) + judge.at_junctions(posterior),
            mean,
            before,
            after,
            residual,
            fresh[inside.argmax()],
        )

    def _widths(self, coarse: Level, fine: Level) -> tuple[float, float]:
        """The GP's variance and the share of its prior that the fine solution's bands need.

        The coarse solution's bands can be checked against the fine one. If they were too narrow, so are these.
        """

        def parts(level: Level) -> tuple[float, float]:
            unseen = 3 * level.walls + 1e-11 * float(level.mean.abs().max())
            rounding = _ROUNDING * level.variance
            sizes = level.trial.family.sizes
            before = level.before if sizes is None else level.before / sizes**2
            return level.variance, (unseen**2 + rounding) / float(before.median().clamp_min(1e-300))

        variance, share = parts(coarse)
        deviations = (variance * coarse.after + share * coarse.before).sqrt().clamp_min(1e-300)
        shortfall = float(((fine.mean - coarse.mean).abs() / deviations).quantile(0.9)) / 1.645
        if self.problem.readings and len(self.unknowns):
            shortfall = 1.0  # the unknowns moved between the two
        widening = (_SAFETY * min(max(1.0, shortfall), 100.0)) ** 2
        variance, share = parts(fine)
        return widening * variance + 1e-300, share

    def _relative_width(self, coarse: Level, fine: Level) -> float:
        variance, share = self._widths(coarse, fine)
        return float((variance * fine.after + share * fine.before).mean().sqrt() / spread_of(fine.mean))

    def _is_up_to_the_walls(self, coarse: Level, fine: Level) -> bool:
        """Whether what is left of the bands is the walls' or rounding's, so that more points would not help."""
        variance, share = self._widths(coarse, fine)
        return bool(variance * fine.after.mean() < 0.1 * share * fine.before.mean())

    def _is_enough(self, coarse: Level, fine: Level) -> bool:
        width = self._relative_width(coarse, fine)
        if self._is_up_to_the_walls(coarse, fine):
            return True
        rows = len(self.points) * len(self.problem.equations)
        return width * self.spread < self._wanted() or (rows >= _USUALLY_ENOUGH and width < _NOT_ENOUGH)

    def _is_hopeless(self, coarse: Level, fine: Level) -> bool:
        """Whether an initial-value problem is still lost, and the last doubling has not helped."""
        is_stuck = len(self.points) >= _PATIENCE and fine.residual > coarse.residual / 2
        return self.problem.is_initial_value and is_stuck and self._relative_width(coarse, fine) > 10 * WIDEST

    def _widest(self) -> float:
        """The relative deviation above which the solve has failed.

        A solid or a plate that is smooth ends far below the usual limit. One that does not has a singular corner,
        where points leak force that the bands cannot see.
        """
        problem = self.problem
        is_stiff = problem.outputs > 1 or problem.order > 2
        if is_stiff and problem.space.width > 1 and has_all_its_conditions(problem):
            return max(_WIDEST_FOR_SOLIDS, self.tolerance or 0)
        return WIDEST

    def _solution(self, coarse: Level, fine: Level) -> Solution:
        trial = fine.trial
        assert trial.posterior is not None
        variance, share = self._widths(coarse, fine)
        readings = self.problem.readings
        posterior = trial.posterior

        def solve() -> Posterior | None:
            return self._condition(trial, self.problem.collocated(self.points))

        field = CollocatedField(self.unknowns, posterior, variance)
        field.prior_share += share
        summary = Summary(residual=fine.residual)
        if len(self.unknowns) and readings:
            field.add_uncertainty(self.fit.precision, solve, summary)
        width = self._relative_width(coarse, fine)
        is_poor = width > self._widest() or fine.residual > LARGEST_RESIDUAL
        is_far_off = fine.residual > 0.5 and not self.problem.is_linear
        has_stalled = not posterior.has_converged or (is_poor and self.often_stalled) or is_far_off
        if (is_poor or has_stalled) and self.problem.is_initial_value:
            summary.failures.append(USE_AN_INTEGRATOR)
        elif has_stalled:
            summary.failures.append(NOT_CONVERGED)
        elif is_poor and fine.residual < LARGEST_RESIDUAL and self._is_up_to_the_walls(coarse, fine):
            summary.failures.append(unresolved_walls(width))
        elif is_poor:
            summary.failures.append(unresolved(fine.residual, fine.worst, len(self.points), width))
        return Solution(field, summary)
