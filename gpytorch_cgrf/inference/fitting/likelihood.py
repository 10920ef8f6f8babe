"""An exact model's own objective, by a Cholesky factor in float64."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import LowRankRootAddedDiagLinearOperator
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ...conditions.operators import Component, Identity
from ...fast.grid.operators import NoisyGrid
from ...support.guards import without_setup_warnings
from ...support.indices import total
from ...support.rows import missing_rows
from ..solvers.model import ModelParts
from .coordinates import Coordinates
from .densities import log_normal, log_normal_given
from .optimiser import Loss

_MOST_DENSE_ROWS = 20_000


@contextmanager
def fitting(model: Any) -> Iterator[None]:
    """Training mode and float64 for a while. After an error the model is as it was, and otherwise ready to predict."""
    tensors = [t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point()]
    saved = [t.data for t in tensors]
    data = (model.train_inputs, model.train_targets)
    was_training = model.training
    try:
        for tensor in tensors:
            tensor.data = tensor.data.to(torch.float64, copy=True)
        inputs = tuple(x.double() if x.is_floating_point() else x for x in data[0])
        model.train().set_train_data(inputs, data[1].double(), strict=False)
        with torch.enable_grad():
            yield
        # An expanded tensor, as in a prior with broadcast parameters, cannot be written in place.
        saved = [
            original.copy_(tensor.data) if original.is_contiguous() else tensor.data.to(original.dtype)
            for tensor, original in zip(tensors, saved)
        ]
        was_training = False
    finally:
        for tensor, original in zip(tensors, saved):
            tensor.data = original
        model.set_train_data(*data, strict=False)
        model.train(was_training)


class Likelihood:
    """Rows whose operator is not `Identity` or a `Component` count as equations, and the others as values."""

    def __init__(self, model: Any, caller: str) -> None:
        self.model = model
        self.parts = parts = ModelParts(model, as_stored=True)
        if not parts.train_inputs or model.train_targets is None or not model.train_targets.numel():
            raise ValueError(
                f"{caller} needs an ExactGP with training data. Train a variational model in its own loop."
            )
        targets = model.train_targets
        self.count = int((~missing_rows(targets.flatten())).sum())
        self.is_value = torch.ones_like(parts.train_inputs[0][..., 0], dtype=torch.bool)
        if parts.operator_kernel is not None:
            kinds = [type(operator) in (Identity, Component) for operator in parts.operator_kernel.operators]
            self.is_value = self.is_value.new_tensor(kinds)[parts.train_inputs[0][..., -1].round().long()]
        self.last_error: Exception | None = None

    def prior(self) -> MultivariateNormal:
        return self.model(*self.model.train_inputs)

    def with_variances(self) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """The log density, and the variances of the readings without and with their noise, if they are at hand."""
        prior = self.prior()
        density = self.log_density(prior)
        belief = self.model.likelihood(prior, *self.model.train_inputs)
        variances, noisy = (normal.lazy_covariance_matrix.evaluate_kernel().diagonal() for normal in (prior, belief))
        return density, (variances, noisy)

    def log_priors(self) -> Any:
        return total(density.log_prob(read(module)).sum() for _, module, density, read, _ in self.model.named_priors())

    def log_density(self, prior: MultivariateNormal, given_equations: bool = False) -> Tensor:
        """With the model's priors and added loss terms. `given_equations` leaves out the equations' own density."""
        model = self.model
        inputs = model.train_inputs
        belief = model.likelihood(prior, *inputs)
        covariance = belief.lazy_covariance_matrix.evaluate_kernel()  # this is what updates the added loss terms
        others = [term.loss(*inputs).sum() for term in model.added_loss_terms()]
        others.append(self.log_priors())
        if isinstance(covariance, NoisyGrid) and covariance.has_structure and model.train_targets.dim() == 1:
            return self._on_a_grid(belief, covariance) + total(others)
        is_low_rank = isinstance(covariance, LowRankRootAddedDiagLinearOperator)
        if is_low_rank and not given_equations and self.count == model.train_targets.numel():
            return belief.log_prob(model.train_targets).sum() + total(others)
        return self._by_cholesky(belief, given_equations) + total(others)

    def _on_a_grid(self, belief: MultivariateNormal, covariance: NoisyGrid) -> Tensor:
        is_observed = ~missing_rows(self.model.train_targets)
        system = covariance.system(is_observed)
        if not system.is_even:
            return self._with_uneven_noise(belief)
        residuals = (self.model.train_targets - belief.mean)[None, is_observed]
        return (
            -((residuals * system.solve(residuals)).sum() + system.log_determinant() + self.count * math.log(math.tau))
            / 2
        )

    def _with_uneven_noise(self, belief: MultivariateNormal) -> Tensor:
        if self.count > _MOST_DENSE_ROWS:
            raise NotImplementedError(
                f"With its own noise for each reading, a grid of {self.count:,} rows has no exact likelihood that "
                "fits in memory. Use one noise variance for all, or train in the standard loop, which estimates it."
            )
        return self._by_cholesky(belief, False)

    def _by_cholesky(self, belief: MultivariateNormal, given_equations: bool) -> Tensor:
        residuals = self.model.train_targets - belief.mean
        if isinstance(belief, MultitaskMultivariateNormal):
            residuals = (residuals if belief._interleaved else residuals.mT).flatten(-2)
        covariance = belief.covariance_matrix
        if (missing := missing_rows(residuals)).any():  # each becomes an independent reading of density 1
            residuals = residuals.masked_fill(missing, 0.0)
            covariance = covariance.masked_fill(missing[..., None] | missing[..., None, :], 0.0)
            covariance = covariance + torch.diag_embed(missing / covariance.new_tensor(math.tau))
        if not given_equations:
            return log_normal(residuals, covariance)
        order = self.is_value.byte().argsort(stable=True)
        return log_normal_given(residuals[order], covariance[order][:, order], int((~self.is_value).sum()))

    def loss(
        self, coordinates: Coordinates, objective: Callable[[], Tensor], callback: Callable[[], object] | None = None
    ) -> Loss:
        """What the optimiser minimises. A failed factorisation gives None."""

        def loss(point: np.ndarray) -> tuple[float, np.ndarray] | None:
            coordinates.set(point)
            if callback is not None:
                callback()
            try:
                with without_setup_warnings():  # a search may pass through a collapsed variance, and leave it again
                    value = objective()
                gradient = coordinates.gradient(point, value) if value.requires_grad else np.zeros_like(point)
            except (torch.linalg.LinAlgError, NotPSDError, NanError, ValueError) as error:
                self.last_error = error
                return None
            return (value.item(), gradient) if np.isfinite([value.item(), *gradient]).all() else None

        return loss

    def failure(self) -> ValueError:
        return ValueError(
            f"The likelihood cannot be computed at any starting point ({self.last_error or 'it is NaN'}). Allow more "
            "noise or shorter length-scales."
        )
