"""Exact, sparse and variational posteriors in one shape.

With Z the observed rows, C C' their covariance and A(x) = Cov(u(x), u(Z)) C^-T, the posterior has mean m(x) + A(x) mu
and covariance k(x, x') - A(x) (I - S) A(x')'. S is zero in an exact GP.
"""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.variational import LMCVariationalStrategy, UnwhitenedVariationalStrategy, VariationalStrategy
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from .._calculus import broadcast_shapes
from .._values import call_in_float64
from ..derivatives.covariance import Covariance, Groups
from ..derivatives.tiles import Rows
from ..means import mean_of_groups
from ..weights.recipe import whiten
from .anatomy import Anatomy

_ENTRIES_AT_ONCE = 1 << 22


class Update:
    """A model's posterior at its current parameters, in float64. `like` has the width of an untagged input."""

    def __init__(self, anatomy: Anatomy, like: Tensor, use_data: bool = True) -> None:
        if anatomy.width not in (None, like.shape[-1]):
            raise ValueError(f"x must be untagged, with {anatomy.width} column(s), but has shape {tuple(like.shape)}.")
        self.anatomy, self.prior = anatomy, Covariance(anatomy.kernel, like, latent=True)
        self.outputs = self.prior.outputs
        self.observed: Groups | None = None
        self.spread: Tensor | None = None
        self.mixing, self.latent_dim = self._mixing(like)
        self.batch_shape = self.prior.batch_shape
        if use_data and anatomy.inputs is not None and not gpytorch.settings.prior_mode.on():
            if anatomy.strategy is not None:
                self._from_variational(anatomy.strategy)
            elif anatomy.sparse_kernel is not None:
                self._from_sparse(anatomy.sparse_kernel.inducing_points)
            else:
                self._from_exact()
            self.batch_shape = broadcast_shapes(self.batch_shape, self.factor.shape[:-2], self.centre.shape[:-1])
        elif anatomy.strategy is not None and self.mixing is not None:
            self.batch_shape = broadcast_shapes(
                self.batch_shape, anatomy.strategy._variational_distribution.batch_shape
            )

    @property
    def num_tasks(self) -> int | None:
        if self.mixing is not None:
            return self.mixing.shape[-1]
        return self.outputs if self.outputs > 1 else None

    def _mixing(self, like: Tensor) -> tuple[Tensor | None, int]:
        """The matrix, (..., latents, tasks), that turns one batch dimension into tasks, and which dimension."""
        mixer = self.anatomy.mixer
        if isinstance(mixer, LMCVariationalStrategy):
            return mixer.lmc_coefficients.double().movedim(mixer.latent_dim - 1, -2), mixer.latent_dim
        if mixer is None and not self.anatomy.stacks_batch_as_tasks:
            return None, -1
        count = mixer.num_tasks if mixer is not None else self.anatomy.model.likelihood.num_tasks
        return torch.eye(count, dtype=torch.float64, device=like.device), getattr(mixer, "task_dim", -1)

    def prior_mean(self, groups: Groups) -> Tensor:
        """(..., rows), with several outputs interleaved."""
        mean = self.anatomy.mean
        wide = groups._replace(rows=[Rows(rows.x.double(), rows.coefficients) for rows in groups.rows])
        narrow = groups.rows[0].x.dtype

        def function(x: Tensor) -> Tensor:
            if narrow == torch.float64:
                return call_in_float64(mean, x).to(x)
            return mean(x.to(narrow)).to(x)  # the mean must know that these are float32 points

        values = mean_of_groups(function, self.outputs if self.outputs > 1 else None, wide)
        return values.flatten(-2) if self.outputs > 1 else values

    def _observe(self, inputs: Tensor, noise: Tensor | float) -> None:
        self.observed = self.anatomy.groups(inputs)
        gram = self.prior.between(self.observed, None, dtype=torch.float64)
        if not isinstance(noise, Tensor):
            noise = noise * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        self.noise, self.factor = noise, psd_safe_cholesky(gram + noise)

    def _data(self) -> tuple[Tensor, Tensor, Any]:
        """The training inputs, the targets less the prior mean, and the noise covariance."""
        model, inputs = self.anatomy.model, self.anatomy.train_inputs
        targets = model.train_targets
        if not targets.isfinite().all():
            raise ValueError("The training targets contain NaN or infinity. Drop those rows.")
        is_multitask = self.num_tasks is not None
        flat = targets.flatten(-2) if is_multitask else targets
        kind = MultitaskMultivariateNormal if is_multitask else MultivariateNormal
        nothing = kind(torch.zeros_like(targets), DiagLinearOperator(torch.zeros_like(flat)))
        noise = model.likelihood(nothing, list(inputs)).lazy_covariance_matrix
        if self.mixing is not None:
            if getattr(model.likelihood, "rank", 0):
                raise ValueError("Batch-independent tasks need independent noise: give the likelihood rank=0.")
            flat, noise = targets.mT, DiagLinearOperator(noise.diagonal().unflatten(-1, targets.shape[-2:]).mT)
        return inputs[0], flat.double() - self.prior_mean(self.anatomy.groups(inputs[0])), noise

    def _from_exact(self) -> None:
        inputs, residuals, noise = self._data()
        self._observe(inputs, noise.to_dense().double())
        self.centre = whiten(self.factor, residuals[..., None, :])[..., 0, :]

    def _from_sparse(self, inducing_points: Tensor) -> None:
        """The optimal variational distribution, which is the one that SGPR stands for."""
        inputs, residuals, noise = self._data()
        self._observe(inducing_points, 1e-10)
        reach = self.reach(self.anatomy.groups(inputs))
        weighted = reach.mT / noise.diagonal().double()[..., None, :]
        self.spread = torch.linalg.inv(
            weighted @ reach + torch.eye(reach.shape[-1], dtype=reach.dtype, device=reach.device)
        )
        self.centre = (self.spread @ (weighted @ residuals[..., None]))[..., 0]

    def _from_variational(self, strategy: Any) -> None:
        if type(strategy) not in (VariationalStrategy, UnwhitenedVariationalStrategy):
            raise ValueError(
                f"{type(strategy).__name__} is not supported here. Use VariationalStrategy or "
                "UnwhitenedVariationalStrategy, alone or inside an LMC or independent multitask strategy."
            )
        if not strategy.variational_params_initialized.item():
            strategy(strategy.inducing_points)  # GPyTorch initialises on the first call
        self._observe(strategy.inducing_points, strategy.jitter_val)
        belief = strategy._variational_distribution()
        self.centre = belief.mean.double()
        self.spread = belief.covariance_matrix.double() if isinstance(belief, MultivariateNormal) else None
        if type(strategy) is UnwhitenedVariationalStrategy:
            assert self.observed is not None
            self.centre = whiten(self.factor, (self.centre - self.prior_mean(self.observed))[..., None, :])[..., 0, :]
            if self.spread is not None:
                self.spread = whiten(self.factor, whiten(self.factor, self.spread).mT)

    def cross(self, groups: Groups) -> Tensor:
        return self.prior.between(groups, self.observed, dtype=torch.float64)

    def reach(self, groups: Groups) -> Tensor:
        return whiten(self.factor, self.cross(groups))

    def chunk_size(self) -> int:
        observed = 1 if self.observed is None else self.factor.shape[-1]
        return max(16, min(4096, _ENTRIES_AT_ONCE // (observed * self.outputs * self.batch_shape.numel())))

    def mean(self, rows: Rows) -> Tensor:
        """(..., n), or (..., n, tasks)."""
        values = self.prior_mean(Groups([rows]))
        if self.observed is not None:
            amounts = torch.linalg.solve_triangular(self.factor.mT, self.centre[..., None], upper=True)
            values = values + (self.cross(Groups([rows])) @ amounts)[..., 0]
        return self.as_tasks(values)

    def as_tasks(self, values: Tensor) -> Tensor:
        """From latent, interleaved values to the model's outputs."""
        values = values.expand(*broadcast_shapes(values.shape[:-1], self.batch_shape), -1)
        if self.mixing is not None:
            return values.movedim(self.latent_dim - 1, -1) @ self.mixing
        return values.unflatten(-1, (-1, self.outputs)) if self.outputs > 1 else values

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        """With tasks interleaved. `right=None` means the left rows again."""
        result = self.prior(left, right, diag, torch.float64)
        if self.observed is not None:
            first = self.reach(Groups([left]))
            second = first if right is None else self.reach(Groups([right]))
            first = first if self.spread is None else first - first @ self.spread
            result = result - ((first * second).sum(-1) if diag else first @ second.mT)
        if right is None:
            (result.detach() if diag else result.detach().diagonal(dim1=-2, dim2=-1)).clamp_min_(0)
        return self.mixed(result, diag)

    def mixed(self, covariance: Tensor, diag: bool) -> Tensor:
        event = covariance.shape[-1:] if diag else covariance.shape[-2:]
        covariance = covariance.expand(*broadcast_shapes(covariance.shape[: -len(event)], self.batch_shape), *event)
        if self.mixing is None:
            return covariance
        latents = covariance.movedim(self.latent_dim - len(event), -1)
        if diag:
            return (latents @ self.mixing.square()).flatten(-2)
        return (
            torch.einsum("...ijq,...qs,...qt->...isjt", latents, self.mixing, self.mixing).flatten(-2).flatten(-3, -2)
        )
