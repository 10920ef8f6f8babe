"""A constrained SVGP under DistributedDataParallel: torchrun --standalone --nproc-per-node 2 -m tutorials.distributed

Every process builds the same model, and takes its own share of each minibatch.
"""

from __future__ import annotations

import argparse
import os

import gpytorch
import torch
import torch.distributed.nn  # imported later, it would keep the group's threads alive, and they can abort the exit
from torch import Tensor, distributed

import gpytorch_cgrf as cgrf

from .models.sparse import SparseModel


class Loss(torch.nn.Module):
    """DistributedDataParallel must see every parameter that the loss uses, and a tensor come out."""

    def __init__(self, model: SparseModel, size: int) -> None:
        super().__init__()
        self.elbo = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.GaussianLikelihood(), model, size)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return -self.elbo(self.elbo.model(x), y)


def train(steps: int, rank: int = 0, processes: int = 1) -> SparseModel:
    torch.manual_seed(0)
    disk = cgrf.Disk([0, 0], 1)
    x = disk.sample(10_000, dtype=torch.float64)
    y = 1 + (1 - x.square().sum(-1)) * (4 * x[:, 0]).sin() + 0.1 * torch.randn_like(x[:, 0])
    model = SparseModel(x[:32], gpytorch.kernels.MaternKernel(), [cgrf.Dirichlet(disk.boundary, 1.0)])
    loss: torch.nn.Module = Loss(model, len(x)).double()
    model(x[:1])  # GPyTorch draws its first variational mean here, which must precede the broadcast
    if processes > 1:
        loss = torch.nn.parallel.DistributedDataParallel(loss)
    optimiser = torch.optim.Adam(loss.parameters(), lr=0.05)
    for _ in range(steps):
        rows = torch.randint(len(x), (256 // processes * processes,))[rank::processes]
        optimiser.zero_grad()
        loss(x[rows], y[rows]).backward()
        optimiser.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--save", help="where to write the state_dict")
    arguments = parser.parse_args()
    if "RANK" not in os.environ:
        parser.error("start this with torchrun, as --help shows")
    distributed.init_process_group("gloo")
    model = train(arguments.steps, distributed.get_rank(), distributed.get_world_size())
    if distributed.get_rank() == 0:
        print(cgrf.verify(model))
        if arguments.save:
            torch.save(model.state_dict(), arguments.save)
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
