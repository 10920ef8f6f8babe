"""The constructions as an equation needs them.

An equation corrects a lift that overshoots, but not one with thin layers. So these lifts are all smooth.
"""

from __future__ import annotations

from ...constructions.anchored.weights import WIDEST_SPACING, AnchoredWeights
from ...constructions.base import Background
from ...constructions.boundary import Boundary
from ...constructions.corners.blends import DirichletBlend
from ...constructions.weights import Weights
from .fronts import Diffusion, DiffusionFronts


class PdeAnchors(AnchoredWeights):
    """No equation is imposed inside the layer, so it is kept thin."""

    layer_share = 0.1

    def background(self, boundary: Boundary) -> Background:
        return DirichletBlend(boundary)


class PdeEnds(PdeAnchors):
    """For conditions that mix components on an interval. Its anchors are the whole boundary, so they need no help."""

    layer_share = 0.004
    coupled_jitter = 1e-14


class LayersOnly(PdeAnchors):
    """For an energy, which must be free to miss the conditions a little. `thickness` is in units of the domain's size.

    Each condition keeps the one anchor that the construction needs.
    """

    def __init__(self, thickness: float) -> None:
        super().__init__(num_anchors=1)
        self.layer_share = thickness / WIDEST_SPACING


class PdeDefault(Weights):
    """The default construction. `diffusion` is that of a parabolic equation on a box."""

    layer_share = PdeAnchors.layer_share
    """For the layer of an `Interface`."""

    def __init__(self, diffusion: Diffusion | None = None) -> None:
        super().__init__()
        self.diffusion = diffusion

    def stands_for(self) -> None:
        return None

    def background(self, boundary: Boundary) -> Background:
        return DirichletBlend(boundary) if self.diffusion is None else DiffusionFronts(boundary, self.diffusion)
