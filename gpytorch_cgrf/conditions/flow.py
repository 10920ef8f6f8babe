"""Conditions on a velocity."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ..geometry.domain import Part
from .base import BaseCondition, Normal, Term
from .values import Value, ValueLike


class NoPenetration(BaseCondition):
    """n · u = value on a part, for a field whose component i is the velocity along column i.

    Args:
        part: Where the condition holds. In a product, put time after the columns of space.
        value: The outward velocity, in any form that `BaseCondition` takes.

    >>> wall = [cgrf.NoPenetration(cgrf.Disk([0, 0], 1).boundary)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.MultitaskKernel(gpytorch.kernels.RBFKernel(), 2), wall)
    """

    def __init__(self, part: Part, value: ValueLike = 0.0) -> None:
        super().__init__(part, value)

    def terms(self, x: Tensor, normal: Normal) -> Iterator[Term]:
        return (Term(share, (), column) for column, share in normal.items())

    def coefficient_values(self) -> Iterator[Value]:
        yield from ()
