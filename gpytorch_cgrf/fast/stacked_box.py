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
        for faces in axes:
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
        return StackedCovariance(
            self, rates, known.nodes, known.mixer, torch.linalg.cholesky_ex(gram).L, known.responses, scale
        )


class StackedCovariance(CovarianceFunction):
    """Lemma 1 on each axis, with the ends as fixed feet, and then the product over the axes."""

    is_plain = False
    is_light = True

    def __init__(
        self,
        axes: StackedAxes,
        rates: Tensor,
        nodes: Tensor,
        mixer: Tensor,
        factor: Tensor,
        responses: Tensor,
        scale: Tensor | float,
    ) -> None:
        self.scale = scale
        self.axes = axes
        self.rates = rates
        self.nodes = nodes
        self.mixer = mixer
        self.factor = factor
        self.responses = responses
        self.expansion = (len(nodes) / 2) ** 0.5

    def _covariances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rows' columns, (..., axes, n, 1), and v(x) on each axis, (..., axes, n, functionals)."""
        if x.dtype != torch.float64:
            x = self.axes.snapping(x)
        columns = x.mT.contiguous().unsqueeze(-1)
        return columns, by_node(columns - self.nodes, self.rates, self.axes.order) @ self.mixer

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> tuple[Tensor, Tensor]:
        columns, covariances = self._covariances(x)
        return columns, recipe.whiten(self.factor, covariances)

    def _derivatives(self, left: Any, right: Any, diag: bool) -> Derivatives:
        (x1, A), (x2, B) = left, right
        if diag or x1.shape[-2] * x2.shape[-2] < WORTHWHILE_FROM:
            gaps = x1 - (x2 if diag else x2.mT)
            k0 = (gaps * gaps * self.rates).exp_()
            axes = list(subtract_product(k0, A, B, diag).unbind(-3))
        else:  # stacking large matrices would only add passes over them
            rates = self.rates.expand(len(self.nodes), 1, 1)
            axes = []
            for column, other, a, b, rate in zip(*(stack.unbind(-3) for stack in (x1, x2, A, B, rates))):
                k0 = SquaredDistances.apply(column, other, rate).exp_()
                axes.append(subtract_product(k0, a, b))
        return lambda a, b: times(functools.reduce(times, axes), self.scale)

    def variance_share(self, x: Tensor) -> Tensor:
        """The mean variance over the box as a share of the base kernel's, from rows that are even along each axis."""
        _, whitened = self.encode(x, ())
        by_axis = 1 - whitened.square().sum(-1).mean(-1)
        return (by_axis.clamp_min(0) + LEAST_SHARE).prod()

    def mean(self, x: Tensor, constant: Tensor) -> Tensor:
        """A constant base mean, (..., 1), through every stage."""
        effects = self._covariances(x)[1] @ torch.cholesky_solve(self.responses, self.factor)
        offsets, slopes = effects.unbind(-1)
        for offset, kept in zip(offsets.unbind(-2), (1 - slopes).unbind(-2)):
            constant = torch.addcmul(offset, constant, kept)
        return constant
