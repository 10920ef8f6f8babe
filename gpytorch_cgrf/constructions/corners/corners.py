"""Deciding whether the targets can go through the stages, or need a lift: where they clash, step or kink."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ...conditions.periodic import Periodic
from ...support.guards import are_warnings_off
from ...support.modules import distinct_modules, perturbed
from ...support.rows import per_row
from ...support.tensors import constant
from ..base import Background
from ..boundary import Boundary
from .clashes import Meetings
from .lift import Lift

_POINTS_FOR_BREAKS = 1500
"""With those where conditions meet, a target is then called at under 5,000 points when a kernel is made."""


class Corners:
    is_relaxed = False
    """Whether the lift goes without its layers, where those are thin."""

    def __init__(
        self, boundary: Boundary, periodic: Sequence[Periodic], background: Background | None, is_adaptive: bool
    ) -> None:
        self.background = background
        self.boundary = boundary
        self.periodic = periodic
        self._lift: Lift | None = None
        self._has_warned = self._has_warned_of_a_break = False
        self._seen: tuple[Tensor, bool] | None = None
        self._may_change = not all(c.is_fixed and c.target_value.is_number for c in boundary.conditions)
        learnt = distinct_modules(source for condition in boundary.conditions for source in condition.sources())
        is_learnt = bool(list(learnt.parameters()))
        self.most_points = _POINTS_FOR_BREAKS // (1 + is_learnt) if is_adaptive else None
        self.meetings = Meetings(boundary, self.most_points and self.most_points // 2)
        self._always_lifted = self._disagree_since_changed()
        self._smooth_breaks()
        if is_learnt:
            with perturbed(learnt):
                # Learnable targets that agree only at their initial values would part at the first step.
                self._always_lifted |= self.meetings.worst() is not None
                self.meetings.require_periodic(periodic)
                self._smooth_breaks()
        if self._always_lifted:
            self.lift()

    def _smooth_breaks(self) -> None:
        """Lift the targets if one of them steps or kinks."""
        has_functions = any(condition.target_value.is_function for condition in self.boundary.conditions)
        if not has_functions or self.background or self._has_warned_of_a_break:
            return
        from .smoothing import SmoothedTargets, broken_target

        broken = broken_target(self.boundary, self.most_points)
        if broken is None:
            return
        self.background = SmoothedTargets.where_possible(self.boundary, self.periodic)
        self._always_lifted |= self.background is not None
        if self.background is None and self.boundary.is_on_axes() and not are_warnings_off():
            self._has_warned_of_a_break = True
            warnings.warn(
                f"{broken}, and the mean carries it into the domain. Breaks are smoothed only on bounded domains of "
                "two or three columns, with conditions of first order. Round it off in the value itself.",
                stacklevel=2,
            )

    def _disagree_since_changed(self) -> bool:
        """A function may read anything, so its values are looked at each time, and the corners only if they moved."""
        targets = self.meetings.targets()
        with torch.no_grad():
            values = [constant([]), *targets.values()]
            for (_, k), (x, normal) in self.meetings.probes.items():
                condition = self.boundary.conditions[k]
                if not condition.is_fixed:
                    values += [per_row(value, x) for value in condition.coefficients_at(x, normal).values()]
            now = torch.cat([value.flatten() for value in values])  # a view of a Parameter would have a graph
        seen = self._seen
        if seen is None or not torch.equal(seen[0], now):
            self.meetings.require_periodic(self.periodic)
            seen = self._seen = (now, self._disagree(targets))
        return seen[1]

    def _disagree(self, targets: dict[tuple[int, int], Tensor]) -> bool:
        clash = self.meetings.worst(targets)
        self._has_warned |= are_warnings_off() and clash is not None
        if clash is not None and clash.is_visible and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{clash}. No smooth field meets both, so the mean meets them everywhere but there.", stacklevel=2
            )
        return clash is not None

    def lift(self, is_needed: bool = False) -> Lift | None:
        """What to add to a homogeneous mean, if the targets cannot go through the stages, or the caller has none."""
        if not (is_needed or self._always_lifted or (self._may_change and self._disagree_since_changed())):
            return None
        with torch.no_grad():
            self._lift = self._lift or Lift(self.boundary, self.periodic, self.background)
        return self._lift
