"""The likelihood of a model with too many readings to factorise, from blocks of them at every scale."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from linear_operator.operators import LowRankRootLinearOperator
from torch import Tensor

from ...fast.choose import grid_for
from ...kernels.constrained import constrained_kernels
from ...support.indices import total
from ...support.rows import missing_rows
from ...support.tensors import constant
from ..solvers.dense import require_factorisable
from ..solvers.model import ModelParts
from ..solvers.prior import noise_of
from ..solvers.vecchia.noise import entries_of, noise_among, plain
from ..solvers.vecchia.ordering import Block, blocks_by_scale, coarse_to_fine
from ..solvers.vecchia.solver import is_too_large, warn_of_neighbours
from .densities import log_normal_given
from .likelihood import Likelihood

BLOCKS = 32
"""Some 4,000 readings, which fix a handful of hyperparameters to a few percent."""
_GIVEN_IN_A_CLIMB = 96
_PROBED_ROWS = 3000


def likelihood_of(model: Any, caller: str) -> Likelihood:
    """The exact one, unless that would need too large a matrix."""
    exact = Likelihood(model, caller)
    parts = exact.parts
    x = parts.train_inputs[0]
    is_a_grid = any(grid_for(kernel, x) is not None for kernel in constrained_kernels(parts.kernel))
    if is_a_grid or parts.sparse_kernel is not None:
        return exact
    if not is_too_large(parts):
        require_factorisable(parts)
        return exact
    if _is_of_low_rank(parts) and exact.count == model.train_targets.numel():
        return exact
    warn_of_neighbours(parts)
    is_read = ~missing_rows(model.train_targets.flatten()).reshape(len(x), -1).any(-1)
    rows = is_read.nonzero()[:, 0].cpu()
    blocks = [block._replace(members=rows[block.members]) for block in blocks_in_turns(x[rows])]
    return NeighbourLikelihood(model, caller, blocks, BLOCKS)


@torch.no_grad()
def _is_of_low_rank(parts: ModelParts) -> bool:
    prior = parts.model.forward(parts.train_inputs[0][:_PROBED_ROWS])
    return isinstance(prior.lazy_covariance_matrix.evaluate_kernel(), LowRankRootLinearOperator)


def blocks_in_turns(x: Tensor) -> list[Block]:
    """All blocks. The scales take turns to give one, so any beginning of the list is a sample of every scale.

    A sample of the readings would hold no close pairs, and nearest neighbours alone would say little of the range.
    """
    x = constant(x)
    places = (x / x.std(0).clamp_min(1e-300)).numpy()
    generator = np.random.default_rng(0)
    turns: list[tuple[int, Block]] = []
    for scale in blocks_by_scale(places, coarse_to_fine(places)):
        turns += zip(generator.permutation(len(scale)), scale)
    return [block for _, block in sorted(turns, key=lambda turn: turn[0])]


class NeighbourLikelihood(Likelihood):
    """Vecchia's: the product of the blocks' densities, each given its neighbours. A climb uses the first `used`."""

    def __init__(self, model: Any, caller: str, blocks: Sequence[Block], used: int) -> None:
        super().__init__(model, caller)
        self.blocks = blocks
        self.sample = [block.with_nearest(_GIVEN_IN_A_CLIMB) for block in blocks[:used]]
        self.outputs = model.train_targets.shape[1:].numel()
        self.count = self.outputs * sum(len(block.members) - block.given for block in self.sample)

    def moments(self, blocks: Sequence[Block]) -> Iterator[tuple[Tensor, Tensor, int]]:
        """For each block, its residuals, their covariance, and how many of them are given."""
        (x,), y = self.model.train_inputs, self.model.train_targets
        noise = plain(noise_of(self.parts, y.dim() > 1))
        for members, given in blocks:
            prior = self.model.forward(x[members])
            covariance = prior.covariance_matrix + noise_among(noise, entries_of(members.to(x.device), self.outputs))
            yield (y[members] - prior.mean).flatten(), covariance, given * self.outputs

    def of_all_blocks(self) -> Iterator[Tensor]:
        return (log_normal_given(*block) for block in self.moments(self.blocks))

    def with_variances(self) -> tuple[Tensor, None]:
        return total(log_normal_given(*block) for block in self.moments(self.sample)) + self.log_priors(), None
