"""Solving where the data must choose the prior: the source is known only at points, or the conditions leave the field
open.

Rows that we placed ourselves are only conditioned on, since an operator with no variance would explain them perfectly.
Rows of a measured source count in the likelihood, unless the operator is being learnt: their density would reward a
weaker one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..calculus.indices import Coefficient
from ..conditions.uncertain import Uncertain, uncertain_in
from ..constructions import recipe
from ..constructions.recipe import NotPositiveDefinite
from ..derivatives.covariance import rows_of
from ..inference.fitting.densities import log_normal, log_normal_given
from ..inference.fitting.optimiser import Loss, Optimum, minimise
from ..support.progress import Progress
from ..support.tensors import constant, farthest_first
from .answer import Answer
from .collocation import Collocation, Posterior, Query, Values
from .diagnosis import ALL_NOISE, LARGEST_RESIDUAL, NOT_CONVERGED, unresolved
from .doubt import FIRST_LENGTH, Doubt, DoubtedSource
from .points import Sampler, spread_out
from .priors import Family, Prior
from .problem import Observed, PdeProblem
from .residuals import APART, Judge, balanced_sizes, spread_of, strength
from .unknowns import Unknowns

_POINTS = {1: 48, 2: 200}
_POINTS_BEYOND = 300
_MOST_WHILE_SEARCHING = 300
_MOST_ROWS = 3200
"""Of all equations together. Only a solve that would otherwise fail grows this far."""
_NUGGET = 1e-9
_SCOUTING = 12
_POLISHING = 50
_SETTLED = 0.05
"""In nats. A climb ends at a step that gains less."""
_LENGTH = (0.4, 1.0)
"""The median of a length-scale's prior, in units of the domain's size, and the deviation of its logarithm."""
_VARIANCE_DEVIATION = 3.0
_NO_SAY = 1e4
"""An equation that is doubted by this many times the size of its terms leaves the field to the readings."""
_LOGS = ((0, -16, 25), (-5, -30, 0.5), (-5, -25, 2), (0, -14, 14), (0, -12, 5))
"""For each of `_Logs`: its start, and the bounds beyond which rounding and not the data would decide."""


class _Logs(NamedTuple):
    """Each is relative to a size that is read off the data."""

    variance: Tensor
    source_noise: Tensor
    noises: Tensor
    """One for each set of readings."""
    scales: Tensor
    """One for each component that has no readings to show its size."""
    doubt: Tensor
    """Two, if a source is uncertain."""


class _Fit(NamedTuple):
    optimum: Optimum
    family: Family


def _best(fits: Sequence[_Fit]) -> _Fit:
    return min(fits, key=lambda fit: fit.optimum.value)


class ByLikelihood:
    """Its vector holds the logs of the length-scales, then `_Logs`, and then the unknowns."""

    def __init__(
        self,
        problem: PdeProblem,
        unknowns: Unknowns,
        families: list[Family],
        points: int | Tensor | None,
        progress: Progress,
    ) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.families = families
        self.progress = progress
        self.ticks = 0
        self.start: Values | None = None
        self.sampler = Sampler(problem, max(family.thickness for family in families))
        self.is_sized = points is not None
        if problem.measured:
            self.points = problem.measured[0].x
        elif isinstance(points, Tensor):
            self.points = points[self.sampler.is_clear(points)]
        else:
            count = points or _POINTS.get(problem.space.width, _POINTS_BEYOND)
            candidates = self.sampler.candidates(4 * count + 200)
            polar = families[0].polar
            places = polar(candidates) if polar else candidates / problem.extents  # the prior's own coordinates
            self.points = candidates[farthest_first(places, count)]
        self.counts_source = bool(problem.measured) and not (unknowns.are_in_the_equation and problem.readings)
        self.num_readings = sum(len(group.x) for group in problem.readings)
        self.doubted = {k: uncertain for k, value in enumerate(problem.sources) if (uncertain := uncertain_in(value))}
        self._find_sizes()
        self.counts = [1, 1, len(problem.readings), len(self.unread), 2 * bool(self.doubted)]
        self.first_logs, self.lower_logs, self.upper_logs = (np.repeat(row, self.counts) for row in zip(*_LOGS))

    def _find_sizes(self) -> None:
        """Of the field, its components and the source."""
        problem = self.problem
        source = torch.cat([group.values for group in self._equation_rows(None)])
        size = float(source.square().mean().sqrt())
        strongest = float(strength(rows_of(problem.operators[0], self.points), problem.extents, 0.3).mean())
        spreads = {g.noise: float(spread_of(g.values[:, None]).nan_to_num(0)) for g in problem.readings}
        self.field_size = max((s for s in spreads.values() if s > 1e-100), default=0) or size / strongest or 1.0
        self.spreads = [s if s > 1e-100 else self.field_size for s in spreads.values()]
        self.unread = [k for k in range(problem.outputs) if k not in spreads] if problem.outputs > 1 and spreads else []
        known = dict(zip(spreads, self.spreads))
        sizes = balanced_sizes(problem, known) / self.field_size if known else None
        # A given kernel cannot adapt to a smaller size, and then misses that component's details.
        is_alike = self.families[0].given is not None and sizes is not None and sizes.max() < APART * sizes.min()
        self.component_sizes = None if is_alike else sizes
        term_size = self.field_size * strongest
        self.doubt_size = _NO_SAY * term_size
        # Noise cannot be larger than the values' own scatter, or a constant source could pass for noise.
        self.source_size = float(source.std(correction=0)) + 1e-3 * (size or term_size)

    def _equation_rows(self, most: int | None) -> list[Observed]:
        rows: slice | Tensor = slice(None)
        if most is not None and len(self.points) > most:
            rows = farthest_first(self.points / self.problem.extents, most)
        first = self.problem.outputs
        if self.problem.measured:
            return [group._replace(x=group.x[rows], values=group.values[rows]) for group in self.problem.measured]
        collocated = self.problem.collocated(self.points[rows])
        return [group._replace(noise=first + k) if k in self.doubted else group for k, group in enumerate(collocated)]

    def _logs(self, flat: Tensor) -> _Logs:
        return _Logs(*flat.split(self.counts))

    def _variance(self, logs: _Logs) -> Tensor:
        return self.field_size**2 * logs.variance[0].exp()

    def _doubt(self, uncertain: Uncertain, logs: _Logs) -> Doubt:
        return Doubt(uncertain, self.problem.extents, self.doubt_size, logs.doubt)

    def _sources(self, given: Posterior, logs: _Logs) -> dict[int, DoubtedSource]:
        """The posterior of each uncertain source, by its equation."""
        variance = float(self._variance(logs))
        return {k: DoubtedSource(self._doubt(source, logs), given, k, variance) for k, source in self.doubted.items()}

    def _judge(self, given: Posterior, logs: _Logs, x: Tensor) -> Judge:
        """An uncertain source stands at its estimate."""
        fresh = self.problem.collocated(x)
        for k, source in self._sources(given, logs).items():
            fresh[k] = fresh[k]._replace(values=source.mean(rows_of(self.problem.components[0], x)))
        return Judge(self.problem, given.collocation, fresh, False)

    def _noises(self, logs: _Logs, equations: Sequence[Observed]) -> list[Coefficient]:
        """Variances, for the readings of each component and then for each equation. A doubt has a whole matrix."""
        noises: list[Coefficient] = [0.0] * self.problem.outputs
        for group, spread, log in zip(self.problem.readings, self.spreads, logs.noises):
            noises[group.noise or 0] = spread**2 * log.exp() if group.deviations is None else group.deviations.square()
        for k, group in enumerate(equations):
            doubt = self._doubt(self.doubted[k], logs) if k in self.doubted else None
            noises.append(
                doubt.covariance(group.x, group.x) if doubt else self.source_size**2 * logs.source_noise[0].exp()
            )
        return noises

    def _base(self, family: Family, point: np.ndarray) -> tuple[Kernel, Tensor]:
        """Also the flat `_Logs`."""
        flat = constant(point[family.count : family.count + sum(self.counts)])
        sizes = None if self.component_sizes is None else self.component_sizes.clone()
        if sizes is not None:
            sizes[self.unread] *= (self._logs(flat).scales / 2).exp()
        return family.base(point[: family.count], sizes), flat

    def _condition(self, family: Family, base: Kernel, logs: _Logs, most: int | None) -> Posterior | None:
        self.ticks += 1
        self.progress.show(1 - 0.99**self.ticks, f"{len(self.points)} points")
        equations = self._equation_rows(most)
        shares = [noise / self._variance(logs) for noise in self._noises(logs, equations)]
        observed = [*equations, *self.problem.readings]
        collocation = Collocation(Prior(family, base, True), observed)
        fits_start = self.start is not None and len(self.start[0][0]) == len(observed[0].x)
        nuggets = (1e-12, 1e-9, 1e-6) if self.counts_source else (_NUGGET, 1e-6)
        given = next(
            filter(None, (collocation.solve(n, shares, self.start if fits_start else None) for n in nuggets)), None
        )
        if given is not None and given.has_converged:
            self.start = given.values
        return given

    def _loss(self, family: Family, most: int | None) -> Loss:
        count = family.count
        last = count + sum(self.counts)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray] | None:
            self.unknowns.set(point[last:])
            base, flat = self._base(family, point)
            inputs = [
                *(p for p in base.parameters() if p.requires_grad),
                flat.requires_grad_(),
                *self.unknowns.parameters,
            ]
            if self.unread and family.given is None:
                inputs.append(base.task_covar_module.raw_var.requires_grad_())
            with torch.enable_grad():
                logs = self._logs(flat)
                try:
                    given = self._condition(family, base, logs, most)
                    if given is None:
                        return None
                    # The covariance stays as it was factorised, and the misfits are scaled instead.
                    deviation = self._variance(logs).sqrt()
                    misfits = given.misfits / deviation
                    if self.counts_source:
                        density = log_normal(misfits, given.covariance) - len(misfits) * deviation.log()
                    else:
                        read = self.num_readings
                        density = (
                            log_normal_given(misfits, given.covariance, len(misfits) - read) - read * deviation.log()
                        )
                except (torch.linalg.LinAlgError, NotPositiveDefinite):
                    return None
                gradients = torch.autograd.grad(-density, inputs, materialize_grads=True)
            gradient = torch.cat([g.flatten() for g in gradients]).numpy()[: len(point)]
            gradient[last:] *= self.unknowns.slopes(point[last:])
            if self.unread and family.given is None:
                self._logs(torch.from_numpy(gradient[count:last])).scales.copy_(gradients[-1][self.unread])
            # Weak priors on the length-scales and the variance.
            deviations = np.array([_LENGTH[1]] * count + [_VARIANCE_DEVIATION])
            z = (point[: count + 1] - np.array([math.log(_LENGTH[0] * family.stretch)] * count + [0.0])) / deviations
            gradient[: count + 1] += z / deviations
            value = float(z @ z / 2 - density.item())
            return (value / self._rows, gradient / self._rows) if np.isfinite([value, *gradient]).all() else None

        return loss

    @property
    def _rows(self) -> int:
        return self.num_readings + self.counts_source * min(len(self.points), _MOST_WHILE_SEARCHING)

    def _climb(self, family: Family, start: np.ndarray, evaluations: int, most: int | None) -> _Fit:
        # Below two spacings a length-scale would meet the equation at the points alone.
        spacing = min(len(self.points), most or math.inf) ** (-1 / self.problem.space.width)
        shortest = 0.01 if self.problem.measured else min(2 * spacing, 0.3)
        lower = [math.log(shortest)] * family.count + list(self.lower_logs) + [-math.inf] * len(self.unknowns)
        if self.doubted:  # and a source would be known at the points alone
            lower[family.count + sum(self.counts) - 1] = math.log(shortest / FIRST_LENGTH)
        upper = [math.log(30)] * family.count + list(self.upper_logs) + [math.inf] * len(self.unknowns)
        return _Fit(
            minimise(
                self._loss(family, most), start, np.array(lower), np.array(upper), evaluations, _SETTLED / self._rows
            ),
            family,
        )

    def _scout(self, family: Family, guess: np.ndarray, evaluations: int) -> _Fit:
        lengths = np.full(family.count, math.log(_LENGTH[0] * family.stretch))
        return self._climb(family, np.array([*lengths, *self.first_logs, *guess]), evaluations, _MOST_WHILE_SEARCHING)

    def _size_the_doubts(self, guess: np.ndarray) -> None:
        """By how far the readings alone put the field from its equation.

        From too small a doubt, the climb finds a field that meets the equation only at the points.
        """
        optimum, family = self._scout(self.families[0], guess, _SCOUTING)
        base, flat = self._base(family, optimum.point)
        if (given := self._condition(family, base, self._logs(flat), _MOST_WHILE_SEARCHING)) is not None:
            rows = [(given.collocation.observed[k], given.values[k]) for k in self.doubted]
            misses = torch.cat([group.equation.left_side(group.x, values) - group.values for group, values in rows])
            self.doubt_size = max(float(misses.detach().square().mean().sqrt()), self.doubt_size / _NO_SAY**2)

    def _search(self, guess: np.ndarray) -> _Fit:
        """A short climb for each family, and a longer one for the best two."""
        if self.doubted:
            self._size_the_doubts(guess)
        if self.families[0].polar and not (self.is_sized or self.problem.measured or self.doubted):
            # Round a circle, the smoothest family mostly does with half the points.
            every, self.points = self.points, self.points[: len(self.points) // 2]
            if self._is_resolved(quick := self._scout(self.families[0], guess, 2 * _SCOUTING)):
                return quick
            self.points = every
        scouts: list[_Fit] = []
        for family in self.families:
            best = _best(scouts) if scouts else None
            learnt = guess if best is None else best.optimum.point[best.family.count + sum(self.counts) :]
            scouts.append(self._scout(family, learnt, _SCOUTING * (1 if scouts else 2)))
        scouts.sort(key=lambda fit: fit.optimum.value)
        return _best(
            [self._climb(f, optimum.point, _POLISHING // 2, _MOST_WHILE_SEARCHING) for optimum, f in scouts[:2]]
        )

    def _is_resolved(self, fit: _Fit) -> bool:
        """Whether it meets the equation between the points."""
        base, flat = self._base(fit.family, fit.optimum.point)
        given = self._condition(fit.family, base, self._logs(flat), _MOST_WHILE_SEARCHING)
        if given is None:
            return False
        judge = self._judge(given, self._logs(flat), self.sampler.uniform(100))
        return judge.relative_residual(given, self.field_size) < LARGEST_RESIDUAL / 3

    def solve(self) -> Answer | None:
        """None if the likelihood cannot be computed for any prior."""
        self.unknowns.train(True)
        guess = self.unknowns.get()
        most: int | None = _MOST_WHILE_SEARCHING
        best = self._search(guess)
        family, point = best.family, best.optimum.point
        if len(self.points) > _MOST_WHILE_SEARCHING:
            most = None
        optimum = self._climb(family, point, _POLISHING // (2 if most else 6), most).optimum
        if math.isinf(optimum.value):
            return None
        self.unknowns.train(False)
        self.unknowns.set(optimum.point[family.count + sum(self.counts) :])
        return self._answer(family, optimum.point)

    def _precision(self, given: Posterior, solve: Callable[[], Posterior | None], variance: float) -> np.ndarray:
        """Of the unknowns: the information in how the data's mean, given the equation, moves with them."""
        z = self.unknowns.get()
        placed = len(given.misfits) - self.num_readings

        def surprises(other: Posterior | None) -> Tensor:
            other = other or given
            whitened = recipe.whiten(other.factor, other.misfits[None])[0]
            return other.factor[placed:, placed:] @ whitened[placed:]

        slopes = []
        for step in 0.02 * np.eye(len(z)):
            self.unknowns.set(z + step)
            slopes.append((surprises(solve()) - surprises(given)) / 0.02)
        self.unknowns.set(z)
        whitened = recipe.whiten(given.factor[placed:, placed:], torch.stack(slopes))
        return (whitened @ whitened.mT / variance).numpy()

    def _scatter(self, given: Posterior, variance: float) -> Tensor:
        """The readings' squared surprises, over what the variances lead one to expect."""
        return recipe.whiten(given.factor, given.misfits[None])[0, -self.num_readings :].square().mean() / variance

    def _answer(self, family: Family, point: np.ndarray) -> Answer | None:
        base, flat = self._base(family, point)
        logs = self._logs(flat)

        def solve() -> Posterior | None:
            return self._condition(family, base, logs, None)

        given = solve()
        if given is None:
            return None
        residual = math.nan
        failures = []
        if not self.problem.measured:
            for refinements in itertools.count():
                candidates = self.sampler.candidates(3 * len(self.points))
                judge = self._judge(given, logs, candidates)
                values = torch.stack(
                    [Query(given.collocation, rows_of(c, candidates)).mean(given) for c in self.problem.components],
                    -1,
                )
                residual = judge.relative_residual(given, float(spread_of(values)))
                inside = judge.inside(given)
                has_room = 1.5 * len(self.points) * len(self.problem.collocated(self.points)) <= _MOST_ROWS
                enough = 1e-3 if refinements < 2 else LARGEST_RESIDUAL
                # More points would hide, and not mend, a doubt that was fitted to a field that missed the equation.
                if self.is_sized or self.doubted or not has_room or residual < enough:
                    break
                extents = self.problem.extents
                added = spread_out(candidates / extents, len(self.points) // 2, self.points / extents, inside)
                self.points = torch.cat([self.points, candidates[added]])
                given = solve() or given
            if refinements > 2:  # the variances were chosen with far fewer points
                growth = self._scatter(given, float(self._variance(logs))).log()
                logs = logs._replace(variance=logs.variance + growth, noises=logs.noises + growth)
            if residual > LARGEST_RESIDUAL:
                failures.append(unresolved(residual, candidates[inside.argmax()], len(self.points)))

        variance = self._variance(logs)
        source_noise = float(self.source_size**2 * logs.source_noise.exp())
        answer = Answer(
            self.unknowns, given, float(variance), [math.nan, source_noise] if self.problem.measured else ()
        )
        deviations = constant([math.nan] * self.problem.outputs)
        for group, spread, log in zip(self.problem.readings, self.spreads, logs.noises):
            deviations[group.noise] = spread * (log / 2).exp()
        if self.problem.readings:
            answer.noise = float(deviations) if len(deviations) == 1 else deviations
        answer.sources = {self.doubted[k].key: source for k, source in reversed(self._sources(given, logs).items())}
        answer.residual = residual
        if any(0 < group.values.square().mean() < 1.4 * source_noise for group in self.problem.measured):
            failures.append(ALL_NOISE)
        answer.failures = failures if given.has_converged else [NOT_CONVERGED]
        checks = rows_of(self.problem.components[0], self.sampler.uniform(200))
        walls = Judge(self.problem, given.collocation, []).on_walls(given)
        answer.prior_share = (3 * walls) ** 2 / float(given.collocation.prior.covariance(checks, None, True).median())
        if len(self.unknowns):
            answer.add_uncertainty(self._precision(given, solve, float(variance)), solve)
        return answer
