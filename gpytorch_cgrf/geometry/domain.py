"""Domains and the parts of their boundaries."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..saving.plain import Saved
from ..support.rows import as_points, columns_of, with_columns
from ..support.tensors import constant, uniform
from .shape import Shape, whole_elements
from .space import Space


class Domain(Saved):
    """The base of all domains: shapes side by side, with a name.

    Args:
        shapes: One `Shape` for each group of columns. Most domains have one.
        name: What messages call it.

    >>> disk = cgrf.Disk([0, 0], 1)
    >>> bool(disk.contains(disk.sample(100)).all())
    True
    """

    def __init__(self, shapes: Sequence[Shape], name: str) -> None:
        for shape in shapes:
            if not isinstance(shape, Shape):
                raise TypeError(f"A domain is made of a list of Shape objects, but got {shape!r}.")
            shape.check()
        self.space = Space(shapes)
        self.shape_numbers = range(len(shapes))  # which shapes of the space are its own: in a product, only some
        self._name = name

    def own_columns(self) -> list[int]:
        """Its own columns among those of the inputs."""
        return [column for i in self.shape_numbers for column in self.space.columns[i]]

    def whole(self) -> Part:
        """The part with no piece of boundary, which stands for the whole domain."""
        return Part(self.space, {}, self._name)

    @property
    def boundary(self) -> Part:
        """The whole boundary, but for infinite faces."""
        shapes = [self.space.shapes[i] for i in self.shape_numbers]
        pieces = {k: shape.boundary for k, shape in enumerate(shapes) if len(shape.boundary)}
        if not pieces:
            raise ValueError(f"{self} has no boundary: all its bounds are infinite.")
        return self.make_part(pieces, "boundary")

    def elements(self, *numbers: int) -> Part:
        """Some of the surfaces of a domain that has one shape.

        Args:
            *numbers: Their numbers, as the `Shape` counts them.
        """
        known = self.space.shapes[self.shape_numbers[0]].boundary[:, 0].tolist()
        if len(self.shape_numbers) > 1 or not numbers or not set(numbers) <= set(known):
            raise ValueError(f"{self} has no elements {numbers}. It must be of one shape, and they count from 0.")
        return self.make_part({0: whole_elements(numbers)}, f"elements({', '.join(map(str, numbers))})")

    def contains(self, x: Tensor) -> Tensor:
        """Whether each point lies inside or, to rounding, on the boundary.

        Args:
            x: Points, (..., n, d).
        """
        return self.space.contains(as_points(x, self.space.width).detach(), self.shape_numbers)

    def sample(self, n: int, *, generator: torch.Generator | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """Uniform points, (n, d). An unbounded column is exponential from its bound, or standard normal.

        Args:
            n: How many.
            generator: The source of randomness. By default, PyTorch's global one.
            dtype: By default, PyTorch's default.
        """
        return self.space.cast(self.space.sample(n, generator), dtype)

    def make_part(self, pieces: dict[int, Tensor], name: str) -> Part:
        return Part(
            self.space, {self.shape_numbers[i]: of_shape for i, of_shape in pieces.items()}, f"{self._name}.{name}"
        )

    def placed(self, space: Space, first: int) -> Domain:
        """This domain as a factor of a larger space, from shape number `first` on."""
        placed = copy.copy(self)
        placed.space = space
        placed.shape_numbers = range(first, first + len(self.shape_numbers))
        return placed

    def __repr__(self) -> str:
        return self._name


class Part(Saved):
    """A stretch of a domain's boundary. Take parts from a domain, and join them with ``|``.

    Args:
        space: The columns of the domain.
        pieces: For the number of each shape that it lies on, the pieces there.
        name: What messages call it.

    >>> plate = cgrf.Box([0, 0], [1, 2])
    >>> sides = plate.face(0, "lower") | plate.face(1, "upper")
    >>> sides.normal(torch.tensor([[0.0, 0.5], [0.5, 2.0]]))
    tensor([[-1.,  0.],
            [ 0.,  1.]])
    """

    points = torch.zeros(0, 0, dtype=torch.float64, device="cpu")
    """The isolated points that it holds, which only `Points` has."""

    def __init__(self, space: Space, pieces: dict[int, Tensor], name: str) -> None:
        self.space = space
        self._name = name
        self.pieces = {i: space.shapes[i].cut([pieces[i]])[0] for i in sorted(pieces)}

    def sample(self, n: int, *, generator: torch.Generator | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """Random points, (n, d): uniform on each shape, and equally often on each face of a box.

        Args:
            n: How many.
            generator: The source of randomness. By default, PyTorch's global one.
            dtype: By default, PyTorch's default.
        """
        return self.space.cast(self.sample_with_normals(n, generator)[0], dtype)

    def sample_with_normals(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Points and their outward normals, in float64."""
        space = self.space
        points = space.sample(count, generator)
        normals = torch.zeros_like(points)
        shares = constant([space.shapes[i].measure(pieces) for i, pieces in self.pieces.items()]).cumsum(0)
        choice = torch.searchsorted(shares, uniform(generator, count) * shares[-1])
        for k, (i, of_shape) in enumerate(self.pieces.items()):
            rows = (choice == k).nonzero()
            where = (rows, rows.new_tensor(space.columns[i]))
            points[where], normals[where] = space.shapes[i].sample_boundary(of_shape, len(rows), generator)
        return points, normals

    def normal(self, x: Tensor) -> Tensor:
        """The outward unit normal at the part's nearest point.

        Args:
            x: Points, (..., n, d).
        """
        x = as_points(x, self.space.width)
        return self.nearest(x.double())[1].to(x.dtype)

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        flat = x.reshape(-1, x.shape[-1])
        feet = []
        normals = []
        for i, pieces in self.pieces.items():
            columns = self.space.columns[i]
            foot, normal = self.space.shapes[i].nearest(pieces, columns_of(flat, columns))
            feet.append(with_columns(flat, columns, foot))
            normals.append(with_columns(torch.zeros_like(flat), columns, normal))
        best = (torch.stack(feet) - flat).square().sum(-1).argmin(0), torch.arange(len(flat), device=x.device)
        return torch.stack(feet)[best].reshape(x.shape), torch.stack(normals)[best].reshape(x.shape)

    def where(self, predicate: Callable[[Tensor], Any]) -> Part:
        """The edges, faces or triangles at whose centres a predicate is true. A curve is cut where it changes.

        Args:
            predicate: A function from points (n, d), in float64, to n booleans. The columns of other factors of a
                product hold one inner point.

        >>> plate = cgrf.Polygon([(0, 0), (2, 0), (2, 1), (0, 1)])
        >>> plate.boundary.where(lambda x: x[..., 0] > 1.5).sample(2)[:, 0]
        tensor([2., 2.])
        """

        def on_shape(i: int, points: Tensor) -> Tensor:
            x = with_columns(self.space.reference_point().expand(len(points), -1), self.space.columns[i], points)
            answers = torch.as_tensor(predicate(x), device="cpu")
            if answers.dtype != torch.bool or answers.shape != x.shape[:-1]:
                raise ValueError(
                    f"The predicate must map points (n, d) to n booleans, but for shape {tuple(x.shape)} it returned "
                    f"{answers.dtype} of shape {tuple(answers.shape)}."
                )
            return answers

        chosen = {
            i: self.space.shapes[i].select(pieces, functools.partial(on_shape, i)) for i, pieces in self.pieces.items()
        }
        chosen = {i: pieces for i, pieces in chosen.items() if len(pieces)}
        if not chosen:
            raise ValueError(f"The predicate is true nowhere on {self}. It is asked at the centres of edges and faces.")
        return Part(self.space, chosen, f"{self}.where({getattr(predicate, '__name__', 'predicate')})")

    def split(self) -> list[Part]:
        """One part for each face, edge or smooth arc."""
        return [Part(self.space, {i: row[None]}, self._name) for i, pieces in self.pieces.items() for row in pieces]

    def __or__(self, other: Part) -> Part:
        if not isinstance(other, Part) or not other.pieces:
            raise TypeError(f"A part joins only with another stretch of boundary, not with {other!r}.")
        if not self.space.same_as(other.space):
            raise ValueError(f"{self} and {other} belong to different domains. Take both from the same one.")
        pieces = dict(self.pieces)
        for i, added in other.pieces.items():
            pieces[i] = torch.cat([pieces[i], added]) if i in pieces else added
        return Part(self.space, pieces, f"{self} | {other}")

    def __deepcopy__(self, memo: dict[int, Any]) -> Part:
        return self

    def __repr__(self) -> str:
        return self._name
