"""Where a lattice's nodes lie: close together where the data or the field bend sharply."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import scipy

from ...conditions.regions import Regions
from ...geometry.space import Space
from .scan import Profile
from .spline import BrokenNodes, Nodes

_GROWTH = 0.12
"""How much longer a cell may be than its neighbour. Faster growth costs finite differences their second order."""
_FINEST = 1e-7
"""The shortest cell, as a share of its column. The first instants of a quench need this much."""
_EVEN = 1.5
"""The sharpness that is granted everywhere, so that no stretch is left with few nodes."""
_AT_WALLS = 8.0
"""How much finer the cells are at a face, where the flux is read."""
_OUTSIDE = 3
"""Cells round a shape, for the nodes that hold its conditions."""


def _reference() -> np.ndarray:
    """Places in [0, 1] at which spacings are tabulated: even, and geometric towards both ends."""
    ends = np.geomspace(_FINEST, 1e-2, 300)
    return np.unique(np.concatenate([np.linspace(0, 1, 8193), ends, 1 - ends]))


class Grading:
    """The sharpness along each column. Nodes share it out evenly."""

    def __init__(
        self, space: Space, periodic: Collection[int], profiles: Iterable[Profile], regions: Regions | None = None
    ) -> None:
        self.regions = regions
        self.space = space
        self.periodic = periodic
        self.places = _reference()
        self.of_data = np.zeros((space.width, len(self.places)))
        self.of_field = np.zeros_like(self.of_data)
        for column, sharpness, _ in profiles:
            if column is not None:
                seen = self._tabulated((np.arange(len(sharpness)) + 0.5) / len(sharpness), sharpness)
                self.of_data[column] = np.maximum(self.of_data[column], seen)

    def _tabulated(self, places: np.ndarray, sharpness: np.ndarray) -> np.ndarray:
        """A peak that lies between two reference places must not be lost."""
        table = np.interp(self.places, places, sharpness)
        np.maximum.at(table, np.searchsorted(self.places, places).clip(0, len(table) - 1), sharpness)
        return table

    def follow(self, axes: Sequence[Nodes], values: np.ndarray) -> None:
        """Learn from a trial solution, which is NaN at the nodes that have no equation or condition."""
        spread = np.nanmax(values) - np.nanmin(values) + 1e-9 * np.nanmax(np.abs(values)) + 1e-300
        for column, (nodes, low, high) in enumerate(zip(axes, *map(np.asarray, self.space.bounds))):
            places = (nodes.places - low) / (high - low)
            lines = np.moveaxis(values, column, -1).reshape(-1, len(places))
            curvature = 2 * np.diff(np.diff(lines) / np.diff(places)) / (places[2:] - places[:-2])
            curvature[:, [first + step for first in nodes.breaks for step in (-2, -1)]] = 0.0
            sharpness = np.sqrt(np.nan_to_num(np.abs(curvature)).max(0) / spread)
            self.of_field[column] = self._tabulated(places[1:-1], sharpness)

    def _density(self, column: int, count: int) -> np.ndarray:
        """Nodes per unit length, for about `count` in all."""
        if any(
            shape.cut_pieces is not None and column in of for shape, of in zip(self.space.shapes, self.space.columns)
        ):
            return np.ones_like(self.places)  # the ghosts beside a cut need square cells
        sharpness = np.maximum(self.of_data[column], self.of_field[column])
        sharpness = sharpness + _EVEN + 0.3 * scipy.integrate.trapezoid(sharpness, self.places)
        sharpness[[0, -1]] = np.maximum(sharpness[[0, -1]], _AT_WALLS * np.median(sharpness))
        if column in self.periodic:
            sharpness[[0, -1]] = sharpness[[0, -1]].max()
        ramp = max(_GROWTH, 12 / count) * self.places
        scale = float(scipy.integrate.trapezoid(sharpness, self.places)) / count
        for _ in range(8):
            spacing = np.maximum(scale / sharpness, _FINEST)
            spacing = np.minimum.accumulate(spacing - ramp) + ramp
            spacing = np.minimum.accumulate((spacing + ramp)[::-1])[::-1] - ramp
            scale *= float(scipy.integrate.trapezoid(1 / spacing, self.places)) / count
        return 1 / spacing

    def _borders(self, column: int) -> list[float]:
        return [] if self.regions is None else self.regions.planes(column)

    def _broken(self, column: int, ends: list[float], mass: np.ndarray) -> BrokenNodes:
        assert self.regions is not None
        places = ends[0] + (ends[-1] - ends[0]) * self.places
        hair = float(self.regions.hairs[column])
        stretches = []
        for start, stop in itertools.pairwise(ends):
            first, last = np.interp([start, stop], places, mass)
            stretch = np.interp(np.linspace(first, last, max(6, round(last - first)) + 1), mass, places)
            stretch[[0, -1]] = start + hair * (start > ends[0]), stop - hair * (stop < ends[-1])
            stretches.append(Nodes(stretch))
        return BrokenNodes(stretches)

    def axes(self, counts: Sequence[int], coarsening: int = 1) -> list[Nodes]:
        """A coarser lattice has the same grading, so that its error is a multiple of the fine one's."""
        faces = {self.space.columns[i][0] for i in self.space.axes}
        axes: list[Nodes] = []
        for column, (count, low, high) in enumerate(zip(counts, *(bound.tolist() for bound in self.space.bounds))):
            density = self._density(column, count)
            mass = np.append(0, np.cumsum(np.diff(self.places) * (density[1:] + density[:-1]) / 2))
            if borders := self._borders(column):
                axes.append(self._broken(column, [low, *borders, high], mass * (count // coarsening) / mass[-1]))
                continue
            places = np.interp(np.linspace(0, mass[-1], max(6, count // coarsening) + 1), mass, self.places)
            if column not in faces:
                # Irrational shifts keep the nodes off the straight edges of a shape.
                shift = (0.3 + 0.1 * math.sqrt(2 + 3 * column)) * np.gradient(places)
                places = np.pad(places + shift, _OUTSIDE + 1, "reflect", reflect_type="odd")
            places = low + (high - low) * places
            axes.append(Nodes(places[:-1], high - low) if column in self.periodic else Nodes(places))
        return axes
