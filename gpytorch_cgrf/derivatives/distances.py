"""Weighted squared distances that keep no matrix for the backward pass."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

WORTHWHILE_FROM = 1 << 15
"""Entries from which this is faster than plain autograd."""


def squared_distances(left: Tensor, right: Tensor, rates: Tensor, out: Tensor | None = None) -> Tensor:
    """What `SquaredDistances` computes, without a graph."""
    is_shared = rates.shape[-1] == 1
    result = None
    for c, (a, b) in enumerate(zip(left.mT.contiguous().unsqueeze(-1).unbind(-3), right.mT.contiguous().split(1, -2))):
        gap = torch.sub(a, b, out=out if result is None else None)
        if is_shared:
            result = gap.mul_(gap) if result is None else result.addcmul_(gap, gap)
        else:
            gap.mul_(gap)
            result = gap.mul_(rates[..., c, None]) if result is None else result.addcmul_(gap, rates[..., c, None])
    assert result is not None
    return result.mul_(rates) if is_shared else result


class SquaredDistances(torch.autograd.Function):
    """sum_c rates[c] (left[i, c] - right[j, c])², for points (..., n, d), (..., m, d) and rates (..., 1, d or 1).

    The values come from exact differences. The gradients come from thin matrix products, except where they will be
    differentiated again, since the cancellation in those products would then ruin near-coincident points.
    """

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, rates: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, rates)
        return squared_distances(torch.broadcast_tensors(left, rates)[0] if rates.dim() > 2 else left, right, rates)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        left, right, rates = ctx.saved_tensors
        if torch.is_grad_enabled():
            gaps = left[..., :, None, :] - right[..., None, :, :]
            pulls = gradient[..., None] * gaps
            on_left = pulls.sum(-2)
            on_right = -pulls.sum(-3)
            on_rates = (pulls * gaps).sum(-2)
        else:
            a = left - left[..., :1, :]
            b = right - left[..., :1, :]
            rows = gradient @ torch.nn.functional.pad(b, (1, 0), value=1.0)
            columns = (torch.nn.functional.pad(a, (1, 0), value=1.0).mT @ gradient).mT
            on_left = a * rows[..., :1] - rows[..., 1:]
            on_right = b * columns[..., :1] - columns[..., 1:]
            on_rates = (a * on_left).sum(-2, keepdim=True) + (b * on_right).sum(-2, keepdim=True)
        by_left = 2 * rates * on_left if ctx.needs_input_grad[0] else None
        by_right = 2 * rates * on_right if ctx.needs_input_grad[1] else None
        return by_left, by_right, on_rates
