"""A field that is another, independent one in each region."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...conditions.regions import Regions
from ...derivatives.function import CovarianceFunction, Entry, filled
from ...support.cache import PointCache
from ...support.indices import Index, total
from ...support.rows import Function, add_to_rows


def _rows_by_region(regions: Regions, x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each region, the rows that lie in it in any member of a batch, and in which members they do."""
    labels = regions.label(x)
    rows = [(labels == k).reshape(-1, x.shape[-2]).any(0).nonzero()[:, 0] for k in range(len(regions))]
    return [(of_region, (labels[..., of_region] == k).to(x.dtype)) for k, of_region in enumerate(rows)]


def by_region(regions: Regions, functions: Sequence[Function], x: Tensor) -> Tensor:
    result = 0 * x[..., 0]
    if not x.shape[-2]:
        return result
    for function, (rows, mask) in zip(functions, _rows_by_region(regions, x)):
        if len(rows):
            result = add_to_rows(result, rows, mask * function(x[..., rows, :]))
    return result


class ByRegion(CovarianceFunction):
    """It takes bare points, so that stages can act on it, and encodes them for each region when asked."""

    is_pure = False

    def __init__(self, regions: Regions, covars: Sequence[CovarianceFunction]) -> None:
        self.regions = regions
        self.covars = list(covars)
        self.columns = frozenset(range(regions.space.width))
        self.cache = PointCache(keeps_graph=torch.is_grad_enabled())

    def require(self, index: Index) -> None:
        for covar in self.covars:
            covar.require(index)

    def _encoded(self, k: int, x: Tensor, index: Index, right: bool) -> Any:
        return self.cache((k, index, right), x, lambda points: self.covars[k].encode(points, [index], right))

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        if not left.shape[-2] or not right.shape[-2]:
            return lambda a, b: left.new_zeros(1, 1)
        sides = [
            self.cache("rows", x.detach(), functools.partial(_rows_by_region, self.regions)) for x in (left, right)
        ]
        n, m = left.shape[-2], 1 if diag else right.shape[-2]

        def of_region(k: int, a: Index, b: Index) -> Tensor:
            (rows, mask), (columns, other_mask) = sides[0][k], sides[1][k]
            if diag:
                columns, other_mask = rows, add_to_rows(torch.zeros_like(right[..., 0]), columns, other_mask)[..., rows]
            first, second = (
                self._encoded(k, left[..., rows, :], a, False),
                self._encoded(k, right[..., columns, :], b, True),
            )
            block = filled(
                self.covars[k].derivatives(first, second, diag)(a, b), len(rows), 1 if diag else len(columns)
            )
            if diag or max(left.dim(), right.dim()) > 2:
                block = block * mask[..., None] * other_mask.unsqueeze(-1 if diag else -2)
            strip = block if diag else add_to_rows(block.new_zeros(len(rows), m), columns, block)
            return add_to_rows(strip.new_zeros(n, m), rows, strip, -2)

        present = [k for k, (mine, theirs) in enumerate(zip(*sides)) if len(mine[0]) and len(theirs[0])]
        if not present:
            return lambda a, b: left.new_zeros(1, 1)
        return lambda a, b: total(of_region(k, a, b) for k in present)
