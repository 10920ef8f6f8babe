"""The commonest case, an RBF kernel on a box, with all axes in one batch.

It computes what the axis stages compute, in a fifth of the tensor operations, which is what counts for small
matrices. It serves values only, and declines whenever M would need regularising.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constructions import recipe
from ..constructions.axis.construction import AxisByAxis
from ..constructions.axis.faces import Faces
from ..constructions.axis.long import LONG_FROM, projector, series_features
from ..constructions.base import Unconstrained
from ..constructions.plans.base import LEAST_SHARE
from ..constructions.weights import KernelWeights
from ..derivatives.function import CovarianceFunction, Derivatives
from ..derivatives.radial import WORTHWHILE_FROM, SquaredDistances
from ..method import subtract_product
from ..support.indices import Index, times
from ..support.rows import Function


def by_node(gaps: Tensor, rates: Tensor, order: int) -> Tensor:
    """exp(rate (x - a)²) and its derivatives by a up to `order`, side by side."""
    derivatives = [(gaps * gaps * rates).exp()]
    for k in range(order):
        derivatives.append(-2 * rates * (gaps * derivatives[k] - k * derivatives[k - 1]))
    return torch.cat(derivatives, -1) if order else derivatives[0]


class _Constants(NamedTuple):
    """What does not depend on the length-scales. Each has the axes first."""

    nodes: Tensor
    """Both ends, (axes, 1, 2)."""
    gaps: Tensor
    """The four differences between them, (axes, 1, 4)."""
    to_gram: Tensor
    """From the kernel's derivatives at those gaps to the entries of M."""
    padding: Tensor
    """Ones on the diagonal of M, where an axis has fewer functionals than another."""
    floors: Tensor
    """The least variance that each functional is judged against."""
    mixer: Tensor
    """From the derivatives at the ends to the functionals."""
    responses: Tensor
    """The targets, and what the functionals make of the constant 1, (axes, functionals, 2)."""
    centres: Tensor
    sizes: Tensor
    """Infinite for an axis that is unbounded, or has no condition."""


class StackedAxes:
    """Each axis has two nodes and the same number of functionals; missing ones are zero, with unit variance."""

    @classmethod
    def of(cls, plan: Any) -> StackedAxes | None:
        """None unless every column is an axis on its own, with fixed coefficients and the kernel's own weights."""
        axes: list[Faces] = []
        for construction in plan.constructions:
            if len(construction.columns) > 1:
                return None
            if isinstance(construction, AxisByAxis) and type(construction.recipe) is KernelWeights:
                axes += construction.faces
            elif not isinstance(construction, Unconstrained):
                return None
        if not axes or any(faces.fixed_matrix is None for faces in axes):
            return None
        return cls(axes, len(plan.constructions), plan.snapping)

    def __init__(self, axes: Sequence[Faces], width: int, snapping: Function) -> None:
        self.snapping = snapping
        self.order = max(f.order for f in axes)
        self.size = max(len(f.entries) for f in axes)
        # matrix[axis, j, k, e] multiplies derivative k at end e in functional j.
        matrix = axes[0].nodes.new_zeros(width, self.size, self.order + 1, 2)
        nodes, floors, targets = (matrix.new_zeros(width, count) for count in (2, self.size, self.size))
        centres, sizes = matrix.new_zeros(width, 1, 1), matrix.new_full((width, 1, 1), torch.inf)
        for faces in axes:
            if faces.axis.is_bounded:
                centres[faces.column], sizes[faces.column] = sum(faces.bounds) / 2, faces.axis.size
            of_axis = faces.matrix(matrix)
            count = len(faces.entries)
            matrix[faces.column, :count, : faces.order + 1, : len(faces.ends)] = of_axis.mT
            nodes[faces.column] = faces.nodes[:, faces.column]
            floors[faces.column, :count] = faces.domain_units(of_axis)
            values = [entry.condition.target_value for entry in faces.entries]
            targets[faces.column, :count] = matrix.new_tensor([v.source if v.is_number else 0.0 for v in values])

        # M is linear in the derivatives, up to twice the order, at the four gaps between nodes.
        to_gram = matrix.new_zeros(width, 2 * self.order + 1, 2, 2, self.size, self.size)
        for k in range(self.order + 1):
            pairs = torch.einsum("die,djlf->dlefij", matrix[:, :, k], matrix)
            to_gram[:, k : k + self.order + 1] += (-1) ** k * pairs
        self.constants = _Constants(
            nodes=nodes[:, None, :],
            gaps=(nodes[:, :, None] - nodes[:, None, :]).reshape(width, 1, 4),
            to_gram=to_gram.reshape(width, -1, self.size**2),
            padding=torch.diag_embed((~matrix.flatten(2).any(-1)).double()).reshape(width, 1, -1),
            floors=floors,
            mixer=matrix.flatten(2).mT.contiguous(),
            responses=torch.stack([targets, matrix[:, :, 0].sum(-1)], -1),
            centres=centres,
            sizes=sizes,
        )

    def bind(self, lengthscale: Tensor, scale: Tensor | float = 1.0) -> StackedCovariance | None:
        """None if M is too close to singular at these length-scales."""
        known = self.constants
        if not lengthscale.is_cpu:
            known = _Constants(*(tensor.to(lengthscale.device) for tensor in known))
        rates = -0.5 * lengthscale.double().view(-1, 1, 1) ** -2
        derivatives = by_node(known.gaps, rates, 2 * self.order)
        gram = torch.baddbmm(known.padding, derivatives, known.to_gram).view(-1, self.size, self.size)
        with torch.no_grad():
            margin = self.size * recipe.SINGULAR_BELOW * torch.maximum(gram.diagonal(dim1=-2, dim2=-1), known.floors)
            if torch.linalg.cholesky_ex(gram - torch.diag_embed(margin)).info.any():
                return None
        return StackedCovariance(self, rates, known, torch.linalg.cholesky_ex(gram).L, scale)


class StackedCovariance(CovarianceFunction):
    """Lemma 1 on each axis, with the ends as fixed feet, and then the product over the axes."""

    is_plain = False
    is_light = True

    def __init__(
        self, axes: StackedAxes, rates: Tensor, constants: _Constants, factor: Tensor, scale: Tensor | float
    ) -> None:
        self.scale = scale
        self.axes = axes
        self.rates = rates
        self.known = constants
        self.nodes, self.mixer, self.responses = constants.nodes, constants.mixer, constants.responses
        self.factor = factor
        self.expansion = (len(self.nodes) / 2) ** 0.5
        self.is_short: Tensor | None = None
        """1 or 0 for each axis, if there are long ones that take the series of constructions/axis/long.py."""

    def normalize(self, x: Tensor) -> None:
        """Divide by the share of the variance that is left, measured at rows that are even along each axis."""
        inverse_lengths = (-2 * self.rates).sqrt()
        is_long = inverse_lengths * self.known.sizes * LONG_FROM <= 1
        if is_long.any():
            self._use_series(is_long, inverse_lengths)
        _, A, B = self.encode(x, ())
        k0 = 1.0 if self.is_short is None else self.is_short[:, 0, 0]
        shares = k0 - (A * B).sum(-1).mean(-1)
        self.scale = self.scale / (shares.clamp_min(0) + LEAST_SHARE).prod()

    def _use_series(self, is_long: Tensor, inverse_lengths: Tensor) -> None:
        constants = self.known
        self.is_short = (~is_long).double()
        # The short axes take part with a harmless length-scale, and are then multiplied by zero.
        self.series_scale = torch.where(is_long, inverse_lengths, 0.5 / constants.sizes.nan_to_num(posinf=1.0))
        ends = (self.nodes.mT - constants.centres) * constants.sizes.isfinite()
        at_ends = [series_features(ends, self.series_scale, order) for order in range(self.axes.order + 1)]
        L_phi = self.mixer.mT @ torch.cat(at_ends, -2)
        terms = L_phi.shape[-1]
        # A missing functional gets a feature of its own, which nothing reads.
        padding = constants.padding.view_as(self.factor)
        L_phi = torch.where(is_long, L_phi, torch.eye(self.axes.size, terms).to(L_phi))
        self.P = projector(torch.cat([L_phi, padding], -1))[..., :terms, :terms] * is_long

    def _covariances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rows' columns, (..., axes, n, 1), and v(x) on each axis, (..., axes, n, functionals)."""
        if x.dtype != torch.float64:
            x = self.axes.snapping(x)
        columns = x.mT.contiguous().unsqueeze(-1)
        return columns, by_node(columns - self.nodes, self.rates, self.axes.order) @ self.mixer

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The columns, and the factors A and B of Lemma 1."""
        columns, v = self._covariances(x)
        whitened = recipe.whiten(self.factor, v)
        if self.is_short is None:
            return columns, whitened, whitened
        offsets = (columns - self.known.centres) * (1 - self.is_short)
        features = series_features(offsets, self.series_scale) @ self.P
        whitened = whitened * self.is_short
        return columns, torch.cat([whitened, features], -1), torch.cat([whitened, -features], -1)

    def _derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        (x1, A, _), (x2, _, B) = left, right
        if diag or x1.shape[-2] * x2.shape[-2] < WORTHWHILE_FROM:
            gaps = x1 - (x2 if diag else x2.mT)
            k0 = (gaps * gaps * self.rates).exp_()
            k0 = k0 if self.is_short is None else k0 * self.is_short
            axes = list(subtract_product(k0, A, B, diag).unbind(-3))
        else:  # stacking large matrices would only add passes over them
            rates = self.rates.expand(len(self.nodes), 1, 1)
            axes = []
            for axis, (column, other, a, b) in enumerate(zip(*(stack.unbind(-3) for stack in (x1, x2, A, B)))):
                if self.is_short is None or self.is_short[axis]:
                    k0 = SquaredDistances.apply(column, other, rates[axis]).exp_()
                    axes.append(subtract_product(k0, a, b))
                else:
                    axes.append(-a @ b.mT)
        return lambda a, b: times(functools.reduce(times, axes), self.scale)

    def mean(self, x: Tensor, constant: Tensor) -> Tensor:
        """A constant base mean, (..., 1), through every stage."""
        effects = self._covariances(x)[1] @ torch.cholesky_solve(self.responses, self.factor)
        offsets, slopes = effects.unbind(-1)
        for offset, kept in zip(offsets.unbind(-2), (1 - slopes).unbind(-2)):
            constant = torch.addcmul(offset, constant, kept)
        return constant
