"""A model's prior and its data, in float64."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.variational import LMCVariationalStrategy
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from ...derivatives.covariance import Groups
from ...means import mean_of_groups
from ...support.modules import call_in_float64
from ...support.rows import missing_rows
from .model import ModelParts


class TrainingData(NamedTuple):
    inputs: Tensor
    residuals: Tensor
    """The targets less the prior mean, with tasks interleaved."""
    noise: LinearOperator


class PriorProcess:
    """The field beneath any operator tags and inducing points. `like` has the width of an untagged input."""

    def __init__(self, parts: ModelParts, like: Tensor) -> None:
        if parts.width not in (None, like.shape[-1]):
            raise ValueError(f"x must be untagged, with {parts.width} column(s), but has shape {tuple(like.shape)}.")
        self.parts = parts
        self.covariance = parts.latent_covariance(like)
        self.outputs = self.covariance.outputs
        self.mixing, self.latent_dim = self._mixing(like)

    @property
    def num_tasks(self) -> int | None:
        if self.mixing is not None:
            return self.mixing.shape[-1]
        return self.outputs if self.outputs > 1 else None

    def _mixing(self, like: Tensor) -> tuple[Tensor | None, int]:
        """The matrix, (..., latents, tasks), that turns one batch dimension into tasks, and which dimension."""
        mixer = self.parts.mixer
        if isinstance(mixer, LMCVariationalStrategy):
            return mixer.lmc_coefficients.double().movedim(mixer.latent_dim - 1, -2), mixer.latent_dim
        if mixer is None and not self.parts.stacks_batch_as_tasks:
            return None, -1
        count = mixer.num_tasks if mixer is not None else self.parts.model.likelihood.num_tasks
        return torch.eye(count, dtype=torch.float64, device=like.device), getattr(mixer, "task_dim", -1)

    def mean(self, groups: Groups) -> Tensor:
        """(..., rows), with several outputs interleaved."""
        return interleaved_mean(self.parts.mean, self.outputs, groups)

    @property
    def _is_multitask(self) -> bool:
        return self.num_tasks is not None and not self.parts.groups(self.parts.train_inputs[0]).rows[0].picked

    def noise(self) -> LinearOperator:
        return noise_of(self.parts, self._is_multitask)

    def data(self) -> TrainingData:
        model = self.parts.model
        inputs = self.parts.train_inputs
        targets = model.train_targets
        groups = self.parts.groups(inputs[0])
        flat = targets.flatten(-2) if self._is_multitask else targets
        noise = self.noise()
        if self.mixing is not None:
            if getattr(model.likelihood, "rank", 0):
                raise ValueError("Batch-independent tasks need independent noise: give the likelihood rank=0.")
            flat = targets.mT
            noise = DiagLinearOperator(noise.diagonal().unflatten(-1, targets.shape[-2:]).mT)
        residuals = flat.double() - self.mean(groups)
        if (missing := missing_rows(flat)).any():
            # A reading with this much noise moves nothing, to rounding.
            residuals = residuals.masked_fill(missing, 0.0)
            scale = (
                residuals.square().max() + noise.diagonal().max() + self.covariance.between(groups, None, True).max()
            )
            noise = noise.double() + DiagLinearOperator(1e30 * scale.detach().double() * missing)
        return TrainingData(inputs[0], residuals, noise)


def noise_of(parts: ModelParts, is_multitask: bool) -> LinearOperator:
    """The covariance of the training targets' noise, with tasks interleaved."""
    if hasattr(parts.model.likelihood, "covariance_of_readings"):  # adding it to zero would hide its structure
        return parts.model.likelihood.covariance_of_readings()
    zeros = torch.zeros_like(parts.model.train_targets)
    flat = zeros.flatten(-2) if is_multitask else zeros
    kind = MultitaskMultivariateNormal if is_multitask else MultivariateNormal
    nothing = kind(zeros, ConstantDiagLinearOperator(flat[..., :1], flat.shape[-1]))
    return parts.model.likelihood(nothing, list(parts.train_inputs)).lazy_covariance_matrix


def interleaved_mean(mean: Any, outputs: int, groups: Groups) -> Tensor:
    wide = groups._replace(rows=[rows._replace(x=rows.x.double()) for rows in groups.rows])
    narrow = groups.rows[0].x.dtype

    def function(x: Tensor) -> Tensor:
        if narrow == torch.float64:
            return call_in_float64(mean, x).to(x)
        return mean(x.to(narrow)).to(x)  # the mean must know that these are float32 points

    values = mean_of_groups(function, outputs if outputs > 1 else None, wide)
    return values.flatten(-2) if outputs > 1 and not groups.rows[0].picked else values
