"""Like axes of a product kernel, as one batch.

Each axis is a problem of one column, so `AxisFeet` and Lemma 1 serve them all in the calls that one axis takes.
The axes are the last batch dimension: rows (..., n, d) become (..., axes, n, 1).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...derivatives.function import CovarianceFunction, Entry
from ...derivatives.matern import Matern
from ...derivatives.radial import Radial, SquaredExponential
from ...derivatives.stencil import Tap
from ...method import Field, Lemma1LowRank
from ...support.cache import RowMemo
from ...support.indices import Coefficients, Index, times
from ...support.rows import columns_of, per_row, side_by_side
from ..base import Construction, Unconstrained
from ..plans.base import mean_variance_share
from .construction import AxisByAxis
from .faces import Faces, Functionals
from .long import LongAxis, is_long
from .stage import AxisFeet


def stacks_of(constructions: Sequence[Construction]) -> list[StackedFaces]:
    """On a box, the sets of two or more axes that have equally many conditions."""
    alike: dict[tuple[int, bool], list[Faces]] = {}
    for construction in constructions:
        if isinstance(construction, AxisByAxis) and construction.is_conditioning:
            (faces,) = construction.faces
            alike.setdefault((len(faces.entries), faces.is_periodic), []).append(faces)
        elif not isinstance(construction, Unconstrained):
            return []
    return [StackedFaces(axes) for axes in alike.values() if len(axes) > 1]


class StackedFaces:
    """What `Faces` gives for one axis, for a batch of them."""

    column = 0

    def __init__(self, axes: Sequence[Faces]) -> None:
        self.axes = axes
        self.dims = [faces.column for faces in axes]

    def functionals(self, like: Tensor) -> Functionals:
        if any(faces.fixed_matrix is None for faces in self.axes):
            return self._functionals(like)
        return self.axes[0].once(tuple(self.dims), like, lambda: self._functionals(like))

    def _functionals(self, like: Tensor) -> Functionals:
        stencils, floors, responses = zip(*(faces.functionals(like) for faces in self.axes))
        return Functionals(list(map(self._stacked, zip(*stencils))), torch.stack(floors), torch.stack(responses))

    def _stacked(self, taps: Sequence[Tap]) -> Tap:
        by_order = [{sum(a): c for terms in tap.coefficients.values() for a, c in terms.items()} for tap in taps]
        operator = Coefficients()
        for order in sorted(set().union(*by_order)):
            operator[order,] = torch.stack([per_row(of.get(order, 0.0), t.points) for of, t in zip(by_order, taps)])
        points = torch.stack([tap.points[:, dim, None] for tap, dim in zip(taps, self.dims)])
        return Tap(None, points, {(0,): operator})

    def middle(self, like: Tensor) -> Tensor:
        return torch.stack([faces.middle(like) for faces in self.axes])[..., None]

    def polynomials(self, places: Tensor, order: int, is_lowest: bool) -> Tensor:
        by_axis = zip(self.axes, places.unbind(-2))
        return torch.stack([faces.polynomials(along, order, is_lowest) for faces, along in by_axis], -3)

    def bind(self, base: CovarianceFunction, like: Tensor, memo: RowMemo, keeps_digits: bool) -> list[BoundAxes]:
        """Nothing, unless the kernel has the same radial profile on each axis. Long axes may go apart."""
        profile = _on_one_column(base, self.dims)
        if profile is None:
            return []
        if not (keeps_digits and isinstance(profile, SquaredExponential)):
            return [BoundAxes(self, profile, like, memo, False)]
        rates = profile.rates.detach().movedim(-3, 0).flatten(1).amax(-1).tolist()
        by_length: dict[bool, list[Faces]] = {}
        for faces, rate in zip(self.axes, rates):
            by_length.setdefault(is_long(faces, rate), []).append(faces)
        bound = []
        for are_long, axes in by_length.items():
            stack = StackedFaces(axes)
            bound.append(BoundAxes(stack, _on_one_column(base, stack.dims) or profile, like, memo, are_long))
        return bound


def _on_one_column(base: CovarianceFunction, dims: list[int]) -> Radial | None:
    """The kernel's factors on some axes, as a batch of kernels of column 0."""
    factors: list[Any] = base.restrict(frozenset(dims))
    kinds = {(type(factor), getattr(factor, "nu", None)) for factor in factors}
    if len(kinds) != 1 or type(factors[0]) not in (SquaredExponential, Matern):
        return None
    found = [dim for factor in factors for dim in factor.dims]
    if sorted(found) != dims:
        return None
    rates = columns_of(side_by_side([factor.rates for factor in factors]), [found.index(dim) for dim in dims])
    return factors[0].on([0], rates.mT[..., None])


class BoundAxes:
    """A stack at the current hyperparameters. It does for its axes what a construction's factor does for one."""

    def __init__(self, faces: StackedFaces, base: Radial, like: Tensor, memo: RowMemo, are_long: bool) -> None:
        self.faces = faces
        self.base = base
        self.columns = frozenset(faces.dims)
        self.feet = AxisFeet(faces, base, base, like, memo)
        on_each: CovarianceFunction = Lemma1LowRank(self.feet.covar, self.feet, self.feet, closed=True)
        if are_long and isinstance(base, SquaredExponential):
            on_each = LongAxis(faces, base, like)
        self.own_covariance = ProductOverAxes(on_each, faces.dims, memo)

    def variance_share(self, x: Tensor) -> Tensor:
        covar = self.own_covariance
        return mean_variance_share(covar.on_each, self.base, covar.by_axis(x)).prod(-3)

    def serves(self, u: Field, with_targets: bool) -> bool:
        """Whether `constrain` does: for a function that ignores these axes, and targets that are numbers."""
        return not u.columns & self.columns and (not with_targets or all(f.has_numbers for f in self.faces.axes))

    def constrain(self, u: Field, with_targets: bool) -> Field:
        """Theorem 1, on one axis after another."""

        def u_A(x: Tensor) -> Tensor:
            values = u.function(x)
            offsets, kept = self.feet.on_a_level(self.own_covariance.by_axis(x), with_targets)
            for offset, share in zip(offsets.unbind(-2), kept.unbind(-2)):
                values = torch.addcmul(offset, values, share)
            return values

        return Field(u_A, u.columns | self.columns, u.cost)


class ProductOverAxes(CovarianceFunction):
    """The product of a batch of covariances of one column, each of which reads one of the columns `dims`."""

    is_plain = False

    def __init__(self, on_each: CovarianceFunction, dims: list[int], memo: RowMemo) -> None:
        self.on_each = on_each
        self.dims = dims
        self.memo = memo
        self.columns = frozenset(dims)
        self.expansion = len(dims) ** 0.5

    def by_axis(self, x: Tensor) -> Tensor:
        """The rows as a batch, (..., axes, n, 1). The memo knows them as the same rows."""
        return self.memo.renamed(self, x, lambda rows: columns_of(rows, self.dims).mT.contiguous()[..., None])

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> Any:
        return self.on_each.encode(self.by_axis(x), sorted({(a[dim],) for a in indices for dim in self.dims}), right)

    def _entries(self, left: Any, right: Any, diag: bool) -> Entry:
        on_each = self.on_each.derivatives(left, right, diag)
        unbound: dict[tuple[int, int], Sequence[Tensor]] = {}

        def factor(position: int, a: int, b: int) -> Tensor:
            if (a, b) not in unbound:
                unbound[a, b] = on_each((a,), (b,)).unbind(-3)
            return unbound[a, b][position]

        return lambda a, b: functools.reduce(times, (factor(k, a[dim], b[dim]) for k, dim in enumerate(self.dims)))

    def require(self, index: Index) -> None:
        for dim in self.dims:
            self.on_each.require((index[dim],))

    def integrates(self, column: int) -> bool:
        return column in self.columns and self.on_each.integrates(0)
