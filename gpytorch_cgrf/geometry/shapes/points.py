"""Isolated points."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...support.rows import as_points
from ...support.tensors import constant, format_point, uniform
from ..domain import Part
from ..space import Space
from .box import Axis

_MOST_POINTS = 2000


class Points(Part):
    """A part made of isolated points, inside a domain or on its boundary, for `Dirichlet`.

    It lies on whichever domain the other conditions have. Its condition's value may be a tensor with one entry for each
    point.

    Args:
        x: The points, (n, d). A vector counts as n points of one dimension.

    >>> rod = cgrf.Interval(0, 5)
    >>> conditions = [cgrf.Dirichlet(rod.boundary), cgrf.Dirichlet(cgrf.Points([2.0]), 7.0)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), conditions)
    >>> round(cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel)(torch.tensor([2.0])).item(), 5)
    7.0
    """

    def __init__(self, x: Any) -> None:
        self.points = points = as_points(constant(x), name="The points")
        if points.dim() != 2 or not 0 < len(points) <= _MOST_POINTS:
            raise ValueError(
                f"Points takes from 1 to {_MOST_POINTS:,} points, of shape (n, d), not {tuple(points.shape)}. Pass "
                "more as data."
            )
        if len(points.unique(dim=0)) < len(points):
            raise ValueError("Two of the points are the same. Drop one.")
        name = f"Points({format_point(points[0]) if len(points) == 1 else f'{len(points)} of them'})"
        super().__init__(Space([Axis(-math.inf, math.inf)] * points.shape[-1]), {}, name)

    def sample_with_normals(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        chosen = self.points[(uniform(generator, count) * len(self.points)).long()]
        return chosen, torch.zeros_like(chosen)

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise ValueError("Isolated points have no normal and take no projection.")

    def where(self, predicate: Callable[[Tensor], Any]) -> Part:
        return Points(self.points[torch.as_tensor(predicate(self.points))])

    def __or__(self, other: Part) -> Part:
        if not isinstance(other, Points):
            raise TypeError("Points join only with other Points. Give each part a condition of its own.")
        return Points(torch.cat([self.points, other.points]))
