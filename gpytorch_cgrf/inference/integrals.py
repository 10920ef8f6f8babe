"""The distribution of a field's integral."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..calculus.normal import with_normal
from ..calculus.operators import Operator
from ..conditions.base import normal_by_column
from ..derivatives.covariance import rows_of
from ..derivatives.tiles import Rows
from ..geometry.domain import Domain, Part
from ..geometry.quadrature import tensor_product
from ..geometry.space import Space
from ..support.chunks import chunks
from ..support.tensors import constant, farthest_first
from .posterior import Process

_NODES = {0: 1, 1: 600, 2: 100, 3: 24}
"""Along each direction, for the mean."""
_MOST_FOR_THE_VARIANCE = 1500
"""The variance needs a matrix between all the nodes, so beyond this many, neighbours pool their weights."""


def _rules(space: Space, part: Part | None) -> Iterator[Tensor]:
    """Rows of a node, its normal and its weight."""
    for on in [None] if part is None else part.pieces:
        count = _NODES.get(space.width - (on is not None), 8)
        nodes, weights = tensor_product(
            [
                shape.boundary_quadrature(part.pieces[i], count) if part and i == on else shape.quadrature(count)
                for i, shape in enumerate(space.shapes)
            ]
        )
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
    process: Process, space: Space, region: Domain | Part | None, operator: Operator
) -> torch.distributions.Normal:
    if region is not None and not isinstance(region, Domain | Part):
        raise TypeError(f"integral takes a domain or a part of a boundary, not {region!r}.")
    if region is not None and region.space.width != space.width:
        raise ValueError(f"{region} has {region.space.width} column(s), but the field has {space.width}.")
    part = region if isinstance(region, Part) else None
    if part is not None and not part.pieces:
        raise ValueError(f"{part} has no extent to integrate over. Call the result at those points instead.")
    space = space if region is None else region.space
    if not all(shape.is_bounded for i, shape in enumerate(space.shapes) if part is None or set(part.pieces) != {i}):
        raise ValueError("The field has no bounded domain to integrate over. Pass one as the region.")
    table = torch.cat(list(_rules(space, part)))
    expand: Callable[[Tensor], Rows] = lambda rows: rows_of(operator, rows[:, : space.width])

    def rows_at(rows: Tensor) -> Rows:
        if part is None:
            return expand(rows)
        with with_normal(normal_by_column(range(space.width), rows[:, space.width : -1])):
            return expand(rows)

    with torch.no_grad():
        mean = torch.stack(
            [rows[:, -1] @ process.mean(rows_at(rows)) for rows in chunks(table, process.cost_of_a_row())]
        ).sum(0)
        few = _pooled(table, space)
        covariance = process.covariance(rows_at(few), None).reshape(len(few), mean.numel(), len(few), mean.numel())
        variance = torch.einsum("i,isjs,j->s", few[:, -1], covariance, few[:, -1]).reshape(mean.shape)
    return torch.distributions.Normal(mean, variance.clamp_min(1e-300).sqrt())
