"""Exact GPs."""

from __future__ import annotations

from .base import CholeskySolver
from .model import ModelParts
from .prior import PriorProcess

_MOST_VALUES = 30_000
"""Their matrix and its factor take 14 GB."""


def require_factorisable(parts: ModelParts) -> None:
    x = parts.train_inputs[0]
    count = x.shape[-2] * parts.kernel.num_outputs_per_input(x, x)
    if count > _MOST_VALUES:
        raise ValueError(
            f"The model has {count:,} values, and the limit is {_MOST_VALUES:,} where there is a batch, an "
            "OperatorKernel or more than one input, since nearest neighbours cannot serve those. Use an "
            "InducingPointKernel or a variational model."
        )


class DenseSolver(CholeskySolver):
    """Z is the training data."""

    @classmethod
    def serves(cls, prior: PriorProcess) -> bool:
        return True

    def __init__(self, prior: PriorProcess) -> None:
        super().__init__(prior)
        require_factorisable(prior.parts)
        data = prior.data()
        self.factorise(data.inputs, data.noise.double())
        self.centre = self.whiten(data.residuals[..., None, :])[..., 0, :]
