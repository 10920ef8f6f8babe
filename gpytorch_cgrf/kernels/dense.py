"""A dense covariance matrix that is quick in conjugate gradients."""

from __future__ import annotations

from linear_operator.operators import DenseLinearOperator
from torch import Tensor

_THIN = 32


class DenseCovariance(DenseLinearOperator):
    """On the CPU, a matrix times a few columns is up to twice as fast with the columns laid out as rows."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        if self.tensor.is_cpu and self.tensor.dim() == rhs.dim() == 2 and 1 < rhs.shape[-1] <= _THIN:
            return (rhs.mT.contiguous() @ self.tensor.mT).mT.contiguous()
        return super()._matmul(rhs)
