"""What the two paths for a training step share.

Each works out the matrix and the mean without a graph, and their derivatives by the length-scales in closed form. A
*stack* is a matrix followed by its derivative by the logarithm of each length-scale. Second derivatives are rare, so
those go back through the general way.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..constructions.plans.factored import FactoredField
from ..derivatives.registry import Request, forward_covariance
from ..derivatives.tiles import Rows, matrix
from ..method import Field
from ..support.indices import total
from ..support.rows import per_row
from .linearised import linearised

if TYPE_CHECKING:
    from .choose import Stock

MOST_ROWS = 12_000
"""Beyond this, the derivatives would take more memory than is worth the time."""


def base_covariance(stock: Stock) -> Any:
    with torch.no_grad():
        return forward_covariance(stock.inner, Request(range(stock.plan.space.width)))


def _general_field(stock: Stock, lengths: Tensor, x: Tensor) -> FactoredField:
    """The field of the general way, at length-scales that are being differentiated by."""
    base = base_covariance(stock)
    base.scales = list(lengths.double().reciprocal().expand(1, x.shape[-1]).split(1, -1))
    return FactoredField(stock.plan, base, x)


def _by_lengths(by_logarithms: Tensor, lengths: Tensor) -> Tensor:
    """One length-scale may serve several axes."""
    return (by_logarithms if lengths.numel() > 1 else by_logarithms.sum()) / lengths


def matrix_from_stacks(
    stock: Stock, x: Tensor, tiles: list[tuple[slice, Any]], stack_between: Callable[[Any, Any], Tensor]
) -> Tensor:
    """K(x, x). Each tile is a run of rows with its encoding, and `stack_between` takes two such encodings.

    If the targets are uncertain, each stack ends with one more matrix: the derivative by the error's share.
    """
    lengths = stock.inner.lengthscale
    dtype = torch.promote_types(x.dtype, lengths.dtype)
    scale = (lengths.new_ones(()) if stock.scaled is None else stock.scaled.outputscale).to(dtype)
    shares = [] if stock.uncertain is None else [stock.uncertain.learnt_share()]

    result = scale.new_empty(len(x), len(x))
    stacks = []
    with torch.no_grad():
        for (rows, left), (columns, right) in itertools.combinations_with_replacement(tiles, 2):
            stack = stack_between(left, right).to(dtype).contiguous()
            torch.mul(stack[0], scale, out=result[rows, columns])
            if left is not right:
                result[columns, rows] = result[rows, columns].mT
            stacks.append((rows, columns, stack.flatten(1)))
        result.diagonal().clamp_min_(0)

    def pull(gradient: Tensor) -> list[Tensor]:
        products = []
        for rows, columns, stack in stacks:
            seed = gradient[rows, columns]
            if rows != columns:
                seed = seed + gradient[columns, rows].mT
            products.append(stack.double() @ seed.double().flatten())
        sums = total(products)
        by_logarithms, by_shares = (sums[1:] * scale).split([len(sums) - 1 - len(shares), len(shares)])
        return [_by_lengths(by_logarithms, lengths), sums[0], *by_shares]

    def general_way(lengths: Tensor, scale: Tensor, *shares: Tensor) -> Tensor:
        field = _general_field(stock, lengths, x)
        rows = Rows.values(stock.plan.snapped(x))
        unscaled = matrix(field.covariance(field, field.base), rows, None, (), dtype)
        for share in shares:
            unscaled = unscaled.lerp(matrix(field.base, rows, None, (), dtype), share.to(dtype))
        return scale * unscaled

    return linearised(result, pull, general_way, lengths, scale, *shares)


def mean_from_stack(stock: Stock, x: Tensor, constant: Tensor, stack: Tensor) -> Tensor:
    """m(x), from its values, then their derivatives by the log length-scales, and last that by the base mean."""
    lengths = stock.inner.lengthscale

    def pull(gradient: Tensor) -> list[Tensor]:
        sums = stack[1:] @ gradient
        return [_by_lengths(sums[:-1], lengths), sums[-1]]

    def general_way(lengths: Tensor, constant: Tensor) -> Tensor:
        m0 = Field(functools.partial(per_row, constant), frozenset())
        return _general_field(stock, lengths, x).mean(lambda task: m0, 0).function(stock.plan.snapped(x))

    return linearised(stack[0].clone(), pull, general_way, lengths, constant)
