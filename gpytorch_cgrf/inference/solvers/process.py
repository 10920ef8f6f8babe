"""A model's posterior at its current parameters, in float64."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor

from ...derivatives.covariance import Groups
from ...derivatives.tiles import Rows
from ...saving.plain import saved_record
from ...support.indices import total
from ...support.rows import broadcast_shapes
from .base import COST_OF_THE_PRIOR, Solver
from .choose import solver_for
from .model import ModelParts
from .prior import PriorProcess


@saved_record
class TaskLayout(NamedTuple):
    """How latent, interleaved values become the model's outputs."""

    batch_shape: torch.Size
    outputs: int
    mixing: Tensor | None
    latent_dim: int

    def as_tasks(self, values: Tensor) -> Tensor:
        values = values.expand(*broadcast_shapes(values.shape[:-1], self.batch_shape), -1)
        if self.mixing is not None:
            return values.movedim(self.latent_dim - 1, -1) @ self.mixing
        return values.unflatten(-1, (-1, self.outputs)) if self.outputs > 1 else values


class PosteriorProcess:
    """The prior, moved by whichever solver serves the model. `like` has the width of an untagged input."""

    def __init__(self, parts: ModelParts, like: Tensor, use_data: bool = True) -> None:
        self.prior = PriorProcess(parts, like)
        self.num_tasks = self.prior.num_tasks
        self.dtype = self.prior.covariance.dtype
        self.batch_shape = self.prior.covariance.batch_shape
        self.solver: Solver | None = None
        if use_data and parts.inputs is not None and not gpytorch.settings.prior_mode.on():
            self.solver = solver_for(self.prior)
            self.batch_shape = broadcast_shapes(self.batch_shape, self.solver.batch_shape)
        elif parts.strategy is not None and self.prior.mixing is not None:
            self.batch_shape = broadcast_shapes(self.batch_shape, parts.strategy._variational_distribution.batch_shape)

    @property
    def layout(self) -> TaskLayout:
        return TaskLayout(self.batch_shape, self.prior.outputs, self.prior.mixing, self.prior.latent_dim)

    def cost_of_a_row(self) -> int:
        outputs = self.prior.outputs * self.batch_shape.numel()
        return COST_OF_THE_PRIOR if self.solver is None else self.solver.cost_of_a_row(outputs)

    def mean(self, rows: Rows) -> Tensor:
        """(..., n), or (..., n, tasks) if there are several and the rows pick none."""
        if rows.picked and self.prior.mixing is not None:
            return total(self.mean(of_task)[..., i] for i, of_task in self._by_task(rows))
        values = self.prior.mean(Groups([rows]))
        if self.solver is not None:
            values = values + self.solver.effect(rows)
        return values if rows.picked else self.layout.as_tasks(values)

    def moments(self, rows: Rows, at_any_cost: bool = False) -> tuple[Tensor, Tensor | None]:
        """The mean, and the variances too if they come free with it. Both at once are cheaper than each alone."""
        if self.solver is None or self.prior.mixing is not None:
            return self.mean(rows), self.covariance(rows, None, True) if at_any_cost else None
        if not (at_any_cost or self.solver.has_free_variances):
            return self.mean(rows), None
        effect, variances = self.solver.moments(rows)
        variances.detach().clamp_min_(0)
        values = self.prior.mean(Groups([rows])) + effect
        return values if rows.picked else self.layout.as_tasks(values), self.mixed(variances, True)

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        """With tasks interleaved. `right=None` means the left rows again."""
        if left.picked and self.prior.mixing is not None:
            return self._between_mixed_tasks(left, right or left, diag)
        return self.mixed(self._latent_covariance(left, right, diag), diag)

    def _latent_covariance(self, left: Rows, right: Rows | None, diag: bool) -> Tensor:
        if self.solver is None:
            result = self.prior.covariance(left, right, diag, torch.float64)
        else:
            result = self.solver.covariance(left, right, diag)
        if right is None:
            (result.detach() if diag else result.detach().diagonal(dim1=-2, dim2=-1)).clamp_min_(0)
        return result

    def _by_task(self, rows: Rows) -> list[tuple[int, Rows]]:
        by_task = [(i, Rows(rows.x, coefficients)) for i, coefficients in rows.components.items() if i is not None]
        last = max(i for i, _ in by_task)
        if last >= (self.num_tasks or 1):
            raise ValueError(f"An operator picks Component({last}), but the model has {self.num_tasks} task(s).")
        return by_task

    def _between_mixed_tasks(self, left: Rows, right: Rows, diag: bool) -> Tensor:
        """For rows that pick tasks, where each task is a sum of independent latent functions."""
        mixing = self.prior.mixing
        assert mixing is not None
        event = 1 if diag else 2
        terms = []
        for (s, first), (t, second) in itertools.product(self._by_task(left), self._by_task(right)):
            latents = self._latent_covariance(first, second, diag)
            latents = latents.expand(*broadcast_shapes(latents.shape[:-event], self.batch_shape), *[-1] * event)
            weights = (mixing[..., s] * mixing[..., t])[(..., *[None] * event, slice(None))]
            terms.append((latents.movedim(self.prior.latent_dim - event, -1) * weights).sum(-1))
        return total(terms)

    def mixed(self, covariance: Tensor, diag: bool) -> Tensor:
        event = covariance.shape[-1:] if diag else covariance.shape[-2:]
        covariance = covariance.expand(*broadcast_shapes(covariance.shape[: -len(event)], self.batch_shape), *event)
        if self.prior.mixing is None:
            return covariance
        latents = covariance.movedim(self.prior.latent_dim - len(event), -1)
        if diag:
            return (latents @ self.prior.mixing.square()).flatten(-2)
        return (
            torch.einsum("...ijq,...qs,...qt->...isjt", latents, self.prior.mixing, self.prior.mixing)
            .flatten(-2)
            .flatten(-3, -2)
        )
