"""Choosing the family, the length-scales and the nugget by the residual at fresh points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...constructions.recipe import NotPositiveDefinite
from ...derivatives.covariance import rows_of
from .collocation import Collocation, Posterior, Query, Values
from .priors import Family, Prior
from .problem import Observed, PdeProblem
from .residuals import Judge

_NUGGETS = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5)
_FIRST_LENGTHS = (0.3, 0.75, 0.12)
"""For RBF, in units of the domain's size."""
_LONGEST = 30.0


class Trial(NamedTuple):
    score: float
    family: Family
    log_lengths: np.ndarray
    posterior: Posterior | None
    nugget: float = _NUGGETS[2]


def values_at(trial: Trial, observed: Sequence[Observed]) -> Values:
    """A solution's operators at other rows, for Gauss-Newton to start from."""
    assert trial.posterior is not None
    collocation = trial.posterior.collocation
    return [
        [Query(collocation, rows_of(op, group.x)).mean(trial.posterior) for op in group.equation.operators]
        for group in observed
    ]


class Search:
    """At fixed collocation points. `start` is the best solution so far, if there is one."""

    def __init__(
        self,
        problem: PdeProblem,
        points: Tensor,
        fresh: Tensor,
        start: Trial | None,
        tick: Callable[[], None],
        enough: float,
    ) -> None:
        self.problem = problem
        self.observed = problem.collocated(points)
        self.fresh = problem.collocated(fresh)
        self.start = None if problem.is_linear or start is None else values_at(start, self.observed)
        self.best_score = math.inf
        self.tick = tick
        self.enough = enough
        """The score at which the search may stop."""
        self.outcomes: list[bool] = []
        """Whether Gauss-Newton converged, for each prior tried."""

    def evaluate(self, family: Family, log_lengths: np.ndarray, near: float | None = None) -> Trial:
        """With the best of the nuggets, or of those beside the one named."""
        self.tick()
        best = Trial(math.inf, family, log_lengths, None)
        try:
            collocation = Collocation(Prior(family, family.base(log_lengths), True), self.observed)
        except NotPositiveDefinite:
            return best
        judge = Judge(self.problem, collocation, self.fresh)
        start = self.start
        has_stalled = False
        for nugget in reversed([n for n in _NUGGETS if near is None or 0.5e-3 * near < n < 2e3 * near]):
            posterior = collocation.solve(nugget, start=start)
            if posterior is None:
                continue
            has_stalled |= not posterior.has_converged
            score = judge.score(posterior) * (1 if posterior.has_converged else 100)
            if score > 1.5 * best.score or not (posterior.has_converged or best.posterior is None):
                break
            if score < 0.9 * best.score:
                best = Trial(score, family, log_lengths, posterior, nugget)
            if not posterior.has_converged:
                break
            start = posterior.values
        self.outcomes.append(best.posterior is not None and best.posterior.has_converged and not has_stalled)
        if best.posterior is not None and best.posterior.has_converged and best.score < self.best_score:
            self.best_score = best.score
            self.start = best.posterior.values
        return best

    def first(self, families: Sequence[Family]) -> list[Trial]:
        """The first family finds the length-scale, and the others are tried at it.

        A rougher one is tried only while roughness pays, and none once the score is good enough.
        """
        lengths = [self._at_length(families[0], _FIRST_LENGTHS[0])]
        other_lengths = _FIRST_LENGTHS[1:] if families[0].count else ()  # a given kernel has none to choose
        for length in other_lengths:
            if self.best_score > self.enough and lengths[-1].score >= lengths[0].score:
                lengths.append(self._at_length(families[0], length))
        best = int(np.argmin([trial.score for trial in lengths]))
        trials = [lengths[best]]
        for family in families[1:]:
            alike = [trial.score for trial in trials if trial.family.weights is family.weights]
            is_hopeless = len(alike) > 1 and alike[-1] > alike[-2]
            if self.best_score > self.enough and not is_hopeless:
                trials.append(self._at_length(family, _FIRST_LENGTHS[best]))
        return trials

    def _at_length(self, family: Family, length: float) -> Trial:
        return self.evaluate(family, np.full(family.count, math.log(family.stretch * length)))

    def improve(self, trial: Trial, evaluations: int, step: float) -> Trial:
        """A compass search on the log length-scales: all together first, and then one at a time."""
        count = trial.family.count
        directions = [np.ones(count), *np.eye(count)][: count + (count > 1)]
        tried = {tuple(trial.log_lengths.round(6))}
        while evaluations > 0 and directions and step > 0.1 and trial.score > self.enough:
            before = trial
            for direction in directions:
                for sign in (-1, 1):
                    has_moved = False
                    while evaluations > 0 and trial.score > self.enough:
                        point = trial.log_lengths + sign * step * direction
                        if tuple(point.round(6)) in tried or point.max() > math.log(_LONGEST):
                            break
                        tried.add(tuple(point.round(6)))
                        evaluations -= 1
                        other = self.evaluate(trial.family, point, trial.nugget)
                        if not other.score < 0.95 * trial.score:
                            break
                        trial = other
                        has_moved = True
                    if has_moved:
                        break
            step /= 2 if trial is before else 1
        return trial
