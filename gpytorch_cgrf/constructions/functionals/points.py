"""Values at isolated points."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...conditions.base import BaseCondition
from ...derivatives.function import CovarianceFunction
from ...method import Field
from ...support.rows import per_row, side_by_side
from ...support.tensors import numbers_on, on_device
from .stage import FunctionalStage, Rules


class PointRules(Rules):
    def __init__(self, conditions: Sequence[BaseCondition]) -> None:
        self.conditions = conditions
        self.points = torch.cat([condition.part.points for condition in conditions])
        self.nodes = [(self.points, (0,) * self.points.shape[-1])]

    def of(self, field: Field, like: Tensor) -> Tensor:
        return field.function(on_device(self.points, like))

    def targets(self, like: Tensor) -> Tensor:
        placed = [(c, on_device(c.part.points, like)) for c in self.conditions]
        return side_by_side([per_row(c.target_at(x), x)[..., None, :] for c, x in placed])[..., 0, :]

    def bumps(self, like: Tensor) -> list[Field]:
        points = on_device(self.points, like)
        sizes = numbers_on(self.conditions[0].space.sizes, points)
        gaps = ((points[:, None] - points) / sizes).norm(dim=-1).fill_diagonal_(math.inf)
        widths = gaps.amin(-1).clamp(1e-12, 0.3)[:, None] * sizes / 2

        def bump(k: int, x: Tensor) -> Tensor:
            return (-((x - points[k]) / widths[k]).square().sum(-1)).exp()

        return [Field(functools.partial(bump, k), frozenset(range(len(sizes)))) for k in range(len(points))]

    def floors(self, base: CovarianceFunction, like: Tensor) -> Tensor:
        return base.variances(on_device(self.points, like))[..., 0]

    def check(self, stage: FunctionalStage) -> None:
        if stage.jitter is not None and torch.linalg.svdvals(stage.responses).min() < 1e-6:
            raise ValueError(
                f"{' and '.join(map(str, self.conditions))}: the other conditions already fix the field at such a "
                "point, so it is dependent or contradictory. Drop that point."
            )
