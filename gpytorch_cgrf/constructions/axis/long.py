"""An RBF kernel on one axis, whose length-scale is far longer than the axis.

The conditions then leave so little variance that Lemma 1 subtracts nearly equal numbers, and `normalize` would magnify
the rounding. With t = (x - centre) / lengthscale, the kernel is also a series,

    k0(x, x') = sum_n phi_n(t) phi_n(t'),    phi_n(t) = exp(-t² / 2) t^n / sqrt(n!).

Theorem 1 can be applied to these features. That subtracts amplitudes and not variances, and keeps all the digits.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...derivatives.function import CovarianceFunction, Derivatives
from ...derivatives.radial import SquaredExponential
from ...support.indices import Index, total
from .faces import Faces

LONG_FROM = 2.0
"""In units of the axis's size."""
_TERMS = 16
"""They give the kernel to rounding, up to a length-scale away from the centre."""


def series_features(offsets: Tensor, scale: Tensor, order: int = 0) -> Tensor:
    """D^order phi_n, (..., rows, terms), at offsets (..., rows, 1) from the centre. `scale` is 1 / lengthscale."""
    t = offsets * scale
    n = torch.arange(_TERMS + order).to(t)
    features = (-t.square() / 2 - torch.lgamma(n + 1) / 2).exp() * t**n
    for _ in range(order):  # phi_n' = sqrt(n) phi_(n-1) - sqrt(n + 1) phi_(n+1)
        n = n[:-1]
        lower = torch.nn.functional.pad(features[..., :-2], (1, 0))
        features = scale * (n.sqrt() * lower - (n + 1).sqrt() * features[..., 1:])
    return features


def projector(L_phi: Tensor) -> Tensor:
    """P, such that the features phi P meet the conditions. `L_phi` is (..., conditions, terms)."""
    Q, R = torch.linalg.qr(L_phi.mT)
    P = torch.eye(Q.shape[-2]).to(Q) - Q @ Q.mT
    # The smallest entries of P are still mostly rounding. Projecting once more mends them.
    return P - Q @ torch.linalg.solve_triangular(R.mT, L_phi @ P, upper=False)


class LongAxis(CovarianceFunction):
    """The constrained covariance on such an axis."""

    is_plain = False

    @staticmethod
    def serves(faces: Faces, base: SquaredExponential) -> bool:
        return faces.axis.is_bounded and bool((base.scales[0] * faces.axis.size * LONG_FROM <= 1).all())

    def __init__(self, faces: Faces, base: SquaredExponential, like: Tensor) -> None:
        self.column = faces.column
        self.columns = base.columns
        self.centre = sum(faces.bounds) / 2
        (self.scale,) = base.scales
        matrix = faces.matrix(like)
        ends = faces.nodes[:, self.column, None].to(like.device) - self.centre
        L_phi = total(matrix[..., k] @ series_features(ends, self.scale, k) for k in range(faces.order + 1))
        self.P = projector(L_phi)

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> dict[Index, Tensor]:
        offsets = x[..., self.column, None] - self.centre
        return {a: series_features(offsets, self.scale, a[self.column]) @ self.P for a in indices}

    def _derivatives(self, left: dict[Index, Tensor], right: dict[Index, Tensor], diag: bool) -> Derivatives:
        if diag:
            return lambda a, b: (left[a] * right[b]).sum(-1, keepdim=True)
        return lambda a, b: left[a] @ right[b].mT
