"""Deciding whether the targets can go through the stages, or need a lift."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ...calculus.values import distinct_modules, perturbed
from ...conditions.periodic import Periodic
from ..base import Background
from ..boundary import Boundary
from .clashes import Meetings
from .lift import Lift


class Corners:
    is_relaxed = False
    """Whether the lift goes without its layers, where those are thin."""

    def __init__(self, boundary: Boundary, periodic: Sequence[Periodic], background: Background | None) -> None:
        self.background = background
        self.boundary = boundary
        self.periodic = periodic
        self.meetings = Meetings(boundary)
        self._lift: Lift | None = None
        self._has_warned = False
        learnt = distinct_modules(source for condition in boundary.conditions for source in condition.sources())
        self.meetings.require_periodic(periodic)
        self._always_lifted = self._disagree_now()
        with perturbed(learnt):
            # Learnable targets that agree only at their initial values would part at the first step.
            self._always_lifted |= self.meetings.worst() is not None
            self.meetings.require_periodic(periodic)
        self._may_change = bool(learnt.state_dict()) or self._depends_on_trained_tensors()
        self.lift()

    def _depends_on_trained_tensors(self) -> bool:
        """Whether a plain function or tensor among the values follows something that is being trained."""
        with torch.enable_grad():
            for (_, k), (x, normal) in self.meetings.probes.items():
                condition = self.boundary.conditions[k]
                values = [condition.target_value(x), *condition.coefficients_at(x, normal).values()]
                if any(isinstance(value, Tensor) and value.requires_grad for value in values):
                    return True
        return False

    def _disagree_now(self) -> bool:
        clash = self.meetings.worst()
        if clash is not None and clash.is_visible and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{clash}. No smooth field meets both, so the mean meets them everywhere but there.", stacklevel=2
            )
        return clash is not None

    def lift(self) -> Lift | None:
        """What to add to a homogeneous mean, if the targets cannot go through the stages."""
        if not (self._always_lifted or (self._may_change and self._disagree_now())):
            return None
        with torch.no_grad():
            self._lift = self._lift or Lift(self.boundary, self.periodic, self.background)
        return self._lift
