"""Domains and the parts of their boundaries."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._values import as_points
from .shape import Shape, constant, uniform


class Space:
    """Shapes side by side: all the columns that a model's inputs have."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self.shapes = tuple(shapes)
        stops = list(itertools.accumulate(shape.dim for shape in shapes))
        self.columns = tuple(tuple(range(stop - shape.dim, stop)) for shape, stop in zip(shapes, stops))
        self.width = stops[-1]

    @property
    def sizes(self) -> list[float]:
        """The size of the shape that each column belongs to."""
        return [shape.size for shape in self.shapes for _ in range(shape.dim)]

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        return torch.cat([s.lower for s in self.shapes]), torch.cat([s.upper for s in self.shapes])

    def signature(self) -> list[Any]:
        return [shape.signature() for shape in self.shapes]

    def same_as(self, other: Space) -> bool:
        return self is other or self.signature() == other.signature()

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return torch.cat([shape.sample(count, generator) for shape in self.shapes], -1)

    def require_resolved(self, dtype: torch.dtype) -> None:
        for shape in self.shapes:
            if shape.is_bounded and torch.finfo(dtype).eps * shape.magnitude > 1e-3 * shape.size:
                raise ValueError(
                    f"{dtype} cannot resolve a domain of size {shape.size:.3g} at coordinates near "
                    f"{shape.magnitude:.3g}. Use float64, or subtract an origin from the domain and the inputs."
                )

    def cast(self, points: Tensor, dtype: torch.dtype | None) -> Tensor:
        dtype = dtype or torch.get_default_dtype()
        self.require_resolved(dtype)
        return points.to(torch.get_default_device(), dtype)

    def __deepcopy__(self, memo: dict[int, Any]) -> Space:
        return self


class Domain:
    """The base of all domains. To make your own, subclass `Polygon`, `CurvedRegion` or `Product`.

    >>> disk = cgrf.Disk([0, 0], 1)
    >>> bool(disk.contains(disk.sample(100)).all())
    True
    """

    def __init__(self, shapes: Sequence[Shape], name: str) -> None:
        self._space, self._own, self._name = Space(shapes), range(len(shapes)), name

    @property
    def boundary(self) -> Part:
        """The whole (finite) boundary."""
        raise NotImplementedError

    def contains(self, x: Tensor) -> Tensor:
        """Whether each row of x, (..., n, d), lies inside or, to rounding, on the boundary."""
        x = as_points(x, self._space.width).detach()
        inside = torch.ones_like(x[..., 0], dtype=torch.bool)
        for i in self._own:
            shape = self._space.shapes[i]
            slack = torch.finfo(x.dtype).eps * shape.magnitude
            inside &= shape.contains(x[..., self._space.columns[i]].double(), slack)
        return inside

    def sample(self, n: int, *, generator: torch.Generator | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """n uniform points, (n, d). An unbounded column is exponential from its bound, or standard normal."""
        return self._space.cast(self._space.sample(n, generator), dtype)

    def _part(self, pieces: dict[int, Tensor], name: str) -> Part:
        return Part(self._space, {self._own[i]: table for i, table in pieces.items()}, f"{self._name}.{name}")

    def _placed(self, space: Space, first: int) -> Domain:
        """This domain as a factor of a larger space, from shape number `first` on."""
        placed = copy.copy(self)
        placed._space, placed._own = space, range(first, first + len(self._own))
        return placed

    def __repr__(self) -> str:
        return self._name


class Part:
    """A stretch of a domain's boundary. Parts of one domain join with ``|``.

    >>> plate = cgrf.Box([0, 0], [1, 2])
    >>> sides = plate.face(0, "lower") | plate.face(1, "upper")
    >>> sides.normal(torch.tensor([[0.0, 0.5], [0.5, 2.0]]))
    tensor([[-1.,  0.],
            [ 0.,  1.]])
    """

    def __init__(self, space: Space, pieces: dict[int, Tensor], name: str) -> None:
        self._space, self._name = space, name
        self._pieces = {i: space.shapes[i].cut([pieces[i]])[0] for i in sorted(pieces)}

    def sample(self, n: int, *, generator: torch.Generator | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """n random points, (n, d): uniform by length along an outline, and equally often on each face of a box."""
        return self._space.cast(self._sample(n, generator)[0], dtype)

    def _sample(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Points and their outward normals, in float64."""
        space = self._space
        points = space.sample(count, generator)
        normals = torch.zeros_like(points)
        shares = constant([space.shapes[i].measure(table) for i, table in self._pieces.items()]).cumsum(0)
        choice = torch.searchsorted(shares, uniform(generator, count) * shares[-1])
        for k, (i, table) in enumerate(self._pieces.items()):
            rows = (choice == k).nonzero()
            where = (rows, rows.new_tensor(space.columns[i]))
            points[where], normals[where] = space.shapes[i].along(table, uniform(generator, len(rows)))
        return points, normals

    def normal(self, x: Tensor) -> Tensor:
        """The outward unit normal at the part's nearest point to each row of x, (..., n, d)."""
        x = as_points(x, self._space.width)
        return self._nearest(x.double())[1].to(x.dtype)

    def _nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        flat, feet, normals = x.reshape(-1, x.shape[-1]), [], []
        for i, table in self._pieces.items():
            columns = torch.tensor(self._space.columns[i], device=x.device)
            foot, normal = self._space.shapes[i].nearest(table, flat[:, columns])
            feet.append(flat.index_copy(1, columns, foot))
            normals.append(torch.zeros_like(flat).index_copy(1, columns, normal))
        best = (torch.stack(feet) - flat).square().sum(-1).argmin(0), torch.arange(len(flat), device=x.device)
        return torch.stack(feet)[best].reshape(x.shape), torch.stack(normals)[best].reshape(x.shape)

    def _split(self) -> list[Part]:
        """One part for each face, edge or smooth arc."""
        return [Part(self._space, {i: row[None]}, self._name) for i, table in self._pieces.items() for row in table]

    def __or__(self, other: Part) -> Part:
        if not isinstance(other, Part):
            raise TypeError(f"A part joins only with another part, not with {other!r}.")
        if not self._space.same_as(other._space):
            raise ValueError(f"{self} and {other} belong to different domains. Take both from the same one.")
        pieces = dict(self._pieces)
        for i, table in other._pieces.items():
            pieces[i] = torch.cat([pieces[i], table]) if i in pieces else table
        return Part(self._space, pieces, f"{self} | {other}")

    def __deepcopy__(self, memo: dict[int, Any]) -> Part:
        return self

    def __repr__(self) -> str:
        return self._name


def finite_point(values: Any, name: str) -> Tensor:
    point = constant(values)
    if point.shape != (2,) or not point.isfinite().all():
        raise ValueError(f"The {name} must be two finite numbers, but is {point.tolist()}.")
    return point
