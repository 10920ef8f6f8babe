"""Covariances between linear operators of a field."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..conditions.operators import Identity, Operator, as_operator
from ..saving.plain import saved_record
from ..support.autodiff import outside_inference_mode
from ..support.indices import total
from ..support.rows import as_points, broadcast_shapes
from .function import CovarianceFunction
from .registry import Builder, Request, covariance_of, forward_covariance
from .tiles import Rows, diagonal, matrix


def same_rows(x1: Tensor, x2: Tensor) -> bool:
    """Whether one tensor may stand for both, gradients included."""
    if x1 is x2:
        return True
    needs_both = torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad)
    return not needs_both and x1.dtype == x2.dtype and torch.equal(x1, x2)


def result_dtype(module: torch.nn.Module, x: Tensor) -> torch.dtype:
    return torch.promote_types(x.dtype, next(module.parameters(), x).dtype)


def rows_of(operator: Operator, x: Tensor) -> Rows:
    return Rows.of(x, operator.components_at(x.double()))


@saved_record
class Groups(NamedTuple):
    """Rows sorted by operator, and each original row's place among them; None if they came sorted."""

    rows: list[Rows]
    places: Tensor | None = None

    def restore(self, parts: list[Tensor], dim: int, outputs: int = 1) -> Tensor:
        """Join one result for each group, in the original order."""
        joined = parts[0] if len(parts) == 1 else torch.cat(parts, dim)
        if self.places is None:
            return joined
        outputs = 1 if self.rows[0].picked else outputs
        places = self.places[:, None] * outputs + torch.arange(outputs, device=self.places.device)
        return joined.index_select(dim, places.flatten())


_Output = dict[int, Rows]
"""One value at each point: the sum of what is read from some tasks."""


class OutputCovariance:
    """A kernel at its current hyperparameters. Several outputs are interleaved, as in GPyTorch."""

    def __init__(
        self, kernel: Kernel, x: Tensor, build: Builder = covariance_of, outputs: int | None = None, **options: Any
    ) -> None:
        self.batch_shape = kernel.batch_shape
        self.dtype = result_dtype(kernel, x)
        self.outputs: int = outputs or kernel.num_outputs_per_input(x, x)
        dims = range(x.shape[-1])
        request = Request(dims, shared={})._replace(**options)
        self.covars = {
            (s, t): build(kernel, request._replace(tasks=(s, t)))
            for s, t in itertools.product(range(self.outputs), repeat=2)
        }

    @classmethod
    def of(
        cls, covars: Mapping[tuple[int, int], CovarianceFunction], batch_shape: torch.Size, dtype: torch.dtype
    ) -> OutputCovariance:
        """From the covariance function of each pair of outputs."""
        made = cls.__new__(cls)
        made.covars, made.outputs = dict(covars), math.isqrt(len(covars))
        made.batch_shape, made.dtype = batch_shape, dtype
        return made

    def __call__(self, left: Rows, right: Rows | None, diag: bool = False, dtype: torch.dtype | None = None) -> Tensor:
        """Cov(left, right). `right=None` means the left rows again."""
        batch = broadcast_shapes(self.batch_shape, left.x.shape[:-2], (right or left).x.shape[:-2])
        evaluate = functools.partial(diagonal if diag else matrix, batch=batch, dtype=dtype or self.dtype)
        if self.outputs == 1 and not (left.picked or (right or left).picked):
            return evaluate(self.covars[0, 0], left, right)

        def block(first: _Output, second: _Output) -> Tensor:
            blocks: dict[tuple[int, int], Tensor] = {}
            for (s, a), (t, b) in itertools.product(first.items(), second.items()):
                if first is second and (t, s) in blocks:
                    blocks[s, t] = blocks[t, s] if diag else blocks[t, s].mT
                else:
                    blocks[s, t] = evaluate(self.covars[s, t], a, None if first is second and s == t else b)
            return total(blocks.values())

        lefts = self._outputs_of(left)
        rights = lefts if right is None else self._outputs_of(right)
        if diag:
            return _interleave(list(map(block, lefts, rights)), -1)
        blocks: dict[tuple[int, int], Tensor] = {}
        for (i, first), (j, second) in itertools.product(enumerate(lefts), enumerate(rights)):
            blocks[i, j] = blocks[j, i].mT if right is None and j < i else block(first, second)
        strips = [_interleave([blocks[i, j] for j in range(len(rights))], -1) for i in range(len(lefts))]
        return _interleave(strips, -2)

    def _outputs_of(self, rows: Rows) -> list[_Output]:
        if not rows.picked:
            return [{task: rows} for task in range(self.outputs)]
        output = {i: Rows(rows.x, coefficients) for i, coefficients in rows.picked.items() if i is not None}
        if max(output) >= self.outputs:
            raise ValueError(
                f"An operator picks Component({max(output)}), but the kernel has {self.outputs} output(s)."
            )
        return [output]

    def between(
        self, left: Groups, right: Groups | None, diag: bool = False, dtype: torch.dtype | None = None
    ) -> Tensor:
        """The same for rows of several operators, block by block."""
        if diag:
            pairs = zip(left.rows, right.rows if right else [None] * len(left.rows))
            return left.restore([self(a, b, True, dtype) for a, b in pairs], -1, self.outputs)
        is_symmetric = right is None
        right = right or left
        blocks: dict[tuple[int, int], Tensor] = {}
        strips = []
        for i, a in enumerate(left.rows):
            for j, b in enumerate(right.rows):
                if is_symmetric and j < i:
                    blocks[i, j] = blocks[j, i].mT
                else:
                    blocks[i, j] = self(a, None if is_symmetric and i == j else b, False, dtype)
            strips.append(right.restore([blocks[i, j] for j in range(len(right.rows))], -1, self.outputs))
        return left.restore(strips, -2, self.outputs)


def _interleave(parts: list[Tensor], dim: int) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    return torch.stack(torch.broadcast_tensors(*parts), dim).flatten(dim - 1, dim)


@outside_inference_mode
def covariance(
    kernel: Kernel, x1: Tensor, x2: Tensor, left: Operator = Identity(), right: Operator = Identity()
) -> Tensor:
    """Cov(left u(x1), right u(x2)) as a tensor (..., n, m), for any kernel, constrained or not.

    Args:
        kernel: A GPyTorch kernel. Several outputs are interleaved, unless an operator picks components.
        x1: Points, (..., n, d).
        x2: Points, (..., m, d).
        left: The operator at x1.
        right: The operator at x2.

    >>> kernel = gpytorch.kernels.RBFKernel()
    >>> kernel.lengthscale = 0.5
    >>> x = torch.zeros(1, 1)
    >>> round(cgrf.covariance(kernel, x, x, cgrf.Partial(0), cgrf.Partial(0)).item(), 4)
    4.0
    """
    x1 = as_points(x1)
    x2 = as_points(x2)
    left = as_operator(left)
    right = as_operator(right)
    if x1.shape[-1] != x2.shape[-1]:
        raise ValueError(f"x1 has {x1.shape[-1]} columns and x2 has {x2.shape[-1]}. They must have the same number.")
    same = left is right or (type(left) is Identity and type(right) is Identity)
    return OutputCovariance(kernel, x1)(rows_of(left, x1), None if same and same_rows(x1, x2) else rows_of(right, x2))


@outside_inference_mode
def evaluate_forward(
    kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool, params: dict[str, Any], build: Builder = forward_covariance
) -> Tensor:
    """`forward` for a kernel that has a registered covariance function."""
    refuse_last_dim_is_batch(kernel, params)
    return OutputCovariance(kernel, x1, build)(Rows.values(x1), None if same_rows(x1, x2) else Rows.values(x2), diag)


def refuse_last_dim_is_batch(kernel: Kernel, params: dict[str, Any]) -> None:
    if params.get("last_dim_is_batch"):
        raise ValueError(
            f"{type(kernel).__name__} does not take last_dim_is_batch. Add or multiply kernels with active_dims."
        )
