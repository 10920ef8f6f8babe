"""A dense covariance matrix that is quick in conjugate gradients."""

from __future__ import annotations

import functools
import timeit

import torch
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

_THIN = 32
_LARGE = 500
_CLEAR_GAIN = 1.3


class DenseCovariance(DenseLinearOperator):
    """Its product with a few columns takes the layout that suits the processor."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        is_thin = self.tensor.dim() == rhs.dim() == 2 and 1 < rhs.shape[-1] <= _THIN and len(rhs) > _LARGE
        may_choose = is_thin and self.tensor.is_cpu and not torch.are_deterministic_algorithms_enabled()
        return _as_rows(self.tensor, rhs) if may_choose and _rows_are_faster(rhs.dtype) else super()._matmul(rhs)


def _as_rows(matrix: Tensor, columns: Tensor) -> Tensor:
    """The same product, with the columns laid out as rows, in whole fours."""
    count = columns.shape[-1]
    rows = torch.nn.functional.pad(columns.mT, (0, 0, 0, -count % 4)).contiguous()
    return (rows @ matrix.mT)[:count].mT.contiguous()


@functools.cache
def _rows_are_faster(dtype: torch.dtype) -> bool:
    """They are twice as fast on some processors, and half as fast on others. Finding out takes about 20 ms."""
    matrix, columns = (torch.ones(1000, count, dtype=dtype, device="cpu") for count in (1000, 11))
    tasks = [functools.partial(way, matrix, columns) for way in (torch.matmul, _as_rows)]
    plain, as_rows = map(min, zip(*([timeit.timeit(task, number=1) for task in tasks] for _ in range(7))))
    return plain > _CLEAR_GAIN * as_rows
