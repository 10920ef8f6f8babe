"""The models that `fit_field` tries."""

from __future__ import annotations

import functools
import importlib.util
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from torch import Tensor

from ...conditions.base import BaseCondition
from ...conditions.classical import Dirichlet
from ...conditions.uncertain import uncertain_in
from ...constructions.harmonic.construction import HarmonicWeights
from ...constructions.taper.weights import TaperWeights
from ...geometry.domain import Domain, Part
from ...geometry.planar.plane import plane_of
from ...geometry.solid.triangles import triangles_of
from ...geometry.space import Space
from ...kernels.geodesic import GeodesicKernel
from ...support.tensors import seeded

_DETOUR = 1.1
"""Geodesic distance is tried if some paths through the domain are this much longer than the straight line."""


class Recipe(NamedTuple):
    order: float
    """Of the Matérn kernel. Infinity is the RBF kernel."""
    metric: str = ""
    """"per column", "stretched", "geodesic", or nothing for one length-scale in each shape."""
    is_constrained: bool = False
    weights: Callable[[], Any] | None = None
    has_two_scales: bool = False

    @property
    def is_default(self) -> bool:
        """Whether it is the default construction, with straight distances."""
        return self.is_constrained and self.weights is None and self.metric != "geodesic"

    def __str__(self) -> str:
        construction = (
            "plain GP" if not self.is_constrained else "default" if self.weights is None else self.weights.__name__
        )
        smoothness = "RBF" if self.order == math.inf else f"Matérn {2 * self.order:g}/2"
        return ", ".join(filter(None, [construction, smoothness, self.metric, "two scales" * self.has_two_scales]))


@dataclass
class Setup:
    conditions: Sequence[BaseCondition]
    space: Space | None
    width: int
    """Of the positions."""
    outputs: int
    notes: list[str]

    @property
    def metric(self) -> str:
        """The usual one. Only within one shape are the columns known to have the same units."""
        return "per column" if self.width > 1 and (self.space is None or len(self.space.shapes) > 1) else ""

    def units_of(self, x: Tensor) -> Tensor:
        """For each column of position, its shape's size, or else how far these rows reach."""
        units = (x.amax(0) - x.amin(0))[: self.width]
        if self.space is not None:
            for shape, columns in zip(self.space.shapes, self.space.columns):
                if shape.is_bounded:
                    units[list(columns)] = shape.size
        return torch.where(units > 0, units, 1.0)

    @functools.cached_property
    def geodesic(self) -> GeodesicKernel | None:
        """A pattern, since its map is slow to make."""
        return _geodesic_for(self.space, self.notes)

    @property
    def is_one_level(self) -> bool:
        """Whether the whole boundary is held at one number, as a shore is."""
        levels = set()
        for condition in self.conditions:
            error = uncertain_in(condition.target_value)
            value = condition.target_value if error is None else error.value
            is_whole = type(condition) is Dirichlet and _is_whole_boundary(condition.part)
            levels.add(value.source if is_whole and value.is_number else None)
        return len(levels) == 1 and None not in levels

    @property
    def is_binding(self) -> bool:
        """Whether a plain GP would break a promise: a condition is exact, or its deviation is stated."""
        errors = (uncertain_in(condition.target_value) for condition in self.conditions)
        return any(error is None or error.stddev is not None for error in errors)


def _is_whole_boundary(part: Part) -> bool:
    shapes = [(part.space.shapes[i], pieces) for i, pieces in part.pieces.items()]
    return bool(shapes) and all(
        shape.measure(pieces) > 0.999 * shape.measure(shape.boundary) for shape, pieces in shapes
    )


def _geodesic_for(space: Space | None, notes: list[str]) -> GeodesicKernel | None:
    """For the one plane shape of a domain, if it has gaps or bays."""
    if space is None:
        return None
    planes = [i for i in range(len(space.shapes)) if i not in space.axes and plane_of(space, [i])]
    if len(planes) != 1:
        return None
    shape = space.shapes[planes[0]]
    first, second = shape.sample(1000, seeded()).chunk(2)
    chords = torch.lerp(first, second, torch.linspace(0, 1, 12, dtype=first.dtype)[:, None, None])
    if shape.contains(chords, 0.0).all() and shape.cut_pieces is None:
        return None
    if importlib.util.find_spec("shapely") is None:
        notes.append('Geodesic distance was not tried, since it needs the extra "maps".')
        return None
    domain = Domain([shape], "the domain").placed(space, planes[0])
    try:
        pattern = GeodesicKernel(kernels.RBFKernel(), domain)
    except ValueError as refusal:
        notes.append(f"Geodesic distance was not tried. {refusal}")
        return None
    ends = [pattern.map.derivatives(points, [(0, 0)])[0, 0] for points in (first, second)]
    return (
        pattern if ((ends[0] - ends[1]).norm(dim=-1) / (first - second).norm(dim=-1)).quantile(0.98) > _DETOUR else None
    )


def recipes_for(setup: Setup, metric: str) -> Iterator[Recipe]:
    """All but the plain GP of order 5/2, which is fitted first."""
    space = setup.space
    if not setup.is_binding:
        yield Recipe(1.5, metric)
    if not setup.conditions:
        yield Recipe(math.inf, metric)
        yield Recipe(0.5, metric)
        if metric == "per column" and (space is None or len(space.axes) == setup.width):
            yield from (Recipe(order, "one length") for order in (1.5, 2.5))
        yield from (Recipe(order, "geodesic") for order in (1.5, 2.5, math.inf))
        return
    assert space is not None
    yield from (Recipe(order, metric, True) for order in (1.5, 2.5, math.inf))
    yield from (Recipe(order, metric, True, TaperWeights) for order in (1.5, 2.5))
    yield Recipe(2.5, "geodesic", True)
    if plane_of(space) is not None and not space.axes or triangles_of(space):
        yield Recipe(2.5, metric, True, HarmonicWeights)
