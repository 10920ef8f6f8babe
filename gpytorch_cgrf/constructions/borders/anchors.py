"""Conditioning the regions' fields on an `Interface` at some points, so that little is left for the layer."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...calculus.autodiff import apply_coefficients
from ...calculus.indices import Index
from ...calculus.stencil import Field, Tap
from ...conditions.interface import Interface
from ...conditions.regions import Border
from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...derivatives.stenciled import Stenciled
from ...support.chunks import in_row_chunks
from ...support.rows import per_row
from ...support.tensors import constant, farthest_first
from .. import recipe
from ..anchored.conditioning import amounts_for_misfit
from ..lowrank import Factors, Functionals, side_by_side

_COUNTS = {1: 1000, 2: 80, 3: 300}
"""By the number of columns. In one column each border is a point, and has an anchor."""
_COUNT_BEYOND = 400
_JITTER = 1e-9


def anchors_on(interface: Interface) -> tuple[Border, float]:
    """Evenly spread, and their spacing in units of the size."""
    border, space = interface.regions.border, interface.space
    places = border.points / constant(space.sizes)
    count = min(_COUNTS.get(space.width, _COUNT_BEYOND), len(places.unique(dim=0)))
    rows = farthest_first(places, count)
    gaps = torch.cdist(places[rows], places[rows]).fill_diagonal_(0.1)
    return border.at(rows), float(gaps.amin(-1).median())


class BorderFunctionals(Functionals):
    """The drops and the jumps in the flux, whitened. `variance` is that of a region's field without conditions."""

    def __init__(self, interface: Interface, anchors: Border, base: CovarianceFunction, variance: Tensor) -> None:
        anchors = Border(*(values.to(variance.device) for values in anchors))
        self.zero = (0,) * interface.space.width
        self.bare = self.covar = Stenciled(base, (), (), base.columns)
        self.taps = [
            Tap(None, points, {self.zero: operator})
            for pair in interface.functionals(anchors)
            for points, operator in zip((anchors.behind, anchors.ahead), pair)
        ]
        count = len(anchors.points)
        rows = [self._summed(self.unmixed(self.bare, [tap], count, [self.zero])[self.zero]) for tap in self.taps]
        self.raw_gram = self._summed(side_by_side(rows, -2).mT)
        slope = (anchors.normals / variance.new_tensor(interface.space.sizes)).square().sum(-1)
        self.scales = recipe.variance_scales(self.raw_gram, torch.cat([torch.ones_like(slope), slope]) * variance)
        self.jitter = self.scales.new_full((2 * count,), _JITTER)
        self.factor = recipe.factorise(self.raw_gram, self.jitter * self.scales)

    @staticmethod
    def _summed(columns: Tensor) -> Tensor:
        """Each functional has a term behind the border and one ahead."""
        return columns.unflatten(-1, (2, 2, -1)).sum(-2).flatten(-2)

    def encodings(self, covar: CovarianceFunction, right: bool) -> list[tuple[Any, Index, int]]:
        return [([tap], self.zero, len(tap.points)) for tap in self.taps]

    def mix(self, columns: Tensor) -> Tensor:
        return recipe.whiten(self.factor, self._summed(columns))

    def factors(self, x: Tensor, index: Index, covariances: Tensor) -> Factors:
        return covariances, covariances

    def remove_from(self, field: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        terms = [
            per_row(apply_coefficients(t.coefficients[self.zero], field.function, t.points), t.points)
            for t in self.taps
        ]
        residuals = -self._summed(torch.cat(torch.broadcast_tensors(*terms), -1))[..., None, :]
        if draw is None:
            amounts = amounts_for_misfit(self.raw_gram, self.jitter, self.scales, self.factor, residuals)(residuals)
        else:
            noise = torch.empty_like(residuals).normal_(generator=draw.unshared)
            amounts = recipe.solve(self.factor, residuals + noise * (self.jitter * self.scales[..., None, :]).sqrt())

        def change(x: Tensor) -> Tensor:
            columns = self.unmixed(self.bare, self.bare.encode(x, [self.zero]), x.shape[-2], [self.zero])[self.zero]
            return torch.einsum("...nm,...m->...n", self._summed(columns), amounts[..., 0, :])

        return Field(
            lambda x: field.function(x) + in_row_chunks(change, x, 4 * amounts.shape[-1]), field.columns, field.cost
        )
