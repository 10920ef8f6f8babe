"""The distribution of a field's integral."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..conditions.base import normal_by_column
from ..conditions.operators import Operator, with_normal
from ..derivatives.covariance import rows_of
from ..derivatives.tiles import Rows
from ..geometry.domain import Domain, Part
from ..geometry.quadrature import Rule, tensor_product
from ..geometry.shape import Shape
from ..geometry.space import Space
from ..support.chunks import chunks
from ..support.indices import total
from ..support.tensors import constant, farthest_first
from .inputs import Inputs
from .posterior import Process

_NODES = {0: 1, 1: 400, 2: 64, 3: 18}
"""Along each direction, for the mean."""
_COARSER = 0.6
"""A second rule has this share of the nodes. Its difference from the first goes into the bands."""
_MOST_FOR_THE_VARIANCE = 800
"""The variance needs a matrix between all the nodes, so beyond this many, neighbours pool their weights."""


def _inner_rule(shape: Shape, count: int) -> Rule:
    """A shape's own rule may have nodes outside it, where a fitted field means nothing. Then a grid serves."""
    nodes, weights = shape.quadrature(count)
    if (weights >= 0).all() and len(nodes) <= 4 * count**shape.dim and shape.contains(nodes, 1e-9 * shape.size).all():
        return nodes, weights
    nodes = shape.grid(shape.relative_volume() ** (1 / shape.dim) / count)
    return nodes, weights.sum().expand(len(nodes)) / len(nodes)


def _rules(space: Space, part: Part | None, fineness: float) -> Iterator[Tensor]:
    """Rows of a node, its normal and its weight."""
    shapes_with_pieces: list[int | None] = [None] if part is None else [*part.pieces]
    for on in shapes_with_pieces:
        count = math.ceil(fineness * _NODES.get(space.width - (on is not None), 8))
        rules = []
        for i, shape in enumerate(space.shapes):
            if part is not None and i == on:
                rules.append(shape.boundary_quadrature(part.pieces[i], count))
            else:
                rules.append(_inner_rule(shape, count))
        nodes, weights = tensor_product(rules)
        normals = torch.zeros_like(nodes)
        if part is not None and on is not None:
            normals[:, space.columns[on]] = space.shapes[on].nearest(part.pieces[on], nodes[:, space.columns[on]])[1]
        yield torch.cat([nodes, normals, weights[:, None]], -1)


def _pooled(table: Tensor, space: Space) -> Tensor:
    if len(table) <= _MOST_FOR_THE_VARIANCE:
        return table
    # Nodes whose normals differ stay apart.
    places = table[:, :-1] / constant([*space.sizes, *[10.0] * space.width])
    kept = farthest_first(places, _MOST_FOR_THE_VARIANCE)
    owners = cKDTree(places[kept].numpy()).query(places.numpy())[1]
    weights = constant(np.bincount(owners, table[:, -1].numpy(), len(kept)))
    return torch.cat([table[kept, :-1], weights[:, None]], -1)


def integral_of(
    process: Process, space: Space, width: int, region: Domain | Part | None, operator: Operator, inputs: Inputs
) -> torch.distributions.Normal:
    if region is not None and region.space.width != width:
        raise ValueError(f"{region} has {region.space.width} column(s), but the field has {width}.")
    part = region if isinstance(region, Part) else None
    if part is not None and not part.pieces:
        raise ValueError(f"{part} has no extent to integrate over. Call the result at those points instead.")
    if not all(shape.is_bounded for i, shape in enumerate(space.shapes) if part is None or set(part.pieces) != {i}):
        raise ValueError("The field has no bounded domain to integrate over. Pass one as the region.")
    fine, coarse = (torch.cat(list(_rules(space, part, fineness))) for fineness in (1.0, _COARSER))

    def weighted(table: Tensor) -> tuple[Rows, Tensor]:
        normals = table[:, width:-1]
        x, stretch = inputs.nodes(table[:, :width], normals if part else None)
        with with_normal(normal_by_column(range(width), normals)) if part else contextlib.nullcontext():
            return rows_of(operator, x), stretch * table[:, -1]

    def mean_by(table: Tensor) -> Tensor:
        pieces = map(weighted, chunks(table, process.cost_of_a_row()))
        return total(weights @ process.mean(rows) for rows, weights in pieces)

    with torch.no_grad():
        mean, (rows, weights) = mean_by(fine), weighted(_pooled(fine, space))
        covariance = process.covariance(rows, None).reshape(len(weights), mean.numel(), len(weights), mean.numel())
        variance = torch.einsum("i,isjs,j->s", weights, covariance, weights).reshape(mean.shape).clamp_min(0)
        return torch.distributions.Normal(mean, (variance + (mean - mean_by(coarse)).square() + 1e-300).sqrt())
