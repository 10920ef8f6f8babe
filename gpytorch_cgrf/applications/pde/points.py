"""Where the equation is imposed, and where it is checked."""

from __future__ import annotations

import functools
import operator

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ...support.tensors import constant, farthest_first, seeded, uniform
from .problem import PdeProblem

_TOWARDS_RESIDUAL = 0.35
"""The spacing of new points falls as the residual to this power."""


class Sampler:
    """Seeded points, clear of the layers that hold the conditions. `clearance` is in units of each shape's size."""

    def __init__(self, problem: PdeProblem, clearance: float) -> None:
        self.problem = problem
        self.clearance = 1.01 * clearance
        self.generator = seeded()
        parts = [condition.part for condition in problem.pointwise]
        self.parts = [functools.reduce(operator.or_, parts)] if parts else []
        self.parts += problem.interface.regions.outlines() if problem.interface else ()

    def is_clear(self, x: Tensor) -> Tensor:
        clear = torch.ones_like(x[:, 0], dtype=torch.bool)
        if not self.clearance:
            return clear
        for part in self.parts:
            for i, pieces in part.pieces.items():
                columns = part.space.columns[i]
                gaps = (x[:, columns] - part.space.shapes[i].nearest(pieces, x[:, columns])[0]).norm(dim=-1)
                clear &= gaps > self.clearance * self.problem.space.sizes[columns[0]]
        return clear

    def uniform(self, count: int) -> Tensor:
        return self.problem.space.sample(count, self.generator)

    def candidates(self, count: int) -> Tensor:
        """A fifth lie close to the boundary, where a polynomial-like fit needs them most."""
        x = self.uniform(count)
        for shape, columns in zip(self.problem.space.shapes, self.problem.space.columns):
            rows = torch.randperm(count, generator=self.generator, device="cpu")[
                : count // (5 * len(self.problem.space.shapes))
            ]
            feet, normals = shape.sample_boundary(shape.boundary, len(rows), self.generator)
            depths = shape.size * (1.02 * self.clearance + 1e-4 + 0.02 * uniform(self.generator, len(rows), 1) ** 3)
            x[rows[:, None], list(columns)] = feet - depths * normals
        x = x[self.problem.space.contains(x) & self.is_clear(x)]
        if not len(x):
            raise ValueError("The domain is too thin for its size to hold collocation points. Use finite elements.")
        return x


def spread_out(points: Tensor, count: int, taken: Tensor, residuals: Tensor | None) -> Tensor:
    """The rows of `count` more points, evenly spread among those taken, and closer where the residuals are large."""
    spacings = None
    if residuals is not None:
        # A residual passes through zero between points, so each candidate takes the largest of its neighbours'.
        near = cKDTree(points.numpy()).query(points.numpy(), range(1, min(6, len(points)) + 1))[1]
        local = residuals.numpy()[near].max(-1)
        spacings = constant((local + np.median(local) + 1e-300) ** -_TOWARDS_RESIDUAL)
    return farthest_first(points, count, spacings, taken)
