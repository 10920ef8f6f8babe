"""Gauss rules on shapes and on pieces of their boundaries."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .loops import Circles
from .shape import Outline, Shape, constant, cross

Rule = tuple[Tensor, Tensor]
"""Nodes (k, dim) and weights (k,)."""


def gauss(count: int) -> tuple[Tensor, Tensor]:
    """About `count` nodes and weights on [0, 1]. They crowd at the ends, where boundary layers lie."""
    nodes, weights = np.polynomial.legendre.leggauss(max(1, count))
    return constant((nodes + 1) / 2), constant(weights / 2)


def _along(outline: Outline, pieces: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Nodes on the pieces, and the step along the boundary, with the region to its left, that each stands for."""
    lengths = outline.lengths(pieces)
    counts = (count * lengths / lengths.sum()).round().long().clamp_min(1)
    points, steps = [], []
    for size in counts.unique().tolist():
        fractions, weights = gauss(size)
        chosen = pieces[counts == size]
        each = chosen.repeat_interleave(size, 0)
        nodes, tangents = outline.trace(each, fractions.repeat(len(chosen)))
        points.append(nodes)
        steps.append(tangents * (weights.repeat(len(chosen)) * outline.orientation[each[:, 0].long()])[:, None])
    return torch.cat(points), torch.cat(steps)


def over_pieces(shape: Shape, pieces: Tensor, count: int) -> Rule:
    if not isinstance(shape, Outline):
        return shape.project(pieces, pieces)[0], torch.ones_like(pieces[:, 0])
    nodes, steps = _along(shape, pieces, count)
    return nodes, steps.norm(dim=-1)


def over_shape(shape: Shape, count: int) -> Rule:
    """A rule with about `count` nodes in each dimension."""
    if not isinstance(shape, Outline):
        fractions, weights = gauss(count)
        return shape.lower + shape.size * fractions[:, None], shape.size * weights
    # Green's theorem: a signed fan of thin triangles from one point to the boundary.
    ring = isinstance(shape, Circles) and len(shape.radii) > 1
    ends, steps = _along(shape, shape.boundary[:1] if ring else shape.boundary, 2 * count)
    hub = shape.center if isinstance(shape, Circles) else (shape.lower + shape.upper) / 2
    areas = cross(ends - hub, steps)
    if (stride := math.ceil(len(ends) / (3 * count))) > 1:  # neighbouring short edges share a spoke
        order = torch.atan2(*(ends - hub).unbind(-1)).argsort()
        group = torch.arange(len(ends), device="cpu") // stride * 2 + (areas[order] > 0)
        group = group.unique(return_inverse=True)[1]
        summed = areas.new_zeros(int(group.max()) + 1).index_add(0, group, areas[order])
        moments = ends.new_zeros(len(summed), 2).index_add(0, group, (ends * areas[:, None])[order])
        ends, areas = moments[summed != 0] / summed[summed != 0, None], summed[summed != 0]
    inner = float(shape.radii[1] / shape.radii[0]) if isinstance(shape, Circles) and ring else 0.0
    fractions, weights = gauss(count // 2)
    radii = inner + (1 - inner) * fractions
    nodes = hub + radii[:, None, None] * (ends - hub)
    return nodes.reshape(-1, 2), torch.outer((1 - inner) * weights * radii, areas).flatten()


def tensor_product(rules: list[Rule]) -> Rule:
    nodes, weights = rules[0]
    for more, factors in rules[1:]:
        nodes = torch.cat([nodes.repeat_interleave(len(more), 0), more.repeat(len(nodes), 1)], -1)
        weights = torch.outer(weights, factors).flatten()
    return nodes, weights
