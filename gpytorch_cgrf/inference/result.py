"""What `solve_pde` and `fit_field` return."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..calculus.autodiff import outside_inference_mode
from ..calculus.indices import Components
from ..calculus.operators import Identity, Operator, as_operator
from ..conditions.uncertain import Uncertain
from ..derivatives.tiles import Rows
from ..geometry.domain import Domain, Part
from ..geometry.space import Space
from ..support.rows import as_points
from .integrals import integral_of
from .posterior import Process, distribution_of


class Estimate(NamedTuple):
    """A learnt coefficient."""

    name: str
    value: float
    standard_error: float


class Outcome:
    """The `Process` that a way of solving or fitting arrives at, and what there is to report of it."""

    dtype = torch.float64
    num_tasks: int | None = None
    failures: list[str]
    notes: Sequence[str] = ()
    residual = math.nan
    """At fresh or held-out points, as a share of the size of the equation's terms."""
    noise: float | Tensor | None = None
    headline = "Solved."

    @property
    def space(self) -> Space:
        raise NotImplementedError

    def cost_of_a_row(self) -> int:
        raise NotImplementedError

    def mean(self, rows: Rows) -> Tensor:
        raise NotImplementedError

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        raise NotImplementedError

    def points(self) -> Tensor:
        raise NotImplementedError

    def model(self) -> Any:
        raise NotImplementedError

    def describe(self) -> list[str]:
        raise NotImplementedError

    def estimates(self) -> list[Estimate]:
        return []

    def covariance_of_estimates(self) -> Tensor:
        return torch.zeros(0, 0, dtype=self.dtype)

    def process_of(self, uncertain: Uncertain) -> Process | None:
        return None

    def estimated(self) -> AbstractContextManager[None]:
        """Meanwhile every `Uncertain` evaluates to its estimate."""
        return contextlib.nullcontext()

    def look_at(self, x: Tensor) -> None:
        """A chance to warn of the points that a user asks about."""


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

    def __init__(self, operator: Operator, outcome: Outcome) -> None:
        self.operator = as_operator(operator)
        self.outcome = outcome

    def expand(self, x: Tensor) -> Components:
        with self.outcome.estimated():
            return self.operator.expand(x)

    def named_components(self) -> frozenset[int]:
        return self.operator.named_components()


class Solution:
    """A field with bands, as `solve_pde` and `fit_field` return it. Call it at points, and print it for a report.

    Args:
        answer: What a solver arrived at. Those two functions pass it; you need not make a Solution yourself.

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

    def __init__(self, answer: Outcome) -> None:
        self._answer = answer
        self.failure = next(iter(answer.failures), None)
        self.ok = self.failure is None
        self.coefficients = answer.estimates()
        self.residual = answer.residual
        self.points = answer.points()
        self.model = answer.model()

    @property
    def noise(self) -> float | Tensor | None:
        """The deviation of the readings' noise, as stated or learnt: one for each output, or None without readings."""
        return self._answer.noise

    @property
    def covariance(self) -> Tensor:
        """The covariance matrix of the `coefficients`."""
        return self._answer.covariance_of_estimates()

    def _distribution(self, process: Process, x: Tensor, operator: Operator) -> MultivariateNormal:
        x = as_points(x, self.points.shape[-1]).double()
        if x.dim() != 2:
            raise ValueError(f"A solution takes points of shape (n, d), not {tuple(x.shape)}. Flatten them first.")
        self._answer.look_at(x)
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
        return self._distribution(self._answer, x, _AtEstimates(operator, self._answer))

    @outside_inference_mode
    def of(self, uncertain: Uncertain, x: Tensor) -> MultivariateNormal:
        """The distribution of an `Uncertain`, in its own units. A positive one is linearised about its median.

        Args:
            uncertain: The object that stood in the problem.
            x: Points of the domain, (n, d). For a condition's target, take them on its part.
        """
        process = self._answer.process_of(uncertain) if isinstance(uncertain, Uncertain) else None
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
        return integral_of(
            self._answer,
            getattr(region, "space", None) or self._answer.space,
            self.points.shape[-1],
            region,
            _AtEstimates(operator, self._answer),
        )

    def __repr__(self) -> str:
        answer = self._answer
        lines = [answer.headline if self.ok else f"FAILED. {self.failure}", *answer.describe()]
        lines += [f"{name}: {value:.6g} ± {error:.2g}" for name, value, error in self.coefficients]
        return "\n".join([*lines, *answer.notes])
