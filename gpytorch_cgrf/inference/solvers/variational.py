"""Approximate GPs."""

from __future__ import annotations

from gpytorch.distributions import MultivariateNormal
from gpytorch.variational import UnwhitenedVariationalStrategy, VariationalStrategy

from .base import CholeskySolver
from .prior import PriorProcess

STRATEGIES = (VariationalStrategy, UnwhitenedVariationalStrategy)


class VariationalSolver(CholeskySolver):
    """Z is the inducing points, and mu and S are those of the learnt distribution."""

    @classmethod
    def serves(cls, prior: PriorProcess) -> bool:
        return prior.parts.strategy is not None

    def __init__(self, prior: PriorProcess) -> None:
        super().__init__(prior)
        strategy = prior.parts.strategy
        if type(strategy) not in STRATEGIES:
            raise ValueError(
                f"{type(strategy).__name__} is not supported here. Use VariationalStrategy or "
                "UnwhitenedVariationalStrategy, alone or inside an LMC or independent multitask strategy."
            )
        if not strategy.variational_params_initialized.item():
            strategy(strategy.inducing_points)  # GPyTorch initialises on the first call
        self.factorise(strategy.inducing_points, strategy.jitter_val)
        belief = strategy._variational_distribution()
        self.centre = belief.mean.double()
        self.spread = belief.covariance_matrix.double() if isinstance(belief, MultivariateNormal) else None
        if type(strategy) is UnwhitenedVariationalStrategy:
            self.centre = self.whiten((self.centre - prior.mean(self.observed))[..., None, :])[..., 0, :]
            if self.spread is not None:
                self.spread = self.whiten(self.whiten(self.spread).mT)
