"""Finding targets that disagree where two conditions meet."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from .._calculus import Coefficients, apply_coefficients, partials, per_row, total, unit, with_columns
from ..conditions import Condition, Periodic
from ..geometry.shape import Outline, Span, format_point
from .boundary import Boundary, normal_by_column, seeded

_AGREE_WITHIN = 1e-10
_WORTH_A_WARNING = 1e-5
_PROBES = 257


class Clash(NamedTuple):
    first: Condition
    second: Condition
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


class Corners:
    """The places where conditions meet. Finding them is done once; comparing targets there, whenever asked."""

    def __init__(self, boundary: Boundary) -> None:
        self.boundary = boundary
        self.stretches = [(i, k) for i in boundary.sides for k in boundary.on(i)]
        self.probes = {
            (i, k): boundary.probe(i, boundary.conditions[k].part._pieces[i], _PROBES) for i, k in self.stretches
        }
        self.shuffle = torch.randperm(_PROBES, generator=seeded(), device="cpu")
        self.vertices = [vertex for i in boundary.sides for vertex in self._shared_vertices(i)]

    def worst(self) -> Clash | None:
        """The largest disagreement, if there is one."""
        conditions = self.boundary.conditions
        if all(condition._value.is_zero for condition in conditions):
            return None
        with torch.no_grad():
            sizes = [0.0] * len(conditions)
            for (_, k), (x, _) in self.probes.items():
                sizes[k] = max(sizes[k], float(per_row(conditions[k]._target(x), x).abs().max()))
            clashes = [*self._between_shapes(sizes), *(self._at_vertex(*v, sizes) for v in self.vertices)]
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
        space, conditions = self.boundary.space, self.boundary.conditions
        for (i, k), (j, m) in itertools.combinations(self.stretches, 2):
            if i == j or (conditions[k]._value.is_zero and conditions[m]._value.is_zero):
                continue
            (x, normal), (other, other_normal) = self.probes[i, k], self.probes[j, m]
            x = with_columns(x, space.columns[j], other[self.shuffle][:, space.columns[j]])
            other_normal = {column: per_row(values, x)[self.shuffle] for column, values in other_normal.items()}
            first, second = conditions[k]._coefficients(x, normal), conditions[m]._coefficients(x, other_normal)
            scale = sizes[k] * self._strength(second, x) + sizes[m] * self._strength(first, x)
            asked = [
                apply_coefficients(operator, lambda p, c=condition: per_row(c._target(p), p), x)  # type: ignore[misc]
                for operator, condition in ((second, conditions[k]), (first, conditions[m]))
            ]
            yield self._clash(k, m, x, asked[0], asked[1], scale)
            # One function may give two faces different values, and only one of them at the corner itself.
            for number, shape, outward in ((k, j, other_normal), (m, i, normal)):
                if conditions[number]._value.is_function and isinstance(space.shapes[shape], Span):
                    ((column, sign),) = outward.items()
                    step = 1e-10 * space.shapes[shape].size + 1e-15 * space.shapes[shape].magnitude
                    inside = with_columns(x, [column], (x[:, column] - step * sign)[:, None])
                    target = conditions[number]._target
                    jump = self._clash(k, m, x, target(inside), target(x), sizes[number])
                    if jump.size > 1e-3:
                        yield jump

    def _shared_vertices(self, i: int) -> Iterator[tuple[int, Tensor, Tensor, int, int]]:
        """Vertices where pieces with different conditions meet: the shape, the point, both normals, both conditions."""
        shape, (pieces, held) = self.boundary.space.shapes[i], self.boundary.sides[i]
        if not isinstance(shape, Outline) or len(self.boundary.on(i)) < 2:
            return
        ends = pieces.new_tensor([0.0, 1.0]).repeat(len(pieces))
        points, normals = shape.frame(pieces.repeat_interleave(2, 0), ends)
        pairs = torch.from_numpy(
            cKDTree(points.numpy()).query_pairs(1e-10 * shape.size + shape.tolerance, output_type="ndarray")
        )
        for a, b in pairs[(held[pairs[:, 0] // 2] != held[pairs[:, 1] // 2]).any(-1)].tolist():
            for k, m in itertools.product(*(held[end // 2].nonzero()[:, 0].tolist() for end in (a, b))):
                if k != m:
                    swap = self.boundary.orders[k] > self.boundary.orders[m]
                    yield (i, points[a], normals[[b, a] if swap else [a, b]], *((m, k) if swap else (k, m)))

    def _at_vertex(self, i: int, point: Tensor, normals: Tensor, k: int, m: int, sizes: list[float]) -> Clash:
        """Two conditions clash only if they speak of the same combination of u and its gradient."""
        space, conditions = self.boundary.space, self.boundary.conditions
        columns = space.columns[i]
        x = with_columns(self.probes[i, k][0][:8], columns, point)
        zero, slopes = (0,) * space.width, [unit(space.width, c) for c in columns]
        operators = [conditions[n]._coefficients(x, normal_by_column(columns, v)) for n, v in zip((k, m), normals)]
        rows = [torch.stack([per_row(op.get(a, 0.0), x) for a in (zero, *slopes)], -1) for op in operators]
        if self.boundary.orders[k] == 0:
            # A Dirichlet piece fixes u and its derivative along the piece.
            same = (rows[1][:, 1:] @ normals[0]).abs() <= 1e-9 * rows[1][:, 1:].norm(dim=-1)
            known = partials(lambda p: per_row(conditions[k]._target(p), p), x, [zero, *slopes])
            implied = total(c * known[a] for a, c in operators[1].items()) / rows[0][:, 0]
        else:
            same = torch.linalg.cross(*rows).norm(dim=-1) <= 1e-9 * rows[0].norm(dim=-1) * rows[1].norm(dim=-1)
            implied = conditions[k]._target(x) * (rows[0] * rows[1]).sum(-1) / rows[0].square().sum(-1)
        asked = per_row(conditions[m]._target(x), x)
        scale = sizes[m] + sizes[k] * self._strength(operators[1], x) / self._strength(operators[0], x)
        clash = self._clash(k, m, x, torch.where(same, implied, asked), asked, scale)
        # The layer is exact whatever the targets are; only a gap that would make the anchors ring calls for a lift.
        return clash if clash.is_visible else clash._replace(size=0.0)

    def require_periodic(self, periodic: Sequence[Periodic]) -> None:
        space = self.boundary.space
        for wrap, ((i, k), (x, _)) in itertools.product(periodic, self.probes.items()):
            condition, span, (column,) = (
                self.boundary.conditions[k],
                space.shapes[wrap._shape],
                space.columns[wrap._shape],
            )
            if i == wrap._shape or not condition._value.is_function:
                continue
            indices = [unit(space.width, column, order) for order in range(wrap.order + 1)]
            with torch.no_grad():
                inner, low, high = (
                    partials(lambda p, c=condition: per_row(c._target(p), p), points, indices)  # type: ignore[misc]
                    for points in (x, *(with_columns(x, [column], end) for end in (span.lower, span.upper)))
                )
            for a in indices:
                scale = inner[a].abs().max() + inner[indices[0]].abs().max() / span.size ** sum(a)
                if not (low[a] - high[a]).abs().max() <= _AGREE_WITHIN * scale:
                    raise ValueError(
                        f"The value of {condition} contradicts {wrap}: its derivative of order {sum(a)} differs "
                        "between the two faces. Make the value periodic, or lower the order."
                    )
