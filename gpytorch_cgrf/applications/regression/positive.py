"""A field that cannot be negative: the distribution of max(u, 0), for a Gaussian mixture u."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ...conditions.uncertain import Uncertain
from ...derivatives.tiles import Rows
from ...geometry.space import Space
from ...inference.marginals import Marginals
from ...inference.mixture import Mixture
from ...inference.posterior import Process
from ...inference.result import FittedField
from ...support.rows import per_row


class PositiveField(FittedField):
    """Its means, variances and quantiles are exact. Its correlations are taken to be those of u."""

    is_positive = True

    def __init__(self, free: Mixture) -> None:
        self.free = free
        self.num_tasks = free.num_tasks

    def _values_and_factors(self, rows: Rows) -> tuple[Rows, Tensor]:
        """The plain values that the rows read, and what multiplies each."""
        zero = (0,) * rows.x.shape[-1]
        (component, coefficients), *others = rows.components.items()
        if others or set(coefficients) != {zero}:
            raise ValueError(
                "With positive=True the field has a kink where it meets zero, so it gives values and their integrals "
                "only. For derivatives, or sums of outputs, fit it without positive."
            )
        factors = per_row(coefficients[zero], rows.x)
        has_tasks = self.num_tasks and component is None
        return Rows.of(rows.x, {component: {zero: 1.0}}), factors[:, None] if has_tasks else factors

    def marginals(self, rows: Rows) -> Marginals:
        return self.free.marginals(rows)._replace(is_positive=True)

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        values, factors = self._values_and_factors(rows)
        mean, variance = self.marginals(values).moments()
        return factors * mean, (factors.square() * variance).flatten()

    def mean(self, rows: Rows) -> Tensor:
        return self.moments(rows)[0]

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        left, first = self._shrunk(left)
        right, second = (None, first) if right is None else self._shrunk(right)
        return self.free.covariance(left, right, diag) * (first * second if diag else first.outer(second))

    def _shrunk(self, rows: Rows) -> tuple[Rows, Tensor]:
        """The values, and their deviations over those of u."""
        values, factors = self._values_and_factors(rows)
        marginals = self.free.marginals(values)
        free, clipped = (marginals._replace(is_positive=is_cut).moments()[1] for is_cut in (False, True))
        return values, (factors * (clipped / free.clamp_min(1e-300)).sqrt()).flatten()

    @property
    def space(self) -> Space:
        return self.free.space

    def cost_of_a_row(self) -> int:
        return self.free.cost_of_a_row()

    def points(self) -> Tensor:
        return self.free.points()

    def model(self) -> Any:
        return self.free.model()

    def process_of(self, uncertain: Uncertain) -> Process | None:
        return self.free.process_of(uncertain)
