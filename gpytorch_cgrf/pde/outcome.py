"""What every way of solving reports of the numbers and the noise."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..inference.result import Estimate, Outcome
from ..support.tensors import constant
from .unknowns import Unknowns

_WIDEST_STEP = 2.0
"""A direction that the data leave open enters the bands with this deviation of the coordinates: a factor of seven."""


class PdeOutcome(Outcome):
    unknowns: Unknowns
    errors: np.ndarray
    """The numbers' standard errors."""
    _covariance: np.ndarray | None = None

    def set_covariance(self, covariance: np.ndarray, z: np.ndarray) -> np.ndarray:
        """From that of the coordinates z. Returns a step of one deviation along each of its axes."""
        slopes = self.unknowns.slopes(z)
        self._covariance = covariance * np.outer(slopes, slopes)
        self.errors = np.sqrt(self._covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(values.clip(0)).clip(max=_WIDEST_STEP)).T

    def estimates(self) -> list[Estimate]:
        return list(map(Estimate, self.unknowns.names, self.unknowns.values().tolist(), self.errors.tolist()))

    def covariance_of_estimates(self) -> Tensor:
        return constant(np.diag(self.errors**2) if self._covariance is None else self._covariance)

    def describe_noise(self) -> list[str]:
        if self.noise is None:
            return []
        deviations = torch.as_tensor(self.noise).reshape(-1)
        shown = deviations if len(deviations) == (self.num_tasks or 1) else deviations.nanmean()[None]
        return [f"noise deviation of the data: {', '.join(f'{value:.3g}' for value in shown.tolist())}"]
