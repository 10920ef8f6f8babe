"""One stage for the faces of one axis, with weights that depend on that column alone."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...method import Correction, Factors, Field, FixedFeet, Lemma1, Stage, columns_after, theorem_1
from ...support.cache import RowMemo
from ...support.indices import Index
from ...support.rows import with_columns
from .. import recipe
from .faces import Faces


class AxisFeet(FixedFeet):
    """The ends of an axis as fixed feet, with the recipe's weights.

    Args:
        faces: `Faces`, or `StackedFaces` for a batch of axes.
        base: The kernel being constrained.
        source: The kernel that the recipe uses, or None for polynomials.
        like: A row on the right device.
        memo: What the mean and the covariance share.
    """

    has_antiderivatives = True

    def __init__(
        self, faces: Any, base: CovarianceFunction, source: CovarianceFunction | None, like: Tensor, memo: RowMemo
    ) -> None:
        self.faces = faces
        self.memo = memo
        self.columns = frozenset([faces.column])
        self.stencil, floors, self.responses = faces.functionals(like)
        self.nodes = self.stencil[0].points
        self.zero = (0,) * self.nodes.shape[-1]
        self.covar = Lemma1(base, (), (), base.columns | self.columns)
        self.source: Lemma1 | None = None
        if source is not None:
            self.source = self.covar if source is base else Lemma1(source, (), (), self.covar.columns | source.columns)
            self.source_gram = self.gram(self.source, self)
            floors = floors * source.variances(self.nodes).amax(-2)
            self.jitter = recipe.jitter(self.source_gram, recipe.variance_scales(self.source_gram, floors))
            self.factor = recipe.Factorisation(self.source_gram, self.jitter)

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return [(self.stencil, self.zero, self.stencil[0].size)]

    def own_gram(self) -> Tensor:
        return self.source_gram if self.source is self.covar else self.gram(self.covar, self)

    def weights(self, x: Tensor, index: Index, v: Tensor | None = None) -> Tensor:
        column = self.faces.column
        if self.source is None:
            return self.faces.polynomials(x[..., column], index[column], is_lowest=True)
        if self.source is not self.covar or self.source.columns != self.columns:
            # The other columns are held still, so that stages on different axes commute.
            line = with_columns(self.nodes[:1], [column], x[..., column, None])
            v = self.covariances(self.source, self.source.encode(line, [index]), x.shape[-2], [index])[index]
        elif v is None:
            v = self.encoded(x, [index])[1][index]
        if self.jitter is not None:
            v = v + self.faces.polynomials(x[..., column], index[column], is_lowest=False) * self.jitter[..., None, :]
        return self.factor.solve(v)

    def factors(self, x: Tensor, index: Index, v: Tensor) -> Factors:
        if self.source is not self.covar or self.jitter is not None:
            return super().factors(x, index, v)
        whitened = self.factor.whiten(v)
        return whitened, whitened

    def on_a_level(self, x: Tensor, with_targets: bool) -> tuple[Tensor, Tensor]:
        """Theorem 1 turns a function u that ignores this axis into offset + kept u, if the targets are numbers."""
        offset, taken = (self.weights(x, self.zero) @ self.responses).unbind(-1)
        return offset if with_targets else torch.zeros_like(offset), 1 - taken


class AxisStage(AxisFeet, Stage):
    """The same as a stage, whose feet move with the other columns."""

    faces: Faces

    def __init__(
        self, faces: Faces, base: CovarianceFunction, source: CovarianceFunction | None, like: Tensor, memo: RowMemo
    ) -> None:
        super().__init__(faces, base, source, like, memo)
        self.conditions = faces.conditions
        self.expansion = 1.0 + len(faces.ends)

    def corrections(self, x: Tensor) -> list[Correction]:
        return self.faces.corrections(x, None, self.weights(x, self.zero), self.faces.matrix(x))

    def constrain_function(self, u: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        if u.columns & self.columns or (with_targets and not self.faces.has_numbers):
            return theorem_1(self, u, with_targets)

        def u_A(x: Tensor) -> Tensor:
            offset, kept = self.on_a_level(x, with_targets)
            return torch.addcmul(offset, u.function(x), kept)

        return Field(u_A, columns_after(u, self, with_targets), u.cost)
