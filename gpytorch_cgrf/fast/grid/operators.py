"""What linear_operator is handed for a grid, so that the standard loop is exact and fast."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from linear_operator.operators import (
    AddedDiagLinearOperator,
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
)
from torch import Tensor

from ...saving.plain import Saved
from ...support.indices import times
from ..thin_products import DenseCovariance
from .system import System

_WARNS_FROM = 10_000


class _TakesNoise(Saved, LinearOperator):
    """linear_operator's own sum factorises twice, and differentiates through the eigenvectors of each factor."""

    def __add__(self, other: Any) -> Any:
        if isinstance(other, DiagLinearOperator) and not other.batch_shape and not self.batch_shape:
            return NoisyGrid(self, other)
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if diag.numel() == 1 and diag.dim() < 2:
            return self + ConstantDiagLinearOperator(diag.reshape(1), self.shape[-1])
        return self + DiagLinearOperator(diag.expand(*diag.shape[:-1], self.shape[-1]))


class WholeGrid(_TakesNoise, KroneckerProductLinearOperator):
    """The covariance of all the places of a grid, in their order."""

    @property
    def places(self) -> Tensor:
        return torch.arange(self.shape[-1], device=self.device)

    @property
    def factors(self) -> list[Tensor]:
        return [factor.to_dense() for factor in self.linear_ops]

    def to_dense(self) -> Tensor:
        if self.batch_shape:
            return super().to_dense()
        return functools.reduce(torch.kron, (factor.contiguous() for factor in self.factors))


class MaskedGrid(_TakesNoise):
    """The covariance of some places of a grid, in any order."""

    def __init__(self, whole: WholeGrid, places: Tensor) -> None:
        super().__init__(whole, places)
        self.whole = whole
        self.places = places

    @property
    def factors(self) -> list[Tensor]:
        return self.whole.factors

    def _size(self) -> torch.Size:
        return torch.Size([*self.whole.batch_shape, len(self.places), len(self.places)])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return MaskedGrid(self.whole._expand_batch(batch_shape), self.places)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return MaskedGrid(self.whole._unsqueeze_batch(dim), self.places)

    def _matmul(self, rhs: Tensor) -> Tensor:
        dim = max(-2, -rhs.dim())
        shape = list(rhs.shape)
        shape[dim] = self.whole.shape[-1]
        return self.whole._matmul(rhs.new_zeros(shape).index_copy(dim, self.places, rhs)).index_select(dim, self.places)

    def _diagonal(self) -> Tensor:
        return self.whole._diagonal()[..., self.places]

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.whole._get_indices(self.places[row_index], self.places[col_index], *batch_indices)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        factors = self.factors
        shape = tuple(factor.shape[-1] for factor in factors)
        rows = torch.unravel_index(self.places[row_index], shape)
        columns = torch.unravel_index(self.places[col_index], shape)
        blocks = (factor[batch_indices][..., r[:, None], c] for factor, r, c in zip(factors, rows, columns))
        return DenseCovariance(functools.reduce(times, blocks))

    def to_dense(self) -> Tensor:
        return self._getitem(slice(None), slice(None)).to_dense()


def variances_of(noise: DiagLinearOperator, is_observed: Tensor | None = None) -> Tensor:
    """Of the readings that there are, or a single one if they are the same."""
    if isinstance(noise, ConstantDiagLinearOperator):
        return noise.diag_values
    variances = noise.diagonal() if is_observed is None else noise.diagonal()[is_observed]
    return variances[:1] if bool((variances == variances[0]).all()) and not variances.requires_grad else variances


class NoisyGrid(Saved, AddedDiagLinearOperator):
    """Either of those, and the noise."""

    def system(self, is_observed: Tensor | None = None) -> System:
        grid = self._linear_op
        places = grid.places if is_observed is None else grid.places[is_observed]
        return System(grid.factors, places, variances_of(self._diag_tensor, is_observed))

    @property
    def has_structure(self) -> bool:
        """Its methods remake it from other operators, such as a batch of them or an unevaluated kernel."""
        return isinstance(self._linear_op, WholeGrid | MaskedGrid) and not self.batch_shape

    def to_dense(self) -> Tensor:
        if self.shape[-1] >= _WARNS_FROM and gpytorch.settings.fast_computations.log_prob.off():
            warnings.warn(
                f"GPyTorch is about to form the whole matrix of a grid of {self.shape[-1]:,} rows, since its "
                "fast_computations are off, as they are once BoTorch is imported. Train inside "
                "`with gpytorch.settings.fast_computations():`, or with cgrf.fit. On a grid, both use the structure.",
                stacklevel=2,
            )
        return super().to_dense()

    def size(self, dim: int | None = None) -> Any:
        """GPyTorch leaves out NaN readings by wrapping the covariance, which would hide the grid from its solver.

        It offers no hook, but the wrapper asks for this size before it is evaluated. That one object is then told to
        evaluate to the grid without those readings. Its class, and every other wrapper, stay as they are.
        """
        caller = sys._getframe(1)
        wrapper = caller.f_locals.get("self") if caller.f_code.co_name == "_size" else None
        if isinstance(wrapper, MaskedLinearOperator) and wrapper.row_eq_col_mask and self.has_structure:
            wrapper.evaluate_kernel = functools.partial(self.masked, wrapper.row_mask)
        return super().size(dim)

    def masked(self, is_observed: Tensor) -> NoisyGrid:
        """The covariance of the readings that there are."""
        if is_observed.all():
            return self
        grid = self._linear_op
        whole = grid.whole if isinstance(grid, MaskedGrid) else grid
        variances = variances_of(self._diag_tensor, is_observed)
        count = int(is_observed.sum())
        noise = ConstantDiagLinearOperator(variances, count) if len(variances) == 1 else DiagLinearOperator(variances)
        return NoisyGrid(MaskedGrid(whole, grid.places[is_observed]), noise)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        if not self.has_structure:
            return super().solve(right_tensor, left_tensor)
        rows = right_tensor.movedim(max(-2, -right_tensor.dim()), -1)
        solved = self.system().solve(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape).to(rows.dtype)
        solved = solved.movedim(-1, max(-2, -right_tensor.dim()))
        return solved if left_tensor is None else left_tensor @ solved

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        system = self.system() if self.has_structure and (inv_quad_rhs is None or inv_quad_rhs.dim() < 3) else None
        if system is None or not system.is_even:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        forms = None
        if inv_quad_rhs is not None:
            rows = inv_quad_rhs.reshape(len(inv_quad_rhs), -1).mT
            forms = (system.solve(rows) * rows).sum(-1).to(self.dtype)
            forms = forms.sum() if reduce_inv_quad else forms
        return forms, system.log_determinant().to(self.dtype) if logdet else None
