"""What `solve_pde` and `fit_field` return."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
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
from ..support.cache import forgetting
from ..support.chunks import chunks
from ..support.indices import Components
from ..support.progress import Progress
from ..support.tables import in_rows_of, numbers_of
from .inputs import Inputs
from .integrals import integral_of
from .marginals import Marginals
from .outside import require_inside, warn_if_outside
from .posterior import Process, distribution_of
from .raster import centres_of_cells, dataset_of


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
    is_positive = False

    @property
    def space(self) -> Space:
        raise NotImplementedError

    def cost_of_a_row(self) -> int:
        raise NotImplementedError

    def mean(self, rows: Rows) -> Tensor:
        raise NotImplementedError

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor | None]:
        return self.mean(rows), None

    def marginals(self, rows: Rows) -> Marginals:
        mean = self.mean(rows)
        variance = self.covariance(rows, None, True).clamp_min(0).reshape(mean.shape)
        return Marginals(mean.new_ones(1), mean[None], variance[None])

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


class _Unfloored:
    """GPyTorch rounds a variance up to 1e-10 and warns, but a solved field's is often far smaller."""

    least = -math.inf
    """What the field cannot fall below."""

    def confidence_region(self: Any) -> tuple[Tensor, Tensor]:
        return (self.mean - 2 * self.stddev).clamp_min(self.least), self.mean + 2 * self.stddev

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


def _device_of(x: Any) -> torch.device:
    """A solution lives on the CPU, and answers where it is asked."""
    return x.device if isinstance(x, Tensor) else torch.device("cpu")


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
        outliers: The positions, in the input, of the readings that were left out, as a NumPy array.
        points: Where the equation was imposed, or where the readings lie.
        model: An ExactGP, for `sample_paths` and `verify`. From `fit_field` it is the best candidate. From `solve_pde`
            it has the same mean, to about 1e-4, but its variance leaves out the uncertainty of what was learnt.

    >>> solution = cgrf.solve_pde(cgrf.Laplacian(), [cgrf.Dirichlet(cgrf.Interval(0, 2).boundary, 3.0)])
    >>> solution.ok, round(solution.integral().mean.item(), 4)
    (True, 6.0)
    """

    model: Any
    """Set for the solution that a user gets, since it is slow to make for each attempt."""
    inputs = Inputs()
    outliers = np.zeros(0, dtype=np.int64)
    has_warned = False
    require_as_solved: Callable[[], None] | None = None
    """It raises if a function of the user's that the field still calls has changed."""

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

    @property
    def _space(self) -> Space | None:
        """The domain, in the user's coordinates."""
        with contextlib.suppress(ValueError):
            return self.inputs.space or self.process.space
        return None

    def _rows(self, x: Any, covariates: Any) -> Tensor:
        points = self.inputs.points(x, self.points.shape[-1])
        if not self.has_warned and (space := self._space) is not None:
            self.has_warned = warn_if_outside(space, points)
        return self.inputs.rows(points, in_rows_of(x, covariates, "covariates"))

    def _check(self) -> None:
        if self.require_as_solved is not None:
            self.require_as_solved()

    def _distribution(self, process: Process, x: Any, covariates: Any, operator: Operator) -> MultivariateNormal:
        rows = self._rows(x, covariates)
        self._check()
        belief = distribution_of(process, rows, operator, _device_of(x))
        kind = _MultitaskNormal if isinstance(belief, MultitaskMultivariateNormal) else _Normal
        result = kind(belief.mean, belief.lazy_covariance_matrix)
        if process is self.process and self.process.is_positive and isinstance(operator, Identity):
            result.least = 0.0
        return result

    def _operator(self, operator: Operator) -> Operator:
        if type(operator) is Identity:
            return operator
        return self.inputs.operator(_AtEstimates(operator, self.process))

    @outside_inference_mode
    def __call__(self, x: Tensor, operator: Operator = Identity(), *, covariates: Any = None) -> MultivariateNormal:
        """The distribution of L u without noise, in float64, with ``.mean``, ``.variance`` and ``.stddev``.

        Args:
            x: Points, (n, d), in any form that the readings' positions may have.
            operator: L. An `Uncertain` coefficient in it stands at its estimate.
            covariates: A row for each point, if the field was fitted to a table of them.
        """
        return self._distribution(self.process, x, covariates, self._operator(operator))

    @torch.no_grad()
    def _marginals(self, rows: Tensor) -> Iterator[Marginals]:
        self._check()
        pieces = chunks(rows, self.process.cost_of_a_row())
        with Progress("predicting") as progress:
            for k, some in enumerate(pieces):
                progress.show(k / len(pieces))
                with forgetting():
                    yield self.process.marginals(Rows.values(some))

    @outside_inference_mode
    def quantile(self, x: Tensor, q: Any, *, covariates: Any = None) -> Tensor:
        """Quantiles of the field itself, (n,), which need not be normal. Several q give one row each.

        Args:
            x: Points, (n, d).
            q: A probability, such as 0.025, or a list of them.
            covariates: A row for each point, if the field was fitted to a table of them.
        """
        levels = numbers_of(q)
        if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must lie between 0 and 1, as 0.975 does, but is {q!r}.")
        pieces = self._marginals(self._rows(x, covariates))
        quantiles = torch.cat([torch.stack(list(map(piece.quantile, levels.flat))) for piece in pieces], 1)
        return (quantiles if levels.ndim else quantiles[0]).to(_device_of(x))

    @outside_inference_mode
    def raster(self, spacing: float) -> Any:
        """The map as an ``xarray.Dataset`` of ``mean``, ``stddev`` and the 95% band's ``lower`` and ``upper``.

        It is NaN outside the domain, and has the outline's CRS. Write it with ``.rio.to_raster(path)`` or
        ``.to_netcdf(path)``. It needs the extra ``maps``.

        Args:
            spacing: The side of a cell, in the outline's units, or in metres if those are degrees.
        """
        if not (isinstance(spacing, numbers.Real) and 0 < spacing < math.inf):
            raise ValueError(f"spacing must be a positive length, not {spacing!r}.")
        space = self._space
        lower, upper = self.points.aminmax(dim=0) if space is None else space.bounds
        if len(lower) != 2 or not (upper - lower).isfinite().all():
            raise ValueError("A raster needs a bounded field of two columns. Call the result at points instead.")
        steps = self.inputs.in_units(spacing)
        x, y = centres_of_cells(lower, upper, steps)
        cells = torch.from_numpy(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2))
        shown = torch.arange(len(cells)) if space is None else space.contains(cells).nonzero()[:, 0]
        if not len(shown):
            raise ValueError(f"No cell of side {spacing:g} has its centre in the domain. Take a smaller spacing.")
        shown = shown[self.inputs.is_known(cells[shown])]

        pieces = []
        for piece in self._marginals(self.inputs.rows(cells[shown])):
            mean, variance = piece.moments()
            pieces.append(torch.stack([mean, variance.sqrt(), piece.quantile(0.025), piece.quantile(0.975)]))
        values = torch.cat(pieces, 1).movedim(1, -1).numpy()
        layers = np.full((*values.shape[:-1], len(cells)), np.nan)
        layers[..., shown] = values
        named = zip(("mean", "stddev", "lower", "upper"), layers.reshape(*values.shape[:-1], len(y), len(x)))
        return dataset_of(dict(named), x, y, steps, self.inputs.crs)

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
        return self._distribution(process, x, None, Identity())

    @outside_inference_mode
    def integral(
        self, region: Domain | Part | None = None, operator: Operator = Identity()
    ) -> torch.distributions.Normal:
        """The distribution of the integral of L u, such as a volume or a heat flow. Each output has its own.

        Args:
            region: A part of the boundary, or a domain that lies within the field's. By default, the whole domain.
            operator: L. Over a part it may hold `NormalDerivative`.
        """
        if region is not None and not isinstance(region, Domain | Part):
            raise TypeError(f"integral takes a domain or a part of a boundary, not {region!r}.")
        if region is not None and (own := self._space) is not None:
            require_inside(own, region)
        self._check()
        region = self.inputs.region(region)
        space = self.process.space if region is None else region.space
        return integral_of(self.process, space, self.points.shape[-1], region, self._operator(operator), self.inputs)

    def __repr__(self) -> str:
        headline = self.summary.headline if self.ok else f"FAILED. {self.failure}"
        return "\n".join([headline, *self.process.describe(), *self.summary.lines(self.process.num_tasks or 1)])
