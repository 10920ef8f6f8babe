"""The kinds of plan, in the order in which they are tried.

- `CoupledPlan`: a condition mixes components, or differentiates obliquely, or twice on a curved boundary.
- `FactoredPlan`: all else. It picks a construction for each group of columns, in `constructions/choose.py`.
"""

from __future__ import annotations

from collections.abc import Sequence

from .base import Plan, Setting
from .coupled import CoupledPlan
from .factored import FactoredPlan

PLANS: list[type[Plan]] = [CoupledPlan, FactoredPlan]


def plans_for(setting: Setting) -> Sequence[Plan]:
    return next(kind for kind in PLANS if kind.serves(setting)).for_tasks(setting)
