"""Conditioning the regions' fields on an `Interface` at some points, so that little is left for the layer."""

from __future__ import annotations

import torch
from torch import Tensor

from ...conditions.interface import Interface
from ...conditions.regions import Border
from ...derivatives.stencil import Tap
from ...method import Lemma1
from ...support.tensors import constant, farthest_first, numbers_on, on_device
from ..anchored.anchors import AnchorValues, LatestFactors

_COUNTS = {1: 1000, 2: 80, 3: 300}
"""By the number of columns. In one column each border is a point, and has an anchor."""
_COUNT_BEYOND = 400
_JITTER = 1e-9


def anchors_on(interface: Interface) -> tuple[Border, float]:
    """Evenly spread anchors on the borders, and their spacing in units of the size."""
    border, space = interface.regions.border, interface.space
    places = border.points / constant(space.sizes)
    count = min(_COUNTS.get(space.width, _COUNT_BEYOND), len(places.unique(dim=0)))
    rows = farthest_first(places, count)
    gaps = torch.cdist(places[rows], places[rows]).fill_diagonal_(0.1)
    return border.at(rows), float(gaps.amin(-1).median())


def values_on_borders(
    interface: Interface, anchors: Border, covar: Lemma1, variance: Tensor, factors: LatestFactors
) -> AnchorValues:
    """The drops and the jumps in the flux at the anchors. `variance` is that of a region's field without conditions."""
    anchors = Border(*(on_device(values, variance) for values in anchors))
    zero = (0,) * interface.space.width
    stencils = []
    for behind, ahead in interface.functionals(anchors):
        stencils.append([Tap(None, anchors.behind, {zero: behind}), Tap(None, anchors.ahead, {zero: ahead})])
    squared_slopes = (anchors.normals / numbers_on(interface.space.sizes, variance)).square().sum(-1)
    floors = torch.cat([torch.ones_like(squared_slopes), squared_slopes]) * variance
    return AnchorValues(stencils, covar, floors, variance.new_full((), _JITTER), factors)
