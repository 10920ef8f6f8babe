"""Exact GPs with an InducingPointKernel (SGPR)."""

from __future__ import annotations

import functools

import gpytorch
import torch
from torch import Tensor

from ...derivatives.covariance import Groups
from ...derivatives.tiles import Rows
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
        groups = prior.parts.groups(data.inputs)
        self.factorise(prior.parts.sparse_kernel.inducing_points, 1e-10)
        reach = self.whiten(prior.covariance.between(groups, self.observed, dtype=torch.float64))

        # The noise couples the tasks at one point, and nothing else: (..., points, tasks, tasks).
        tasks = reach.shape[-2] // data.inputs.shape[-2]
        selectors = torch.eye(tasks, dtype=data.noise.dtype, device=reach.device).repeat(data.inputs.shape[-2], 1)
        blocks = (data.noise @ selectors).double().unflatten(-2, (-1, tasks))
        by_point = reach.unflatten(-2, (-1, tasks))
        if gpytorch.settings.sgpr_diagonal_correction.on():  # GPyTorch adds what the inducing points miss to the noise
            blocks = blocks + self._prior_blocks(groups, tasks) - by_point @ by_point.mT
        weighted = torch.linalg.solve(blocks, by_point).flatten(-3, -2).mT
        identity = torch.eye(reach.shape[-1], dtype=reach.dtype, device=reach.device)
        self.spread = torch.linalg.inv(weighted @ reach + identity)
        self.centre = (self.spread @ (weighted @ data.residuals[..., None]))[..., 0]

    def _prior_blocks(self, groups: Groups, tasks: int) -> Tensor:
        def of_task(task: int) -> Groups:
            return (
                groups._replace(rows=[Rows(r.x, {}, {task: r.coefficients}) for r in groups.rows])
                if tasks > 1
                else groups
            )

        between = functools.partial(self.prior.covariance.between, diag=True, dtype=torch.float64)
        rows = [torch.stack([between(of_task(s), of_task(t)) for t in range(tasks)], -1) for s in range(tasks)]
        return torch.stack(rows, -2)
