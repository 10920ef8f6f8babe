"""The columns of a model's inputs, and the shapes that lie in them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..saving.plain import Saved
from ..support.rows import columns_of
from ..support.tensors import seeded
from .shape import Shape


class Space(Saved):
    """Shapes side by side: all the columns that a model's inputs have."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self.shapes = tuple(shapes)
        stops = list(itertools.accumulate(shape.dim for shape in shapes))
        self.columns = tuple(tuple(range(stop - shape.dim, stop)) for shape, stop in zip(shapes, stops))
        self.width = stops[-1]

    @property
    def axes(self) -> list[int]:
        """The numbers of the shapes that are one column between two bounds, whose boundaries are faces."""
        return [i for i, columns in enumerate(self.columns) if len(columns) == 1]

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

    def even_points(self, count: int) -> Tensor:
        """Fixed points that are spread evenly inside, for averages. `count` is a power of two."""
        sobol = torch.quasirandom.SobolEngine(self.width).draw(64 * count, dtype=torch.float64).cpu()
        # Half a step makes the first few the midpoints along each column, and keeps them off the boundary.
        sobol = (sobol + 0.5 / count) % 1
        parts = []
        for shape, columns in zip(self.shapes, self.columns):
            points = shape.sample(count, seeded())  # these serve a shape that is unbounded, or very thin
            if shape.is_bounded:
                candidates = shape.lower + (shape.upper - shape.lower) * sobol[:, columns]
                points = torch.cat([candidates[shape.contains(candidates, 0.0)], points])
            parts.append(points[:count])
        return torch.cat(parts, -1)

    def reference_point(self) -> Tensor:
        return torch.cat([shape.reference_point() for shape in self.shapes])

    def contains(self, x: Tensor, shapes: Iterable[int] | None = None) -> Tensor:
        """Whether points lie inside the shapes named, or all, to within their own rounding."""
        inside = torch.ones_like(x[..., 0], dtype=torch.bool)
        if shapes is None:
            shapes = range(len(self.shapes))
        for i in shapes:
            slack = torch.finfo(x.dtype).eps * self.shapes[i].magnitude
            inside &= self.shapes[i].contains(columns_of(x, self.columns[i]).double(), slack)
        return inside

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
