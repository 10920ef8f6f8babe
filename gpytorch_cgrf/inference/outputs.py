"""Measuring conditions on what the model itself returns, by finite differences.

The rest of `verify` shares its derivatives and its algebra with the kernel, so it would share their faults too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from ..conditions.base import BaseCondition, Probe
from ..conditions.operators import Identity
from ..kernels.operator import tag
from ..support.chunks import chunks
from ..support.indices import unit
from ..support.rows import per_row
from ..support.tensors import constant
from .readers import Reader
from .solvers.model import ModelParts

_STEPS = (1e-4, 1e-6, 1e-8)
"""In units of the domain's size. Truncation spoils the long ones and rounding the short, so the best counts."""
_POINTS = 5
_COST_OF_A_ROW = 700
"""A model forms the covariance of all the rows that it is asked about, so a chunk is kept near 1,500 rows."""
TOLERANCE = 2e-3


def can_predict(parts: ModelParts) -> bool:
    has_value_rows = parts.operator_kernel is None or Identity in map(type, parts.operator_kernel.operators)
    return isinstance(parts.model, gpytorch.models.GP) and parts.inputs is not None and has_value_rows


def output_residuals(
    reader: Reader, probed: Sequence[tuple[BaseCondition, Sequence[Probe]]]
) -> dict[int, tuple[Tensor, Tensor]]:
    """By `id` of each pointwise condition of first order at most: L u - g, (..., points, tasks), and the size of L."""
    parts = reader.parts
    assert parts.inputs is not None
    takes_slopes = parts.inputs.dtype == torch.float64
    stencils = []
    for condition, probes in probed:
        if condition.is_pointwise:
            stencils += [(condition, stencil) for stencil in _stencils(condition, probes, takes_slopes)]
    if not stencils:
        return {}
    x = reader.values(torch.cat([s.points.flatten(0, -2) for _, s in stencils])).x.to(parts.inputs.dtype)
    if parts.operator_kernel is not None:
        x = tag(x, list(map(type, parts.operator_kernel.operators)).index(Identity))
    means = torch.cat([_means_of(parts.model(chunk)) for chunk in chunks(x, _COST_OF_A_ROW)], -2)
    by_condition: dict[int, list[tuple[Tensor, Tensor]]] = {}
    for (condition, s), at_stencil in zip(stencils, means.split([s.weights.numel() for _, s in stencils], -2)):
        applied = (at_stencil.unflatten(-2, s.weights.shape) * s.weights.to(at_stencil)[..., None]).sum(-2)
        misses = (applied - reader.target(s.target)[..., None, :, :]).abs().amin(-3)
        by_condition.setdefault(id(condition), []).append((misses, s.strength))
    residuals = {}
    for key, of_condition in by_condition.items():
        all_misses, strengths = zip(*of_condition)
        residuals[key] = torch.cat(all_misses, -2), torch.stack(strengths).max()
    return residuals


def _means_of(belief: Any) -> Tensor:
    return belief.mean.double() if isinstance(belief, MultitaskMultivariateNormal) else belief.mean.double()[..., None]


class _Differences(NamedTuple):
    points: Tensor
    """(steps, points, nodes, d)."""
    weights: Tensor
    target: Tensor
    strength: Tensor


def _stencils(condition: BaseCondition, probes: Sequence[Probe], takes_slopes: bool) -> Iterator[_Differences]:
    sizes = constant(condition.space.sizes)
    for probe in probes:
        ((x, components),) = probe.stencil
        coefficients = components.get(None, {})
        order = max(map(sum, coefficients), default=2)
        if set(components) != {None} or order > takes_slopes:
            continue
        rows = slice(len(x) // (2 * _POINTS), None, len(x) // _POINTS)
        level = per_row(coefficients.get((0,) * len(sizes), 0.0), x)[rows]
        direction = torch.stack(
            [per_row(coefficients.get(unit(len(sizes), c), 0.0), x)[rows] for c in range(len(sizes))], -1
        )
        speed = (direction / sizes).norm(dim=-1)
        steps = constant(_STEPS if order else _STEPS[:1])[:, None, None]
        nodes, slope = (constant([0, 1, 2]), constant([-1.5, 2, -0.5])) if order else (constant([0]), constant([0]))
        heading = direction / speed.clamp_min(1e-300)[:, None]
        # The differences look inwards, since the field need not go on outside: a region may end at the wall.
        sense = torch.where(condition.space.contains(x[rows] + _STEPS[1] * heading), 1.0, -1.0)
        points = x[rows, None] + (steps * nodes)[..., None] * (sense[:, None] * heading)[:, None]
        weights = level[:, None] * (nodes == 0) + (sense * speed)[:, None] * slope / steps
        yield _Differences(points, weights, per_row(probe.target, x)[..., rows], (level.abs() + speed).max())
