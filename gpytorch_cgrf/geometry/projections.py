"""Projections onto a part: the paper's f."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..saving.plain import Saved
from ..support.guards import refuse_tracing
from ..support.rows import columns_of, with_columns
from ..support.tensors import constant, numbers_on, on_device
from .domain import Part
from .rays import hit_faces


class Projection(Saved, nn.Module):
    """A map onto whichever part its condition has: ``projection(x, part)``."""

    def forward(self, x: Tensor, part: Part) -> Tensor:
        raise NotImplementedError

    def lines(self, x: Tensor, part: Part) -> Tensor:
        """The unit direction of the line that each point moves along."""
        raise NotImplementedError


class NearestProjection(Projection):
    """To the nearest point of the part.

    >>> cgrf.NearestProjection()(torch.tensor([[0.0, 0.5]]), cgrf.Disk([0, 0], 1).boundary)[:, 1]
    tensor([1.])
    """

    def forward(self, x: Tensor, part: Part) -> Tensor:
        return part.nearest(x.double())[0].to(x.dtype)

    def lines(self, x: Tensor, part: Part) -> Tensor:
        return part.nearest(x)[1]


class _AlongLines(Projection):
    is_parallel: bool

    def __init__(self, vector: Sequence[float] | Tensor, name: str) -> None:
        super().__init__()
        values = constant(vector).reshape(-1)
        if not values.isfinite().all():
            raise ValueError(f"The {name} must be finite, but is {values.tolist()}.")
        self.vector: list[float] = values.tolist()

    def _placed(self, x: Tensor, part: Part) -> tuple[Tensor, Tensor]:
        """The vector in the input's columns, and a mask of those that it covers."""
        of_part = [c for i in part.pieces for c in part.space.columns[i]]
        columns = list(range(x.shape[-1])) if len(self.vector) == x.shape[-1] else of_part
        if len(self.vector) != len(columns):
            raise ValueError(f"{self} has {len(self.vector)} components, but {part} lies in {x.shape[-1]} dimensions.")
        by_column, every = dict(zip(columns, self.vector)), range(x.shape[-1])
        covered = columns if next(iter(part.pieces)) in part.space.axes else of_part
        return numbers_on([by_column.get(c, 0.0) for c in every], x), numbers_on([c in covered for c in every], x)

    def _origins(self, x: Tensor, part: Part) -> Tensor:
        """Where each point's ray starts."""
        return x

    def forward(self, x: Tensor, part: Part) -> Tensor:
        refuse_tracing()
        flat = x.double().reshape(-1, x.shape[-1])
        origins = self._origins(flat, part)
        lines = self.lines(flat, part)
        space = part.space
        if all(i in space.axes for i in part.pieces):
            faces = [(space.columns[i][0], int(side)) for i, pieces in part.pieces.items() for side in pieces[:, 0]]
            return hit_faces(faces, space.bounds, max(space.sizes), origins, lines).reshape(x.shape).to(x.dtype)
        if len(part.pieces) > 1:
            raise ValueError(f"{self} needs a part of one factor. Give each factor of {part} its own condition.")
        ((i, pieces),) = part.pieces.items()
        own_origins, own_lines = (columns_of(rows, space.columns[i]) for rows in (origins, lines))
        hits = space.shapes[i].hit(on_device(pieces, x), own_origins, own_lines, self.is_parallel)
        return with_columns(flat, space.columns[i], hits).reshape(x.shape).to(x.dtype)

    def extra_repr(self) -> str:
        return str(self.vector)


class DirectionalProjection(_AlongLines):
    """Along a fixed direction, to where that line next leaves the domain through the part.

    A line that misses the part takes the nearest parallel line that meets it.

    Args:
        direction: A vector, with a component for each column of the domain or of the part's factor.

    >>> left = cgrf.Box([0, 0], [1, 1]).face(0, "lower")
    >>> cgrf.DirectionalProjection([-1, 0])(torch.tensor([[0.5, 0.25]]), left)
    tensor([[0.0000, 0.2500]])
    """

    is_parallel = True

    def __init__(self, direction: Sequence[float] | Tensor) -> None:
        super().__init__(direction, "direction")
        if math.hypot(*self.vector) == 0:
            raise ValueError("The direction must not be zero.")

    def lines(self, x: Tensor, part: Part) -> Tensor:
        return (self._placed(x, part)[0] / math.hypot(*self.vector)).expand_as(x)


class RadialProjection(_AlongLines):
    """Along the ray from a center, to the first place where that ray meets the part.

    Args:
        center: A point, with a coordinate for each column of the domain or of the part's factor.

    >>> cgrf.RadialProjection([0, 0])(torch.tensor([[0.3, 0.4]]), cgrf.Disk([0, 0], 1).boundary)
    tensor([[0.6000, 0.8000]])
    """

    is_parallel = False

    def __init__(self, center: Sequence[float] | Tensor) -> None:
        super().__init__(center, "center")

    def lines(self, x: Tensor, part: Part) -> Tensor:
        center, mask = self._placed(x, part)
        spokes = (x - center) * mask
        spokes = torch.where(spokes.norm(dim=-1, keepdim=True) > 1e-14 * min(part.space.sizes), spokes, mask)
        return spokes / spokes.norm(dim=-1, keepdim=True)

    def _origins(self, x: Tensor, part: Part) -> Tensor:
        center, mask = self._placed(x, part)
        return torch.where(mask > 0, center, x)
