"""Work shared between the slices of one lazy kernel matrix.

A variational step evaluates three slices of the same matrix, and each would factorise the anchors and encode its rows
again. The memo travels with the lazy matrix as a kernel parameter, so it lives no longer, and no module holds it.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from ..derivatives.covariance import evaluate_forward
from ..derivatives.function import CovarianceFunction, Derivatives
from ..derivatives.registry import Builder, Request
from ..saving.plain import reduce_to_none
from ..support.indices import Index


def _view_of(x: Tensor) -> tuple[Any, ...]:
    return x.data_ptr(), x.shape, x.stride(), x._version, x.requires_grad


def _forget(reference: weakref.ref[SliceMemo], gradient: Tensor) -> None:
    if (memo := reference()) is not None:
        memo.clear()


class _Remembering(CovarianceFunction):
    is_plain = False

    def __init__(self, inner: CovarianceFunction, memo: SliceMemo) -> None:
        self.inner = inner
        self.memo = memo
        self.is_pure = inner.is_pure
        self.expansion = inner.expansion

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        known = self.memo.encodings
        key = _view_of(x)
        if key not in known:
            known[key] = x, self.inner.encode(x, indices)  # holding x keeps its address from being reused
        return known[key][1]

    def _derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        return self.inner.derivatives(left, right, diag)


class SliceMemo:
    """For the values of a single-output kernel on `size` rows against themselves."""

    def __init__(self, size: int = 0) -> None:
        self.size = size
        self.clear()

    def clear(self) -> None:
        self.covar: CovarianceFunction | None = None
        self.encodings: dict[tuple[Any, ...], tuple[Tensor, Any]] = {}
        self.made_for: tuple[Any, ...] = ()
        self.state: list[Tensor] = []

    def serves(self, x1: Tensor, x2: Tensor) -> bool:
        """Whether both are proper slices of the rows."""
        return x1.shape[-2] < self.size and x2.shape[-2] < self.size

    def remembering(self, build: Builder) -> Builder:
        def remembered(kernel: Kernel, request: Request) -> CovarianceFunction:
            state = [*kernel.parameters(), *kernel.buffers()]
            made_for = (id(kernel), torch.is_grad_enabled(), *(t.dtype for t in state))
            if self.covar is None or made_for != self.made_for or not all(map(torch.equal, state, self.state)):
                self.clear()
                self.covar = build(kernel, request)
                self.made_for = made_for
                self.state = [tensor.detach().clone() for tensor in state]
            return _Remembering(self.covar, self)

        return remembered

    def evaluate(self, kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool, build: Builder) -> Tensor:
        """One slice. What is remembered holds a graph, so the backward pass clears it."""
        result = evaluate_forward(kernel, x1, x2, diag, {}, self.remembering(build))
        if result.requires_grad:
            result.register_hook(unserializable_hook(functools.partial(_forget, weakref.ref(self))))
        return result

    __reduce__ = reduce_to_none
