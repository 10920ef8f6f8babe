"""A dense covariance matrix that is quick in conjugate gradients."""

from __future__ import annotations

import functools
import platform

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from .base import Call, FastPath

_THIN = 32
_LARGE = 500
"""With more columns or fewer rows than these, copying the columns costs more than it saves."""


class DenseCovariance(DenseLinearOperator):
    """Its product with a few columns takes the layout that suits the processor."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        is_thin = self.tensor.dim() == rhs.dim() == 2 and 1 < rhs.shape[-1] <= _THIN and len(rhs) > _LARGE
        return (
            _as_rows(self.tensor, rhs)
            if is_thin and self.tensor.is_cpu and _rows_are_faster()
            else super()._matmul(rhs)
        )


def _as_rows(matrix: Tensor, columns: Tensor) -> Tensor:
    """The same product, with the columns laid out as rows, in whole fours."""
    count = columns.shape[-1]
    rows = torch.nn.functional.pad(columns.mT, (0, 0, 0, -count % 4)).contiguous()
    return (rows @ matrix.mT)[:count].mT.contiguous()


@functools.cache
def _rows_are_faster() -> bool:
    """MKL multiplies by a few columns slowly on AMD's processors. Elsewhere the rows can take twice as long."""
    known = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    described = known.get("cpu_name", platform.processor())
    return torch.backends.mkl.is_available() and "AMD" in described


class ThinProducts(FastPath):
    def operator(self, call: Call) -> LinearOperator | None:
        if gpytorch.settings.lazily_evaluate_kernels.on():
            return None
        result = Kernel.__call__(call.kernel, call.x1, None if call.x2 is call.x1 else call.x2, **call.params)
        return DenseCovariance(result.tensor) if type(result) is DenseLinearOperator else result
