"""The family that names the anchored construction."""

from __future__ import annotations

import numbers

from ...geometry.space import Space
from ...support.indices import Columns
from ..weights import Weights
from .anchors import JITTER_FOR_DERIVATIVES

WIDEST_SPACING = 0.25
"""In units of a shape's size. However few the anchors, the layer is laid out as if they were this close."""


class AnchoredWeights(Weights):
    """Condition on anchor points along the boundary, then remove what is left, exactly, in a thin layer.

    The anchors decide how good the prior is near the boundary, never whether the conditions hold. By default their
    number follows the length-scale, up to 150 in two dimensions, 600 in three and 800 on a `Solid`. Ask for more when
    the length-scale is under twice their spacing.

    Args:
        num_anchors: About how many, from 1 to 10,000. None lets the length-scale decide.

    >>> rim = [cgrf.Dirichlet(cgrf.Disk([0, 0], 1).boundary)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.MaternKernel(), rim, cgrf.AnchoredWeights(400))
    """

    layer_share = 1.0
    """The layer's thickness, in anchor spacings."""
    coupled_jitter = JITTER_FOR_DERIVATIVES
    """The anchors' noise where conditions mix components."""

    def __init__(self, num_anchors: int | None = None) -> None:
        super().__init__()
        if num_anchors is not None and (
            not isinstance(num_anchors, numbers.Integral) or not 1 <= num_anchors <= 10_000
        ):
            raise ValueError(f"num_anchors must be a whole number from 1 to 10,000, or None, not {num_anchors!r}.")
        self.num_anchors = num_anchors

    def joined_columns(self, space: Space) -> list[Columns]:
        return [frozenset(range(space.width))] if len(space.axes) == space.width else []

    def settings(self) -> int | None:
        return self.num_anchors

    def extra_repr(self) -> str:
        return "" if self.num_anchors is None else str(self.num_anchors)
