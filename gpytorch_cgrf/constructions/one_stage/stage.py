"""The paper's formula: one projection and one weight for each condition, in a single stage."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...conditions.base import BaseCondition
from ...derivatives.function import CovarianceFunction, filled
from ...geometry.domain import Part
from ...geometry.projections import DirectionalProjection, NearestProjection, Projection
from ...method import Correction, Stage
from ...support import polynomials
from ...support.differences import Differentiable
from ...support.indices import Coefficients, Index, total
from ...support.modules import call_in_float64
from ...support.rows import per_row
from ...support.tensors import numbers_on, snapped
from .. import recipe
from ..boundary import Boundary
from ..layer.neighbours import blend
from ..weights import RecipeWeights

MAX_SLOTS = 32


class Slot(NamedTuple):
    """One term of Theorem 1."""

    condition: BaseCondition
    order: int
    part: Part
    projection: Callable[..., Tensor]
    derivatives: Differentiable

    def project(self, x: Tensor) -> Tensor:
        if isinstance(self.projection, Projection):
            return self.projection(x, self.part)
        return self.derivatives(self._users_feet, x).movedim(0, -1)

    def _users_feet(self, x: Tensor) -> Tensor:
        """(d, ..., n)."""
        feet = call_in_float64(self.projection, x)
        if not isinstance(feet, Tensor) or feet.shape != x.shape:
            raise ValueError(
                f"The projection of {self.condition} must map points (..., n, d) to points of the same shape, but "
                f"for shape {tuple(x.shape)} it returned {tuple(getattr(feet, 'shape', ()))}."
            )
        return feet.to(x).movedim(-1, 0)

    def lines(self, x: Tensor, feet: Tensor) -> Tensor:
        if isinstance(self.projection, Projection):
            return self.projection.lines(x, self.part)
        return self.part.nearest(feet)[1]

    def coefficients(self, feet: Tensor) -> Coefficients:
        if self.order == 0:
            return self.condition.coefficients_at(feet, {})
        normals = self.part.nearest(feet)[1]
        space = self.part.space
        columns = [c for i in self.part.pieces for c in space.columns[i]]
        return self.condition.coefficients_at(feet, {c: normals[..., c] for c in columns})

    @property
    def is_affine(self) -> bool:
        shapes = [self.part.space.shapes[i] for i in self.part.pieces]
        straight = all(shape.is_flat for shape in shapes)
        return straight and type(self.projection) in (NearestProjection, DirectionalProjection)


def slots_of(boundary: Boundary, weights: Any) -> list[Slot]:
    """A part without a projection gives a slot for each piece, unless the user's weights expect one a condition."""
    slots: list[Slot] = []
    for condition, order in zip(boundary.conditions, boundary.orders):
        whole = condition.projection is not None or not isinstance(weights, RecipeWeights)
        projection = NearestProjection() if condition.projection is None else condition.projection
        pieces = sum(map(len, condition.part.pieces.values()))
        if len(slots) + (1 if whole else pieces) > MAX_SLOTS:
            raise ValueError(
                f"One stage takes at most {MAX_SLOTS} projections, and {condition} has {pieces} pieces. Name a "
                "projection for it, or drop weights= and projection= for the anchored construction."
            )
        slots += [
            Slot(condition, order, p, projection, Differentiable("projection", boundary.space.bounds))
            for p in ([condition.part] if whole else condition.part.split())
        ]
    return slots


class OneStage(Stage):
    def __init__(
        self, boundary: Boundary, slots: list[Slot], weights: Any, base: CovarianceFunction, derivatives: Differentiable
    ) -> None:
        self.derivatives = derivatives
        self.slots = slots
        self.family = weights
        self.conditions = boundary.conditions
        self.columns = frozenset(range(boundary.space.width))
        self.sizes = boundary.space.sizes
        self.expansion = 1.0 + len(slots)
        self.tolerance = max(shape.tolerance for shape in boundary.space.shapes)
        self.negligible = 1e-10 * min(self.sizes) + 100 * self.tolerance
        self.source = weights.recipe_covariance(base, self.columns) if isinstance(weights, RecipeWeights) else None

    def corrections(self, x: Tensor) -> list[Correction]:
        feet = [snapped(slot.project(x), x, self.tolerance) for slot in self.slots]
        operators = [slot.coefficients(foot) for slot, foot in zip(self.slots, feet)]
        weights = self._weights(x, feet, operators).unbind(-1)
        corrections = []
        for slot, f, L, w in zip(self.slots, feet, operators, weights):
            w_L: Coefficients = {a: w * coefficient for a, coefficient in L.items()}
            curved = frozenset() if slot.is_affine else self.columns
            corrections.append(Correction(None, f, w_L, [(w, slot.condition)], curved))
        return corrections

    def _weights(self, x: Tensor, feet: list[Tensor], operators: list[Coefficients]) -> Tensor:
        if not isinstance(self.family, RecipeWeights):
            return self.derivatives(self._users_weights, x).movedim(0, -1)
        if self.source is None:
            return self._polynomials(x, feet, operators, polynomials.lowest_degree)

        def pair(i: Tensor, left: Coefficients, j: Tensor, right: Coefficients) -> Tensor:
            assert self.source is not None
            derivatives = self.source.derivatives(self.source.encode(i, list(left)), j, True)
            return filled(derivatives.applied(left, right), x.shape[-2], 1)[..., 0]

        def stacked(parts: list[Tensor]) -> Tensor:
            return torch.stack(torch.broadcast_tensors(*parts), -1)

        value: Coefficients = {(0,) * x.shape[-1]: 1.0}
        sides = list(zip(feet, operators))
        count = len(feet)
        reach = stacked([pair(x, value, *side) for side in sides])
        upper = {(i, j): pair(*sides[i], *sides[j]) for i in range(count) for j in range(i, count)}
        gram = stacked([upper[min(i, j), max(i, j)] for i in range(count) for j in range(count)])
        gram = gram.unflatten(-1, (count, count))
        units = stacked([total(per_row(c / self.size_of(a), x).square() for a, c in op.items()) for op in operators])
        jitter = recipe.jitter(gram, recipe.variance_scales(gram, units * pair(x, value, x, value)[..., None]))
        if jitter is not None:
            if any(slot.order for slot in self.slots):
                reach = reach + jitter * self._polynomials(x, feet, operators, polynomials.least_norm)
            else:
                reach = reach + jitter * self._inverse_distances(x, feet, operators)
        return recipe.Factorisation(gram, jitter).solve(reach[..., None, :])[..., 0, :]

    def _users_weights(self, x: Tensor) -> Tensor:
        """(conditions, ..., n)."""
        weights = call_in_float64(self.family, x)
        expected = (*x.shape[:-1], len(self.slots))
        if not isinstance(weights, Tensor) or weights.shape != expected:
            raise ValueError(
                "The weights must map points (..., n, d) to (..., n, conditions), here to shape "
                f"{expected}, but returned {tuple(getattr(weights, 'shape', ()))}."
            )
        return weights.to(x).movedim(-1, 0)

    def size_of(self, index: Index) -> float:
        return float(torch.tensor([size**order for size, order in zip(self.sizes, index)], device="cpu").prod())

    def _inverse_distances(self, x: Tensor, feet: list[Tensor], operators: list[Coefficients]) -> Tensor:
        """Weights that meet the Dirichlet conditions, and ignore the others."""
        closeness = ((torch.stack(feet, -2) - x[..., None, :]) / numbers_on(self.sizes, x)).square().sum(-1)
        n = closeness[..., 0].numel()
        flat = closeness.flatten()
        rows = torch.arange(n, device=x.device).repeat_interleave(len(feet))
        counts = numbers_on([slot.order == 0 for slot in self.slots], x).repeat(n)
        weights = blend(rows, flat + 1 - counts, counts + 1e-300, counts > 0, n, 1, 0.0).reshape(closeness.shape)
        zero = (0,) * x.shape[-1]
        leading = [per_row(op[zero] if slot.order == 0 else 1.0, x) for slot, op in zip(self.slots, operators)]
        return weights * counts.reshape(closeness.shape) / torch.stack(leading, -1)

    def _polynomials(
        self, x: Tensor, feet: list[Tensor], operators: list[Coefficients], solver: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Polynomials along the first projection's line, or inverse distances where its feet run together."""
        line = self.slots[0].lines(x, feet[0])
        size = max(self.sizes)
        places = torch.stack([((foot - x) * line).sum(-1) for foot in feet], -1)
        centre = (places.amax(-1) + places.amin(-1)) / 2
        half = (places.amax(-1) - places.amin(-1)) / 2
        half = torch.where(half > 1e-12 * size, half, size)
        count = len(feet) * (max(slot.order for slot in self.slots) + 1)
        rows = []
        for place, operator in zip(places.unbind(-1), operators):
            terms = []
            for index, c in operator.items():
                for column, order in enumerate(index):
                    c = c * (line[..., column] / half) ** order if order else c
                terms.append(
                    per_row(c, x)[..., None] * polynomials.monomials((place - centre) / half, count, sum(index))
                )
            rows.append(total(terms))
        matrix = torch.stack(rows, -2)
        solvable = polynomials.independent(matrix)
        matrix = torch.where(
            solvable[..., None, None], matrix, torch.eye(len(feet), count, dtype=x.dtype, device=x.device)
        )
        weights = (polynomials.monomials(-centre / half, count)[..., None] * solver(matrix)).sum(-2)
        if solvable.all():
            return weights
        return torch.where(solvable[..., None], weights, self._inverse_distances(x, feet, operators))
