"""The conditions on the two ends of one axis, as a small matrix."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...conditions.base import BaseCondition
from ...derivatives.stencil import Stencil, Tap
from ...method import Correction
from ...support import polynomials
from ...support.indices import Coefficients, total, unit
from ...support.rows import per_row, with_columns
from ...support.tensors import constant, numbers_on, on_device
from ..base import Problem

_Result = TypeVar("_Result")


class _Entry(NamedTuple):
    """One functional: a condition on one end, or the jump in one derivative between the ends."""

    condition: BaseCondition
    end: int
    order: int


class Functionals(NamedTuple):
    """What an axis's conditions read of the field."""

    stencil: Stencil
    """Each tap has one entry for each functional."""
    floors: Tensor
    """Each one's variance, for a field of unit variance that changes over the axis's length."""
    responses: Tensor
    """Its target if that is a number, and what it makes of the constant 1, (..., functionals, 2)."""


class Faces:
    """The conditions on one axis. `matrix[j, e, k]` multiplies derivative k at end number e in functional j."""

    def __init__(self, problem: Problem, shape: int, ends: Sequence[int] = (0, 1)) -> None:
        boundary = problem.boundary
        periodic = problem.periodic_on(shape)
        self.axis = boundary.space.shapes[shape]
        self.column = boundary.space.columns[shape][0]
        self.bounds = (float(self.axis.lower), float(self.axis.upper))
        self.entries = []
        for wrap in periodic:
            self.entries.append(_Entry(wrap, 1, 0))
            # Only the value may jump.
            self.entries += [_Entry(wrap.with_target(0.0), 1, order) for order in range(1, wrap.order + 1)]
        if shape in boundary.sides:
            for piece, held in zip(*boundary.sides[shape]):
                if int(piece[0]) in ends:
                    numbers = held.nonzero()[:, 0].tolist()
                    self.entries += [_Entry(boundary.conditions[k], int(piece[0]), boundary.orders[k]) for k in numbers]
        self.ends = [0, 1] if periodic else sorted({entry.end for entry in self.entries})
        self.conditions = [entry.condition for entry in self.entries if entry.condition.is_pointwise]
        self.order = max(entry.order for entry in self.entries)
        levels = constant([[self.bounds[end]] for end in self.ends])
        self.nodes = with_columns(problem.reference.expand(len(self.ends), -1), [self.column], levels)
        self.centre = sum(self.bounds[end] for end in self.ends) / len(self.ends)
        matrix, self.taken = self._build_matrix(self.nodes)
        self.fixed_matrix = matrix if all(condition.is_fixed for condition in self.conditions) else None
        self.require_independent(matrix.detach())
        self.is_periodic = bool(periodic)
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, like: Tensor, compute: Callable[[], _Result]) -> _Result:
        """A result that depends on the conditions alone. Unless they can change, it is computed once on each device."""
        if self.fixed_matrix is None or torch.jit.is_tracing():
            return compute()
        if (key, like.device) not in self._known:
            self._known[key, like.device] = compute()
        return self._known[key, like.device]

    def _build_matrix(self, nodes: Tensor) -> tuple[Tensor, list[list[int]]]:
        """The matrix, and the orders of the derivatives taken at each end."""
        matrix = nodes.new_zeros(len(self.entries), len(self.ends), self.order + 1)
        taken: list[set[int]] = [set() for _ in self.ends]
        for j, (condition, end, order) in enumerate(self.entries):
            if condition.is_pointwise:
                e = self.ends.index(end)
                point = nodes[e : e + 1]
                for index, value in condition.coefficients_at(point, {self.column: 2.0 * end - 1}).items():
                    matrix[j, e, index[self.column]] = per_row(value, point)[0]
                    taken[e].add(index[self.column])
            else:
                matrix[j, :, order] = numbers_on([-getattr(condition, "factor", 1.0), 1.0], nodes)
                taken = [orders | {order} for orders in taken]
        return matrix, [sorted(orders) for orders in taken]

    def matrix(self, like: Tensor) -> Tensor:
        if self.fixed_matrix is not None:
            return on_device(self.fixed_matrix, like)
        matrix = self._build_matrix(on_device(self.nodes, like))[0]
        self.require_independent(matrix.detach())
        return matrix

    def _scaled(self, matrix: Tensor) -> Tensor:
        return (matrix * numbers_on([self.axis.size**-k for k in range(self.order + 1)], matrix)).flatten(1)

    def functionals(self, like: Tensor) -> Functionals:
        return self.once("functionals", like, lambda: self._functionals(self.matrix(like)))

    def _functionals(self, matrix: Tensor) -> Functionals:
        nodes = on_device(self.nodes, matrix)
        width = nodes.shape[-1]
        own_ends = [self.ends.index(entry.end) for entry in self.entries]
        stencil = []
        for ends in [own_ends, [1 - e for e in own_ends]][: 1 + self.is_periodic]:
            at_ends = torch.stack([matrix[j, e] for j, e in enumerate(ends)])
            operator: Coefficients = {unit(width, self.column, k): at_ends[:, k] for k in set().union(*self.taken)}
            stencil.append(Tap(None, torch.stack([nodes[e] for e in ends]), {(0,) * width: operator}))
        values = [entry.condition.target_value for entry in self.entries]
        targets = numbers_on([value.source if value.is_number else 0.0 for value in values], matrix)
        floors = self._scaled(matrix).square().sum(-1) * float(self.axis.is_bounded)
        return Functionals(stencil, floors, torch.stack([targets, matrix[..., 0].sum(-1)], -1))

    def middle(self, like: Tensor) -> Tensor:
        return numbers_on([sum(self.bounds) / 2], like)

    @property
    def has_numbers(self) -> bool:
        """Whether all its targets are plain numbers."""
        return all(entry.condition.target_value.is_number for entry in self.entries)

    def require_independent(self, matrix: Tensor) -> None:
        if not polynomials.independent(self._scaled(matrix)):
            names = " and ".join(dict.fromkeys(str(entry.condition) for entry in self.entries))
            raise ValueError(
                f"{names} are dependent or contradictory: on one face, one of them follows from the others or denies "
                "them. Drop the one that is not needed."
            )

    def on_monomials(self, matrix: Tensor, length: float) -> Tensor:
        """Each functional of each power of (x - centre) / length, (functionals, powers)."""
        t = (on_device(self.nodes, matrix)[:, self.column] - self.centre) / length
        count = len(self.ends) * (self.order + 1)
        return total(matrix[..., k] @ polynomials.monomials(t, count, k) / length**k for k in range(self.order + 1))

    def polynomials(self, places: Tensor, order: int, is_lowest: bool) -> Tensor:
        """A derivative of polynomial weights, (..., n, functionals): those of the lowest degree, or the smallest."""
        length = self.axis.size / 2
        solver = polynomials.lowest_degree if is_lowest else polynomials.least_norm
        coefficients = self.once(solver, places, lambda: solver(self.on_monomials(self.matrix(places), length)))
        t = (places - self.centre) / length
        return polynomials.monomials(t, len(coefficients), order) @ coefficients / length**order

    def corrections(self, x: Tensor, rows: Tensor | None, weights: Tensor, matrix: Tensor) -> list[Correction]:
        corrections = []
        for e, end in enumerate(self.ends):
            points = with_columns(x, [self.column], x.new_full((1,), self.bounds[end]))
            coefficients: Coefficients = {
                unit(x.shape[-1], self.column, k): weights @ matrix[:, e, k] for k in self.taken[e]
            }
            targets = [(weights[..., j], entry.condition) for j, entry in enumerate(self.entries) if entry.end == end]
            corrections.append(Correction(rows, points, coefficients, targets))
        return corrections
