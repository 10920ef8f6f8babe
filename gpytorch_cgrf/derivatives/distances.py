"""Weighted squared distances that keep no matrix for the backward pass."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

WORTHWHILE_FROM = 1 << 15
"""Entries from which this is faster than plain autograd."""


class SquaredDistances(torch.autograd.Function):
    """sum_c rates[c] (left[i, c] - right[j, c])², for points (..., n, d), (..., m, d) and rates (..., 1, d).

    The values come from exact differences. The gradients come from thin matrix products, except where they will be
    differentiated again, since the cancellation in those products would then ruin near-coincident points.
    """

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, rates: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, rates)
        left = torch.broadcast_tensors(left, rates)[0]
        result = None
        for a, b, rate in zip(left.mT.contiguous().unbind(-2), right.mT.contiguous().unbind(-2), rates.split(1, -1)):
            gap = a[..., :, None] - b[..., None, :]
            gap.mul_(gap)
            result = gap.mul_(rate) if result is None else result.addcmul_(gap, rate)
        assert result is not None
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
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
        gradients = (2 * rates * on_left, 2 * rates * on_right, on_rates)
        return tuple(g.sum_to_size(t.shape) for g, t in zip(gradients, (left, right, rates)))
