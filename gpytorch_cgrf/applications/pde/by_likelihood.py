"""Solving where the data must choose the prior: the source is known only at points, or the conditions leave the field
open.

Rows that we placed ourselves are only conditioned on, since an operator with no variance would explain them perfectly.
Rows of a measured source count in the likelihood, unless the operator is being learnt: their density would reward a
weaker one.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...conditions.uncertain import Uncertain, uncertain_in
from ...constructions import recipe
from ...constructions.recipe import NotPositiveDefinite
from ...derivatives.covariance import rows_of
from ...inference.fitting.densities import log_normal, log_normal_given
from ...inference.fitting.optimiser import Optimum, minimise
from ...inference.fitting.vector import pack, unpack
from ...inference.result import Solution, Summary
from ...support.indices import Coefficient
from ...support.progress import Progress
from ...support.tensors import constant, farthest_first
from .collocated import CollocatedField
from .collocation import Collocation, Posterior, Query, Values
from .diagnosis import ALL_NOISE, LARGEST_RESIDUAL, NOT_CONVERGED, unresolved
from .points import Sampler, spread_out
from .priors import Family, Prior
from .problem import Observed, PdeProblem
from .residuals import APART, Judge, balanced_sizes, spread_of, strength
from .uncertain_source import FIRST_LENGTH, SourceError, UncertainSource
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
_MEDIAN_LENGTH = 0.4
"""Of a length-scale's prior, in units of the domain's size."""
_LENGTH_DEVIATION = 1.0
_VARIANCE_DEVIATION = 3.0
_NO_SAY = 1e4
"""An equation whose source is uncertain by this many times the size of its terms leaves the field to the readings."""


class _Theta(NamedTuple):
    """The blocks of the optimiser's vector. All but the last are logarithms, relative to sizes read off the data."""

    lengths: Any
    variance: Any
    source_noise: Any
    noises: Any
    """One for each set of readings."""
    scales: Any
    """One for each component that has no readings to show its size."""
    source_error: Any
    """If a source is uncertain, the variance and the length-scale of its error."""
    unknowns: Any
    """The coordinates of the unknown numbers."""


_START = _Theta(lengths=0, variance=0, source_noise=-5, noises=-5, scales=0, source_error=0, unknowns=0)
# Beyond these bounds, rounding and not the data would decide.
_LOWER = _Theta(lengths=0, variance=-16, source_noise=-30, noises=-25, scales=-14, source_error=-12, unknowns=-math.inf)
_UPPER = _Theta(math.log(30), variance=25, source_noise=0.5, noises=2, scales=14, source_error=5, unknowns=math.inf)


class _FamilyFit(NamedTuple):
    optimum: Optimum
    family: Family


def _typical_log_length(family: Family) -> float:
    return math.log(_MEDIAN_LENGTH * family.stretch)


def _best(fits: Sequence[_FamilyFit]) -> _FamilyFit:
    return min(fits, key=lambda fit: fit.optimum.value)


class ByLikelihood:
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
        self.uncertain_sources = {}
        for k, source in enumerate(problem.sources):
            if uncertain := uncertain_in(source):
                self.uncertain_sources[k] = uncertain
        self._find_sizes()

    def _find_sizes(self) -> None:
        """Of the field, its components and the source."""
        problem = self.problem
        source = torch.cat([group.values for group in self._equation_rows(None)])
        size = float(source.square().mean().sqrt())
        strongest = float(strength(rows_of(problem.operators[0], self.points), problem.extents, 0.3).mean())
        spreads = {g.noise: float(spread_of(g.values[:, None]).nan_to_num(0)) for g in problem.readings}
        self.field_size = max((s for s in spreads.values() if s > 1e-100), default=0) or size / strongest or 1.0
        self.spreads = [s if s > 1e-100 else self.field_size for s in spreads.values()]
        self.unread = []
        if problem.outputs > 1 and spreads:
            self.unread = [k for k in range(problem.outputs) if k not in spreads]
        known = dict(zip(spreads, self.spreads))
        sizes = balanced_sizes(problem, known) / self.field_size if known else None
        # A given kernel cannot adapt to a smaller size, and then misses that component's details.
        is_alike = self.families[0].users_kernel is not None and sizes is not None and sizes.max() < APART * sizes.min()
        self.component_sizes = None if is_alike else sizes
        term_size = self.field_size * strongest
        self.error_size = _NO_SAY * term_size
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
        return [
            group._replace(noise=first + k) if k in self.uncertain_sources else group
            for k, group in enumerate(collocated)
        ]

    def _sizes(self, family: Family) -> _Theta:
        """How many numbers each block of the vector has."""
        return _Theta(
            lengths=family.count,
            variance=1,
            source_noise=1,
            noises=len(self.problem.readings),
            scales=len(self.unread),
            source_error=2 if self.uncertain_sources else 0,
            unknowns=len(self.unknowns),
        )

    def _blocks(self, family: Family, point: Any) -> _Theta:
        return _Theta(*unpack(point, self._sizes(family)))

    def _variance(self, logs: _Theta) -> Tensor:
        return self.field_size**2 * logs.variance[0].exp()

    def _error_of(self, uncertain: Uncertain, logs: _Theta) -> SourceError:
        return SourceError(uncertain, self.problem.extents, self.error_size, logs.source_error)

    def _sources(self, posterior: Posterior, logs: _Theta) -> dict[int, UncertainSource]:
        """The posterior of each uncertain source, by its equation."""
        variance = float(self._variance(logs))
        return {
            k: UncertainSource(self._error_of(source, logs), posterior, k, variance)
            for k, source in self.uncertain_sources.items()
        }

    def _judge(self, posterior: Posterior, logs: _Theta, x: Tensor) -> Judge:
        """An uncertain source stands at its estimate."""
        fresh = self.problem.collocated(x)
        for k, source in self._sources(posterior, logs).items():
            fresh[k] = fresh[k]._replace(values=source.mean(rows_of(self.problem.components[0], x)))
        return Judge(self.problem, posterior.collocation, fresh, False)

    def _noises(self, logs: _Theta, equations: Sequence[Observed]) -> list[Coefficient]:
        """Variances for the readings of each component, then for each equation. An uncertain source has a matrix."""
        noises: list[Coefficient] = [0.0] * self.problem.outputs
        for group, spread, log in zip(self.problem.readings, self.spreads, logs.noises):
            noises[group.noise or 0] = spread**2 * log.exp() if group.deviations is None else group.deviations.square()
        for k, group in enumerate(equations):
            error = self._error_of(self.uncertain_sources[k], logs) if k in self.uncertain_sources else None
            noises.append(
                error.covariance(group.x, group.x) if error else self.source_size**2 * logs.source_noise[0].exp()
            )
        return noises

    def _prior_at(self, family: Family, point: np.ndarray | Tensor) -> tuple[Kernel, _Theta]:
        """The base kernel at a point of the search, and that point's blocks as tensors."""
        logs = self._blocks(family, point if isinstance(point, Tensor) else constant(point))
        sizes = None if self.component_sizes is None else self.component_sizes.clone()
        if sizes is not None:
            sizes[self.unread] *= (logs.scales.detach() / 2).exp()
        return family.base(logs.lengths.detach().numpy(), sizes), logs

    def _condition(self, family: Family, base: Kernel, logs: _Theta, most: int | None) -> Posterior | None:
        self.ticks += 1
        self.progress.show(1 - 0.99**self.ticks, f"{len(self.points)} points")
        equations = self._equation_rows(most)
        shares = [noise / self._variance(logs) for noise in self._noises(logs, equations)]
        observed = [*equations, *self.problem.readings]
        collocation = Collocation(Prior(family, base, True), observed)
        fits_start = self.start is not None and len(self.start[0][0]) == len(observed[0].x)
        nuggets = (1e-12, 1e-9, 1e-6) if self.counts_source else (_NUGGET, 1e-6)
        for nugget in nuggets:
            posterior = collocation.solve(nugget, shares, self.start if fits_start else None)
            if posterior is not None:
                if posterior.has_converged:
                    self.start = posterior.values
                return posterior
        return None

    def _log_density(self, family: Family, base: Kernel, logs: _Theta, most: int | None) -> Tensor | None:
        """Of the readings and any measured source, given the other rows. None if it cannot be computed."""
        try:
            posterior = self._condition(family, base, logs, most)
            if posterior is None:
                return None
            # The covariance stays as it was factorised, and the misfits are scaled instead.
            deviation = self._variance(logs).sqrt()
            misfits = posterior.misfits / deviation
            if self.counts_source:
                return log_normal(misfits, posterior.covariance) - len(misfits) * deviation.log()
            placed = len(misfits) - self.num_readings
            return log_normal_given(misfits, posterior.covariance, placed) - self.num_readings * deviation.log()
        except (torch.linalg.LinAlgError, NotPositiveDefinite):
            return None

    def _loss(self, family: Family, most: int | None, point: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The negative log posterior for each row, and its gradient."""
        theta = self._blocks(family, point)
        self.unknowns.set(theta.unknowns)
        tracked = constant(point).requires_grad_()
        with torch.enable_grad():
            base, logs = self._prior_at(family, tracked)
            # The kernel and the unknowns hold their own copies of some blocks, so those gradients arrive there.
            lengths = [parameter for parameter in base.parameters() if parameter.requires_grad]
            scales = (
                [base.task_covar_module.raw_var.requires_grad_()] if self.unread and family.users_kernel is None else []
            )
            density = self._log_density(family, base, logs, most)
            if density is None:
                return None
            inputs = [[tracked], lengths, self.unknowns.parameters, scales]
            found = iter(torch.autograd.grad(-density, list(itertools.chain(*inputs)), materialize_grads=True))
        gradient, by_lengths, by_unknowns, by_scales = (pack(next(found) for _ in block) for block in inputs)
        slopes = self._blocks(family, gradient)
        slopes.lengths[:] = by_lengths
        slopes.unknowns[:] = by_unknowns * self.unknowns.slopes(theta.unknowns)
        if scales:
            slopes.scales[:] = by_scales[self.unread]

        # Weak normal priors on the log length-scales and the log variance.
        length_scores = (theta.lengths - _typical_log_length(family)) / _LENGTH_DEVIATION
        variance_score = theta.variance / _VARIANCE_DEVIATION
        slopes.lengths[:] += length_scores / _LENGTH_DEVIATION
        slopes.variance[:] += variance_score / _VARIANCE_DEVIATION
        value = float(length_scores @ length_scores + variance_score @ variance_score) / 2 - density.item()
        if not np.isfinite([value, *gradient]).all():
            return None
        return value / self._rows, gradient / self._rows

    @property
    def _rows(self) -> int:
        return self.num_readings + self.counts_source * min(len(self.points), _MOST_WHILE_SEARCHING)

    def _climb(self, family: Family, start: np.ndarray, evaluations: int, most: int | None) -> _FamilyFit:
        # Below two spacings a length-scale would meet the equation at the points alone.
        spacing = min(len(self.points), most or math.inf) ** (-1 / self.problem.space.width)
        shortest = 0.01 if self.problem.measured else min(2 * spacing, 0.3)
        sizes = self._sizes(family)
        lower = pack(_LOWER._replace(lengths=math.log(shortest)), sizes)
        if self.uncertain_sources:  # and a source would be known at the points alone
            self._blocks(family, lower).source_error[1] = math.log(shortest / FIRST_LENGTH)
        loss = functools.partial(self._loss, family, most)
        optimum = minimise(loss, start, lower, pack(_UPPER, sizes), evaluations, _SETTLED / self._rows)
        return _FamilyFit(optimum, family)

    def _scout(self, family: Family, guess: np.ndarray, evaluations: int) -> _FamilyFit:
        start = _START._replace(lengths=_typical_log_length(family), unknowns=guess)
        return self._climb(family, pack(start, self._sizes(family)), evaluations, _MOST_WHILE_SEARCHING)

    def _size_the_errors(self, guess: np.ndarray) -> None:
        """By how far the readings alone put the field from its equation.

        From too small an error, the climb finds a field that meets the equation only at the points.
        """
        optimum, family = self._scout(self.families[0], guess, _SCOUTING)
        base, logs = self._prior_at(family, optimum.point)
        if (posterior := self._condition(family, base, logs, _MOST_WHILE_SEARCHING)) is not None:
            rows = [(posterior.collocation.observed[k], posterior.values[k]) for k in self.uncertain_sources]
            misses = torch.cat([group.equation.left_side(group.x, values) - group.values for group, values in rows])
            self.error_size = max(float(misses.detach().square().mean().sqrt()), self.error_size / _NO_SAY**2)

    def _search(self, guess: np.ndarray) -> _FamilyFit:
        """A short climb for each family, and a longer one for the best two."""
        if self.uncertain_sources:
            self._size_the_errors(guess)
        if self.families[0].polar and not (self.is_sized or self.problem.measured or self.uncertain_sources):
            # Round a circle, the smoothest family mostly does with half the points.
            every, self.points = self.points, self.points[: len(self.points) // 2]
            if self._is_resolved(quick := self._scout(self.families[0], guess, 2 * _SCOUTING)):
                return quick
            self.points = every
        scouts: list[_FamilyFit] = []
        for family in self.families:
            if scouts:
                best = _best(scouts)
                guess = self._blocks(best.family, best.optimum.point).unknowns
            scouts.append(self._scout(family, guess, _SCOUTING if scouts else 2 * _SCOUTING))
        scouts.sort(key=lambda fit: fit.optimum.value)
        return _best(
            [self._climb(f, optimum.point, _POLISHING // 2, _MOST_WHILE_SEARCHING) for optimum, f in scouts[:2]]
        )

    def _is_resolved(self, fit: _FamilyFit) -> bool:
        """Whether it meets the equation between the points."""
        base, logs = self._prior_at(fit.family, fit.optimum.point)
        posterior = self._condition(fit.family, base, logs, _MOST_WHILE_SEARCHING)
        if posterior is None:
            return False
        judge = self._judge(posterior, logs, self.sampler.uniform(100))
        return judge.relative_residual(posterior, self.field_size) < LARGEST_RESIDUAL / 3

    def solve(self) -> Solution | None:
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
        self.unknowns.set(self._blocks(family, optimum.point).unknowns)
        return self._solution(family, optimum.point)

    def _precision(self, posterior: Posterior, solve: Callable[[], Posterior | None], variance: float) -> np.ndarray:
        """Of the unknowns: the information in how the data's mean, given the equation, moves with them."""
        z = self.unknowns.get()
        placed = len(posterior.misfits) - self.num_readings

        def surprises(other: Posterior | None) -> Tensor:
            other = other or posterior
            whitened = recipe.whiten(other.factor, other.misfits[None])[0]
            return other.factor[placed:, placed:] @ whitened[placed:]

        slopes = []
        for step in 0.02 * np.eye(len(z)):
            self.unknowns.set(z + step)
            slopes.append((surprises(solve()) - surprises(posterior)) / 0.02)
        self.unknowns.set(z)
        whitened = recipe.whiten(posterior.factor[placed:, placed:], torch.stack(slopes))
        return (whitened @ whitened.mT / variance).numpy()

    def _scatter(self, posterior: Posterior, variance: float) -> Tensor:
        """The readings' squared surprises, over what the variances lead one to expect."""
        return (
            recipe.whiten(posterior.factor, posterior.misfits[None])[0, -self.num_readings :].square().mean() / variance
        )

    def _solution(self, family: Family, point: np.ndarray) -> Solution | None:
        base, logs = self._prior_at(family, point)

        def solve() -> Posterior | None:
            return self._condition(family, base, logs, None)

        posterior = solve()
        if posterior is None:
            return None
        residual = math.nan
        failures = []
        if not self.problem.measured:
            for refinements in itertools.count():
                candidates = self.sampler.candidates(3 * len(self.points))
                judge = self._judge(posterior, logs, candidates)
                values = torch.stack(
                    [
                        Query(posterior.collocation, rows_of(c, candidates)).mean(posterior)
                        for c in self.problem.components
                    ],
                    -1,
                )
                residual = judge.relative_residual(posterior, float(spread_of(values)))
                inside = judge.inside(posterior)
                has_room = 1.5 * len(self.points) * len(self.problem.collocated(self.points)) <= _MOST_ROWS
                enough = 1e-3 if refinements < 2 else LARGEST_RESIDUAL
                # More points would hide, and not mend, an error that was fitted to a field that missed the equation.
                if self.is_sized or self.uncertain_sources or not has_room or residual < enough:
                    break
                extents = self.problem.extents
                added = spread_out(candidates / extents, len(self.points) // 2, self.points / extents, inside)
                self.points = torch.cat([self.points, candidates[added]])
                posterior = solve() or posterior
            if refinements > 2:  # the variances were chosen with far fewer points
                growth = self._scatter(posterior, float(self._variance(logs))).log()
                logs = logs._replace(variance=logs.variance + growth, noises=logs.noises + growth)
            if residual > LARGEST_RESIDUAL:
                failures.append(unresolved(residual, candidates[inside.argmax()], len(self.points)))

        variance = self._variance(logs)
        source_noise = float(self.source_size**2 * logs.source_noise.exp())
        summary = Summary(failures=failures, residual=residual, noise=self._noise_of_readings(logs))
        if self.problem.measured:
            summary.notes.append(f"noise deviation of the source: {source_noise**0.5:.3g}")
        if any(0 < group.values.square().mean() < 1.4 * source_noise for group in self.problem.measured):
            summary.failures.append(ALL_NOISE)
        if not posterior.has_converged:
            summary.failures = [NOT_CONVERGED]

        field = CollocatedField(self.unknowns, posterior, float(variance))
        field.sources = {
            self.uncertain_sources[k].key: source for k, source in reversed(self._sources(posterior, logs).items())
        }
        checks = rows_of(self.problem.components[0], self.sampler.uniform(200))
        walls = Judge(self.problem, posterior.collocation, []).on_walls(posterior)
        field.prior_share += (3 * walls) ** 2 / float(
            posterior.collocation.prior.covariance(checks, None, True).median()
        )
        if len(self.unknowns):
            field.add_uncertainty(self._precision(posterior, solve, float(variance)), solve, summary)
        return Solution(field, summary)

    def _noise_of_readings(self, logs: _Theta) -> float | Tensor | None:
        """The deviation of each output's readings, or NaN for one that has none."""
        if not self.problem.readings:
            return None
        deviations = constant([math.nan] * self.problem.outputs)
        for group, spread, log in zip(self.problem.readings, self.spreads, logs.noises):
            deviations[group.noise] = spread * (log / 2).exp()
        return float(deviations) if len(deviations) == 1 else deviations
