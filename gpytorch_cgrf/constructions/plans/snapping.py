"""Float32 inputs: a boundary point cannot be written exactly, so those within rounding of it are moved onto it."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...conditions.periodic import Periodic
from ...support.cache import PointCache
from ...support.tensors import leaders, on_device
from ..boundary import Boundary
from ..layer.neighbours import Neighbours


class Snapping:
    def __init__(self, boundary: Boundary, periodic: Sequence[Periodic]) -> None:
        self.boundary = boundary
        self.space = boundary.space
        self.surfaces = [i for i in boundary.sides if i not in self.space.axes]
        bounds = torch.stack(self.space.bounds)
        for i in range(len(self.space.shapes)):
            if i not in self.space.axes or not (i in boundary.sides or any(p.shape_number == i for p in periodic)):
                bounds[:, self.space.columns[i]] = torch.inf
        self.bounds = None if torch.equal(bounds.float().double(), bounds) else bounds
        self._neighbours: dict[int, Neighbours] = {}
        self._is_dirichlet: dict[int, Tensor] = {}
        self._resolved = set[torch.dtype]()
        self._cache = PointCache()

    def __call__(self, x: Tensor) -> Tensor:
        """x in float64. Gradients pass as if nothing had moved."""
        if x.dtype == torch.float64:
            return x
        if x.dtype not in self._resolved:
            self.space.require_resolved(x.dtype)
            self._resolved.add(x.dtype)
        if self.bounds is None and not self.surfaces:
            return x.double()
        shifts = self._cache("shifts", x.detach(), self._all_shifts)
        return x.double() if shifts is None else x + shifts

    def _all_shifts(self, narrow: Tensor) -> Tensor | None:
        """None if no row moves."""
        x = moved = narrow.double()
        if self.bounds is not None:
            for bound in on_device(self.bounds, x):
                moved = torch.where(narrow == bound.to(narrow), bound, moved)
        for i in self.surfaces:
            shifts = self._shifts(i, moved.reshape(-1, x.shape[-1]))
            moved = moved if shifts is None else moved + shifts.reshape(x.shape)
        return None if moved is x else moved - x

    def _shifts(self, i: int, x: Tensor) -> Tensor | None:
        shape = self.space.shapes[i]
        (pieces, held) = self.boundary.sides[i]
        if i not in self._neighbours:
            rounding = pieces.new_full((len(pieces),), torch.finfo(torch.float32).eps * shape.magnitude)
            searched = shape.layer_thickness(pieces, shape.size / 256, 1.0).maximum(rounding)
            self._neighbours[i] = Neighbours(shape, self.space.columns[i], pieces, searched)
            self._is_dirichlet[i] = (held & (held.new_tensor(self.boundary.orders, dtype=torch.long) == 0)).any(-1)
        contacts = self._neighbours[i].contacts(x)
        if contacts is None:
            return None
        distances = contacts.offsets.norm(dim=-1)
        close = (distances <= torch.finfo(torch.float32).eps * shape.magnitude).nonzero()[:, 0]
        if not len(close):
            return None
        # At a vertex the Dirichlet piece wins, as it does in the layer.
        keys = (distances + shape.size * ~on_device(self._is_dirichlet[i], x)[contacts.pieces])[close]
        rows = contacts.rows[close]
        return torch.zeros_like(x).index_put((rows,), contacts.feet[close][leaders(rows, keys, len(x))] - x[rows])
