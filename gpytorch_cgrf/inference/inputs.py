"""How the points and operators that a user gives a `Solution` become those of its process."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..conditions.operators import Operator
from ..geometry.domain import Domain, Part
from ..geometry.space import Space
from ..saving.plain import Saved
from ..support.rows import as_points
from ..support.tables import in_columns


class Inputs(Saved):
    """They stay as they are, except that a data frame's columns are matched by name."""

    space: Space | None = None
    """The user's domain, if the process has another."""
    crs: str | None = None

    def __init__(self, names: list[Any] | None = None) -> None:
        self.names = names

    def points(self, x: Any, width: int) -> Tensor:
        """In the user's coordinates, (n, width)."""
        points = as_points(in_columns(self.names, x, "x"), width).to("cpu", torch.float64)
        if points.dim() != 2:
            raise ValueError(f"A solution takes points of shape (n, d), not {tuple(points.shape)}. Flatten them first.")
        return points

    def rows(self, points: Tensor, covariates: Any = None) -> Tensor:
        """What the process takes for those points."""
        if covariates is not None:
            raise ValueError("This field was not fitted to a table of covariates. Leave out covariates=.")
        return points

    def is_known(self, points: Tensor) -> Tensor:
        """Whether `rows` has all that it needs at each point."""
        return torch.ones_like(points[:, 0], dtype=torch.bool)

    def operator(self, operator: Operator) -> Operator:
        return operator

    def region(self, region: Domain | Part | None) -> Domain | Part | None:
        return region

    def nodes(self, nodes: Tensor, normals: Tensor | None) -> tuple[Tensor, Tensor | float]:
        """For the nodes of a rule on `region`, the rows and what multiplies their weights."""
        return nodes, 1.0

    def in_units(self, metres: float) -> tuple[float, float]:
        """The steps to the east and to the north that a raster's spacing stands for."""
        return metres, metres
