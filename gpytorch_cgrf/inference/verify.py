"""Measuring how well a model meets its conditions."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.means import MultitaskMean
from torch import Tensor

from .._calculus import Coefficients, apply_coefficients, outside_inference_mode, per_row, unit, with_columns
from ..conditions import BaseCondition, Condition, Integral, Periodic
from ..derivatives.covariance import Covariance
from ..derivatives.tiles import Rows
from ..geometry.shape import midpoints
from ..kernels.constrained import ConstrainedKernel, constrained_kernels
from ..kernels.operator import tag
from ..means import ConstrainedMean
from ..weights.boundary import normal_by_column, seeded
from ..weights.integrals import QUADRATURE_VARIANCE, joined, rules
from .anatomy import Anatomy
from .update import Update

_LIMITS = {torch.float64: (1e-9, 1e-10), torch.float32: (1e-5, 1e-5)}
_QUADRATURE_LIMITS = (1e-3, QUADRATURE_VARIANCE)
_POINTS = 128


@dataclass(frozen=True)
class Check:
    """One condition's largest residual, and its largest variance relative to the base kernel's."""

    condition: str
    residual: float
    relative_residual: float
    relative_variance: float
    ok: bool


@dataclass(frozen=True)
class Report:
    """What `verify` found. It is true if every check passed."""

    checks: tuple[Check, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"{'':7}{'residual':>9} {'relative':>9} {'variance':>9}  condition"]
        lines += [
            f"{'ok' if c.ok else 'FAILED':7}{c.residual:9.1e} {c.relative_residual:9.1e} {c.relative_variance:9.1e}  "
            + c.condition
            for c in self.checks
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


class _Reader:
    """Moments of the model's posterior, (..., n, tasks), at points in the domain's columns."""

    def __init__(self, anatomy: Anatomy, kernel: ConstrainedKernel, use_data: bool) -> None:
        self.anatomy, self.sizes = anatomy, kernel._space.sizes
        self.columns = kernel._input_dims or list(range(kernel._space.width))
        self.template = kernel._like().new_zeros(1, max(self.columns) + 1)
        if use_data and anatomy.inputs is not None and (anatomy.width or 0) > max(self.columns):
            self.template = anatomy.inputs.detach().flatten(0, -2)[:1, : anatomy.width].double()
        self.inner = kernel._space.sample(32, seeded())
        self._prepare(use_data)

    def _prepare(self, use_data: bool) -> None:
        self.update = Update(self.anatomy, self.template, use_data)
        self.base = Covariance(self.anatomy.kernel, self.template, constrained=False, latent=True)

    def rows(self, x: Tensor, coefficients: Coefficients) -> Rows:
        width, x = self.template.shape[-1], x.to(self.template.device)
        placed = {
            tuple(dict(zip(self.columns, a)).get(c, 0) for c in range(width)): per_row(value, x.cpu()).to(x)
            for a, value in coefficients.items()
        }
        return Rows(self.template.repeat(len(x), 1).index_copy(1, x.new_tensor(self.columns).long(), x), dict(placed))

    def _by_task(self, interleaved: Tensor) -> Tensor:
        return interleaved.unflatten(-1, (-1, self.update.num_tasks or 1))

    def mean(self, rows: Rows) -> Tensor:
        values = self.update.mean(rows)
        return values if self.update.num_tasks else values[..., None]

    def target(self, values: Tensor) -> Tensor:
        """A batch of targets belongs to the latent functions, where the model mixes those into tasks."""
        values = values.to(self.template)
        is_mixed = values.dim() > 1 and self.update.mixing is not None
        return self.update.as_tasks(values) if is_mixed else values[..., None]

    def covariance(self, left: Rows, right: Rows | None = None) -> Tensor:
        return self._by_task(self.update.covariance(left, right, diag=True))

    def base_variance(self, rows: Rows) -> Tensor:
        return self._by_task(self.update.mixed(self.base(rows, None, True, torch.float64), True))

    def covariance_of_sums(self, rows: Rows, other: Rows) -> Tensor:
        tasks = self.update.num_tasks or 1
        full = self.update.covariance(rows, other).unflatten(-1, (-1, tasks)).unflatten(-3, (-1, tasks))
        return full.sum((-2, -4)).diagonal(dim1=-2, dim2=-1)[..., None, :]


class _PredictionReader(_Reader):
    """For a model with transforms: what its own predictions give. Of derivatives, only the mean can be had."""

    def _prepare(self, use_data: bool) -> None:
        assert self.anatomy.inputs is not None
        self.dtype = self.anatomy.inputs.dtype

    def _predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        model, x = self.anatomy.model, x.to(self.dtype)
        x = x if self.anatomy.operator_kernel is None else tag(x, 0)
        belief = model.posterior(x) if hasattr(model, "posterior") else model(x)
        has_tasks = hasattr(model, "posterior") or len(belief.event_shape) > 1
        mean, variance = (t.double() if has_tasks else t.double()[..., None] for t in (belief.mean, belief.variance))
        return mean, variance

    def mean(self, rows: Rows) -> Tensor:
        return apply_coefficients(rows.coefficients, lambda x: self._predict(x)[0].movedim(-1, 0), rows.x).movedim(
            0, -1
        )

    def target(self, values: Tensor) -> Tensor:
        return values.to(self.template)[..., None]

    def covariance(self, left: Rows, right: Rows | None = None) -> Tensor:
        variance = self._predict(left.x)[1]
        is_value = right is None and not any(map(any, left.coefficients))
        floor = 2e-6 if self.dtype == torch.float64 else 2e-4  # GPyTorch's own floor and jitter
        return (variance - floor).clamp_min(0) * is_value

    def base_variance(self, rows: Rows) -> Tensor:
        return self._predict(self.rows(self.inner, {}).x)[1].amax(-2, keepdim=True)

    def covariance_of_sums(self, rows: Rows, other: Rows) -> Tensor:
        return torch.zeros_like(self.base_variance(rows))


def _pointwise(condition: Condition, reader: _Reader) -> Iterator[tuple[Tensor, Tensor, Tensor, Rows]]:
    """For each set of rows: the mean of the condition's functional, its target, its variance, and the rows."""
    space = condition._space
    for i, pieces in condition.part._pieces.items():
        x = space.sample(_POINTS, seeded())
        feet, normals = space.shapes[i].along(pieces, midpoints(_POINTS))
        x, normal = with_columns(x, space.columns[i], feet), normal_by_column(space.columns[i], normals)
        rows = reader.rows(x, condition._coefficients(x, normal))
        yield reader.mean(rows), reader.target(per_row(condition._target(x), x)), reader.covariance(rows), rows


def _periodic(condition: Periodic, reader: _Reader) -> Iterator[tuple[Tensor, Tensor, Tensor, Rows]]:
    space = condition._space
    span, (column,), x = space.shapes[condition._shape], space.columns[condition._shape], space.sample(32, seeded())
    for order in range(condition.order + 1):
        derivative: Coefficients = {unit(space.width, column, order): 1.0}
        low, high = (reader.rows(with_columns(x, [column], end), derivative) for end in (span.lower, span.upper))
        variance = reader.covariance(low, low) + reader.covariance(high, high) - 2 * reader.covariance(low, high)
        yield reader.mean(high), reader.mean(low), variance.abs(), low


def _integral(condition: Integral, reader: _Reader) -> Iterator[tuple[Tensor, Tensor, Tensor, Rows]]:
    """By rules that the construction did not use, so that the residual shows its quadrature error."""
    zero = (0,) * condition._space.width
    points, weights = joined(rules(condition, lambda column: True, False, 1.5))
    parts = [
        reader.mean(reader.rows(p, {zero: w})).sum(-2, keepdim=True)
        for p, w in zip(points.split(4096), weights.split(4096))
    ]
    # One rule's variance would include its own error. The errors of two rules are nearly uncorrelated.
    refinements = (6, 5.3) if len(zero) == 1 else (1.25, 1.1)
    pair = [joined(rules(condition, lambda column: False, False, refinement)) for refinement in refinements]
    variance = reader.covariance_of_sums(*(reader.rows(p, {zero: w}) for p, w in pair)).abs()
    target = reader.target(per_row(condition._value(points[:1]), points[:1]))
    yield torch.stack(parts).sum(0), target, variance, reader.rows(pair[0][0][:16], {zero: float(weights.sum())})


def _check(condition: BaseCondition, task: int | None, reader: _Reader, limits: tuple[float, float]) -> Check:
    measure: Any = (
        _pointwise if isinstance(condition, Condition) else _periodic if isinstance(condition, Periodic) else _integral
    )
    tasks, worst = slice(None) if task is None else slice(task, task + 1), []

    def largest(values: Tensor) -> Tensor:
        return (values if values.shape[-1] == 1 else values[..., tasks]).abs().amax(-2)

    field = largest(reader.mean(reader.rows(reader.inner, {(0,) * len(reader.sizes): 1.0})))
    for mean, target, variance, rows in measure(condition, reader):
        strength = sum(
            float(c.abs().max()) / math.prod(size ** a[column] for size, column in zip(reader.sizes, reader.columns))
            for a, c in rows.coefficients.items()
        )
        base, residual = largest(reader.base_variance(rows)), largest(mean - target)
        scale = torch.maximum(torch.maximum(base.sqrt(), strength * field), largest(target)).clamp_min(1e-300)
        worst.append(
            torch.stack([residual.max(), (residual / scale).max(), (largest(variance) / base.clamp_min(1e-300)).max()])
        )
    residual, relative, variance = torch.stack(worst).amax(0).tolist()
    name = repr(condition) + (f", task {task}" if task != condition.task else "")
    if isinstance(condition, Integral):
        name, limits = f"{name}, with quadrature error", _QUADRATURE_LIMITS
    return Check(name, residual, relative, variance, relative <= limits[0] and variance <= limits[1])


def _promised(anatomy: Anatomy) -> list[tuple[ConstrainedKernel, int | None]]:
    """The kernels whose conditions the model claims to meet, each with the one task that it speaks for, if any."""
    means = enumerate(anatomy.mean.base_means) if isinstance(anatomy.mean, MultitaskMean) else [(None, anatomy.mean)]
    found: list[tuple[ConstrainedKernel, int | None]] = []
    for task, mean in means:
        own = [m.kernel for m in mean.modules() if isinstance(m, ConstrainedMean)] if hasattr(mean, "modules") else []
        found += [(kernel, task) for kernel in own or constrained_kernels(anatomy.kernel)]
    if not found:
        raise ValueError("The model has no conditions: neither covar_module nor mean_module is constrained.")
    return found


@outside_inference_mode
def verify(model: Any) -> Report:
    """Measure each condition on the model's posterior, and return a printable report with ``.ok`` and ``.checks``.

    In float64 the mean's residual must be at most 1e-9 of the scale of L u, and the variance of L u at most 1e-10 of
    the base kernel's. In float32 both limits are 1e-5. An integral is measured by an independent rule, and may show a
    quadrature error of up to 1e-3. A model that transforms its inputs or outputs is measured through its predictions.

    >>> cgrf.verify(example_model()).ok
    True
    """
    anatomy = Anatomy(model)
    promised, notes, checks = _promised(anatomy), [], []
    limits = _LIMITS.get(next(anatomy.kernel.parameters(), torch.empty(0)).dtype, _LIMITS[torch.float32])
    prior_only = bool(anatomy.train_inputs) and len(anatomy.train_inputs) > 1
    reason = anatomy.transformation()
    if prior_only:
        notes.append("The model's forward takes several inputs, so only the prior of its two modules was measured.")
    elif reason:
        notes.append(
            f"The model was measured through its predictions, because {reason}. Conditions hold in the units that the "
            "modules see: remove the transform (in BoTorch, pass outcome_transform=None and no input_transform)."
        )
    if not any(isinstance(m, ConstrainedMean) for m in getattr(anatomy.mean, "modules", list)()):
        notes.append("The mean is not a ConstrainedMean, so it meets the conditions only by chance.")
    was_training = getattr(model, "training", False) and reason and not prior_only
    try:
        if was_training:
            model.eval()
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            for kernel, task in promised:
                reader = (_PredictionReader if reason and not prior_only else _Reader)(anatomy, kernel, not prior_only)
                checks += [_check(c, c.task if task is None else task, reader, limits) for c in kernel.conditions]
    finally:
        if was_training:
            model.train()
    return Report(tuple(checks), tuple(notes))
