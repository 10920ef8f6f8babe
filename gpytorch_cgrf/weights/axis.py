"""Constructions (a) and (b): one stage for the faces of one axis, with weights that depend on that column alone."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._calculus import Coefficients, Index, per_row, total, unit, with_columns
from ..conditions import BaseCondition, Condition, Periodic
from ..derivatives.form import Form
from ..geometry.shape import Span
from ..stencil import Correction, Field, Stage, Stenciled, Term, columns_after, remembered_if_fixed
from . import polynomials, recipe
from .boundary import Boundary
from .lowrank import Factors, Functionals


class _Entry(NamedTuple):
    """One functional: a condition on one end, or the jump in one derivative between the ends."""

    condition: BaseCondition
    end: int
    order: int


class Faces:
    """The conditions on one span. `matrix[j, e, k]` multiplies derivative k at end number e in functional j."""

    def __init__(
        self,
        boundary: Boundary,
        shape: int,
        periodic: Sequence[Periodic],
        reference: Tensor,
        ends: Sequence[int] = (0, 1),
    ) -> None:
        span = boundary.space.shapes[shape]
        assert isinstance(span, Span)
        self.span, self.column = span, boundary.space.columns[shape][0]
        self.entries = [_Entry(p, 1, k) for p in periodic for k in range(p.order + 1)]
        if shape in boundary.sides:
            for piece, held in zip(*boundary.sides[shape]):
                if int(piece[0]) in ends:
                    numbers = held.nonzero()[:, 0].tolist()
                    self.entries += [_Entry(boundary.conditions[k], int(piece[0]), boundary.orders[k]) for k in numbers]
        self.ends = [0, 1] if periodic else sorted({entry.end for entry in self.entries})
        self.conditions = [entry.condition for entry in self.entries if isinstance(entry.condition, Condition)]
        self.order = max(entry.order for entry in self.entries)
        self.nodes = with_columns(
            reference.expand(len(self.ends), -1),
            [self.column],
            reference.new_tensor([[span.ends[e]] for e in self.ends]),
        )
        self.centre = sum(span.ends[end] for end in self.ends) / len(self.ends)
        is_fixed = all(value.is_number for c in self.conditions for value in c._coefficient_values())
        matrix, self.taken = self._build_matrix(self.nodes)
        self.fixed_matrix = matrix if is_fixed else None
        self.require_independent(matrix.detach())

    def _build_matrix(self, nodes: Tensor) -> tuple[Tensor, list[list[int]]]:
        """The matrix, and the orders of the derivatives taken at each end."""
        matrix = nodes.new_zeros(len(self.entries), len(self.ends), self.order + 1)
        taken: list[set[int]] = [set() for _ in self.ends]
        for j, (condition, end, order) in enumerate(self.entries):
            if isinstance(condition, Condition):
                e = self.ends.index(end)
                point = nodes[e : e + 1]
                for index, value in condition._coefficients(point, {self.column: 2.0 * end - 1}).items():
                    matrix[j, e, index[self.column]] = per_row(value, point)[0]
                    taken[e].add(index[self.column])
            else:
                matrix[j, :, order] = nodes.new_tensor([-1.0, 1.0])
                taken = [orders | {order} for orders in taken]
        return matrix, [sorted(orders) for orders in taken]

    def matrix(self, like: Tensor) -> Tensor:
        if self.fixed_matrix is not None:
            return self.fixed_matrix.to(like.device)
        matrix = self._build_matrix(self.nodes.to(like.device))[0]
        self.require_independent(matrix.detach())
        return matrix

    def _scaled(self, matrix: Tensor) -> Tensor:
        return (matrix * matrix.new_tensor([self.span.size**-k for k in range(self.order + 1)])).flatten(1)

    def domain_units(self, matrix: Tensor) -> Tensor:
        """Each functional's variance for a field of unit variance that changes over the span's length."""
        return self._scaled(matrix).square().sum(-1) * float(self.span.is_bounded)

    def require_independent(self, matrix: Tensor) -> None:
        if not polynomials.independent(self._scaled(matrix)):
            names = " and ".join(dict.fromkeys(str(entry.condition) for entry in self.entries))
            raise ValueError(
                f"{names} are dependent or contradictory: on one face, one of them follows from the others or denies "
                "them. Drop the one that is not needed."
            )

    def on_monomials(self, matrix: Tensor, length: float) -> Tensor:
        """Each functional of each power of (x - centre) / length, (functionals, powers)."""
        t = (self.nodes[:, self.column].to(matrix) - self.centre) / length
        count = len(self.ends) * (self.order + 1)
        return total(matrix[..., k] @ polynomials.monomials(t, count, k) / length**k for k in range(self.order + 1))

    def corrections(self, x: Tensor, rows: Tensor | None, weights: Tensor, matrix: Tensor) -> list[Correction]:
        found = []
        for e, end in enumerate(self.ends):
            points = with_columns(x, [self.column], x.new_full((1,), self.span.ends[end]))
            coefficients: Coefficients = {
                unit(x.shape[-1], self.column, k): weights @ matrix[:, e, k] for k in self.taken[e]
            }
            targets = [
                (weights[..., j], entry.condition)
                for j, entry in enumerate(self.entries)
                if entry.end == end and isinstance(entry.condition, Condition)
            ]
            found.append(Correction(rows, points, coefficients, targets))
        return found


class AxisStage(Stage, Functionals):
    """`base` is the kernel being constrained, and `source` the one that the recipe uses, or None for polynomials."""

    def __init__(self, faces: Faces, base: Form, source: Form | None, like: Tensor) -> None:
        self.faces, self.conditions, self.expansion = faces, faces.conditions, 1.0 + len(faces.ends)
        self.columns = frozenset([faces.column])
        self.matrix, self.nodes = faces.matrix(like), faces.nodes.to(like.device)
        self.own = Stenciled(base, (), (), base.columns | self.columns)
        self.source: Stenciled | None = None
        if source is not None:
            self.source = self.own if source is base else Stenciled(source, (), (), self.own.columns | source.columns)
        self.orders = sorted({k for orders in faces.taken for k in orders})
        self.mixer = self.matrix[..., self.orders].mT.flatten(1).mT
        if self.source is not None:
            self.source_gram, variance = self._gram_and_variance(self.source)
            floors = faces.domain_units(self.matrix) * variance
            self.jitter = recipe.jitter(self.source_gram, recipe.variance_scales(self.source_gram, floors))
            self.factor = recipe.factorise(self.source_gram, self.jitter)

    def _gram_and_variance(self, form: Stenciled) -> tuple[Tensor, Tensor]:
        zero = (0,) * self.nodes.shape[-1]
        variance = form.base.table(self.nodes, self.nodes, True)(zero, zero)
        return self.gram(form, self), variance.amax(-2)

    def encodings(self, form: Form, right: bool) -> list[tuple[Any, Index, int]]:
        indices = [unit(self.nodes.shape[-1], self.faces.column, k) for k in self.orders]
        stencil = [Term(None, self.nodes, {a: {a: 1.0} for a in indices})]
        return [(stencil, a, len(self.nodes)) for a in indices]

    def mix(self, columns: Tensor) -> Tensor:
        return columns @ self.mixer

    def own_gram(self) -> Tensor:
        return self.source_gram if self.source is self.own else self.gram(self.own, self)

    @functools.cached_property
    def _polynomial_coefficients(self) -> Tensor:
        solver = polynomials.lowest_degree if self.source is None else polynomials.least_norm
        return solver(self.faces.on_monomials(self.matrix, self.faces.span.size / 2))

    def _polynomials(self, x: Tensor, order: int) -> Tensor:
        length, coefficients = self.faces.span.size / 2, self._polynomial_coefficients
        t = (x[..., self.faces.column] - self.faces.centre) / length
        return polynomials.monomials(t, len(coefficients), order) @ coefficients / length**order

    def weights(self, x: Tensor, index: Index, covariances: Tensor | None = None) -> Tensor:
        column = self.faces.column
        if self.source is None:
            return self._polynomials(x, index[column])
        if covariances is None or self.source is not self.own:
            # The other columns are held still, so that stages on different axes commute.
            line = (
                x
                if self.source.columns == self.columns
                else with_columns(self.nodes[:1], [column], x[..., column, None])
            )
            covariances = self.covariances(self.source, self.source.encode(line, [index]), x.shape[-2], [index])[index]
        if self.jitter is not None:
            covariances = covariances + self._polynomials(x, index[column]) * self.jitter[..., None, :]
        return recipe.solve(self.factor, covariances)

    def factors(self, x: Tensor, index: Index, covariances: Tensor) -> Factors:
        if self.source is not self.own or self.jitter is not None:
            return super().factors(x, index, covariances)
        whitened = recipe.whiten(self.factor, covariances)
        return whitened, whitened

    def corrections(self, x: Tensor) -> list[Correction]:
        return self.faces.corrections(x, None, self.weights(x, (0,) * x.shape[-1]), self.matrix)

    def constrain(self, field: Field, with_targets: bool) -> Field:
        values = [entry.condition._value for entry in self.faces.entries]
        if field.columns & self.columns or (with_targets and not all(value.is_number for value in values)):
            return super().constrain(field, with_targets)
        targets = self.matrix.new_tensor([value.source if with_targets else 0.0 for value in values])
        responses = torch.stack([targets, self.matrix[..., 0].sum(-1)], -1)

        def function(x: Tensor) -> Tensor:
            offset, slope = (self.weights(x, (0,) * x.shape[-1]) @ responses).unbind(-1)
            return torch.addcmul(offset, field.function(x), 1 - slope)

        return Field(function, columns_after(field, self, with_targets), field.cost)


class AxisLayer(Stage):
    """The same stage confined to a layer at each face, for the little that anchors leave."""

    def __init__(self, faces: Sequence[Faces], thickness: float) -> None:
        self.faces, self.thickness, self.columns = faces, thickness, frozenset([faces[0].column])
        self.conditions = [condition for face in faces for condition in face.conditions]
        self.recent = remembered_if_fixed(self.conditions)
        self.expansion = 1 + len(faces) * thickness / faces[0].span.size

    def corrections(self, x: Tensor) -> list[Correction]:
        found = []
        for face in self.faces:
            near = (x[..., face.column].detach() - face.centre).abs() < self.thickness
            rows = near[None].flatten(0, -2).any(0).nonzero()[:, 0]
            if len(rows):
                matrix, points = face.matrix(x), x[..., rows, :]
                coefficients = polynomials.least_norm(face.on_monomials(matrix, self.thickness))
                t = (points[..., face.column] - face.centre) / self.thickness
                # Flat at the face beyond the conditions' order, and smooth where the layer ends.
                cutoff = (1 - t ** (2 * (face.order // 2 + 1))).clamp_min(0) ** 5
                weights = polynomials.monomials(t.clamp(-1, 1), len(coefficients)) @ coefficients * cutoff[..., None]
                found += face.corrections(points, rows, weights, matrix)
        return found
