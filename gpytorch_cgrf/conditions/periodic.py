"""Periodic conditions."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..geometry.shapes.box import Box
from ..support.guards import require_real
from ..support.indices import unit
from ..support.rows import with_columns
from ..support.tensors import seeded
from .base import BaseCondition, Probe


class Periodic(BaseCondition):
    """u on the upper face of a box is factor × u on the lower, plus jump. Its derivatives take the factor alone.

    Args:
        box: A `Box` or an `Interval`.
        dim: The dimension that wraps round.
        order: The highest derivative along it that agrees.
        factor: Such as -1, for an antiperiodic sector.
        jump: A number or a Parameter, such as the pressure drop along a cell.
        task: The output that the condition applies to. By default, all.

    >>> cgrf.Periodic(cgrf.Box([0, 0], [1, 2]), dim=0)
    Periodic(Box([0, 0], [1, 2]), dim=0, order=1)
    """

    is_pointwise = False
    factor = 1.0

    def __init__(
        self,
        box: Box,
        dim: int,
        order: int = 1,
        *,
        factor: float = 1.0,
        jump: float | Tensor = 0.0,
        task: int | None = None,
    ) -> None:
        if not hasattr(box, "face"):
            raise TypeError(f"Periodic needs a Box or an Interval, but got {box!r}.")
        if not isinstance(order, numbers.Integral) or order < 0:
            raise ValueError(f"order must be 0 or a higher whole number, not {order!r}.")
        require_real(factor, "factor of Periodic")
        if not isinstance(factor, numbers.Real) or not 0 < abs(factor) < math.inf:
            raise ValueError(f"factor must be a finite number other than 0, not {factor!r}.")
        super().__init__(box.face(dim, "lower") | box.face(dim, "upper"), jump, task=task)
        if self.target_value.is_function:
            raise TypeError("jump must be a number or a Parameter, since it is the same all over the face.")
        self.factor = float(factor)
        self.box: Box = box
        self.dim: int = dim
        self.order: int = order
        self.shape_number: int = box.shape_numbers[dim]

    @property
    def column(self) -> int:
        return self.space.columns[self.shape_number][0]

    @property
    def is_plain(self) -> bool:
        return self.factor == 1 and self.target_value.is_zero

    def on_both_faces(self, x: Tensor) -> list[Tensor]:
        """The points moved to the lower face, and to the upper."""
        axis = self.space.shapes[self.shape_number]
        return [with_columns(x, [self.column], end) for end in (axis.lower, axis.upper)]

    def probes(self) -> Iterator[Probe]:
        low, high = self.on_both_faces(self.space.sample(32, seeded()))
        for order in range(self.order + 1):
            index = unit(self.width, self.column, order)
            yield Probe(
                [(high, {None: {index: 1.0}}), (low, {None: {index: -self.factor}})],
                0.0 if order else self.target_at(high),
            )

    def structure(self) -> list[Any]:
        return ["Periodic", self.shape_number, self.order, *[self.factor] * (self.factor != 1)]

    def _arguments(self) -> str:
        return f"{self.box}, dim={self.dim}, order={self.order}" + (
            "" if self.is_plain else f", factor={self.factor:g}, jump={self.target_value}"
        )
