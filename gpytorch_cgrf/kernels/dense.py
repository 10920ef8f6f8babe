"""A dense covariance matrix that is quick in conjugate gradients."""

from __future__ import annotations

import torch
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

_THIN = 32


class DenseCovariance(DenseLinearOperator):
    """On the CPU, a matrix times a few columns is about twice as fast with those laid out as rows, in whole fours."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        count = rhs.shape[-1]
        if not (self.tensor.is_cpu and self.tensor.dim() == rhs.dim() == 2 and 1 < count <= _THIN):
            return super()._matmul(rhs)
        rows = torch.nn.functional.pad(rhs.mT, (0, 0, 0, -count % 4)).contiguous()
        return (rows @ self.tensor.mT)[:count].mT.contiguous()
