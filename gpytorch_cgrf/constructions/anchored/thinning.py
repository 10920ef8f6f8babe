"""Which of the anchors a kernel needs. A long length-scale needs few.

They are ordered from coarse to fine, so each has a *parent*, the nearest one before it. An anchor is needed if the
field there differs enough from that at its parent. Before it is left out, its noise grows without bound, so the
likelihood stays smooth.

Differences are measured by the semivariance, Var(u(x) - u(x')) / 2, against two yardsticks. One is that between an
inner point and its nearest anchor, which is small in a thin shape. The other is that between two anchors at random,
which serves when the length-scale is short.

The field is least regular at holes and inner corners, so the anchors that trace those always stay. So do those that
trace a target, which may vary faster than the field inside.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition
from ...derivatives.function import CovarianceFunction, filled
from ...geometry.space import Space
from ...support.indices import unit
from ...support.rows import per_row, with_columns
from ...support.tensors import constant, on_device, seeded, uniform
from ..base import Problem
from .anchors import Anchors

_INNER_POINTS = 64
_WEIGHT_OF_STRANGERS = 6.0
_LIMIT_ON_A_CURVE = 0.65
_LIMIT_ON_A_CONVEX_SURFACE = 1.3
_LIMIT_ON_OTHER_SURFACES = 0.45
"""An anchor is left out below these. With the turns below, they raise the expected error by up to about 5%."""
_MOST_TURN = 0.4
"""The angle by which a concave boundary may turn between an anchor that is left out and its parent."""
_MOST_TURN_IF_ANALYTIC = 0.08
"""Under a kernel like RBF, anchors near a corner tell about high derivatives there, and so about the whole field."""
_HIGH_ORDER = 12
_MOST_CHANGE = 0.25
"""Of a target between those two, in units of its deviation along the boundary."""
_FADING = 0.4
"""An anchor is whole from this much above that limit."""
_NOISE_HALFWAY = 1e-4
"""As a share of an anchor's variance. It is about what the coarser anchors leave of that variance."""
_LEAST_NEED = 1e-4
_MOST_NOISE = _NOISE_HALFWAY / _LEAST_NEED**4
"""An anchor with so much noise changes nothing above rounding."""
_ROUNDING = 1e-13


class Thinning:
    def __init__(self, anchors: Anchors, problem: Problem) -> None:
        space = Space([problem.space.shapes[i] for i in problem.shapes])
        inner = with_columns(
            problem.reference.expand(_INNER_POINTS, -1), anchors.columns, space.even_points(_INNER_POINTS)
        )

        def places(x: Tensor) -> Tensor:
            return (x - inner[0])[:, anchors.columns] / constant(space.sizes)

        points = torch.cat([group.points for group in anchors.groups])
        # The layer's weights change fastest at vertices, which have no normal. So those anchors come first, and stay.
        is_vertex = torch.cat([~group.normals.any(-1) for group in anchors.groups])
        conditions = [group.condition for group in anchors.groups for _ in group.points]
        parents, is_needed_by_target = torch.empty_like(points), torch.empty_like(is_vertex)
        for condition in set(conditions):
            own = torch.tensor([other is condition for other in conditions], device="cpu")
            numbers = _parents(places(points[own]), is_vertex[own])
            parents[own] = points[own][numbers]
            is_needed_by_target[own] = _target_changes(condition, anchors, points[own], numbers)
        nearest = points[_distances(places(inner), places(points)).argmin(-1)]
        strangers = points[torch.randint(len(points), (2, _INNER_POINTS), generator=seeded(), device="cpu")]
        self.pairs = torch.cat([points, inner, strangers[0]]), torch.cat([parents, nearest, strangers[1]])
        gaps = (places(points) - places(parents)).norm(dim=-1)
        turns = gaps * _concavities(places(points), _normals(anchors, space))
        limit = _LIMIT_ON_A_CURVE
        if len(anchors.columns) > 2:
            limit = _LIMIT_ON_A_CONVEX_SURFACE if turns.max() < _MOST_TURN_IF_ANALYTIC else _LIMIT_ON_OTHER_SURFACES
        self.offsets = [
            constant([-1 / _FADING] * len(points)).masked_fill((gaps == 0) | is_needed_by_target | (turns > most), 1.0)
            for most in (_MOST_TURN, _MOST_TURN_IF_ANALYTIC)
        ]
        self.high_derivative = unit(points.shape[-1], anchors.columns[0], _HIGH_ORDER)
        self.weights = constant([1.0, _WEIGHT_OF_STRANGERS]) * _INNER_POINTS / (limit * _FADING)

    def noise(self, covar: CovarianceFunction, like: Tensor) -> Tensor:
        """For each anchor, (..., anchors), as a share of its variance."""
        zero = (0,) * like.shape[-1]
        offsets = self.offsets[covar.admits(self.high_derivative)]
        left, right, offsets, weights = (on_device(t, like) for t in (*self.pairs, offsets, self.weights))
        covariances = covar.derivatives(covar.encode(left, [zero]), covar.encode(right, [zero]), True)(zero, zero)
        variances = (covar.variances(left) + covar.variances(right)) * (0.5 + _ROUNDING) + 1e-300
        semivariances = filled(variances - covariances, len(left), 1).squeeze(-1)
        to_parents, yardsticks = semivariances.split([len(offsets), 2 * _INNER_POINTS], -1)
        per_unit = (weights / yardsticks.unflatten(-1, (2, -1)).sum(-1)).sum(-1, keepdim=True)
        need = torch.addcmul(offsets, to_parents, per_unit).clamp(_LEAST_NEED, 1)  # 0 if left out, and 1 if whole
        return _NOISE_HALFWAY * (need.reciprocal() - 1) ** 4


def needed(noise: Tensor) -> Tensor:
    """The numbers of the anchors that any member of a batch needs. With a NaN, all are, and the factor then fails."""
    least = noise if noise.dim() == 1 else noise.flatten(0, -2).amin(0)
    return (~(least > _MOST_NOISE / 2)).nonzero()[:, 0]


def _distances(first: Tensor, second: Tensor) -> Tensor:
    """Evenly spaced points tie, and rounding would then choose differently on another machine. So each is nudged."""
    nudges = 1 + 1e-3 * uniform(seeded(), len(first), len(second))
    return nudges * torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def _parents(points: Tensor, is_first: Tensor) -> Tensor:
    """The first points are their own."""
    distances = _distances(points, points)
    if not is_first.any():
        is_first = torch.arange(len(points), device="cpu") == 0
    gaps, nearest = distances[:, is_first].min(-1)
    parents = is_first.nonzero()[nearest, 0]
    is_waiting = ~is_first
    while is_waiting.any():
        taken = int(gaps.masked_fill(~is_waiting, -1.0).argmax())
        is_waiting[taken] = False
        parents[is_waiting & (distances[:, taken] < gaps)] = taken
        gaps = gaps.minimum(distances[:, taken])
    return parents


@torch.no_grad()
def _target_changes(condition: BaseCondition, anchors: Anchors, points: Tensor, parents: Tensor) -> Tensor | bool:
    """Whether it differs much between each anchor and its parent. One that is learnt may come to."""
    source = condition.target_value.source
    if not condition.target_value.is_function:
        return False
    if isinstance(source, nn.Module) and any(True for _ in source.parameters()):
        return True
    rows = points
    if len(anchors.columns) < points.shape[-1]:  # it may vary only at some times, say
        rows = torch.cat([with_columns(probe, anchors.columns, points[:, anchors.columns]) for probe in anchors.probes])
    values = per_row(condition.target_at(rows), rows).reshape(-1, len(points))
    return ((values - values[:, parents]).abs() > _MOST_CHANGE * values.std(-1, correction=0, keepdim=True)).any(0)


def _normals(anchors: Anchors, space: Space) -> Tensor:
    """In the units of `places`."""
    normals = [with_columns(torch.zeros_like(g.points), g.normal_columns, g.normals) for g in anchors.groups]
    return torch.nn.functional.normalize(torch.cat(normals)[:, anchors.columns] * constant(space.sizes), dim=-1)


def _concavities(points: Tensor, normals: Tensor) -> Tensor:
    """One over the radius of the largest ball that touches the boundary from outside at each point."""
    heights = normals @ points.T - (normals * points).sum(-1, keepdim=True)
    return (2 * heights / (torch.cdist(points, points).square() + 1e-9)).amax(-1)
