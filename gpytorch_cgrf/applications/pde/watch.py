"""A solution calls its conditions' functions whenever it predicts, since that is how it meets them exactly."""

from __future__ import annotations

import torch
from torch import Tensor

from ...conditions.regions import within
from ...conditions.uncertain import uncertain_in
from ...conditions.values import Value
from ...saving.plain import Saved
from ...support.rows import per_row
from .problem import PdeProblem
from .unknowns import Unknowns

_POINTS = 16
_ROUNDING = 1e-5
"""A function may compute in float32, and a saved solution may be opened on another processor."""


class Watch(Saved):
    """What those functions gave at a few points when the problem was solved. Call it to see that they still do."""

    def __init__(self, problem: PdeProblem, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.z = unknowns.get()
        self.watched: list[tuple[Value, Tensor]] = []
        for condition in problem.pointwise:
            values = [condition.target_value, *condition.coefficient_values()]
            changeable = [v for v in values if not v.is_number and not any(map(uncertain_in, within(v)))]
            if changeable:
                x = torch.cat([probe.stencil[0][0] for probe in condition.probes()])
                self.watched += [(value, x[:: 1 + len(x) // _POINTS].clone()) for value in changeable]
        self.as_solved = self._now()

    @torch.no_grad()
    def _now(self) -> list[Tensor]:
        with self.unknowns.held(self.z):
            return [per_row(value(x), x).clone() for value, x in self.watched]

    def __call__(self) -> None:
        for (value, _), before, now in zip(self.watched, self.as_solved, self._now()):
            if (now - before).abs().max() > _ROUNDING * before.abs().max() + 1e-12 * (not before.any()):
                raise RuntimeError(
                    f"The {value.role} has changed since the problem was solved, so this solution no longer fits it. "
                    "In a loop, bind the loop's variable to the function, as in lambda x, a=a: ..., and solve again."
                )
