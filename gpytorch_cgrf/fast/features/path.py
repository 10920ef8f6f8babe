"""The constrained covariance of a kernel with features, without its n x n matrix.

The base field is phi(x)' w, with w ~ N(0, S). Theorem 1 is linear, so it acts on phi: a taper scales each row, and a
layer adds the row of each foot. Fixed feet then take away a term of low rank.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator, MatmulLinearOperator, SumLinearOperator
from torch import Tensor

from ...constructions.anchored.anchors import AnchorValues
from ...constructions.plans.base import OnInputColumns
from ...constructions.plans.tapered import Tapers
from ...derivatives.basis import FiniteBasis, SparseRows
from ...derivatives.function import ConstantCovariance, CovarianceFunction, ProductCovariance, SumCovariance
from ...derivatives.interpolated import Interpolated
from ...method import Lemma1, Lemma1LowRank
from ...support.indices import Index, times
from ...support.rows import side_by_side
from .low_rank import FeatureRoot
from .on_a_grid import InterpolatedCovariance

_ROUNDING = 1e-10
"""What keeps the anchors' share of the weights' variance from rounding to more than all of it."""


class _Form(NamedTuple):
    """A covariance, taken apart: the scale, times the tapers, times Lemma 1 on the base kernel."""

    base: FiniteBasis | Interpolated
    stages: Lemma1
    fixed: Lemma1LowRank | None
    tapers: list[Tapers]
    scale: Tensor

    def basis(self, x: Tensor) -> Any:
        """phi(x) after the stages."""
        return self.base.basis_of(self.stages.encode(x, [_zero(x)]), _zero(x))

    def taper(self, x: Tensor) -> Tensor:
        heights = (taper.encode(x, [_zero(x)])[_zero(x)][..., 0] for taper in self.tapers)
        return functools.reduce(times, heights, x.new_ones(1))


def _zero(x: Tensor) -> Index:
    return (0,) * x.shape[-1]


def _factors(covar: CovarianceFunction) -> Iterator[CovarianceFunction]:
    if isinstance(covar, ProductCovariance):
        for part in covar.parts:
            yield from _factors(part)
    else:
        yield covar


def _form_of(covar: CovarianceFunction, like: Tensor) -> _Form | None:
    """None unless it is one kernel with features, under conditions that keep them."""
    factors = list(_factors(covar))
    constants = [factor.value for factor in factors if isinstance(factor, ConstantCovariance)]
    tapers = [factor for factor in factors if isinstance(factor, Tapers)]
    others = [factor for factor in factors if not isinstance(factor, ConstantCovariance | Tapers)]
    if len(others) != 1:
        return None
    fixed = others[0] if isinstance(others[0], Lemma1LowRank) else None
    inner = others[0] if fixed is None else fixed.inner
    stages = inner if isinstance(inner, Lemma1) else Lemma1(inner, (), (), inner.columns)
    if not isinstance(stages.base, FiniteBasis | Interpolated) or (fixed is not None and inner is not stages):
        return None
    return _Form(stages.base, stages, fixed, tapers, functools.reduce(times, constants, like.new_ones(1, 1)))


def structured(covar: OnInputColumns, x1: Tensor, x2: Tensor | None, dtype: torch.dtype) -> LinearOperator | None:
    """K(x1, x2), or None if the covariance has no such structure. `x2=None` means the same rows again."""
    left = covar.points(x1, False)
    right = None if x2 is None else covar.points(x2, True)
    parts = covar.inner.parts if isinstance(covar.inner, SumCovariance) else [covar.inner]
    forms = [form for part in parts if (form := _form_of(part, left)) is not None]
    if len(forms) < len(parts):
        return None
    if all(isinstance(form.base, FiniteBasis) for form in forms):
        return _of_low_rank(forms, left, right, dtype)
    if all(isinstance(form.base, Interpolated) for form in forms):
        operators = [_on_a_grid(form, left, right, dtype) for form in forms]
        return operators[0] if len(operators) == 1 else SumLinearOperator(*operators)
    return None


# A dense basis.


def _of_low_rank(forms: list[_Form], x1: Tensor, x2: Tensor | None, dtype: torch.dtype) -> LinearOperator | None:
    """(Phi R) (Phi R)', where R R' is what the anchors leave of S. Phi R is never formed for many rows."""
    R = torch.block_diag(*(_root_of_weights(form, x1) for form in forms)).to(dtype)
    if len(R) >= max(len(x1), 0 if x2 is None else len(x2)):
        return None
    Phi = side_by_side([_dense_basis(form, x1) for form in forms]).to(dtype)
    if x2 is None:
        return FeatureRoot(MatmulLinearOperator(Phi, R))
    other = side_by_side([_dense_basis(form, x2) for form in forms]).to(dtype)
    return MatmulLinearOperator(DenseLinearOperator(Phi @ R), MatmulLinearOperator(R.mT, other.mT))


def _basis_at_feet(form: _Form) -> Tensor:
    """The matrix (size, q) that gives xi, the numbers that are read at the fixed feet, from the weights."""
    assert form.fixed is not None and (feet := form.fixed.sides[0]) is not None and isinstance(form.base, FiniteBasis)
    readings = [form.base.basis_of(stencil, index) for stencil, index, _ in feet.encodings(form.stages, True)]
    return feet.mix(torch.cat(readings).mT)


def _has_anchors(form: _Form) -> bool:
    return form.fixed is not None and isinstance(form.fixed.sides[0], AnchorValues)


def _dense_basis(form: _Form, x: Tensor) -> Tensor:
    """phi(x) - w(x)' xi, times the taper. Anchors act on the weights instead."""
    Phi = form.basis(x)
    if form.fixed is not None and not _has_anchors(form):
        xi = _basis_at_feet(form)
        Phi = Phi - form.fixed.sides[0].weights(x, _zero(x), Phi @ xi) @ xi.mT  # type: ignore[union-attr]
    return form.taper(x)[:, None] * Phi if form.tapers else Phi


def _root_of_weights(form: _Form, like: Tensor) -> Tensor:
    """R, with R R' = scale (I - U U'), where U is the weights' covariance with the whitened anchors."""
    assert isinstance(form.base, FiniteBasis)
    R = torch.eye(form.base.basis(like[:1], _zero(like)).shape[-1]).to(like)
    if _has_anchors(form):
        # With C C' = I - U' U, the matrix I - U (I + C)^-1 U' is such a root.
        U = _basis_at_feet(form) * (1 - _ROUNDING / 2)
        identity = torch.eye(U.shape[-1]).to(U)
        C = torch.linalg.cholesky(identity - U.mT @ U)
        R = R - U @ torch.linalg.solve_triangular(identity + C, U.mT, upper=False)
    return form.scale.clamp_min(1e-300).sqrt() * R


# A sparse one.


def _on_a_grid(form: _Form, x1: Tensor, x2: Tensor | None, dtype: torch.dtype) -> LinearOperator:
    """W S W' - A B', with A and B as in Lemma 1 for fixed feet."""

    def side(x: Tensor) -> tuple[SparseRows, Tensor, Tensor]:
        heights = (form.scale[0].clamp_min(1e-300).sqrt() * form.taper(x)).expand(len(x))
        W = form.basis(x).times_rows(heights)
        factors = (x[:, :0], x[:, :0]) if form.fixed is None else form.fixed.encode(x, [_zero(x)])[1][_zero(x)]
        A, B = ((heights[:, None] * factor).to(dtype) for factor in factors)
        return W._replace(values=W.values.to(dtype)), A, B

    assert isinstance(form.base, Interpolated)
    W_left, A, B = side(x1)
    W_right, _, B = (W_left, A, B) if x2 is None else side(x2)
    return InterpolatedCovariance(*W_left, *W_right, A, B, *(by_lag.to(dtype) for by_lag in form.base.by_lag))
