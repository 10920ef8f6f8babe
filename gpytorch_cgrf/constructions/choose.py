"""How a kernel chooses its projections and weights. In each list, the first that can serve is taken."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..conditions.classical import Dirichlet
from .anchored.construction import Anchored
from .axis.construction import MAX_TERMS, AxisByAxis
from .base import Construction, Problem, Unconstrained
from .harmonic.construction import Harmonic
from .one_stage.construction import OneStageConstruction
from .plans.base import Plan, Setting
from .plans.coupled import CoupledPlan
from .plans.factored import FactoredPlan, groups_of_columns
from .plans.joined import JoinedPlan
from .plans.profiled import ProfiledPlan
from .plans.tapered import TaperedPlan
from .plans.uncertain import UncertainPlan
from .taper.weights import DefaultTaper

PLANS: list[type[Plan]] = [
    UncertainPlan,  # a target is Uncertain: a mixture of plans from below
    JoinedPlan,  # there is an Interface: a plan from below in each region
    ProfiledPlan,  # the taper of fit_field
    TaperedPlan,  # the user names TaperWeights
    CoupledPlan,  # a condition mixes components, or differentiates obliquely, or twice on a curved boundary
    FactoredPlan,  # all else: one of the CONSTRUCTIONS for each group of columns
]

CONSTRUCTIONS: list[type[Construction]] = [Unconstrained, OneStageConstruction, Harmonic, Anchored, AxisByAxis]


class Chooser:
    """Plans get it through their setting, so that those which combine others need not import these lists."""

    def plans_for(self, setting: Setting) -> Sequence[Plan]:
        """One plan for each task."""
        kind = next(kind for kind in PLANS if kind.serves(setting))
        return kind.for_tasks(setting)

    def construction_for(self, problem: Problem) -> Construction:
        """If none can serve, the error gives the reason of each, starting with the one that the user named."""
        named, reasons = [], []
        for kind in CONSTRUCTIONS:
            obstacle = kind.obstacle(problem)
            if obstacle is None:
                return kind(problem)
            if kind.named_by is not None and isinstance(problem.weights, kind.named_by):
                named.append(f"The {kind.name} construction {obstacle}.")
            elif kind.name:
                reasons.append(f"- The {kind.name} construction {obstacle}.")
        advice = "No construction can serve these conditions. Drop weights= and projection= to let the kernel choose."
        raise ValueError("\n".join([*named, advice, *reasons]))


def default_weights(setting: Setting) -> DefaultTaper | None:
    """A taper, for values on the faces of many axes under a kernel that is no product over them. Otherwise None.

    Anchors cannot cover such a box, and axis by axis a row takes up to 3^d terms.
    """
    space = setting.space
    are_values = all(type(c) is Dirichlet and c.is_pointwise and c.projection is None for c in setting.conditions)
    if not are_values or len(space.axes) < space.width:
        return None
    for columns in groups_of_columns(setting):
        if len(columns) <= 3:
            continue
        if setting.normalize:
            return DefaultTaper(first_reach=0.3)
        for boundary in setting.boundaries:
            terms = math.prod(1 + len(side.pieces) for axis, side in boundary.sides.items() if axis in columns)
            if terms > MAX_TERMS:
                return DefaultTaper(first_reach=0.1)  # a longer one would leave little of the variance
    return None
