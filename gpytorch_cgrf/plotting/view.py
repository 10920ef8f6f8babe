"""A domain as a picture sees it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from torch import Tensor

from ..geometry.domain import Domain, Part


class View:
    """A domain's own columns. `at` holds the values of the others, if it is a factor of a product."""

    def __init__(self, domain: Domain, widths: Sequence[int], at: Sequence[float] = ()) -> None:
        self.domain = domain
        self.at = at
        self.space = domain.space
        self.columns = domain.own_columns()
        self.lower, self.upper = (bound[self.columns].numpy() for bound in self.space.bounds)
        if len(self.columns) not in widths or not np.isfinite(self.upper - self.lower).all():
            raise ValueError(
                f"This plot needs a bounded domain of {' or '.join(map(str, widths))} dimension(s), not {domain}. "
                "For a slice, pass one factor of a Product, and the other columns' values as at=."
            )

    def rows(self, points: np.ndarray) -> Tensor:
        others = [c for c in range(self.space.width) if c not in self.columns]
        if len(self.at) != len(others):
            raise ValueError(f"at= must give one value for each of the columns {others}, but is {self.at}.")
        rows = np.empty((len(points), self.space.width))
        rows[:, self.columns] = points
        rows[:, others] = self.at
        return torch.from_numpy(rows)

    def lines(self, part: Part) -> list[np.ndarray]:
        """A part as polylines in the plane. In one dimension, an end is a short upright stroke."""
        if len(part.points):
            return [np.pad(part.points[:, self.columns].numpy(), ((0, 0), (0, 2 - len(self.columns))))]
        lines = []
        for i, pieces in part.pieces.items():
            shape = self.space.shapes[i]
            if i not in self.domain.shape_numbers:
                continue
            if i not in self.space.axes:
                lines += [line.numpy() for line in shape.lines(pieces)]
                continue
            for end in shape.centres(pieces)[:, 0].tolist():
                lines.append(self.box().copy())
                lines[-1][:, self.columns.index(self.space.columns[i][0])] = end
        return lines

    def box(self) -> np.ndarray:
        corners = np.stack([self.lower, self.upper])
        return corners if len(self.columns) == 2 else np.c_[corners, np.ptp(corners) * np.array([-0.02, 0.02])]

    def outline(self) -> Path:
        if self.domain.shape_numbers[0] in self.space.axes:
            (left, bottom), (right, top) = self.box()
            return Path([(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)], closed=True)
        rings = self.lines(self.domain.boundary)
        areas = [np.sum(ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]) for ring in (r - r[0] for r in rings)]
        # A hole stays empty only if it runs against the exterior.
        turned = [ring if (area > 0) == (k == 0) else ring[::-1] for k, (ring, area) in enumerate(zip(rings, areas))]
        return Path.make_compound_path(*(Path(ring, closed=True) for ring in turned))

    def frame(self, ax: Axes | None, **style: Any) -> tuple[Axes, PathPatch]:
        ax = ax or pyplot.subplots(layout="constrained")[1]
        ax.add_patch(patch := PathPatch(self.outline(), edgecolor="0.3", linewidth=0.8, **style))
        (low, high) = self.box()
        is_outline = len(self.domain.shape_numbers) < len(self.columns)
        margin = 0.03 * (high - low)
        ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))
        if is_outline or len(self.columns) == 1:
            ax.set_aspect("equal")
        return ax, patch
