"""The harmonic construction, v = u + H[g - L u].

Projections and weights: a continuum of feet, weighted by harmonic measure, and stood for by fixed nodes. A thin layer
then removes what the discretisation of H leaves, so the conditions are exact.
"""

from __future__ import annotations

import copy
import functools
from typing import Any

import torch
from torch import Tensor

from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...derivatives.stencil import Tap
from ...geometry.space import Space
from ...method import Field, FixedFeet, Lemma1
from ...support.autodiff import partials
from ...support.cache import PointCache, RowMemo
from ...support.indices import Columns, Index
from ...support.rows import add_to_rows, per_row, side_by_side
from ...support.tensors import on_device
from ..base import Background, Binding, Construction, Problem
from ..layer.layout import blended_layer
from ..one_stage.construction import is_asked_for
from ..weights import PolynomialWeights, Weights
from .choose import extension_for, obstacle_to_extension
from .extension import HarmonicBackground

_LAYER = 0.25
"""The layer's thickness, in node spacings."""


class HarmonicWeights(Weights):
    """Carry the boundary's values inwards as a harmonic function, as a soap film does.

    The correction obeys the maximum principle, does not leak across a gap, and has the right singularities at corners.
    It leaves the field as much variance inside a rough outline as inside a smooth one. It serves bounded shapes and
    boxes of two or three dimensions, with one Dirichlet, Neumann or Robin condition or none on each piece, and any base
    kernel. In three dimensions it resolves features down to about a hundredth of the size.
    Targets may be learnt, but not the coefficients of a Robin condition.

    >>> ring = cgrf.Annulus([0, 0], 1, math.e)
    >>> rims = [cgrf.Dirichlet(ring.inner, 0.0), cgrf.Dirichlet(ring.outer, 1.0)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.MaternKernel(), rims, cgrf.HarmonicWeights())
    >>> round(cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel)(torch.tensor([[2.0, 0.0]])).item(), 4)  # log 2
    0.6931
    """

    def joined_columns(self, space: Space) -> list[Columns]:
        return [frozenset(range(space.width))]


class Harmonic(Construction):
    name = "harmonic"
    named_by = HarmonicWeights

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        # On a line the lowest-degree polynomials are the harmonic weights, so these stand in where lines cannot serve.
        is_polynomial = type(problem.weights) is PolynomialWeights and is_asked_for(problem.boundary, problem.weights)
        if not (isinstance(problem.weights, HarmonicWeights) or is_polynomial) or problem.has_projections:
            return "serves HarmonicWeights, without projections"
        return obstacle_to_extension(problem.boundary, problem.periodic)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.extension = extension_for(problem.boundary)
        self.nodes = self.extension.nodes()
        self.thickness = min(_LAYER * self.nodes.spacing, 1 / 64)
        # On a box too: a stage for each axis would read H at the corners, where it is singular.
        self.layers = [blended_layer(problem, problem.active, self.thickness)]
        self.cache = PointCache()
        self.name = f"harmonic with {self.nodes.strengths.shape[-1]} nodes"

    def bind(self, base: CovarianceFunction, like: Tensor, memo: RowMemo) -> Binding:
        return Binding(self.layers, _BoundaryValues(self, Lemma1(base, self.layers, self.layers, self.columns), like))

    def relaxed(self) -> Construction:
        twin = copy.copy(self)
        twin.layers = []
        twin.cache = PointCache()
        return twin

    def background(self) -> Background:
        return HarmonicBackground(self.extension)


class _BoundaryValues(FixedFeet):
    """L u at the nodes. `covar` is the base kernel with the layer applied."""

    covar: Lemma1

    def __init__(self, harmonic: Harmonic, covar: Lemma1, like: Tensor) -> None:
        self.harmonic = harmonic
        self.covar = covar
        self.device = like.device
        self.strengths = on_device(harmonic.nodes.strengths, like)
        self.sites = [(index, on_device(points, like)) for index, points in harmonic.nodes.sites]
        self._gram: Tensor | None = None

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return [([Tap(None, points, {a: {a: 1.0}})], a, len(points)) for a, points in self.sites]

    def mix(self, columns: Tensor) -> Tensor:
        mixer = self.harmonic.nodes.mixer
        return columns if mixer is None else columns @ on_device(mixer, columns)

    def own_gram(self) -> Tensor:
        if self._gram is None:
            self._gram = self.gram(self.covar, self)
        return self._gram

    def weights(self, x: Tensor, index: Index, covariances: Tensor) -> Tensor:
        compute = functools.partial(self._through_layer, index=index)
        is_fixed = all(layer.cache for layer in self.harmonic.layers)
        return self.harmonic.cache(index, x, compute) if is_fixed else compute(x)

    def _through_layer(self, x: Tensor, index: Index) -> Tensor:
        potentials = self.harmonic.extension.potentials
        first, *others = self.covar.encode(x, [index])
        result = potentials.combine(first.points, index, self.strengths)
        for tap in others:
            for b, c in tap.coefficients[index].items():
                change = per_row(c, tap.points)[..., None] * potentials.combine(tap.points, b, self.strengths)
                result = add_to_rows(result, tap.rows, change, -2)
        return result

    def constrain_function(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        extension = self.harmonic.extension
        values = [partials(field.function, points, [index])[index][..., None, :] for index, points in self.sites]
        functionals = self.mix(side_by_side(values))[..., 0, :]
        if draw is not None:  # there are far more features than nodes, so W(x) comes first

            def features(x: Tensor) -> Tensor:
                weights = extension.potentials.combine(x, extension.zero, self.strengths)
                return field.function(x) - torch.einsum("...nq,...q->...n", weights, functionals)

            return self.covar.applied_to(Field(features, self.covar.columns, field.cost), False)
        strengths = -(self.strengths @ functionals[..., None])
        if with_targets:
            strengths = strengths + extension.target_strengths(self.device)
        return self.covar.applied_to(field.plus(extension.field(strengths)), with_targets)
