"""Exact GPs with an InducingPointKernel (SGPR)."""

from __future__ import annotations

import torch

from .base import CholeskySolver
from .prior import PriorProcess


class SparseSolver(CholeskySolver):
    """Z is the inducing points, with the optimal variational distribution, which is the one that SGPR stands for."""

    @classmethod
    def serves(cls, prior: PriorProcess) -> bool:
        return prior.parts.sparse_kernel is not None

    def __init__(self, prior: PriorProcess) -> None:
        super().__init__(prior)
        data = prior.data()
        self.factorise(prior.parts.sparse_kernel.inducing_points, 1e-10)
        reach = self.whiten(
            prior.covariance.between(prior.parts.groups(data.inputs), self.observed, dtype=torch.float64)
        )
        weighted = reach.mT / data.noise.diagonal().double()[..., None, :]
        identity = torch.eye(reach.shape[-1], dtype=reach.dtype, device=reach.device)
        self.spread = torch.linalg.inv(weighted @ reach + identity)
        self.centre = (self.spread @ (weighted @ data.residuals[..., None]))[..., 0]
