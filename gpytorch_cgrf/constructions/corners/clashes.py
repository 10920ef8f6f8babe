"""Finding targets that disagree where two conditions meet."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...conditions.base import BaseCondition, Normal, normal_by_column
from ...conditions.classical import Dirichlet
from ...conditions.periodic import Periodic
from ...support.autodiff import apply_coefficients, partials
from ...support.indices import Coefficients, unit
from ...support.rows import Function, per_row, with_columns
from ...support.tensors import format_point, ranks_in_rows, seeded, uniform
from ..boundary import Boundary

_AGREE_WITHIN = 1e-10
_WORTH_A_WARNING = 1e-5
_PROBES = 257
_PROBES_IN_MANY_DIMENSIONS = 67
"""There the pairs of faces are many, and a target is often a costly simulator."""
_POINTS_A_LINE = 32


class Clash(NamedTuple):
    first: BaseCondition
    second: BaseCondition
    point: Tensor
    values: tuple[float, float]
    size: float
    """The gap, relative to the size of the targets."""

    @property
    def is_visible(self) -> bool:
        return self.size > _WORTH_A_WARNING

    def __str__(self) -> str:
        return (
            f"{self.first} and {self.second} disagree at {format_point(self.point)}, where they ask for "
            f"{self.values[0]:.6g} and {self.values[1]:.6g}"
        )


class _Vertex(NamedTuple):
    shape: int
    point: Tensor
    normals: Tensor
    first: int
    """The number of the condition of lower order."""
    second: int


def _target_of(condition: BaseCondition) -> Function:
    return lambda x: per_row(condition.target_at(x), x)


def _ask_the_same(first: BaseCondition, second: BaseCondition) -> bool:
    are_values = type(first) is Dirichlet and type(second) is Dirichlet
    return are_values and first.target_value.source is second.target_value.source


class Meetings:
    """The places where conditions meet. Finding them is done once; comparing targets there, whenever asked.

    About `most_points` go to looking for a target that jumps at the edge between two of its faces.
    """

    def __init__(self, boundary: Boundary, most_points: int | None = None) -> None:
        self.boundary = boundary
        self.stretches = [(i, k) for i in boundary.sides for k in boundary.on(i)]
        count = _PROBES if boundary.space.width <= 3 else _PROBES_IN_MANY_DIMENSIONS
        self.probes = {}
        for i, k in self.stretches:
            self.probes[i, k] = boundary.probe(i, boundary.conditions[k].part.pieces[i], count)
        pairs = sum(i != j for (i, _), (j, _) in itertools.combinations(self.stretches, 2))
        self.stride = 1 if most_points is None else min(count // 2, 1 + 3 * pairs * count // most_points)
        self.shuffle = torch.randperm(count, generator=seeded(), device="cpu")
        self.vertices = [vertex for i in boundary.sides for vertex in self._shared_vertices(i)]

    @torch.no_grad()
    def targets(self) -> dict[tuple[int, int], Tensor]:
        """At the probes."""
        conditions = self.boundary.conditions
        return {(i, k): per_row(conditions[k].target_at(x), x) for (i, k), (x, _) in self.probes.items()}

    def worst(self, targets: dict[tuple[int, int], Tensor] | None = None) -> Clash | None:
        """The largest disagreement, if there is one. `targets` are those at the probes, if they are at hand."""
        conditions = self.boundary.conditions
        if all(condition.target_value.is_zero for condition in conditions):
            return None
        with torch.no_grad():
            sizes = [0.0] * len(conditions)
            for (_, k), values in (targets or self.targets()).items():
                sizes[k] = max(sizes[k], float(values.abs().max()))
            clashes = [*self._between_shapes(sizes), *(self._at_vertex(v, sizes) for v in self.vertices)]
        return max((c for c in clashes if c.size > _AGREE_WITHIN), key=lambda clash: clash.size, default=None)

    def _strength(self, coefficients: Coefficients, x: Tensor) -> float:
        sizes = x.new_tensor(self.boundary.space.sizes)
        return sum(
            float(per_row(c, x).abs().max() / (sizes ** x.new_tensor(a)).prod()) for a, c in coefficients.items()
        )

    def _clash(self, k: int, m: int, x: Tensor, first: Tensor | float, second: Tensor | float, scale: float) -> Clash:
        a, b = (t.reshape(-1) for t in torch.broadcast_tensors(per_row(first, x), per_row(second, x)))
        gaps = ((a - b).abs() / (scale + a.abs() + b.abs() + 1e-300)).nan_to_num(1.0)
        at = int(gaps.argmax())
        conditions = self.boundary.conditions
        return Clash(conditions[k], conditions[m], x[at % len(x)], (float(a[at]), float(b[at])), float(gaps[at]))

    def _between_shapes(self, sizes: list[float]) -> Iterator[Clash]:
        """Stages commute on the mean only if L_i g_j = L_j g_i wherever two of them meet."""
        conditions = self.boundary.conditions
        for (i, k), (j, m) in itertools.combinations(self.stretches, 2):
            if i == j or (conditions[k].target_value.is_zero and conditions[m].target_value.is_zero):
                continue
            x, normal, other_normal = self._on_both((i, k), (j, m))
            if not _ask_the_same(conditions[k], conditions[m]):
                first = conditions[k].coefficients_at(x, normal)
                second = conditions[m].coefficients_at(x, other_normal)
                scale = sizes[k] * self._strength(second, x) + sizes[m] * self._strength(first, x)
                asked_by_first = apply_coefficients(second, _target_of(conditions[k]), x)
                asked_by_second = apply_coefficients(first, _target_of(conditions[m]), x)
                yield self._clash(k, m, x, asked_by_first, asked_by_second, scale)
            # One function may give two faces different values, and only one of them at the corner itself.
            some, at_edge = x[:: self.stride], {}
            for number, shape, outward in ((k, j, other_normal), (m, i, normal)):
                value, target = conditions[number].target_value, conditions[number].target_at
                if value.is_function and shape in self.boundary.space.axes:
                    if id(value.source) not in at_edge:
                        at_edge[id(value.source)] = target(some)
                    beside = target(self._just_inside(x, shape, outward)[:: self.stride])
                    jump = self._clash(k, m, some, beside, at_edge[id(value.source)], sizes[number])
                    if jump.size > 1e-3:
                        yield jump

    def _on_both(self, first: tuple[int, int], second: tuple[int, int]) -> tuple[Tensor, Normal, Normal]:
        """Points that lie on the parts of two conditions on different shapes, and the normal of each part."""
        x, normal = self.probes[first]
        other, other_normal = self.probes[second]
        columns = self.boundary.space.columns[second[0]]
        x = with_columns(x, columns, other[self.shuffle][:, columns])
        return x, normal, {column: per_row(values, x)[self.shuffle] for column, values in other_normal.items()}

    def _just_inside(self, x: Tensor, axis: int, outward: Normal) -> Tensor:
        ((column, sign),) = outward.items()
        shape = self.boundary.space.shapes[axis]
        step = 1e-10 * shape.size + 1e-15 * shape.magnitude
        return with_columns(x, [column], (x[:, column] - step * sign)[:, None])

    def _shared_vertices(self, i: int) -> Iterator[_Vertex]:
        """Where pieces of one shape meet that have different conditions."""
        if len(self.boundary.on(i)) < 2:
            return
        pieces, held = self.boundary.sides[i]
        junctions = self.boundary.space.shapes[i].junctions(pieces)
        differ = (held[junctions.pieces[:, 0]] != held[junctions.pieces[:, 1]]).any(-1).nonzero()[:, 0]
        if junctions.points.shape[-1] > 2:  # conditions then meet along a line, which may have thousands of edges
            _, lines = held[junctions.pieces[differ]].flatten(1).unique(dim=0, return_inverse=True)
            shuffled = uniform(seeded(), len(differ))
            order = lines.argsort(stable=True)
            differ = differ[order][ranks_in_rows(lines[order], shuffled) < _POINTS_A_LINE]
        orders = self.boundary.orders
        for point, pair, normals in zip(*(values[differ] for values in junctions)):
            for k, m in itertools.product(*(held[piece].nonzero()[:, 0].tolist() for piece in pair)):
                if orders[k] > orders[m]:
                    yield _Vertex(i, point, normals.flip(0), m, k)
                elif k != m:
                    yield _Vertex(i, point, normals, k, m)

    def _at_vertex(self, vertex: _Vertex, sizes: list[float]) -> Clash:
        """Two conditions clash only if they speak of the same combination of u and its gradient."""
        space = self.boundary.space
        k = vertex.first
        m = vertex.second
        first = self.boundary.conditions[k]
        second = self.boundary.conditions[m]
        columns = space.columns[vertex.shape]
        x = with_columns(self.probes[vertex.shape, k][0][:8], columns, vertex.point)
        operators = [
            c.coefficients_at(x, normal_by_column(columns, n)) for c, n in zip((first, second), vertex.normals)
        ]

        # Each operator as a vector: its coefficients of u and of the gradient.
        indices = [(0,) * space.width, *(unit(space.width, c) for c in columns)]
        one, other = (torch.stack([per_row(op.get(a, 0.0), x) for a in indices], -1) for op in operators)
        if self.boundary.orders[k] == 0:
            # A Dirichlet piece fixes u and its derivatives along the piece.
            same = (other[:, 1:] @ vertex.normals[0]).abs() <= 1e-9 * other[:, 1:].norm(dim=-1)
            implied = apply_coefficients(operators[1], _target_of(first), x) / one[:, 0]
        else:
            multiple = (one * other).sum(-1) / one.square().sum(-1)
            same = (other - multiple[:, None] * one).norm(dim=-1) <= 1e-9 * other.norm(dim=-1)
            implied = first.target_at(x) * multiple

        asked = per_row(second.target_at(x), x)
        scale = sizes[m] + sizes[k] * self._strength(operators[1], x) / self._strength(operators[0], x)
        clash = self._clash(k, m, x, torch.where(same, implied, asked), asked, scale)
        # The layer is exact whatever the targets are; only a gap that would make the anchors ring calls for a lift.
        return clash if clash.is_visible else clash._replace(size=0.0)

    def require_periodic(self, periodic: Sequence[Periodic]) -> None:
        """A target along a periodic axis must be periodic itself, with the same factor and jump."""
        space = self.boundary.space
        for wrap, other in itertools.permutations(periodic, 2):
            if wrap.factor != 1 and not other.target_value.is_zero:
                raise ValueError(f"{wrap} and {other} contradict each other: the factor would apply to the jump too.")
        for wrap, ((i, k), (x, normal)) in itertools.product(periodic, self.probes.items()):
            condition = self.boundary.conditions[k]
            if i == wrap.shape_number or (wrap.is_plain and not condition.target_value.is_function):
                continue
            indices = [unit(space.width, wrap.column, order) for order in range(wrap.order + 1)]
            with torch.no_grad():
                inner, low, high = (partials(_target_of(condition), p, indices) for p in (x, *wrap.on_both_faces(x)))
                jump = wrap.target_at(x) * condition.coefficients_at(x, normal).get(indices[0], 0.0)
            for a in indices:
                scale = inner[a].abs().max() + inner[indices[0]].abs().max() / space.sizes[wrap.column] ** sum(a)
                if not (wrap.factor * low[a] + jump * (not any(a)) - high[a]).abs().max() <= _AGREE_WITHIN * scale:
                    raise ValueError(
                        f"The value of {condition} contradicts {wrap}: its derivative of order {sum(a)} differs "
                        "between the two faces. Make the value periodic, or lower the order."
                    )
