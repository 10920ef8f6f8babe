"""A dense covariance matrix that is quick in conjugate gradients."""

from __future__ import annotations

import functools
import platform
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

_THIN = 32
FEWEST_ROWS = 500
"""With more columns or fewer rows than these, copying the columns costs more than it saves."""


class DenseCovariance(DenseLinearOperator):
    """Its product with a few columns takes the layout that suits the processor."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        is_thin = self.tensor.dim() == rhs.dim() == 2 and 1 < rhs.shape[-1] <= _THIN and len(rhs) > FEWEST_ROWS
        if is_thin and self.tensor.is_cpu and _rows_are_faster():
            return _as_rows(self.tensor, rhs)
        return super()._matmul(rhs)

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseLinearOperator, (self.tensor,)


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
