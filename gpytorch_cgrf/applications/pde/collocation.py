"""A prior conditioned on rows of equations and readings, by Gauss-Newton steps where they are not linear.

Each step conditions on the rows as linearised at the last (Chen, Hosseini, Owhadi and Stuart, 2021). The prior has unit
variance, so noise is given as a share of the field's variance.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...constructions import recipe
from ...derivatives.covariance import rows_of
from ...derivatives.tiles import Rows
from ...saving.plain import Saved
from ...support.indices import Coefficient, times, total
from ...support.rows import side_by_side
from .priors import Prior
from .problem import Observed

_MOST_STEPS = 25

Values = list[list[Tensor]]
"""For each set of rows, the values of each of its operators."""


class Collocation(Saved):
    """The prior moments of every operator at its rows. They serve any linearisation and any noise."""

    def __init__(self, prior: Prior, observed: Sequence[Observed]) -> None:
        self.prior = prior
        self.observed = list(observed)
        self.rows = [rows_of(operator, group.x) for group in observed for operator in group.equation.operators]
        stops = list(itertools.accumulate(len(group.equation.operators) for group in observed))
        self.spans = [range(start, stop) for start, stop in zip([0, *stops], stops)]
        """Which of `rows` belong to each set."""
        self.means = [prior.mean(rows) for rows in self.rows]
        self.blocks: list[list[Tensor]] = []
        for i, rows in enumerate(self.rows):
            before = [self.blocks[j][i].mT for j in range(i)]
            after = [prior.covariance(rows, None if j == i else self.rows[j]) for j in range(i, len(self.rows))]
            self.blocks.append(before + after)

    def grouped(self, flat: Sequence[Tensor]) -> Values:
        return [[flat[i] for i in span] for span in self.spans]

    def solve(self, nugget: float, noises: Sequence[Coefficient] = (), start: Values | None = None) -> Posterior | None:
        """None if the covariance cannot be factorised, or the steps run away."""
        values = start or self.grouped(self.means)
        defect = self._defect(values)
        for _ in range(_MOST_STEPS):
            try:
                posterior = Posterior(self, values, nugget, noises)
            except torch.linalg.LinAlgError:
                return None
            if posterior.has_converged:
                return posterior
            # A full step, unless a shorter one leaves much less of the equation unmet.
            trials = [_part_way(values, posterior.values, share) for share in (1.0, 0.5, 0.2)]
            defects = [self._defect(trial) for trial in trials]
            best = 0 if defects[0] < 2 * defect else int(np.nan_to_num(defects, nan=math.inf).argmin())
            values, defect = trials[best], defects[best]
            if not math.isfinite(defect):
                return None
        return posterior

    def _defect(self, values: Values) -> float:
        nonlinear = [(o, v) for o, v in zip(self.observed, values) if o.equation.function is not None]
        return sum(float((o.equation.left_side(o.x, v) - o.values).detach().abs().mean()) for o, v in nonlinear)


def _part_way(start: Values, end: Values, share: float) -> Values:
    moved = []
    for olds, news in zip(start, end):
        moved.append([old.lerp(new, share) for old, new in zip(olds, news)])
    return moved


class Posterior(Saved):
    """The field given the rows, linearised at some values."""

    def __init__(self, collocation: Collocation, at: Values, nugget: float, noises: Sequence[Coefficient]) -> None:
        self.collocation = collocation
        self.nugget = nugget
        observed = collocation.observed
        tangents = [group.equation.tangent(group.x, values) for group, values in zip(observed, at)]
        self.slopes = [slope for slopes, _ in tangents for slope in slopes]
        self.targets = [group.values - offset for group, (_, offset) in zip(observed, tangents)]
        self.misfits = torch.cat(self.targets) - torch.cat(self._combined([m[None] for m in collocation.means]), -1)[0]
        strips = [self.linearised(blocks).mT for blocks in collocation.blocks]
        self.gram = torch.cat(self._combined(strips), -1)
        stated = [torch.as_tensor(0.0 if group.noise is None else noises[group.noise]) for group in observed]
        diagonals = []
        for noise, variances in zip(stated, self.gram.diagonal().split([len(group.x) for group in observed])):
            independent_noise = noise if noise.dim() < 2 else 0.0
            diagonals.append(nugget * (variances + variances.mean()) + independent_noise)
        self.noise = torch.cat(diagonals)
        self.covariance = self.gram + self.noise.diag()
        if any(noise.dim() == 2 for noise in stated):  # an uncertain source
            blocks = (n if n.dim() == 2 else self.gram.new_zeros(len(g.x), len(g.x)) for n, g in zip(stated, observed))
            self.covariance = self.covariance + torch.block_diag(*blocks)
        self.factor = torch.linalg.cholesky(self.covariance.detach())
        self.coefficients = torch.cholesky_solve(self.misfits.detach()[:, None], self.factor)[:, 0]
        self.values = collocation.grouped(
            [(m + self.coefficients @ strip).detach() for m, strip in zip(collocation.means, strips)]
        )
        self.has_converged = all(map(self._is_settled, observed, tangents, self.values))

    def _combined(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """From one matrix for each operator, whose columns are its rows, to one for each set of rows."""
        return [total(times(self.slopes[i], parts[i]) for i in span) for span in self.collocation.spans]

    def linearised(self, blocks: Sequence[Tensor]) -> Tensor:
        """From covariances with each operator to those with the observed rows."""
        return side_by_side(self._combined(blocks))

    @staticmethod
    def _is_settled(group: Observed, tangent: tuple[list[Coefficient], Coefficient], values: list[Tensor]) -> bool:
        """Whether the linearisation's error is small beside rounding, or beside what the nugget leaves unmet."""
        if group.equation.function is None:
            return True
        with torch.no_grad():
            terms = [slope * value for slope, value in zip(tangent[0], values)]
            linear = total(terms) + tangent[1]
            error = (group.equation.left_side(group.x, values) - linear).abs().mean()
            return bool(
                error <= 0.1 * (linear - group.values).abs().mean() + 1e-12 * total(t.abs().mean() for t in terms)
            )


class Query:
    """The prior moments of some other rows, for any conditioning of one collocation."""

    def __init__(self, collocation: Collocation, rows: Rows, prior: Prior | None = None) -> None:
        self.prior = prior or collocation.prior
        self.rows = rows
        self.prior_mean = self.prior.mean(rows)
        self.blocks = [self.prior.covariance(rows, other) for other in collocation.rows]

    def mean(self, posterior: Posterior) -> Tensor:
        return self.prior_mean + (posterior.linearised(self.blocks) @ posterior.coefficients).reshape(
            self.prior_mean.shape
        )

    def whitened(self, posterior: Posterior) -> Tensor:
        return recipe.whiten(posterior.factor, posterior.linearised(self.blocks))

    def variances(self, posterior: Posterior) -> tuple[Tensor, Tensor]:
        """Before and after conditioning."""
        before = self.prior.covariance(self.rows, None, True)
        return before, (before - self.whitened(posterior).square().sum(-1)).clamp_min(0)
