"""Targets that are known at points."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor, nn

from ..geometry.domain import Part
from ..geometry.planar.chains import Chain, chains_of, interpolate_linearly
from ..geometry.planar.plane import Plane, plane_of
from ..geometry.solid.triangles import Triangles, triangles_of
from ..saving.plain import Saved
from ..support.chunks import chunks
from ..support.guards import refuse_tracing
from ..support.rows import as_points
from ..support.tensors import constant, fingerprint, format_point, on_device

_FARTHEST = 0.02
"""How far a point may lie from the part, in units of the domain's size."""
_MOST_SCATTERED = 5000


class Tabulated(Saved, nn.Module):
    """A condition's value, from values at points of its part, such as the vertices of an outline or some gauges.

    In the plane it is linear in the length along the part, so it never jumps a gap to another shore. Beyond the last
    point of an open stretch it is constant. Given at every vertex of a `Solid`'s part, it is linear on each triangle.
    Otherwise, on a surface or a part that also runs through time, it is a smooth interpolant of the points in space.

    Args:
        points: Where the values are known, (n, d), in any order. Each is moved to the part's nearest point, which must
            be within 2% of the domain's size.
        values: One for each point, (n,). A Parameter is trained.

    >>> rim = cgrf.Disk([0, 0], 1).boundary
    >>> gauges = cgrf.Tabulated([(1, 0), (-1, 0)], [10.0, 20.0])
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), [cgrf.Dirichlet(rim, gauges)])
    >>> round(cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel)(torch.tensor([[0.0, 1.0]])).item(), 4)
    15.0
    """

    values: Tensor

    def __init__(self, points: Any, values: Any) -> None:
        super().__init__()
        self.points = as_points(constant(points), name="The points of Tabulated")
        given = constant(values)
        if self.points.dim() != 2 or given.shape != self.points.shape[:1] or not len(given):
            raise ValueError(
                f"Tabulated needs points (n, d) and values (n,), but got shapes {tuple(self.points.shape)} and "
                f"{tuple(given.shape)}."
            )
        if not given.isfinite().all():
            raise ValueError(f"Value {int((~given.isfinite()).nonzero()[0])} of Tabulated is NaN or infinite. Drop it.")
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", given)

    def forward(self, x: Tensor) -> Tensor:
        raise TypeError("Tabulated interpolates along a part, so it can only be the value of a condition.")

    def on(self, part: Part) -> nn.Module:
        """The function that it stands for on a part."""
        if self.points.shape[-1] != part.space.width:
            raise ValueError(f"The points of Tabulated have {self.points.shape[-1]} columns, not {part.space.width}.")
        feet, _ = part.nearest(self.points)
        gaps = ((feet - self.points) / constant(part.space.sizes)).norm(dim=-1)
        if gaps.max() > _FARTHEST:
            raise ValueError(
                f"Point {int(gaps.argmax())} of Tabulated, {format_point(self.points[gaps.argmax()])}, does not lie on "
                f"{part}. Give each condition the points of its own part, in the domain's units."
            )
        return _Interpolant(self, part)


def _distinct(table: Tabulated, rows: Tensor, keys: Tensor) -> Tensor:
    """The places among `rows` that are left when points that coincide, such as a ring's closing vertex, count once."""
    first = cKDTree(keys.numpy()).query_ball_point(keys.numpy(), 1e-9, return_sorted=True)
    twins = constant([known[0] for known in first]).long()
    values = constant(table.values)[rows]
    clashes = (values - values[twins]).abs() > 1e-9 * values.abs().max()
    if clashes.any():
        place = format_point(table.points[rows[clashes][0]])
        raise ValueError(
            f"Tabulated has two different values at {place}. Keep one, or give each side its own condition."
        )
    return twins.unique()


class _AlongOutline:
    """Linear along each chain of pieces."""

    def __init__(self, table: Tabulated, part: Part, plane: Plane) -> None:
        self.outline = plane.outline
        self.pieces = plane.pieces_of(part)
        self.chains = chains_of(self.outline, self.pieces)
        self.chain_of = torch.empty_like(self.pieces[:, 0], dtype=torch.long)
        self.rank_of = torch.empty_like(self.chain_of)
        for k, chain in enumerate(self.chains):
            self.chain_of[chain.numbers] = k
            self.rank_of[chain.numbers] = torch.arange(len(chain.numbers), device="cpu")
        known = {k: (rows, places) for k, rows, places in self._places(table.points)}
        self.knots: list[tuple[Tensor, Tensor]] = []
        for k, chain in enumerate(self.chains):
            if k not in known:
                raise ValueError(
                    f"Tabulated has no point on the stretch of {part} through {format_point(chain.chords.first[0])}. "
                    "Add one, or give that stretch a condition of its own."
                )
            self.knots.append(self._knots(table, chain, *known[k]))

    def _knots(self, table: Tabulated, chain: Chain, rows: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        """Rising places, and the row of the table at each."""
        turns = places / chain.length * (math.tau if chain.is_closed else 1)
        kept = _distinct(table, rows, torch.stack([turns.cos(), turns.sin()], -1))
        places, order = places[kept].sort()
        rows = rows[kept][order]
        if not chain.is_closed:
            return places, rows
        return torch.cat([places[-1:] - chain.length, places, places[:1] + chain.length]), torch.cat(
            [rows[-1:], rows, rows[:1]]
        )

    def _places(self, x: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each chain that is nearest to some rows, those rows, and their places along it."""
        pieces = on_device(self.pieces, x)
        nearest = self.outline.nearest_piece(pieces, x.detach())
        fractions = self.outline.locate(pieces[nearest], x)
        chains = on_device(self.chain_of, x)[nearest]
        for k in chains.unique().tolist():
            rows = (chains == k).nonzero()[:, 0]
            yield k, rows, self.chains[k].place_of(on_device(self.rank_of, x)[nearest[rows]], fractions[rows])

    def __call__(self, x: Tensor, values: Tensor) -> Tensor:
        result = torch.zeros_like(x[:, 0])
        for k, rows, places in self._places(x):
            knots, known = (on_device(t, x) for t in self.knots[k])
            result = result.index_copy(0, rows, interpolate_linearly(places, knots, values[known]))
        return result


class _OnTriangles:
    """Linear on each triangle. `rows` holds, for each vertex of the solid, its row of the table."""

    def __init__(self, triangles: Triangles, pieces: Tensor, rows: Tensor) -> None:
        self.triangles = triangles
        self.pieces = pieces
        self.rows = rows

    def __call__(self, x: Tensor, values: Tensor) -> Tensor:
        vertices, shares = self.triangles.corner_weights(on_device(self.pieces, x), x)
        return (shares * values[on_device(self.rows, x)[vertices]]).sum(-1)


def _on_triangles(table: Tabulated, part: Part) -> _OnTriangles | None:
    """If the part is made of triangles, and the table has a value at each of their vertices."""
    triangles = triangles_of(part.space)
    if triangles is None:
        return None
    gaps, rows = map(torch.from_numpy, cKDTree(table.points.numpy()).query(triangles.vertices.numpy()))
    rounding = torch.finfo(torch.float32).eps * triangles.magnitude
    if (gaps[triangles.faces[part.pieces[0][:, 0].long()]] > rounding).any():
        return None
    _distinct(table, torch.arange(len(table.points), device="cpu"), (table.points - triangles.lower) / triangles.size)
    return _OnTriangles(triangles, part.pieces[0], rows)


class _Scattered:
    """Hardy's multiquadrics and a linear trend, with each column in units of its shape's size."""

    def __init__(self, table: Tabulated, part: Part) -> None:
        self.origin = table.points.mean(0)
        self.sizes = constant(part.space.sizes)
        centres = (part.nearest(table.points)[0] - self.origin) / self.sizes
        self.rows = _distinct(table, torch.arange(len(centres), device="cpu"), centres)
        if len(self.rows) > _MOST_SCATTERED:
            raise ValueError(
                f"Off the plane, Tabulated takes at most {_MOST_SCATTERED:,} points. Thin them, or pass a function."
            )
        self.centres = centres[self.rows]
        gaps = cKDTree(self.centres.numpy()).query(self.centres.numpy(), [2])[0]
        self.width = min(1.5 * float(np.median(gaps)), 1.0)
        # Only along directions in which the points spread.
        _, spreads, directions = torch.linalg.svd(self.centres - self.centres.mean(0), full_matrices=False)
        self.directions = directions[spreads > 1e-6].mT
        top = self._basis(self.centres)
        trend = top[:, len(self.rows) :]
        self.system = torch.linalg.lu_factor(torch.cat([top, torch.nn.functional.pad(trend.mT, (0, trend.shape[-1]))]))[
            :2
        ]

    def _basis(self, x: Tensor) -> Tensor:
        bumps = ((x[:, None] - on_device(self.centres, x)).square().sum(-1) + self.width**2).sqrt()
        return torch.cat([bumps, torch.ones_like(x[:, :1]), x @ on_device(self.directions, x)], -1)

    def __call__(self, x: Tensor, values: Tensor) -> Tensor:
        factors, pivots = (on_device(t, x) for t in self.system)
        known = torch.nn.functional.pad(values[self.rows], (0, len(factors) - len(self.rows)))
        coefficients = torch.linalg.lu_solve(factors, pivots, known[:, None])[:, 0]
        scaled = (x - on_device(self.origin, x)) / on_device(self.sizes, x)
        return torch.cat([self._basis(chunk) @ coefficients for chunk in chunks(scaled, len(coefficients))])


class _Interpolant(Saved, nn.Module):
    not_saved = ("method",)

    def __init__(self, table: Tabulated, part: Part) -> None:
        super().__init__()
        self.__name__ = "Tabulated"
        self.table = table
        self.part = part
        self._prepare()

    def _prepare(self) -> None:
        plane = plane_of(self.part.space)
        along = _on_triangles(self.table, self.part) if plane is None else _AlongOutline(self.table, self.part, plane)
        self.method = along or _Scattered(self.table, self.part)

    def forward(self, x: Tensor) -> Tensor:
        refuse_tracing()
        return self.method(x.reshape(-1, x.shape[-1]).double(), self.table.values.double()).reshape(x.shape[:-1])

    def recorded(self) -> list[Any]:
        """Its points, for the saved record. The values are in the state_dict."""
        return ["Tabulated", *fingerprint(self.table.points)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare()
