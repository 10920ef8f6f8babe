"""The commonest case, an RBF kernel on a box, with all axes in one batch.

It computes what the axis stages compute, in a fifth of the tensor operations, which is what counts for small
matrices. It serves values only, and declines whenever M would need regularising.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._calculus import Function, Index, times
from ..derivatives.distances import WORTHWHILE_FROM, SquaredDistances
from ..derivatives.form import Form, Table
from . import recipe
from .axis import Faces
from .lowrank import minus_product


def _by_node(gaps: Tensor, rates: Tensor, order: int) -> Tensor:
    """exp(rate (x - a)²) and its derivatives by a up to `order`, side by side."""
    found = [(gaps * gaps * rates).exp()]
    for k in range(order):
        found.append(-2 * rates * (gaps * found[k] - k * found[k - 1]))
    return torch.cat(found, -1) if order else found[0]


class StackedAxes:
    """Each axis has two nodes and the same number of functionals; missing ones are zero, with unit variance."""

    def __init__(self, axes: Sequence[Faces], width: int, prepare: Function) -> None:
        self.prepare = prepare
        self.order, self.size = max(f.order for f in axes), max(len(f.entries) for f in axes)
        matrix = axes[0].nodes.new_zeros(width, self.size, self.order + 1, 2)
        nodes, floors, targets = (matrix.new_zeros(width, count) for count in (2, self.size, self.size))
        for faces in axes:
            own, count = faces.matrix(matrix), len(faces.entries)
            matrix[faces.column, :count, : faces.order + 1, : len(faces.ends)] = own.mT
            nodes[faces.column] = faces.nodes[:, faces.column]
            floors[faces.column, :count] = faces.domain_units(own)
            values = [entry.condition._value for entry in faces.entries]
            targets[faces.column, :count] = matrix.new_tensor([v.source if v.is_number else 0.0 for v in values])
        self.has_number_targets = all(e.condition._value.is_number for faces in axes for e in faces.entries)

        # M is linear in the derivatives, up to twice the order, at the four gaps between nodes.
        to_gram = matrix.new_zeros(width, 2 * self.order + 1, 2, 2, self.size, self.size)
        for k in range(self.order + 1):
            pairs = torch.einsum("die,djlf->dlefij", matrix[:, :, k], matrix)
            to_gram[:, k : k + self.order + 1] += (-1) ** k * pairs
        self.tensors = (
            nodes[:, None, :],
            (nodes[:, :, None] - nodes[:, None, :]).reshape(width, 1, 4),
            to_gram.reshape(width, -1, self.size**2),
            torch.diag_embed((~matrix.flatten(2).any(-1)).double()).reshape(width, 1, -1),
            floors,
            matrix.flatten(2).mT.contiguous(),
            torch.stack([targets, matrix[:, :, 0].sum(-1)], -1),
        )

    def bind(self, lengthscale: Tensor) -> StackedForm | None:
        tensors = self.tensors if lengthscale.is_cpu else [t.to(lengthscale.device) for t in self.tensors]
        nodes, gaps, to_gram, padding, floors, mixer, responses = tensors
        rates = -0.5 * lengthscale.double().view(-1, 1, 1) ** -2
        gram = torch.baddbmm(padding, _by_node(gaps, rates, 2 * self.order), to_gram).view(-1, self.size, self.size)
        with torch.no_grad():
            margin = self.size * recipe.SINGULAR_BELOW * torch.maximum(gram.diagonal(dim1=-2, dim2=-1), floors)
            if torch.linalg.cholesky_ex(gram - torch.diag_embed(margin)).info.any():
                return None
        return StackedForm(self, rates, nodes, mixer, torch.linalg.cholesky_ex(gram).L, responses)


class StackedForm(Form):
    is_plain, is_light = False, True
    scale: Tensor | float = 1.0

    def __init__(
        self, axes: StackedAxes, rates: Tensor, nodes: Tensor, mixer: Tensor, factor: Tensor, responses: Tensor
    ) -> None:
        self.axes, self.rates, self.nodes, self.mixer, self.factor = axes, rates, nodes, mixer, factor
        self.responses, self.expansion = responses, (len(nodes) / 2) ** 0.5

    def _covariances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        columns = self.axes.prepare(x).mT.contiguous().unsqueeze(-1)
        return columns, _by_node(columns - self.nodes, self.rates, self.axes.order) @ self.mixer

    def encode(self, x: Tensor, indices: Sequence[Index], right: bool = False) -> tuple[Tensor, Tensor]:
        columns, covariances = self._covariances(x)
        return columns, recipe.whiten(self.factor, covariances)

    def _table(self, left: Any, right: Any, diag: bool) -> Table:
        if diag or left[0].shape[-2] * right[0].shape[-2] < WORTHWHILE_FROM:
            gaps = left[0] - (right[0] if diag else right[0].mT)
            removed = (left[1] * right[1]).sum(-1, keepdim=True) if diag else left[1] @ right[1].mT
            axes = ((gaps * gaps * self.rates).exp_() - removed).unbind(-3)
        else:  # stacking large matrices would only add passes over them
            pieces = (*left, *right, self.rates.expand(len(self.nodes), 1, 1))
            axes = tuple(
                minus_product(SquaredDistances.apply(x1, x2, rate).exp_(), a, b)
                for x1, a, x2, b, rate in zip(*(piece.unbind(-3) for piece in pieces))
            )
        return lambda a, b: times(functools.reduce(times, axes), self.scale)

    def mean(self, x: Tensor, constant: Tensor) -> Tensor:
        """A constant base mean, (..., 1), through every stage."""
        effects = self._covariances(x)[1] @ torch.cholesky_solve(self.responses, self.factor)
        offsets, slopes = effects.unbind(-1)
        for offset, kept in zip(offsets.unbind(-2), (1 - slopes).unbind(-2)):
            constant = torch.addcmul(offset, constant, kept)
        return constant
