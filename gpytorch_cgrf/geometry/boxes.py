"""Intervals, boxes and products of domains."""

from __future__ import annotations

import functools
import math
import numbers
import operator
from collections.abc import Sequence

from torch import Tensor

from .domain import Domain, Part, Space
from .shape import Span, constant, whole_elements

_SIDES = ("lower", "upper")


class Box(Domain):
    """The points between two corners, in any dimension. A bound may be infinite.

    >>> strip = cgrf.Box([0, 0], [1, float("inf")])
    >>> strip.face(0, "upper").sample(3)[:, 0]
    tensor([1., 1., 1.])
    """

    def __init__(self, lower: Sequence[float] | Tensor, upper: Sequence[float] | Tensor) -> None:
        low, high = constant(lower), constant(upper)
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
        super().__init__(list(map(Span, self.lower, self.upper)), self._describe())

    def _describe(self) -> str:
        return "Box([{}], [{}])".format(*(", ".join(f"{v:g}" for v in side) for side in (self.lower, self.upper)))

    def _require_dim(self, dim: int) -> None:
        if not isinstance(dim, numbers.Integral) or not 0 <= dim < len(self.lower):
            raise ValueError(f"{self} has dimensions 0 to {len(self.lower) - 1}, not {dim!r}.")

    def face(self, dim: int, side: str) -> Part:
        """The face where column `dim` is at its "lower" or "upper" bound."""
        return self._face(dim, side, f"face({dim}, {side!r})")

    def _face(self, dim: int, side: str, name: str) -> Part:
        self._require_dim(dim)
        if side not in _SIDES:
            raise ValueError(f'The side must be "lower" or "upper", not {side!r}.')
        if math.isinf(getattr(self, side)[dim]):
            raise ValueError(f"{self} has no {side} face in dimension {dim}: that bound is infinite.")
        return self._part({int(dim): whole_elements(_SIDES.index(side))}, name)

    @property
    def boundary(self) -> Part:
        """Every finite face."""
        finite = [[side for side in (0, 1) if math.isfinite(ends[side])] for ends in zip(self.lower, self.upper)]
        if not any(finite):
            raise ValueError(f"{self} has no boundary: all its bounds are infinite.")
        return self._part({dim: whole_elements(sides) for dim, sides in enumerate(finite) if sides}, "boundary")


class Interval(Box):
    """A box of one dimension.

    >>> cgrf.Interval(0, 2).right.sample(1)
    tensor([[2.]])
    """

    def __init__(self, lower: float, upper: float) -> None:
        super().__init__([float(lower)], [float(upper)])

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


class Product(Domain):
    """Domains side by side, such as time by space. Take parts from `factors`, which are placed in their columns.

    >>> time, plate = cgrf.Product(cgrf.Interval(0, 1), cgrf.Disk([0, 0], 1)).factors
    >>> plate.boundary.sample(5).shape
    torch.Size([5, 3])
    """

    def __init__(self, *domains: Domain) -> None:
        if not domains or not all(isinstance(domain, Domain) for domain in domains):
            raise TypeError(f"Product takes one or more domains, such as Interval(0, 1), but got {domains}.")
        self._domains = domains
        shapes = [domain._space.shapes[i] for domain in domains for i in domain._own]
        super().__init__(shapes, f"Product({', '.join(map(repr, domains))})")

    @property
    def factors(self) -> tuple[Domain, ...]:
        """The domains given, each with its own parts, in the product's columns."""
        space: Space = self._space
        first, placed = self._own[0], []
        for domain in self._domains:
            placed.append(domain._placed(space, first))
            first += len(domain._own)
        return tuple(placed)

    @property
    def boundary(self) -> Part:
        """The boundaries of all factors that have one."""
        bounded = [f for f in self.factors if not (isinstance(f, Box) and all(map(math.isinf, f.lower + f.upper)))]
        return functools.reduce(operator.or_, (factor.boundary for factor in bounded or self.factors))
