"""The kinds of plan, in the order in which they are tried.

- `UncertainPlan`: a target is `Uncertain`. It mixes plans of the kinds below.
- `JoinedPlan`: there is an `Interface`. Each region has a plan of the kinds below.
- `TaperedPlan`: the user names `TaperWeights`.
- `CoupledPlan`: a condition mixes components, or differentiates obliquely, or twice on a curved boundary.
- `FactoredPlan`: all else. It picks a construction for each group of columns, in `constructions/choose.py`.
"""

from __future__ import annotations

from collections.abc import Sequence

from .base import Plan, Setting
from .coupled import CoupledPlan
from .factored import FactoredPlan
from .joined import JoinedPlan
from .tapered import TaperedPlan
from .uncertain import UncertainPlan

PLANS: list[type[Plan]] = [UncertainPlan, JoinedPlan, TaperedPlan, CoupledPlan, FactoredPlan]


def plans_for(setting: Setting) -> Sequence[Plan]:
    return next(kind for kind in PLANS if kind.serves(setting)).for_tasks(setting)
