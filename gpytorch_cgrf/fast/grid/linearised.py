"""Results whose derivatives by a few hyperparameters were worked out beside them.

For small matrices, autograd's bookkeeping costs more than the arithmetic, and for large ones it repeats the arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Pullback = Callable[[Tensor], Sequence[Tensor]]
"""From the gradient by a result to those by its parameters."""


def linearised(value: Tensor, pull: Pullback, exact: Callable[..., Tensor], *parameters: Tensor) -> Tensor:
    """`value`, tied to the parameters. `exact` computes it from them by autograd, and serves for higher derivatives."""
    return _WithKnownSlopes.apply([value], pull, exact, *parameters)


class _WithKnownSlopes(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, value: list[Tensor], pull: Pullback, exact: Callable[..., Tensor], *parameters: Tensor
    ) -> Tensor:
        ctx.pull = pull
        ctx.exact = exact
        ctx.save_for_backward(*parameters)
        return value[0].detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        parameters = ctx.saved_tensors
        if not torch.is_grad_enabled():
            return None, None, None, *(g.reshape(p.shape) for g, p in zip(ctx.pull(gradient), parameters))
        aliases = [p.view_as(p) if p.requires_grad else p.detach().requires_grad_() for p in parameters]
        return (
            None,
            None,
            None,
            *torch.autograd.grad(ctx.exact(*aliases), aliases, gradient, create_graph=True, allow_unused=True),
        )
