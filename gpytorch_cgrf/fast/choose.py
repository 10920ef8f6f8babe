"""The fast paths, in the order in which they are asked. docs/architecture.md has the table of which serves when."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..calculus.grids import Grid
from .anchored_training import AnchoredTraining, UncertainTraining
from .base import Call, FastPath
from .box_training import BoxTraining
from .grid.path import OnAGrid
from .shared_slices import SharedSlices
from .stacked_box import StackedBox
from .thin_products import ThinProducts

FAST_PATHS: list[FastPath] = [
    OnAGrid(),
    BoxTraining(),
    AnchoredTraining(),
    UncertainTraining(),
    StackedBox(),
    SharedSlices(),
    ThinProducts(),
]
"""This list is also the switch: empty it, and every call goes the general way."""


def first_answer(method: str, call: Call, *arguments: Any) -> Any:
    """From the first path that serves, or None."""
    for path in FAST_PATHS:
        if (answer := getattr(path, method)(call, *arguments)) is not None:
            return answer
    return None


def grid_for(kernel: Any, x: Tensor) -> Grid | None:
    return first_answer("grid", Call(kernel, x, x))
