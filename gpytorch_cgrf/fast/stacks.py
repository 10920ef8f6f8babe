"""A training step's covariance from tiles that carry their own derivatives.

A *stack* is a matrix followed by its derivative by the logarithm of each length-scale.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..calculus.indices import total
from .linearised import linearised

MOST_ROWS = 12_000
"""Beyond this, the derivatives would take more memory than is worth the time."""
_Encoding = TypeVar("_Encoding")


def by_lengths(slopes: Tensor, lengths: Tensor) -> Tensor:
    """From derivatives by logarithms. One length-scale may serve several axes."""
    return (slopes if lengths.numel() > 1 else slopes.sum()) / lengths


@torch.no_grad()
def _filled(
    tiles: list[tuple[slice, _Encoding]], block: Callable[[_Encoding, _Encoding], Tensor], scale: Tensor
) -> tuple[Tensor, list[tuple[slice, slice, Tensor]]]:
    count = tiles[-1][0].stop
    matrix = scale.new_empty(count, count)
    stacks = []
    for (rows, left), (columns, right) in itertools.combinations_with_replacement(tiles, 2):
        stack = block(left, right).to(scale.dtype).contiguous()
        torch.mul(stack[0], scale, out=matrix[rows, columns])
        if left is not right:
            matrix[columns, rows] = matrix[rows, columns].mT
        stacks.append((rows, columns, stack.flatten(1)))
    matrix.diagonal().clamp_min_(0)
    return matrix, stacks


def covariance_from_stacks(
    tiles: list[tuple[slice, _Encoding]],
    block: Callable[[_Encoding, _Encoding], Tensor],
    exact: Callable[..., Tensor],
    lengths: Tensor,
    scale: Tensor,
    *shares: Tensor,
) -> Tensor:
    """K(x, x), in the precision of `scale`. `block` gives the stack between two runs of rows, from their encodings.

    For each of the `shares`, the stack ends with one more matrix, the derivative by it.
    """
    matrix, stacks = _filled(tiles, block, scale)

    def pull(gradient: Tensor) -> list[Tensor]:
        seeds = (gradient[r, c] + gradient[c, r].mT if r != c else gradient[r, c] for r, c, _ in stacks)
        sums = total(stack.double() @ seed.double().flatten() for (_, _, stack), seed in zip(stacks, seeds))
        slopes, by_shares = (sums[1:] * scale).split([len(sums) - 1 - len(shares), len(shares)])
        return [by_lengths(slopes, lengths), sums[0], *by_shares]

    return linearised(matrix, pull, exact, lengths, scale, *shares)
