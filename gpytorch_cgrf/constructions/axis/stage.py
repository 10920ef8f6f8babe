"""One stage for the faces of one axis, with weights that depend on that column alone."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...derivatives.stencil import Tap
from ...method import Correction, Factors, Field, FixedFeet, Lemma1, Stage, columns_after, theorem_1
from ...support import polynomials
from ...support.indices import Index, unit
from ...support.rows import with_columns
from .. import recipe
from .faces import Faces


class AxisStage(Stage, FixedFeet):
    """`base` is the kernel being constrained, and `source` the one that the recipe uses, or None for polynomials."""

    has_antiderivatives = True

    def __init__(self, faces: Faces, base: CovarianceFunction, source: CovarianceFunction | None, like: Tensor) -> None:
        self.faces = faces
        self.conditions = faces.conditions
        self.expansion = 1.0 + len(faces.ends)
        self.columns = frozenset([faces.column])
        self.matrix = faces.matrix(like)
        self.nodes = faces.nodes.to(like.device)
        self.covar = Lemma1(base, (), (), base.columns | self.columns)
        self.source: Lemma1 | None = None
        if source is not None:
            self.source = self.covar if source is base else Lemma1(source, (), (), self.covar.columns | source.columns)
        self.orders = sorted({k for orders in faces.taken for k in orders})
        self.mixer = self.matrix[..., self.orders].mT.flatten(1).mT
        if self.source is not None:
            self.source_gram, variance = self._gram_and_variance(self.source)
            floors = faces.domain_units(self.matrix) * variance
            self.jitter = recipe.jitter(self.source_gram, recipe.variance_scales(self.source_gram, floors))
            self.factor = recipe.factorise(self.source_gram, self.jitter)

    def _gram_and_variance(self, covar: Lemma1) -> tuple[Tensor, Tensor]:
        zero = (0,) * self.nodes.shape[-1]
        variance = covar.base.derivatives(self.nodes, self.nodes, True)(zero, zero)
        return self.gram(covar, self), variance.amax(-2)

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        indices = [unit(self.nodes.shape[-1], self.faces.column, k) for k in self.orders]
        stencil = [Tap(None, self.nodes, {a: {a: 1.0} for a in indices})]
        return [(stencil, a, len(self.nodes)) for a in indices]

    def mix(self, columns: Tensor) -> Tensor:
        return columns @ self.mixer

    def own_gram(self) -> Tensor:
        return self.source_gram if self.source is self.covar else self.gram(self.covar, self)

    @functools.cached_property
    def _polynomial_coefficients(self) -> Tensor:
        solver = polynomials.lowest_degree if self.source is None else polynomials.least_norm
        return solver(self.faces.on_monomials(self.matrix, self.faces.axis.size / 2))

    def _polynomials(self, x: Tensor, order: int) -> Tensor:
        length = self.faces.axis.size / 2
        coefficients = self._polynomial_coefficients
        t = (x[..., self.faces.column] - self.faces.centre) / length
        return polynomials.monomials(t, len(coefficients), order) @ coefficients / length**order

    def weights(self, x: Tensor, index: Index, covariances: Tensor | None = None) -> Tensor:
        column = self.faces.column
        if self.source is None:
            return self._polynomials(x, index[column])
        if covariances is None or self.source is not self.covar:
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
        if self.source is not self.covar or self.jitter is not None:
            return super().factors(x, index, covariances)
        whitened = recipe.whiten(self.factor, covariances)
        return whitened, whitened

    def corrections(self, x: Tensor) -> list[Correction]:
        return self.faces.corrections(x, None, self.weights(x, (0,) * x.shape[-1]), self.matrix)

    def constrain_function(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        values = [entry.condition.target_value for entry in self.faces.entries]
        if field.columns & self.columns or (with_targets and not all(value.is_number for value in values)):
            return theorem_1(self, field, with_targets)
        targets = self.matrix.new_tensor([value.source if with_targets else 0.0 for value in values])
        responses = torch.stack([targets, self.matrix[..., 0].sum(-1)], -1)

        def function(x: Tensor) -> Tensor:
            offset, slope = (self.weights(x, (0,) * x.shape[-1]) @ responses).unbind(-1)
            return torch.addcmul(offset, field.function(x), 1 - slope)

        return Field(function, columns_after(field, self, with_targets), field.cost)
