"""Intervals and boxes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.tables import numbers_of
from ...support.tensors import EPSILON, constant, midpoints, numbers_on, uniform
from ..domain import Domain, Part
from ..quadrature import Rule, gauss
from ..shape import Shape, whole_elements

_SIDES = ("lower", "upper")


class Axis(Shape):
    """One column between two bounds. Element 0 is the lower end and 1 the upper."""

    dim = 1

    is_flat = True

    def __init__(self, lower: float, upper: float) -> None:
        self.ends = (lower, upper)
        self.lower = constant([lower])
        self.upper = constant([upper])
        self.size = upper - lower if math.isfinite(upper - lower) else 1.0
        self.tolerance = 0.0

    @property
    def boundary(self) -> Tensor:  # type: ignore[override]
        return whole_elements([side for side in (0, 1) if math.isfinite(self.ends[side])])

    def check(self) -> None:
        """`Box` has checked the bounds."""

    def signature(self) -> list[Any]:
        return ["span", *map(repr, self.ends)]

    def contains(self, x: Tensor, slack: float) -> Tensor:
        return (x[..., 0] >= self.ends[0] - slack) & (x[..., 0] <= self.ends[1] + slack)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        (lower, upper) = self.ends
        u = uniform(generator, count, 1).clamp_min(EPSILON)
        if self.is_bounded:
            return lower + u * self.size
        if math.isfinite(lower):
            return lower - u.log()
        return upper + u.log() if math.isfinite(upper) else torch.special.ndtri(u)

    def measure(self, pieces: Tensor) -> float:
        return float(len(pieces))

    def reference_point(self) -> Tensor:
        return (self.lower + self.upper) / 2 if self.is_bounded else super().reference_point()

    def relative_volume(self) -> float:
        return 1.0

    def quadrature(self, count: int) -> Rule:
        fractions, weights = gauss(count)
        return self.lower + self.size * fractions[:, None], self.size * weights

    def boundary_quadrature(self, pieces: Tensor, count: int) -> Rule:
        return self.centres(pieces), torch.ones_like(pieces[:, 0])

    def boundary_points(self, pieces: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return self._ends_at(pieces, midpoints(count))

    def sample_boundary(self, pieces: Tensor, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        return self._ends_at(pieces, uniform(generator, count))

    def anchors(self, pieces: Tensor, spacing: float, with_vertices: bool) -> tuple[Tensor, Tensor]:
        return self.project(pieces, pieces)

    def _ends_at(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        return self.project(pieces[(fractions * len(pieces)).long().clamp_max(len(pieces) - 1)], fractions)

    def reach(self, pieces: Tensor) -> Tensor:
        return torch.full_like(pieces[:, 0], math.inf)

    def chart(self, pieces: Tensor, u: Tensor) -> Tensor:
        return self.project(pieces, u)[0]

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        side = pieces[:, :1]
        return numbers_on(self.ends, side)[side.long()], 2 * side - 1


class Box(Domain):
    """The points between two corners, in any dimension. A bound may be infinite, or a date.

    Args:
        lower: The lower bound of each column.
        upper: The upper bound of each column.

    >>> strip = cgrf.Box([0, 0], [1, float("inf")])
    >>> strip.face(0, "upper").sample(3)[:, 0]
    tensor([1., 1., 1.])
    """

    def __init__(self, lower: Sequence[float] | Tensor, upper: Sequence[float] | Tensor) -> None:
        low = constant(numbers_of(lower))
        high = constant(numbers_of(upper))
        if low.dim() > 1 or low.shape != high.shape or low.numel() == 0:
            raise ValueError(
                "The bounds must be two lists with one number for each dimension, "
                f"but have shapes {tuple(low.shape)} and {tuple(high.shape)}."
            )
        self.lower: tuple[float, ...] = tuple(low.reshape(-1).tolist())
        self.upper: tuple[float, ...] = tuple(high.reshape(-1).tolist())
        for dim, (a, b) in enumerate(zip(self.lower, self.upper)):
            if not a < b:
                raise ValueError(
                    f"The bounds of dimension {dim} are empty, reversed or NaN: lower is {a} and upper is {b}. "
                    "Each lower bound must be below its upper bound."
                )
        super().__init__(list(map(Axis, self.lower, self.upper)), self._describe())

    def _describe(self) -> str:
        return "Box([{}], [{}])".format(*(", ".join(f"{v:g}" for v in side) for side in (self.lower, self.upper)))

    def _require_dim(self, dim: int) -> None:
        if not isinstance(dim, numbers.Integral) or not 0 <= dim < len(self.lower):
            raise ValueError(f"{self} has dimensions 0 to {len(self.lower) - 1}, not {dim!r}.")

    def face(self, dim: int, side: str) -> Part:
        """One face.

        Args:
            dim: The column that is constant on it, counted from 0.
            side: "lower" or "upper".
        """
        return self._face(dim, side, f"face({dim}, {side!r})")

    def _face(self, dim: int, side: str, name: str) -> Part:
        self._require_dim(dim)
        if side not in _SIDES:
            raise ValueError(f'The side must be "lower" or "upper", not {side!r}.')
        if math.isinf(getattr(self, side)[dim]):
            raise ValueError(f"{self} has no {side} face in dimension {dim}: that bound is infinite.")
        return self.make_part({int(dim): whole_elements(_SIDES.index(side))}, name)


class Interval(Box):
    """A box of one dimension.

    Args:
        lower: The left end, which may be -inf.
        upper: The right end, which may be inf.

    >>> cgrf.Interval(0, 2).right.sample(1)
    tensor([[2.]])
    """

    def __init__(self, lower: float, upper: float) -> None:
        super().__init__([numbers_of(lower).item()], [numbers_of(upper).item()])

    def _describe(self) -> str:
        return f"Interval({self.lower[0]:g}, {self.upper[0]:g})"

    @property
    def left(self) -> Part:
        """The lower end."""
        return self._face(0, "lower", "left")

    @property
    def right(self) -> Part:
        """The upper end."""
        return self._face(0, "upper", "right")
