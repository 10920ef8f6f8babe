"""The map itself: a bicubic polynomial on each fragment of the grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.cache import PointCache
from ...support.indices import Index
from ...support.polynomials import monomials
from ...support.tensors import constant, on_device
from ..planar.outline import Outline
from .cells import doors_of, fragments_of, region_of, shapely
from .embedding import embed, path_lengths
from .splines import fit_splines

_BEYOND_A_CELL = 0.5
"""How far a polynomial is continued outside its cell, after which it is constant."""


class GeodesicMap:
    """From the plane to a few dimensions, in the domain's units. Outside the domain the nearest fragment answers."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays = dict(arrays)
        self.corner, self.cells, self.polynomials = (
            constant(arrays[name]) for name in ("corner", "cells", "polynomials")
        )
        self.size = float(arrays["size"])
        self.step = float(arrays["step"])
        self.origin = constant(arrays["origin"])
        self.diameter = float(arrays["diameter"])
        """The longest of the shortest paths."""
        self.tree = shapely().STRtree(shapely().get_parts(shapely().from_wkb(arrays["fragments"].tobytes())))
        self.cache = PointCache()

    @classmethod
    def of(cls, outline: Outline) -> GeodesicMap:
        geo = shapely()
        region = region_of(outline)
        fragments = fragments_of(region)
        doors = doors_of(fragments)
        centroids = geo.centroid(fragments.polygons)
        is_inside = geo.contains(fragments.polygons, centroids)
        landmarks = geo.get_coordinates(np.where(is_inside, centroids, geo.point_on_surface(fragments.polygons)))
        lengths = path_lengths(region, fragments, landmarks, doors)
        arrays = {
            "corner": outline.lower.numpy(),
            "size": outline.size,
            "origin": fragments.origin,
            "step": fragments.step,
            "cells": fragments.cells,
            "fragments": np.frombuffer(geo.to_wkb(geo.geometrycollections(fragments.polygons)), np.uint8),
            "polynomials": outline.size * fit_splines(fragments, doors[0], landmarks, embed(lengths)),
            "diameter": outline.size * lengths[np.isfinite(lengths)].max(),
        }
        return cls({name: np.asarray(value) for name, value in arrays.items()})

    def _fragments_at(self, x: Tensor) -> Tensor:
        points = shapely().points(constant(x).reshape(-1, 2).numpy())
        numbers = np.full(len(points), -1)
        rows, fragments = self.tree.query(points, predicate="intersects")
        numbers[rows] = fragments
        outside = np.flatnonzero(numbers < 0)
        numbers[outside] = self.tree.nearest(points[outside])
        return torch.from_numpy(numbers).to(x.device).reshape(x.shape[:-1])

    def derivatives(self, x: Tensor, indices: Iterable[Index]) -> dict[Index, Tensor]:
        """D^a of the map at points (..., n, 2), as (..., n, dimensions). Differentiable."""
        scaled = (x - on_device(self.corner, x)) / self.size
        fragments = self.cache("fragments", scaled.detach(), self._fragments_at)
        t = (scaled - on_device(self.origin, x)) / self.step - on_device(self.cells, x)[fragments]
        clamped = t.clamp(-_BEYOND_A_CELL, 1 + _BEYOND_A_CELL)
        polynomials = on_device(self.polynomials, x)[fragments]
        by_index = {}
        for index in indices:
            first, second = (
                monomials(clamped[..., k], 4, order) * ((clamped == t)[..., k, None] | (order == 0))
                for k, order in enumerate(index)
            )
            weights = first[..., :, None, None] * second[..., None, :, None]
            by_index[index] = (weights * polynomials).sum((-3, -2)) / (self.step * self.size) ** sum(index)
        return by_index

    def __deepcopy__(self, memo: dict[int, Any]) -> GeodesicMap:
        return self
