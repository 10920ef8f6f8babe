"""A domain of several materials."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..geometry.domain import Domain, Part
from ..saving.plain import Saved
from ..support.modules import distinct_modules
from ..support.rows import per_row
from ..support.tensors import EPSILON, constant, on_device, seeded, uniform
from .values import Value, ValueLike

_SAMPLES = 3000


class Border(NamedTuple):
    """Points on the borders, the unit normals there, and a point a hair behind and a hair ahead of each."""

    points: Tensor
    normals: Tensor
    behind: Tensor
    ahead: Tensor

    def at(self, rows: Tensor) -> Border:
        return Border(*(values[rows] for values in self))


class Regions(Saved):
    """A domain divided by insets. Region i + 1 is where inset i overlaps the domain, and region 0 is the rest.

    Args:
        domain: The whole.
        *insets: Domains with as many dimensions. They may touch or cross the boundary and each other; the later wins.

    >>> wall = cgrf.Regions(cgrf.Interval(0, 1), cgrf.Interval(0.5, 1))
    >>> wall.piecewise(1.38, 400.0)(torch.tensor([[0.2], [0.7]])).tolist()[1]
    400.0
    """

    not_saved = ("border",)

    def __init__(self, domain: Domain, *insets: Domain) -> None:
        if not insets or not all(isinstance(given, Domain) for given in (domain, *insets)):
            raise TypeError(
                f"Regions takes a domain and one or more insets that are domains too, but got {(domain, *insets)}."
            )
        self.domain = domain
        self.insets = insets
        self.space = domain.space
        if not all(shape.is_bounded for shape in self.space.shapes):
            raise ValueError(f"Regions needs a bounded domain, not {domain}.")
        inner = self.space.sample(_SAMPLES, seeded())
        for inset in insets:
            if inset.space.width != self.space.width:
                raise ValueError(
                    f"{inset} has {inset.space.width} column(s), but {domain} has {self.space.width}. With time, make "
                    "the inset a Box or a Product that runs through time too."
                )
            if not (inset.contains(inner).any() or self.space.contains(inset.space.sample(_SAMPLES, seeded())).any()):
                raise ValueError(f"{inset} lies outside {domain}. Check its place and its units.")
        if not len(self.border.points):
            raise ValueError(f"The insets leave no border inside {domain}: one of them covers it. Make it smaller.")

    def __len__(self) -> int:
        return 1 + len(self.insets)

    def label(self, x: Tensor) -> Tensor:
        """The number of the region of each point, (..., n)."""
        labels = torch.zeros_like(x[..., 0], dtype=torch.long)
        for k, inset in enumerate(self.insets):
            labels[inset.space.contains(x.detach(), inset.shape_numbers)] = k + 1
        return labels

    def sides(self, points: Tensor, normals: Tensor) -> tuple[Border, Tensor]:
        """For points on the insets' boundaries. Also whether two regions of the domain meet at each."""
        hairs = on_device(self.hairs, points)
        border = Border(points, normals, points - hairs * normals, points + hairs * normals)
        is_inside = self.space.contains(border.behind.detach()) & self.space.contains(border.ahead.detach())
        return border, is_inside & (self.label(border.behind) != self.label(border.ahead))

    @functools.cached_property
    def hairs(self) -> Tensor:
        """For each column, a step that is just beyond its rounding."""
        spaces = [self.space, *(inset.space for inset in self.insets)]
        magnitudes = []
        for space in spaces:
            of_columns = []
            for shape in space.shapes:
                of_columns += [max(shape.magnitude, shape.size * shape.is_bounded)] * shape.dim
            magnitudes.append(of_columns)
        return 64 * EPSILON * constant(magnitudes).amax(0)

    def planes(self, column: int) -> list[float]:
        """Where the insets' bounds cut a column. If all are boxes, every border lies in such a plane."""
        low, high = (float(bound[column]) for bound in self.space.bounds)
        planes = [low]
        for place in sorted(float(bound[column]) for inset in self.insets for bound in inset.space.bounds):
            if planes[-1] + self.hairs[column] < place < high - self.hairs[column]:
                planes.append(place)
        return planes[1:]

    @property
    def are_boxes(self) -> bool:
        return all(len(d.space.axes) == len(d.shape_numbers) == self.space.width for d in (self.domain, *self.insets))

    def outlines(self) -> Iterator[Part]:
        """The boundary of each shape of each inset."""
        for inset in self.insets:
            pieces = inset.boundary.pieces
            yield from (Part(inset.space, {i: pieces[i]}, str(inset)) for i in pieces)

    @functools.cached_property
    def border(self) -> Border:
        """A fixed sample. Points along faces are drawn within the domain, which an inset may far exceed."""
        generator = seeded()
        parts = []
        for outline in self.outlines():
            points, normals = outline.sample_with_normals(_SAMPLES, generator)
            free = [outline.space.columns[i][0] for i in outline.space.axes if i not in outline.pieces]
            lower, upper = (
                outline.space.bounds[0].maximum(self.space.bounds[0]),
                outline.space.bounds[1].minimum(self.space.bounds[1]),
            )
            points[:, free] = torch.lerp(lower, upper, uniform(generator, _SAMPLES, self.space.width))[:, free]
            border, is_live = self.sides(points, normals)
            parts.append(border.at(is_live))
        return Border(*map(torch.cat, zip(*parts)))

    def piecewise(self, *values: ValueLike) -> Piecewise:
        """A coefficient or a source with one value in each region.

        Args:
            *values: For region 0, and then for each inset: a number, a Parameter, a function or a module.
        """
        if len(values) != len(self):
            raise ValueError(
                f"piecewise needs {len(self)} values, one for the rest of the domain and one for each inset, but got "
                f"{len(values)}."
            )
        return Piecewise(self, [Value(value, "value of piecewise") for value in values])

    def signature(self) -> list[Any]:
        return [[inset.space.signature(), list(inset.shape_numbers)] for inset in self.insets]

    def __deepcopy__(self, memo: dict[int, Any]) -> Regions:
        return self

    def __repr__(self) -> str:
        return f"Regions({', '.join(map(repr, (self.domain, *self.insets)))})"


class Piecewise(Saved, nn.Module):
    """One value in each region, all times a `factor`."""

    factor = 1.0

    def __init__(self, regions: Regions, values: list[Value], factor: float = 1.0) -> None:
        super().__init__()
        self.factor = factor
        self.regions = regions
        self.values = values
        self.value_modules = distinct_modules(value.source for value in values)
        self.__name__ = f"piecewise({', '.join(map(repr, values))})"
        if factor != 1:
            self.__name__ = f"{factor:g} * {self.__name__}"

    def __mul__(self, number: float) -> Piecewise:
        if not isinstance(number, numbers.Real):
            return NotImplemented
        return Piecewise(self.regions, self.values, self.factor * float(number))

    __rmul__ = __mul__

    def __truediv__(self, number: float) -> Piecewise:
        return self * (1 / number)

    def __neg__(self) -> Piecewise:
        return self * -1

    def forward(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        labels = self.regions.label(flat)
        # Tied to x, so that autograd finds a slope of zero and no finite difference is taken across a border.
        result = 0 * flat[:, 0]
        for k, value in enumerate(self.values):
            rows = (labels == k).nonzero()[:, 0]
            if len(rows):  # a function need only make sense in its own region
                result = result.index_add(0, rows, per_row(value(flat[rows]), flat[rows]))
        return self.factor * result.reshape(x.shape[:-1])

    def recorded(self) -> list[Any]:
        return ["piecewise", *(self.factor * value.source if value.is_number else None for value in self.values)]


def within(value: Value) -> list[Value]:
    """The values of a piecewise one, or the one value."""
    return value.source.values if isinstance(value.source, Piecewise) else [value]
