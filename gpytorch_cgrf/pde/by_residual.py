"""Solving a problem that its equation and conditions determine. Data, if there are any, only set the unknowns.

The marginal likelihood of equation rows rewards an operator with no variance, and cannot see between the points. So the
residual at fresh points chooses the prior, places more points, and calibrates the bands.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..derivatives.covariance import rows_of
from ..support.chunks import chunks
from ..support.progress import Progress
from ..support.tensors import constant
from .answer import Answer
from .collocation import Collocation, Posterior, Query
from .diagnosis import LARGEST_RESIDUAL, NOT_CONVERGED, WIDEST, unresolved, unresolved_walls
from .inverse.numbers import NumberFit
from .points import Sampler, spread_out
from .priors import Family, Prior
from .problem import Observed, PdeProblem
from .residuals import Judge, balanced_sizes, spread_of
from .search import Search, Trial, values_at
from .unknowns import Unknowns

_FIRST_POINTS = {1: 32, 2: 250}
_FIRST_POINTS_BEYOND = 400
_FRESH_POINTS = 400
_GOOD_ENOUGH = 1e-6
"""The bands' width, over the field's spread, at which no more points are added."""
_USUALLY_ENOUGH = 1000
_MOST_ROWS = 2400
_NOT_ENOUGH = 1e-2
"""With bands wider than this, the points grow beyond their usual number."""
_SAFETY = 1.5
_APART = 30.0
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
        self.points = problem.lower.new_zeros(0, problem.space.width)
        self.checks = self.sampler.uniform(_FRESH_POINTS)
        self.fit = NumberFit(problem.readings, unknowns)
        self.tolerance = tolerance
        self.ticks = 0

    def _tick(self) -> None:
        self.ticks += 1
        self.progress.show(1 - 0.98**self.ticks, f"{len(self.points)} points")

    def solve(self) -> Answer | None:
        """None if no prior gives a solution at all."""
        trials: list[Trial] = []
        levels: list[Level] = []
        for count in self.counts:
            self._add_points(count, trials[0] if trials else None)
            trials = self._search(trials)
            if not trials:
                return None
            if not levels and self.problem.outputs > 1 and self._size_components(trials[0]):
                trials = self._search([]) or trials
            if self.problem.readings and len(self.unknowns):
                trials[0] = self._learn(trials[0], is_first=not levels)
                if not levels:  # the prior was chosen for the first guess
                    trials = self._search([]) or trials
                    trials[0] = self._learn(trials[0], is_first=False)
            levels.append(self._assess(trials[0]))
            if len(levels) > 1 and not self.is_sized and self._is_enough(*levels[-2:]):
                break
        return self._answer(*levels[-2:])

    def _size_components(self, trial: Trial) -> bool:
        """Whether they lie so far apart, as in different units, that each needs a variance of its own."""
        assert trial.given is not None
        queries = (Query(trial.given.collocation, rows_of(c, self.checks)) for c in self.problem.components)
        spreads = constant([float(spread_of(query.mean(trial.given)[:, None])) for query in queries])
        largest = int(spreads.argmax())
        balanced = balanced_sizes(self.problem, {largest: float(spreads[largest])})
        # One that is small by symmetry and not by its units keeps the size that the equations give it.
        sizes = balanced.clamp_max(spreads[largest]).maximum(spreads.minimum(100 * balanced)) / spreads[largest]
        if sizes.min() > 1 / _APART:
            return False
        for family in self.families:
            family.sizes = sizes
        return True

    def _add_points(self, count: int, best: Trial | None) -> None:
        more = count - len(self.points)
        candidates = self.sampler.candidates(4 * more + 200) if self.given_points is None else self.given_points
        lengths = self.problem.extents
        residuals = None
        if best is not None and best.given is not None:
            if best.family.count:
                widths = constant([len(columns) for columns in self.problem.space.columns]).long()
                lengths = lengths * constant(best.log_lengths).exp().repeat_interleave(widths)
            judges = (
                Judge(self.problem, best.given.collocation, self.problem.collocated(x), False)
                for x in chunks(candidates, len(self.points))
            )
            residuals = torch.cat([judge.inside(best.given) for judge in judges]).nan_to_num(0.0)
        self.points = torch.cat(
            [self.points, candidates[spread_out(candidates, more, lengths, self.points, residuals)]]
        )

    def _search(self, trials: list[Trial]) -> list[Trial]:
        """The best two, or the best alone where the other is far behind."""
        rows = len(self.points) * len(self.problem.equations)
        fresh = self.sampler.uniform(_FRESH_POINTS if self.is_sized and rows > 1000 else _FRESH_POINTS * 3 // 4)
        search = Search(self.problem, self.points, fresh, trials[0] if trials else None, self._tick)
        if trials:
            scored = [search.evaluate(trial.family, trial.log_lengths, trial.nugget) for trial in trials]
        else:
            scored = search.first(self.families)
        scored.sort(key=lambda trial: trial.score)
        # Who asks for a number of points wants the best of them. Otherwise large searches are kept short.
        budget = 12 if rows <= 300 else 10 if self.is_sized else 5 if rows <= 600 else 2
        rivals = [trial for trial in scored[:2] if trial.given is not None and trial.score <= 30 * scored[0].score]
        if rows > (1300 if self.is_sized else 600):
            rivals = rivals[:1]
        step = math.log(1.5 if not trials else 1.3)
        rivals = [search.improve(trial, budget // (1 + k), step) for k, trial in enumerate(rivals)]
        self.often_stalled = not self.problem.is_linear and np.mean(search.outcomes or [False]) < 0.8
        rivals.sort(key=lambda trial: trial.score)
        return [trial for trial in rivals if trial.score <= 10 * rivals[0].score]

    def _condition(self, trial: Trial, observed: list[Observed], noises: Sequence[float] = ()) -> Posterior | None:
        """With a trial's prior, at the unknowns' current values."""
        assert trial.given is not None
        self._tick()
        family = trial.family
        if self.unknowns.are_in_conditions or trial.family.has_fronts:
            family = copy.copy(family)
            family.set_up()
        collocation = Collocation(Prior(family, family.base(trial.log_lengths), True), observed)
        start = trial.given.values + collocation.grouped(collocation.means)[len(trial.given.values) :]
        attempts = (collocation.solve(nugget, noises, start) for nugget in (trial.nugget, 100 * trial.nugget))
        return next(filter(None, attempts), None)

    def _learn(self, trial: Trial, is_first: bool) -> Trial:
        """Least squares on the data. Each evaluation solves the equation."""

        def predict() -> list[Tensor] | None:
            given = self._condition(trial, self.problem.collocated(self.points))
            if given is None:
                return None
            return [values[0] for values in values_at(trial._replace(given=given), self.problem.readings)]

        self.fit.run(predict, is_first)
        given = self._condition(trial, self.problem.collocated(self.points))
        if given is None:
            return trial
        if self.unknowns.are_in_conditions or trial.family.has_fronts:
            for family in self.families:
                family.set_up()
        return trial._replace(given=given)

    def _assess(self, trial: Trial) -> Level:
        given = trial.given
        assert given is not None
        fresh = self.sampler.uniform(2 * _FRESH_POINTS)
        judge = Judge(self.problem, given.collocation, self.problem.collocated(fresh))
        ratios = torch.cat([residuals.square() / after for residuals, _, after in judge.variances(given)])
        queries = [Query(given.collocation, rows_of(component, self.checks)) for component in self.problem.components]
        mean = torch.stack([query.mean(given) for query in queries], -1)
        before, after = (torch.stack(moment, -1) for moment in zip(*(query.variances(given) for query in queries)))
        inside = judge.inside(given)
        residual = judge.relative_residual(given, float(spread_of(mean)))
        return Level(
            trial, float(ratios.mean()), judge.on_walls(given), mean, before, after, residual, fresh[inside.argmax()]
        )

    def _widths(self, coarse: Level, fine: Level) -> tuple[float, float]:
        """The GP's variance and the share of its prior that the fine solution's bands need.

        The coarse solution's bands can be checked against the fine one. If they were too narrow, so are these.
        """

        def parts(level: Level) -> tuple[float, float]:
            unseen = 3 * level.walls + 1e-11 * float(level.mean.abs().max())
            rounding = _ROUNDING * level.variance
            return level.variance, (unseen**2 + rounding) / float(level.before.median().clamp_min(1e-300))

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
        if self.problem.readings and len(self.unknowns):  # the data's noise then sets the accuracy
            limit = (
                0.05 * min(self.fit.deviations) / len(self.problem.readings[0].x) ** 0.5 / float(spread_of(fine.mean))
            )
            if width < limit:
                return True
        if self._is_up_to_the_walls(coarse, fine):
            return True
        rows = len(self.points) * len(self.problem.equations)
        return width < (self.tolerance or _GOOD_ENOUGH) or (rows >= _USUALLY_ENOUGH and width < _NOT_ENOUGH)

    def _answer(self, coarse: Level, fine: Level) -> Answer:
        trial = fine.trial
        assert trial.given is not None
        variance, share = self._widths(coarse, fine)
        readings = self.problem.readings
        given = trial.given

        def solve() -> Posterior | None:
            return self._condition(trial, self.problem.collocated(self.points))

        answer = Answer(self.unknowns, given, variance, ())
        answer.prior_share = share
        answer.residual = fine.residual
        if len(self.unknowns) and readings:
            answer.add_uncertainty(self.fit.precision, solve)
        elif len(self.unknowns):
            answer.errors = np.full(len(self.unknowns), math.inf)
        width = self._relative_width(coarse, fine)
        is_poor = width > WIDEST or fine.residual > LARGEST_RESIDUAL
        if (
            not given.has_converged
            or (is_poor and self.often_stalled)
            or (fine.residual > 0.5 and not self.problem.is_linear)
        ):
            answer.failures.append(NOT_CONVERGED)
        elif is_poor and fine.residual < LARGEST_RESIDUAL and self._is_up_to_the_walls(coarse, fine):
            answer.failures.append(unresolved_walls(width))
        elif is_poor:
            answer.failures.append(unresolved(fine.residual, fine.worst, len(self.points), width))
        return answer
