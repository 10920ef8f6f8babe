"""An RBF kernel on one axis, whose length-scale is far longer than the axis.

The conditions then leave so little variance that Lemma 1 subtracts nearly equal numbers, and `normalize` would magnify
the rounding. With t = (x - centre) / lengthscale, the kernel is also a series,

    k0(x, x') = sum_n phi_n(t) phi_n(t'),    phi_n(t) = exp(-t² / 2) t^n / sqrt(n!).

Theorem 1 can be applied to these features. That subtracts amplitudes and not variances, and keeps all the digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...derivatives.function import CovarianceFunction, Entry
from ...derivatives.radial import SquaredExponential
from ...support.indices import Index, along_axis, total
from .faces import Faces

LONG_FROM = 2.0
"""In units of the axis's size."""
_TERMS = 16
"""They give the kernel to rounding, up to a length-scale away from the centre."""


def series_features(offsets: Tensor, scale: Tensor, order: int = 0) -> Tensor:
    """D^order phi_n, (..., rows, terms), at offsets (..., rows, 1) from the centre. `scale` is 1 / lengthscale."""
    t = offsets * scale
    n = torch.arange(_TERMS + order, dtype=t.dtype, device=t.device)
    features = (-t.square() / 2 - torch.lgamma(n + 1) / 2).exp() * t**n
    for _ in range(order):  # phi_n' = sqrt(n) phi_(n-1) - sqrt(n + 1) phi_(n+1)
        n = n[:-1]
        lower = torch.nn.functional.pad(features[..., :-2], (1, 0))
        features = scale * (n.sqrt() * lower - (n + 1).sqrt() * features[..., 1:])
    return features


def projector(L_phi: Tensor) -> Tensor:
    """P, such that the features phi P meet the conditions. `L_phi` is (..., conditions, terms)."""
    Q, R = torch.linalg.qr(L_phi.mT)
    P = torch.eye(Q.shape[-2], dtype=Q.dtype, device=Q.device) - Q @ Q.mT
    # The smallest entries of P are still mostly rounding. Projecting once more mends them.
    return P - Q @ torch.linalg.solve_triangular(R.mT, L_phi @ P, upper=False)


def is_long(faces: Faces, rate: float) -> bool:
    """`rate` is the inverse square of the length-scale, or the largest in a batch."""
    return faces.axis.is_bounded and rate * (faces.axis.size * LONG_FROM) ** 2 <= 1


class LongAxis(CovarianceFunction):
    """The constrained covariance on such an axis. `faces` may be `StackedFaces`."""

    is_plain = False

    def __init__(self, faces: Any, base: SquaredExponential, like: Tensor) -> None:
        self.column = faces.column
        self.columns = base.columns
        self.centre = faces.middle(like)
        self.scale = base.rates.sqrt()
        terms = []
        for tap in faces.functionals(like).stencil:
            (operator,) = tap.coefficients.values()
            at_ends = self._features(tap.points, list(operator))
            terms += [along_axis(c, -1) * at_ends[a] for a, c in operator.items()]
        self.P = projector(total(terms))

    def _features(self, x: Tensor, indices: Sequence[Index]) -> dict[Index, Tensor]:
        offsets = x[..., self.column, None] - self.centre
        return {a: series_features(offsets, self.scale, a[self.column]) for a in indices}

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> dict[Index, Tensor]:
        return {a: features @ self.P for a, features in self._features(x, indices).items()}

    def _entries(self, left: dict[Index, Tensor], right: dict[Index, Tensor], diag: bool) -> Entry:
        if diag:
            return lambda a, b: (left[a] * right[b]).sum(-1, keepdim=True)
        return lambda a, b: left[a] @ right[b].mT
