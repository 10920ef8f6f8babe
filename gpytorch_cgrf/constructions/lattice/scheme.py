"""Second-order finite differences: one equation or one condition at each node."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ...conditions.base import BaseCondition, Normal, normal_by_column, order_of
from ...conditions.interface import Interface
from ...conditions.nonlinear import NonlinearCondition
from ...conditions.regions import Border
from ...geometry.space import Space
from ...support.indices import Coefficients, unit
from ...support.rows import per_row, with_columns
from .averages import CellMeans
from .scan import Datum
from .spline import Nodes
from .walls import BORDER, OPEN, FaceWalls, GhostWalls, Walls


class Start(NamedTuple):
    """The face that a diffusion marches from."""

    column: int
    end: int


class Layout(NamedTuple):
    """What a scheme must know of a problem. A wall without a condition is insulated."""

    space: Space
    conditions: Sequence[BaseCondition]
    """The pointwise ones, of first order at most."""
    periodic: Collection[int] = ()
    start: Start | None = None
    has_mixed_derivatives: bool = False
    interface: Interface | None = None


class _Stencil(NamedTuple):
    """Along one column: three nodes for each row, and their weights for the derivatives of order 0, 1 and 2."""

    nodes: np.ndarray
    weights: np.ndarray


def _lagrange(nodes: np.ndarray, offsets: np.ndarray) -> _Stencil:
    """`offsets` run from the place of each row to its three nodes."""
    second, third = np.roll(offsets, 1, -1), np.roll(offsets, 2, -1)
    scale = 1 / ((offsets - second) * (offsets - third))
    return _Stencil(nodes, np.stack([second * third * scale, -(second + third) * scale, 2 * scale]))


def _along(nodes: Nodes, start: int | None) -> _Stencil:
    """Central differences. In time they look back, which is the backward differentiation formula of second order."""
    count = len(nodes)
    here = np.arange(count)[:, None]
    middle = here if start is None else here + 2 * start - 1
    read = (middle if nodes.period else middle.clip(1, count - 2)) + np.arange(-1, 2)
    places = nodes.places[read % count] + (nodes.period or 0) * (read // count)
    stencil = _lagrange(read % count, places - nodes.places[here])
    if start is not None:  # the first step has only one level behind it
        first = -2 if start else 1
        slope = 1 / (nodes.places[first] - nodes.places[-start])
        stencil.weights[1, first] = [0, slope, -slope] if start else [-slope, slope, 0]
    return stencil


class _WallRows(NamedTuple):
    """The nodes that hold one condition on one shape."""

    condition: BaseCondition | None
    shape: int
    rows: np.ndarray
    local: np.ndarray
    """Their numbers among the shape's own nodes."""


class Scheme:
    """The nodes that carry an unknown are numbered level by level in time, so that a solver can march."""

    def __init__(self, layout: Layout, axes: Sequence[Nodes]) -> None:
        self.layout = layout
        self.axes = list(axes)
        space, start = layout.space, layout.start
        self.sizes = tuple(map(len, axes))
        self.walls = [self._walls_of(i) for i in range(len(space.shapes))]
        is_used = functools.reduce(np.multiply.outer, (w.is_inner | w.is_wall for w in self.walls))
        self.used = np.flatnonzero(is_used)
        levels = np.zeros_like(self.used)
        if start is not None:
            levels = np.unravel_index(self.used, self.sizes)[start.column] * (1 - 2 * start.end)
            self.used = self.used[np.argsort(levels, kind="stable")]
        self.levels = np.append(0, np.unique(levels, return_counts=True)[1].cumsum())
        """The first row of each level, and the end."""
        self.row_of = np.full(is_used.size, -1)
        self.row_of[self.used] = np.arange(len(self.used))
        self.indices = np.stack(np.unravel_index(self.used, self.sizes), -1)
        local = np.unravel_index(self.used, is_used.shape)
        self.points = torch.from_numpy(np.concatenate([w.feet[k] for w, k in zip(self.walls, local)], -1))
        """Where each row's equation or condition is taken."""
        self.inner = np.flatnonzero(np.all([w.is_inner[k] for w, k in zip(self.walls, local)], 0))
        self.border_rows: list[_WallRows] = []
        self.wall_rows = list(self._wall_rows(local))
        self.stencils = []
        for column, nodes in enumerate(axes):
            starting_end = start.end if start and start.column == column else None
            self.stencils.append(_along(nodes, starting_end))
        self._means: dict[object, CellMeans] = {}

    def __len__(self) -> int:
        return len(self.used)

    def _walls_of(self, i: int) -> Walls:
        layout = self.layout
        space, start = layout.space, layout.start
        columns = space.columns[i]
        parts = {k: c.part.pieces[i] for k, c in enumerate(layout.conditions) if i in c.part.pieces}
        if i not in space.axes:
            return GhostWalls(space.shapes[i], [self.axes[c] for c in columns], parts, layout.has_mixed_derivatives)
        ends = [0, 1]
        if columns[0] in layout.periodic:
            ends = []
        elif start and start.column == columns[0]:
            ends = [start.end]
        return FaceWalls(self.axes[columns[0]], parts, ends)

    def _wall_rows(self, local: Sequence[np.ndarray]) -> Iterator[_WallRows]:
        """Where walls meet, the initial state wins, then a value, then a flux."""
        space, conditions, _, start, *_ = self.layout

        def rank(pair: tuple[int, int]) -> tuple[bool, int]:
            is_start = start is not None and space.columns[pair[0]][0] == start.column
            return not is_start, 2 if pair[1] < 0 else order_of(conditions[pair[1]])

        pairs = [(i, int(k)) for i, walls in enumerate(self.walls) for k in np.unique(walls.conditions[walls.is_wall])]
        is_free = np.ones(len(self), bool)
        for i, k in sorted(pairs, key=rank):
            rows = np.flatnonzero(is_free & (self.walls[i].is_wall & (self.walls[i].conditions == k))[local[i]])
            is_free[rows] = False
            if len(rows) and k == BORDER:
                self.border_rows.append(_WallRows(None, i, rows, local[i][rows]))
            elif len(rows):
                yield _WallRows(None if k == OPEN else conditions[k], i, rows, local[i][rows])

    def _matrix(self, rows: np.ndarray, coefficients: Coefficients, moved: dict[int, _Stencil]) -> csr_array:
        """Some rows of sum_a c_a D^a. In the columns of `moved`, it is taken between the nodes."""
        strides = [math.prod(self.sizes[c + 1 :]) for c in range(len(self.sizes))]
        result = csr_array((len(self), len(self)))
        for index, coefficient in coefficients.items():
            nodes = self.used[rows, None]
            weights = per_row(coefficient, self.points[rows]).detach().numpy()[:, None]
            for column, order in enumerate(index):
                if not order and column not in moved:
                    continue
                here = self.indices[rows, column]
                read, shares = moved.get(column) or (self.stencils[column][0][here], self.stencils[column][1][:, here])
                steps = (read - here[:, None]) * strides[column]
                nodes = (nodes[:, :, None] + steps[:, None]).reshape(len(rows), -1)
                weights = (weights[:, :, None] * shares[index[column]][:, None]).reshape(len(rows), -1)
            kept = weights != 0
            # Only an oblique condition reads a node that has no row. Its own value then stands in.
            owners = np.broadcast_to(rows[:, None], kept.shape)[kept]
            read_rows = self.row_of[nodes[kept]]
            result += csr_array((weights[kept], (owners, np.where(read_rows < 0, owners, read_rows))), result.shape)
        return result

    def operator(self, coefficients: Coefficients) -> csr_array:
        """At the inner nodes, whose coefficients are given."""
        return self._matrix(self.inner, coefficients, {})

    def upwinded(self, coefficients: Coefficients) -> Coefficients:
        """With just enough diffusion that central differences do not wiggle where a flow outruns it."""
        x = self.points[self.inner]
        result = dict(coefficients)
        for column, stencil in enumerate(self.stencils):
            first, second = (coefficients.get(unit(len(self.axes), column, order)) for order in (1, 2))
            if first is not None and second is not None:
                spacing = torch.from_numpy(np.abs(stencil.weights[2, :, 1] / 2) ** -0.5)[
                    self.indices[self.inner, column]
                ]
                first, second = per_row(first, x), per_row(second, x)
                result[unit(len(self.axes), column, 2)] = second.sum().sign() * second.abs().maximum(
                    first.abs() * spacing / 2
                )
        return result

    def _on_wall(self, group: _WallRows, coefficients: Coefficients) -> csr_array:
        _, i, rows, local = group
        walls, moved = self.walls[i], {}
        for k, column in enumerate(self.layout.space.columns[i]):
            read = self.indices[rows, column, None] + walls.inward[local, k, None] * np.arange(3)
            moved[column] = _lagrange(read, self.axes[column].places[read] - walls.crossings[local, k, None])
        return self._matrix(rows, coefficients, moved)

    def _normal(self, group: _WallRows) -> Normal:
        return normal_by_column(
            self.layout.space.columns[group.shape], torch.from_numpy(self.walls[group.shape].normals[group.local])
        )

    def _on_border(self, group: _WallRows) -> csr_array:
        """Of two nodes that face each other, the first holds the drop and the second the flux.

        Where the plane runs on within one region, these say that the field and its slope are continuous.
        """
        interface, ((column, outward),) = self.layout.interface, self._normal(group).items()
        assert interface is not None and isinstance(outward, Tensor)
        x, slope = self.points[group.rows], unit(len(self.axes), column)
        step = outward.numpy().astype(int)[:, None]
        read = self.indices[group.rows, column, None] + step * np.arange(1, 4)
        places = self.axes[column].places[read]
        facing = with_columns(x, [column], torch.from_numpy(places[:, :1]))
        mine, theirs, contact = interface.material_at(Border(x, x, x, facing))
        contact = contact * (interface.regions.label(x) != interface.regions.label(facing))
        is_first = (outward > 0).double()
        here: Coefficients = {
            unit(len(self.axes), column, 0): is_first,
            slope: mine * torch.where(outward > 0, contact, 1.0),
        }
        there: Coefficients = {unit(len(self.axes), column, 0): -is_first, slope: (is_first - 1) * theirs}
        return self._on_wall(group, here) + self._matrix(
            group.rows, there, {column: _lagrange(read, places - places[:, :1])}
        )

    def conditions(self) -> csr_array:
        """The left-hand sides of all linear conditions."""
        result = sum(map(self._on_border, self.border_rows), csr_array((len(self), len(self))))
        for group in self.wall_rows:
            if group.condition is None:
                result += self._on_wall(
                    group, {unit(len(self.axes), c): share for c, share in self._normal(group).items()}
                )
            elif not isinstance(group.condition, NonlinearCondition):
                result += self._on_wall(
                    group, group.condition.coefficients_at(self.points[group.rows], self._normal(group))
                )
        return result

    def nonlinear_walls(self) -> Iterator[tuple[_WallRows, NonlinearCondition, list[csr_array]]]:
        """Each with a matrix for each of its operators."""
        for group in self.wall_rows:
            if isinstance(group.condition, NonlinearCondition):
                operators = group.condition.operators_at(self.points[group.rows], self._normal(group))
                yield group, group.condition, [self._on_wall(group, operator) for operator in operators]

    def _cell_means(self, key: object, function: Datum, rows: np.ndarray, held: Collection[int]) -> Tensor:
        """The columns `held` stay on the boundary."""
        if key not in self._means:
            x = self.points[rows]
            lower, upper = x.clone(), x.clone()
            for column in set(range(len(self.axes))) - set(held):
                places = self.axes[column].places
                edges = torch.from_numpy(np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]]))
                lower[:, column], upper[:, column] = (edges[self.indices[rows, column] + k] for k in (0, 1))
            bounds = self.layout.space.bounds
            self._means[key] = CellMeans(function, x, lower.clamp(*bounds), upper.clamp(*bounds))
        return self._means[key]()

    def targets(self) -> Tensor:
        """The right-hand sides of all conditions, (..., rows), with their graph."""
        result = self.points.new_zeros(len(self))
        for k, (condition, i, rows, _) in enumerate(self.wall_rows):
            if condition is not None and not condition.target_value.is_zero:
                values = self._cell_means(k, condition.target_value, rows, self.layout.space.columns[i])
                result = result + values.new_zeros(*values.shape[:-1], len(self)).index_copy(
                    -1, torch.from_numpy(rows), values
                )
        return result

    def source(self, function: Datum) -> np.ndarray:
        result = np.zeros(len(self))
        result[self.inner] = self._cell_means("source", function, self.inner, ()).detach().numpy()
        return result

    @functools.cached_property
    def to_nodes(self) -> csr_array:
        """From the rows to all the nodes."""
        extension = functools.reduce(
            functools.partial(scipy.sparse.kron, format="csr"), (w.extension() for w in self.walls)
        )
        return extension[:, self.used]

    def on_the_lattice(self, values: np.ndarray) -> np.ndarray:
        """With NaN at the nodes that have no row."""
        return np.where(self.row_of < 0, np.nan, values[self.row_of]).reshape(self.sizes)
