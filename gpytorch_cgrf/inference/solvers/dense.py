"""Exact GPs."""

from __future__ import annotations

from .base import CholeskySolver
from .prior import PriorProcess


class DenseSolver(CholeskySolver):
    """Z is the training data."""

    @classmethod
    def serves(cls, prior: PriorProcess) -> bool:
        return True

    def __init__(self, prior: PriorProcess) -> None:
        super().__init__(prior)
        data = prior.data()
        self.factorise(data.inputs, data.noise.double())
        self.centre = self.whiten(data.residuals[..., None, :])[..., 0, :]
