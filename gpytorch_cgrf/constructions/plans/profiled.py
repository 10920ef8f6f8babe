"""A taper that doubts its own profile.

A taper says that the field leaves its boundary as 1 - exp(-d / reach). No real bed has just that profile. A model that
is sure of it has narrow bands between the shore and the first readings, and takes the misfit for an offset that all
tracks share. So we add some bumps of random height. Each is zero on the boundary, and peaks at its own distance.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ...derivatives.function import CovarianceFunction, Entry, FeatureRequest, SumCovariance
from ...support.autodiff import partials
from ...support.indices import Index
from ...support.rows import Function, per_row
from ...support.tensors import numbers_on
from ..taper.weights import ProfiledTaper
from .base import BaseOfTasks, Setting, Workspace
from .tapered import TaperedField, TaperedPlan

_REACHES = (0.005, 0.01, 0.02, 0.04, 0.08)
"""Of the bumps, as shares of each shape's size."""
_ROUNDING = 1e-3
"""In reaches. Farther beyond a face, the bumps are level."""


class ProfiledPlan(TaperedPlan):
    weights: ProfiledTaper
    is_scale_free = False

    @classmethod
    def serves(cls, setting: Setting) -> bool:
        return isinstance(setting.weights, ProfiledTaper)

    def bumps(self, x: Tensor) -> Tensor:
        """4 t (1 - t) for the taper t of each reach, times the heights' deviation, (..., n, reaches)."""
        if not self.sizes:
            return x.new_zeros(*x.shape[:-1], len(_REACHES))
        reaches = numbers_on(self.sizes, x).outer(numbers_on(_REACHES, x))
        in_reaches = self.cache("distances", x, self.distances)[..., None] / reaches
        tapers = (-torch.expm1(-in_reaches.clamp_min(-_ROUNDING))).prod(-2)
        return 4 * tapers * (1 - tapers) * self.weights.height

    def bind(self, base: BaseOfTasks, output: int, like: Tensor, work: Workspace) -> ProfiledField:
        return ProfiledField(self, base((output, output)), like)


class Bumps(CovarianceFunction):
    """The covariance of the bumps' sum."""

    is_plain = False

    def __init__(self, plan: ProfiledPlan) -> None:
        self.bumps = plan.bumps
        self.columns = frozenset(range(plan.space.width))

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> dict[Index, Tensor]:
        x = x.double()
        if not any(map(any, indices)):
            return dict.fromkeys(indices, self.bumps(x))
        by_bump = [partials(functools.partial(self._bump, k), x, indices) for k in range(len(_REACHES))]
        return {a: torch.stack([per_row(bump[a], x) for bump in by_bump], -1) for a in indices}

    def _bump(self, number: int, x: Tensor) -> Tensor:
        return self.bumps(x)[..., number]

    def _entries(self, left: dict[Index, Tensor], right: dict[Index, Tensor], diag: bool) -> Entry:
        return lambda a, b: (left[a] * right[b]).sum(-1, keepdim=True) if diag else left[a] @ right[b].mT


class ProfiledField(TaperedField):
    """For a field of one output."""

    plan: ProfiledPlan

    def covariance(self, other: TaperedField, base: CovarianceFunction) -> CovarianceFunction:
        return SumCovariance([super().covariance(other, base), Bumps(self.plan)])

    def features(self, draw: FeatureRequest) -> Function:
        tapered, heights = super().features(draw), draw.normal(len(_REACHES))
        return lambda x: tapered(x) + draw.leading(self.plan.bumps(x) @ heights)
