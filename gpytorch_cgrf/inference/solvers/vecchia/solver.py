"""The solver for many readings."""

from __future__ import annotations

import functools
import warnings

import torch
from torch import Tensor

from ....derivatives.covariance import OutputCovariance
from ....derivatives.tiles import Rows
from ....kernels.constrained import constrained_kernels
from ....support.guards import are_warnings_off
from ....support.tensors import constant, farthest_first, seeded
from ..base import Solver, one_by_one
from ..model import ModelParts
from ..prior import PriorProcess
from .kriging import Kriging
from .noise import draw_noise, plain

MOST_EXACT = 11_000
"""Values. Their matrix and its factor take 2 GB."""
_PAIRS = 4000
_INDUCING = 256
_INDUCING_AMONG_MANY = 128
"""From `_MANY` readings on, where they would take most of the time."""
_MANY = 200_000


def is_too_large(parts: ModelParts) -> bool:
    """Whether it is a model with too many readings to factorise, and of a kind that neighbours can serve."""
    x, *others = parts.train_inputs
    targets = parts.model.train_targets
    outputs = parts.kernel.num_outputs_per_input(x, x)
    has_batch = bool(parts.kernel.batch_shape) or x.dim() > 2 or targets.numel() != len(x) * outputs
    if others or has_batch or parts.operator_kernel is not None or parts.sparse_kernel is not None:
        return False
    return targets.numel() > MOST_EXACT or is_meant_for_neighbours(parts)


def is_meant_for_neighbours(parts: ModelParts) -> bool:
    """`fit_field` marks its models, and says so in its report."""
    return getattr(parts.model, "uses_neighbours", False)


def warn_of_neighbours(parts: ModelParts) -> None:
    if not (is_meant_for_neighbours(parts) or are_warnings_off()):
        warnings.warn(
            f"The model has {parts.model.train_targets.numel():,} values, and at most {MOST_EXACT:,} are factorised "
            "exactly. Each is conditioned on its nearest neighbours instead (Vecchia's approximation). Exact "
            "conditions stay exact.",
            stacklevel=2,
        )


class NeighbourSolver(Solver):
    """Z is the training data. Its results have gradients by the points, and not by the hyperparameters."""

    has_free_variances = True

    @classmethod
    def serves(cls, prior: PriorProcess) -> bool:
        return is_too_large(prior.parts)

    @torch.no_grad()
    def __init__(self, prior: PriorProcess) -> None:
        super().__init__(prior)
        warn_of_neighbours(prior.parts)
        self.x, self.residuals, noise = prior.data()
        self.noise = plain(noise).detach()
        self.observed = prior.parts.groups(self.x)
        self.lengths = _lengths(prior.parts.latent_covariance(self.x, constrained=False), self.x)
        self.inducing = _inducing_points(prior, self.x, self.lengths)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @functools.cached_property
    def kriging(self) -> Kriging:
        with torch.no_grad():
            covariance = self.prior.parts.latent_covariance(self.x)
        return Kriging(covariance, self.x, self.residuals[None], self.noise, self.lengths, self.inducing)

    def cost_of_a_row(self, outputs: int) -> int:
        return 1  # it cuts the rows itself, cell by cell

    def moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        def both(member: Rows) -> Tensor:
            means, variances = self.kriging.moments(member)
            return torch.stack([means[0], variances])

        with torch.set_grad_enabled(torch.is_grad_enabled() and rows.x.requires_grad):
            stacked = one_by_one(both, rows)
            return stacked[..., 0, :], stacked[..., 1, :].clone()

    def effect(self, rows: Rows) -> Tensor:
        return self.moments(rows)[0]

    def covariance(self, left: Rows, right: Rows | None, diag: bool) -> Tensor:
        if diag and right is None:
            return self.moments(left)[1]
        with torch.set_grad_enabled(torch.is_grad_enabled() and left.x.requires_grad):
            return one_by_one(self.kriging.paired if diag else self.kriging.joint, left, right or left)

    def draw_noise(self, like: Tensor, generator: torch.Generator) -> Tensor:
        return draw_noise(self.noise, like, generator)


def _inducing_points(prior: PriorProcess, x: Tensor, lengths: Tensor) -> Tensor:
    """Evenly spread among the readings and over the domain. In a gap, they are what ties one cell to the next."""
    generator = seeded()
    points = constant(x[torch.randint(len(x), (_PAIRS,), generator=generator)])
    anywhere = points.gather(0, torch.randint(_PAIRS, points.shape, generator=generator))  # each column on its own
    for kernel in constrained_kernels(prior.parts.kernel)[:1]:
        if all(shape.is_bounded for shape in kernel.space.shapes):
            anywhere[:, kernel.domain_columns(x.shape[-1])] = kernel.space.sample(_PAIRS, generator)
    points = torch.cat([points, anywhere])
    count = _INDUCING if len(x) < _MANY else _INDUCING_AMONG_MANY
    return points[farthest_first(points / lengths, max(1, count // prior.outputs))].to(x)


def _lengths(covariance: OutputCovariance, x: Tensor) -> Tensor:
    """For each column, about how far the field stays correlated along it. It serves any kernel."""
    first, second = x[torch.randint(len(x), (2, _PAIRS), generator=seeded())].double()

    def between(a: Tensor, b: Tensor) -> Tensor:
        return constant(covariance(Rows.values(a), Rows.values(b), True, torch.float64)[:: covariance.outputs])

    lengths = []
    for column in range(x.shape[-1]):
        moved = first.clone()
        moved[:, column] = second[:, column]
        steps = constant(moved - first)[:, column].abs()
        correlations = between(first, moved) / (between(first, first) * between(moved, moved)).sqrt().clamp_min(1e-300)
        estimates = steps / (1 - correlations).clamp_min(1e-12).sqrt()
        is_close = (steps > 0) & (correlations > 0.3)
        if is_close.any():
            lengths.append(estimates[is_close].median())
        else:
            lengths.append(steps[steps > 0].min() if steps.any() else steps.new_ones(()))
    return torch.stack(lengths)
