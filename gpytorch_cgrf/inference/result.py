"""What `solve_pde` and `fit_field` return."""

from __future__ import annotations

import contextlib
import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..conditions.operators import Identity, Operator, as_operator
from ..conditions.uncertain import Uncertain
from ..derivatives.tiles import Rows
from ..geometry.domain import Domain, Part
from ..geometry.space import Space
from ..saving.plain import Saved, saved_record
from ..support.autodiff import outside_inference_mode
from ..support.indices import Components
from ..support.rows import as_points
from .integrals import integral_of
from .posterior import Process, distribution_of


@saved_record
class Estimate(NamedTuple):
    """A learnt coefficient."""

    name: str
    value: float
    standard_error: float


@dataclass
class Summary(Saved):
    """What there is to report of a fit or a solve."""

    headline: str = "Solved."
    failures: list[str] = field(default_factory=list)
    """The likely causes, if the result cannot be believed. The first is shown."""
    table: list[str] = field(default_factory=list)
    """From `fit_field`: the noise, and a line for each candidate."""
    notes: list[str] = field(default_factory=list)
    residual: float = math.nan
    """At fresh points, as a share of the size of the equation's terms."""
    noise: float | Tensor | None = None
    coefficients: list[Estimate] = field(default_factory=list)
    covariance: Tensor = field(default_factory=lambda: torch.zeros(0, 0, dtype=torch.float64))
    """Of the coefficients."""

    def lines(self, outputs: int) -> list[str]:
        """All that is printed below the headline and the method."""
        lines = list(self.table)
        if not math.isnan(self.residual):
            lines.append(f"residual at fresh points: {self.residual:.1e} of the equation's terms")
        if self.noise is not None and not self.table:
            lines.append(f"noise deviation of the data: {format_noise(self.noise, outputs)}")
        lines += [f"{name}: {value:.6g} ± {error:.2g}" for name, value, error in self.coefficients]
        return lines + self.notes


def format_noise(noise: float | Tensor, outputs: int) -> str:
    """One deviation for each output, or the mean of those that were stated reading by reading."""
    deviations = torch.as_tensor(noise).reshape(-1)
    if len(deviations) != outputs:
        deviations = deviations.nanmean()[None]
    return ", ".join(f"{deviation:.3g}" for deviation in deviations.tolist())


class FittedField(Saved):
    """The `Process` that a fit or a solve arrives at."""

    dtype = torch.float64
    num_tasks: int | None = None

    @property
    def space(self) -> Space:
        raise NotImplementedError

    def cost_of_a_row(self) -> int:
        raise NotImplementedError

    def mean(self, rows: Rows) -> Tensor:
        raise NotImplementedError

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor | None]:
        return self.mean(rows), None

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        raise NotImplementedError

    def points(self) -> Tensor:
        """Where the readings lie, or where the equation was imposed."""
        raise NotImplementedError

    def model(self) -> Any:
        """The field as an ExactGP."""
        raise NotImplementedError

    def describe(self) -> list[str]:
        """Lines that say by which method it was found."""
        return []

    def process_of(self, uncertain: Uncertain) -> Process | None:
        """The posterior of an `Uncertain`, or None if it is not one of this field's."""
        return None

    def estimated(self) -> AbstractContextManager[None]:
        """Meanwhile every `Uncertain` evaluates to its estimate."""
        return contextlib.nullcontext()

    def warn_if_outside(self, x: Tensor) -> None:
        pass


class _Unfloored:
    """GPyTorch rounds a variance up to 1e-10 and warns, but a solved field's is often far smaller."""

    @property
    def variance(self: Any) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().clamp_min(0).reshape(self.mean.shape)


class _Normal(_Unfloored, MultivariateNormal):
    pass


class _MultitaskNormal(_Unfloored, MultitaskMultivariateNormal):
    pass


class _AtEstimates(Operator):
    """An operator whose uncertain coefficients stand at their estimates."""

    def __init__(self, operator: Operator, process: FittedField) -> None:
        self.operator = as_operator(operator)
        self.process = process

    def expand(self, x: Tensor) -> Components:
        with self.process.estimated():
            return self.operator.expand(x)

    def named_components(self) -> frozenset[int]:
        return self.operator.named_components()


class Solution(Saved):
    """A field with bands, as `fit_field`, `solve_pde` and `average_hyperparameters` return it.

    Call it at points, and print it for a report.

    Args:
        process: The field. Those functions pass it; you need not make a Solution yourself.
        summary: What there is to report of it.

    Attributes:
        ok: Whether the result can be believed.
        failure: If not, the likely cause.
        coefficients: Each learnt number, with its ``name``, ``value`` and ``standard_error``.
        residual: The equation's mean residual at fresh points, as a share of the size of its terms. It is NaN where
            that was not measured.
        points: Where the equation was imposed, or where the readings lie.
        model: An ExactGP, for `sample_paths` and `verify`. From `fit_field` it is the best candidate. From `solve_pde`
            it has the same mean, to about 1e-5, but its variance leaves out the uncertainty of what was learnt.

    >>> solution = cgrf.solve_pde(cgrf.Laplacian(), [cgrf.Dirichlet(cgrf.Interval(0, 2).boundary, 3.0)])
    >>> solution.ok, round(solution.integral().mean.item(), 4)
    (True, 6.0)
    """

    model: Any
    """Set for the solution that a user gets, since it is slow to make for each attempt."""

    def __init__(self, process: FittedField, summary: Summary) -> None:
        self.process = process
        self.summary = summary
        self.points = process.points()

    @property
    def failure(self) -> str | None:
        return next(iter(self.summary.failures), None)

    @property
    def ok(self) -> bool:
        return self.failure is None

    @property
    def coefficients(self) -> list[Estimate]:
        return self.summary.coefficients

    @property
    def residual(self) -> float:
        return self.summary.residual

    @property
    def noise(self) -> float | Tensor | None:
        """The deviation of the readings' noise, as stated or learnt: one for each output, or None without readings."""
        return self.summary.noise

    @property
    def covariance(self) -> Tensor:
        """The covariance matrix of the `coefficients`."""
        return self.summary.covariance

    def _distribution(self, process: Process, x: Tensor, operator: Operator) -> MultivariateNormal:
        x = as_points(x, self.points.shape[-1]).double()
        if x.dim() != 2:
            raise ValueError(f"A solution takes points of shape (n, d), not {tuple(x.shape)}. Flatten them first.")
        self.process.warn_if_outside(x)
        belief = distribution_of(process, x, operator)
        kind = _MultitaskNormal if isinstance(belief, MultitaskMultivariateNormal) else _Normal
        return kind(belief.mean, belief.lazy_covariance_matrix)

    @outside_inference_mode
    def __call__(self, x: Tensor, operator: Operator = Identity()) -> MultivariateNormal:
        """The distribution of L u without noise, in float64, with ``.mean``, ``.variance`` and ``.stddev``.

        Args:
            x: Points, (n, d).
            operator: L. An `Uncertain` coefficient in it stands at its estimate.
        """
        return self._distribution(self.process, x, _AtEstimates(operator, self.process))

    @outside_inference_mode
    def of(self, uncertain: Uncertain, x: Tensor) -> MultivariateNormal:
        """The distribution of an `Uncertain`, in its own units. A positive one is linearised about its median.

        Args:
            uncertain: The object that stood in the problem.
            x: Points of the domain, (n, d). For a condition's target, take them on its part.
        """
        process = self.process.process_of(uncertain) if isinstance(uncertain, Uncertain) else None
        if process is None:
            raise ValueError(f"{uncertain!r} is no Uncertain of this problem. Pass the very object that stood in it.")
        return self._distribution(process, x, Identity())

    @outside_inference_mode
    def integral(
        self, region: Domain | Part | None = None, operator: Operator = Identity()
    ) -> torch.distributions.Normal:
        """The distribution of the integral of L u, such as a volume or a heat flow. Each output has its own.

        Args:
            region: A part of the boundary, or a domain that lies within the field's. By default, the whole domain.
            operator: L. Over a part it may hold `NormalDerivative`.
        """
        space = getattr(region, "space", None) or self.process.space
        return integral_of(self.process, space, self.points.shape[-1], region, _AtEstimates(operator, self.process))

    def __repr__(self) -> str:
        headline = self.summary.headline if self.ok else f"FAILED. {self.failure}"
        return "\n".join([headline, *self.process.describe(), *self.summary.lines(self.process.num_tasks or 1)])
