"""Integrals, in closed form along the columns where the kernel has one, and by quadrature along the rest."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...conditions.integral import Integral, joined
from ...derivatives.function import CovarianceFunction
from ...method import Field
from ...support.chunks import in_row_chunks
from ...support.rows import per_row
from ...support.tensors import numbers_on, on_device
from .. import recipe
from .stage import FunctionalStage, Rules

QUADRATURE_VARIANCE = 1e-5
"""The variance that quadrature may leave in the field's average, as a share of the base kernel's."""


class IntegralRules(Rules):
    """The rules for the kernel and for functions. They agree wherever the kernel needs quadrature."""

    singular_below = recipe.SINGULAR_BELOW / 10

    def __init__(self, integrals: Sequence[Integral], covar: CovarianceFunction, refinement: float = 1.0) -> None:
        self.integrals = list(integrals)
        self.sizes = integrals[0].space.sizes
        for integral in integrals:
            if integral.space.width > 6:
                raise ValueError(f"{integral} has more than 6 dimensions, too many for the mean's quadrature.")
        for_kernel = [integral.rules(covar.integrates, True, refinement, covar.expansion) for integral in integrals]
        self.for_functions = [
            joined(integral.rules(covar.integrates, False, refinement, covar.expansion)) for integral in integrals
        ]
        self.coarse = [joined(integral.rules(lambda column: False, False, 0.2)) for integral in integrals]
        self.nodes = [(points, index) for rules in for_kernel for points, _, index in rules]
        self.mixer = torch.block_diag(*(joined(rules)[1][:, None] for rules in for_kernel))
        self.measures = torch.stack([weights.sum() for _, weights in self.for_functions])

    def of(self, field: Field, like: Tensor) -> Tensor:
        cost = 256 * field.cost  # about the anchors that each evaluation is compared with
        parts = [
            in_row_chunks(field.function, on_device(p, like), cost) @ on_device(w, like) for p, w in self.for_functions
        ]
        return torch.stack(torch.broadcast_tensors(*parts), -1)

    def targets(self, like: Tensor) -> Tensor:
        point = on_device(self.coarse[0][0], like)[:1]
        values = [per_row(integral.target_value(point), point) for integral in self.integrals]
        return torch.cat(torch.broadcast_tensors(*values), -1)

    def floors(self, base: CovarianceFunction, like: Tensor) -> Tensor:
        variance = base.variances(on_device(self.coarse[0][0], like)[:64]).mean(-2)
        return variance * on_device(self.measures, like).square()

    def bumps(self, like: Tensor) -> list[Field]:
        return [self._bump(number) for number in range(len(self.integrals))]

    def _bump(self, number: int) -> Field:
        points, weights = self.coarse[number]

        def function(x: Tensor) -> Tensor:
            gaps = (x[..., None, :] - on_device(points, x)) / numbers_on(self.sizes, x)
            return (-18 * gaps.square().sum(-1)).exp() @ on_device(weights, x) / float(weights.sum())

        return Field(function, frozenset(range(len(self.sizes))))

    def check(self, stage: FunctionalStage) -> None:
        if torch.linalg.svdvals(stage.responses / on_device(self.measures, stage.like)).min() < 1e-7:
            raise ValueError(
                f"{' and '.join(map(str, self.integrals))}: the other conditions already fix such an integral, "
                "so it is dependent or contradictory. Drop it."
            )
        self._require_resolved(stage)

    def _require_resolved(self, stage: FunctionalStage) -> None:
        """The integrals by a coarser rule must be almost the same random variables."""
        fewer = IntegralRules(self.integrals, stage.covar, 0.9)
        other = FunctionalStage(fewer, stage.covar, stage.homogeneous, stage.base, stage.like)
        gaps = (stage.own_gram() + other.own_gram() - 2 * stage.gram(stage.covar, other)).diagonal(dim1=-2, dim2=-1)
        shares = (gaps / stage.floors).reshape(-1, len(self.measures)).amax(0)
        for integral, share in zip(self.integrals, shares.tolist()):
            if share > QUADRATURE_VARIANCE:
                raise ValueError(
                    f"{integral} needs quadrature, and the kernel is too rough or its length-scale too short for that: "
                    f"two rules differ by {share**0.5:.1%} of the field's deviation. Set a longer length-scale before "
                    "wrapping the kernel, or use a smoother one."
                )
