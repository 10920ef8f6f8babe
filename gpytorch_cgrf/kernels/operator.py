"""Observations of several linear operators of one field."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..conditions.operators import Operator, as_operator
from ..derivatives.autograd import Autograd
from ..derivatives.covariance import Groups, OutputCovariance, refuse_last_dim_is_batch, rows_of, same_rows
from ..derivatives.function import CovarianceFunction
from ..derivatives.registry import Request, builds, covariance_of
from ..derivatives.tiles import Rows
from ..support.autodiff import outside_inference_mode
from ..support.guards import refuse_tracing
from ..support.indices import Components, accumulate
from ..support.modules import distinct_modules
from ..support.rows import as_points
from .wrapper import WrapperKernel


def tag(x: Tensor, index: int | Tensor) -> Tensor:
    """Append the column that says which operator each row observes.

    Args:
        x: Points, (..., n, d).
        index: The number of an operator, or one for each row.

    >>> cgrf.tag(torch.tensor([[0.5, 0.25]]), 1)
    tensor([[0.5000, 0.2500, 1.0000]])
    """
    x = as_points(x)
    column = torch.as_tensor(index, device=x.device).to(x.dtype)
    if column.dim() and column.shape[-1] not in (1, x.shape[-2]) or (column < 0).any() or (column % 1 != 0).any():
        raise ValueError(
            f"index must be a whole number from 0, or one for each of the {x.shape[-2]} rows, not {index}."
        )
    return torch.cat([x, column.expand(x.shape[:-1])[..., None]], -1)


def as_operators(operators: Iterable[Operator]) -> tuple[Operator, ...]:
    given = (operators,) if isinstance(operators, Operator) else tuple(map(as_operator, operators))
    if not given:
        raise ValueError("There are no operators. Give at least one, such as [Identity(), Laplacian()].")
    if len({bool(operator.named_components()) for operator in given}) > 1:
        raise ValueError("Some of the operators pick components and some do not. Compose each with a Component.")
    return given


def grouped(operators: Sequence[Operator], tagged: Tensor) -> Groups:
    refuse_tracing()
    x = tagged[..., :-1]
    column = tagged[..., -1].detach()
    # Learnt inducing points carry a tag too. It gets no gradient, but weight decay may nudge it.
    tags = column.round().long()
    if not x.shape[-1] or (tags < 0).any() or (tags >= len(operators)).any() or ((column - tags).abs() > 0.01).any():
        raise ValueError(
            f"The last column must hold the number of an operator, from 0 to {len(operators) - 1}. "
            "Append it with tag(x, index)."
        )
    if not tags.numel():
        return Groups([rows_of(operators[0], x)])
    first = tags.reshape(-1, x.shape[-2])[0]
    if (tags != first).any():  # the batch disagrees on which row is which, so every row takes every operator, masked
        masked = Components()
        for number in tags.unique().tolist():
            for component, coefficients in rows_of(operators[number], x).components.items():
                for index, value in coefficients.items():
                    accumulate(masked.setdefault(component, {}), index, (tags == number).double() * value)
        return Groups([Rows.of(x, masked)])
    rows = [rows_of(operators[number], x[..., first == number, :]) for number in first.unique().tolist()]
    return Groups(rows, None if (first.diff() >= 0).all() else first.argsort(stable=True).argsort())


class OperatorKernel(WrapperKernel):
    """Cov(L_i u(x), L_j u(x')) for rows tagged with i and j. Pair it with `OperatorMean`.

    Parameters and modules inside the operators are trained with this kernel.

    Args:
        kernel: The covariance of u, constrained or not.
        operators: The L_i. Either all pick components of a vector field, or none does.

    >>> kernel = cgrf.OperatorKernel(gpytorch.kernels.RBFKernel(), [cgrf.Identity(), cgrf.Partial(0)])
    >>> x = torch.rand(4, 1)
    >>> kernel(torch.cat([cgrf.tag(x, 0), cgrf.tag(x, 1)])).shape
    torch.Size([8, 8])
    """

    def __init__(self, kernel: Kernel, operators: Iterable[Operator]) -> None:
        super().__init__(kernel)
        self.operators = as_operators(operators)
        sources = (value.source for operator in self.operators for value in operator.coefficient_values())
        self.operator_modules = distinct_modules(sources, already_in=kernel)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return 1 if self.operators[0].named_components() else super().num_outputs_per_input(x1, x2)

    @outside_inference_mode
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        refuse_last_dim_is_batch(self, params)
        x1 = as_points(x1)
        x2 = as_points(x2)
        left = grouped(self.operators, x1)
        right = None if same_rows(x1, x2) else grouped(self.operators, x2)
        covariance = OutputCovariance(self.base_kernel, x1[..., :-1])
        if diag and not torch.equal(x1[..., -1], x2[..., -1]):
            return covariance.between(left, right).diagonal(dim1=-2, dim2=-1)
        return covariance.between(left, right, diag)

    def extra_repr(self) -> str:
        return f"operators: {list(self.operators)}"


@builds(OperatorKernel)
def _operator_covariance(kernel: OperatorKernel, request: Request) -> CovarianceFunction:
    return (
        covariance_of(kernel.base_kernel, request) if request.latent else Autograd(kernel, request.dims, request.tasks)
    )
