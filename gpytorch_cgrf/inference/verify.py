"""Measuring how well a model meets its conditions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.means import MultitaskMean
from gpytorch.models.deep_gps import DeepGP
from torch import Tensor, nn

from ..conditions.base import BaseCondition, Probe
from ..conditions.interface import interface_among
from ..conditions.uncertain import uncertain_in
from ..constructions.functionals.integrals import QUADRATURE_VARIANCE
from ..derivatives.tiles import Rows
from ..kernels.constrained import ConstrainedKernel, constrained_kernels
from ..means import ConstrainedMean, constant_of
from ..saving.plain import Saved
from ..support.autodiff import outside_inference_mode
from ..support.indices import unit
from ..support.rows import per_row
from .advice import advice_for
from .measurements import Measurement, measure_all, probes_of
from .outputs import TOLERANCE, can_predict, output_residuals
from .readers import PredictionReader, Reader
from .segments import hidden_break
from .solvers.model import ModelParts
from .solvers.variational import STRATEGIES

_LIMITS = {torch.float64: (1e-9, 1e-10), torch.float32: (1e-5, 1e-5)}
_QUADRATURE_LIMITS = (1e-3, QUADRATURE_VARIANCE)


@dataclass(frozen=True)
class Check(Saved):
    """One condition's largest residual, and its largest variance relative to the base kernel's."""

    condition: str
    residual: float
    relative_residual: float
    relative_variance: float
    ok: bool
    deviation: float | None = None
    """Of the error, where the target is `Uncertain`. The residual is then that error's posterior mean."""


@dataclass(frozen=True)
class Report(Saved):
    """What `verify` found. It is true if every check passed."""

    checks: tuple[Check, ...]
    notes: tuple[str, ...]
    advice: tuple[str, ...] = ()
    """What may make the field poor between the conditions. It does not bear on `ok`."""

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
        lines += [f"Note: {note}" for note in self.notes]
        return "\n".join([*lines, *(f"Advice: {advice}" for advice in self.advice)])


def _strength(rows: Rows, reader: Reader) -> float:
    """The size of L u, for a field of size 1 that changes over the domain."""
    strength = 0.0
    for coefficients in rows.components.values():
        for a, coefficient in coefficients.items():
            lengths = math.prod(size ** a[column] for size, column in zip(reader.sizes, reader.columns))
            strength += float(per_row(coefficient, rows.x).abs().max()) / lengths
    return strength


def _check(
    condition: BaseCondition,
    measured: Sequence[tuple[Probe, Measurement]],
    task: int | None,
    reader: Reader,
    limits: tuple[float, float],
    output: tuple[Tensor, Tensor] | None,
) -> Check:
    """`output` is what finite differences of the model's own predictions leave, and the size of L."""
    tasks = slice(None) if task is None else slice(task, task + 1)
    name = repr(condition) + (f", task {task}" if task != condition.task else "")

    def largest(values: Tensor) -> Tensor:
        return (values if values.shape[-1] == 1 else values[..., tasks]).abs().amax(-2)

    field = largest(reader.inner_mean)
    worst = []
    for probe, (mean, variance, base_variance, rows) in measured:
        target = reader.target(per_row(probe.target, probe.stencil[0][0][: mean.shape[-2]]))
        strength = _strength(rows, reader)
        base = largest(base_variance)
        residual = largest(mean - target)
        scale = torch.maximum(torch.maximum(base.sqrt(), strength * field), largest(target)).clamp_min(1e-300)
        share = largest(variance) / base.clamp_min(1e-300)
        worst.append(torch.stack([residual.max(), (residual / scale).max(), share.max()]))
        if probe.rules is not None:
            name += ", with quadrature error"
            limits = _QUADRATURE_LIMITS
    absolute, relative, relative_variance = torch.stack(worst).amax(0).tolist()
    if output is not None:
        missed = largest(output[0])
        shortfall = float((missed / (scale + output[1] * field)).max())
        if not shortfall <= TOLERANCE:
            return Check(f"{name}, in the model's own output", float(missed.max()), shortfall, relative_variance, False)
    return Check(name, absolute, relative, relative_variance, relative <= limits[0] and relative_variance <= limits[1])


def _with_deviation(check: Check, condition: BaseCondition, probes: Sequence[Probe], prior: Reader) -> Check:
    """Each draw meets an uncertain condition for its own draw of the error, so there is nothing to fail."""
    tasks = slice(None) if condition.task is None else slice(condition.task, condition.task + 1)
    variances = [m.variance for m in measure_all(probes, prior).values()]
    deviation = float(torch.stack([(v if v.shape[-1] == 1 else v[..., tasks]).mean() for v in variances]).mean().sqrt())
    name = f"{condition}, with an error of deviation {deviation:.3g}"
    return replace(check, condition=name, ok=math.isfinite(check.residual), deviation=deviation)


def _promised(parts: ModelParts) -> list[tuple[ConstrainedKernel, int | None]]:
    """The kernels whose conditions the model claims to meet, each with the one task that it speaks for, if any."""
    means = enumerate(parts.mean.base_means) if isinstance(parts.mean, MultitaskMean) else [(None, parts.mean)]
    promised: list[tuple[ConstrainedKernel, int | None]] = []
    for task, mean in means:
        followed = [constrained.kernel for constrained in _constrained_means(mean)]
        promised += [(kernel, task) for kernel in followed or constrained_kernels(parts.kernel)]
    if not promised:
        raise ValueError("The model has no conditions: neither covar_module nor mean_module is constrained.")
    return promised


def _constrained_means(mean: Any) -> list[ConstrainedMean]:
    modules = mean.modules() if isinstance(mean, nn.Module) else []
    return [module for module in modules if isinstance(module, ConstrainedMean)]


def _stated(parts: ModelParts, kernel: ConstrainedKernel) -> Sequence[BaseCondition]:
    """A solved model's mean holds the targets, which its kernel then does not know."""
    return next(
        (m.stated_conditions for m in _constrained_means(parts.mean) if hasattr(m, "stated_conditions")),
        kernel.conditions,
    )


def _break_inside(parts: ModelParts, kernel: ConstrainedKernel) -> str | None:
    """Of the prior mean, which is where a target's step or kink would show."""
    means = [m for m in _constrained_means(parts.mean) if not hasattr(m, "stated_conditions")]
    has_functions = any(c.target_value.is_function for c in kernel.conditions)
    if not means or kernel.input_dims is not None or kernel.batch_shape or not 1 < kernel.space.width <= 4:
        return None
    if not has_functions and constant_of(means[0].base_mean, kernel.blank_row()) is not None:
        return None
    width, like = kernel.space.width, kernel.blank_row()
    indices = [unit(width, column, 2) for column in range(width)]
    return hidden_break(
        lambda x: means[0](x.to(like)).reshape(len(x), -1).mT.cpu(),
        kernel.space,
        indices,
        interface_among(kernel.conditions),
    )


@outside_inference_mode
def verify(model: Any) -> Report:
    """Measure each condition on the model's posterior, and return a printable report with ``.ok`` and ``.checks``.

    In float64 the mean's residual must be at most 1e-9 of the scale of L u, and the variance of L u at most 1e-10 of
    the base kernel's. In float32 both limits are 1e-5. An integral is measured by an independent rule, and may show a
    quadrature error of up to 1e-3. The model's own output must also meet each condition of first order, by finite
    differences, to 2e-3. A model that transforms its inputs or outputs is measured through its predictions, and so are
    deep GPs and the less usual variational strategies.

    For an `Uncertain` target it reports the error's deviation. A step or a kink inside the mean, which autograd cannot
    see, fails a model that observes derivatives.

    The report's ``.advice`` names training points outside the domain, a length-scale far below the data's spacing, a
    kernel that correlates points across a gap, a variance that has collapsed, and an exact condition that the readings
    contradict. It leaves ``.ok`` as it is.

    Args:
        model: An exact or variational model with a `mean_module` and a `covar_module`.

    >>> cgrf.verify(example_model()).ok
    True
    """
    parts = ModelParts(model)
    promised = _promised(parts)
    notes = []
    checks = []
    limits = _LIMITS.get(next(parts.kernel.parameters(), torch.empty(0)).dtype, _LIMITS[torch.float32])
    prior_only = bool(parts.train_inputs) and len(parts.train_inputs) > 1
    reason = parts.transformation()
    if prior_only:
        notes.append("The model's forward takes several inputs, so only the prior of its two modules was measured.")
    elif isinstance(parts.outer, DeepGP) or (parts.strategy is not None and type(parts.strategy) not in STRATEGIES):
        reason = "a deep GP" if isinstance(parts.outer, DeepGP) else type(parts.strategy).__name__
        notes.append(f"The model was measured through its predictions, since no closed form is known for {reason}.")
    elif reason:
        notes.append(
            f"The model was measured through its predictions, because {reason}. Conditions hold in the units that the "
            "modules see: remove the transform, or in BoTorch use ConstrainedSingleTaskGP."
        )
    if not _constrained_means(parts.mean):
        notes.append("The mean is not a ConstrainedMean, so it meets the conditions only by chance.")
    with _predicting(parts.outer), torch.no_grad():
        for kernel, task in promised:
            reader = (PredictionReader if reason and not prior_only else Reader)(parts, kernel, not prior_only)
            conditions = _stated(parts, kernel)
            probed = list(zip(conditions, probes_of(conditions)))
            measurements = measure_all([probe for _, probes in probed for probe in probes], reader)
            outputs = output_residuals(reader, probed) if not reason and can_predict(parts) else {}
            for condition, probes in probed:
                measured = [(probe, measurements[id(probe)]) for probe in probes]
                named_task = condition.task if task is None else task
                check = _check(condition, measured, named_task, reader, limits, outputs.get(id(condition)))
                if uncertain_in(condition.target_value) and not isinstance(reader, PredictionReader):
                    check = _with_deviation(check, condition, probes, Reader(parts, kernel, False))
                checks.append(check)
        advice = () if reason else advice_for(parts, promised[0][0])
        if not reason and (place := _break_inside(parts, promised[0][0])):
            if parts.operator_kernel is not None and any(op.differentiates for op in parts.operator_kernel.operators):
                checks.append(Check(f"the mean's derivatives, which miss a {place}", math.nan, math.nan, 0.0, False))
            else:
                advice += (f"The mean has a {place}, inside the domain. Round it off, unless it is meant.",)
    return Report(tuple(checks), tuple(notes), advice)


@contextmanager
def _predicting(model: Any) -> Iterator[None]:
    """Evaluation mode for a while, without what earlier predictions have cached."""
    if not isinstance(model, nn.Module):
        yield
        return
    modes = [(module, module.training) for module in model.modules()]
    was_training = model.training
    try:
        model.train().eval()
        yield
    finally:
        model.train(was_training)
        for module, mode in modes:
            module.training = mode
