"""Whether the readings contradict a condition that is stated as exact.

With the kernel as it is, the condition is given an error of a few sizes. Under a right model that raises the
likelihood by the factor used here less than once in a hundred times.
"""

from __future__ import annotations

import math

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..conditions.base import BaseCondition
from ..conditions.interface import Interface
from ..conditions.periodic import Periodic
from ..conditions.uncertain import uncertain_in
from ..constructions.weights import Weights
from ..derivatives.covariance import OutputCovariance
from ..derivatives.tiles import Rows
from ..kernels.constrained import ConstrainedKernel
from ..support.forwarding import is_plain_scale
from ..support.guards import without_setup_warnings
from .solvers.model import ModelParts
from .solvers.prior import PriorProcess

_LEAST_GAIN = 6.0
"""In nats."""
_SHARES = (0.01, 0.1, 0.5, 1.0)
_NOISES = (1.0, 0.3, 0.1)
"""A wrong condition inflates the fitted noise, so it is lowered too, for both models alike."""
_MOST_READINGS = 500
_MOST_CONDITIONS = 8


def _log_density(misses: Tensor, covariance: Tensor, noise: Tensor, is_stated: bool) -> float:
    """Unless the noise is stated, at the best of the noises and the best common scale."""
    best = -math.inf
    shares = (1.0,) if is_stated else _NOISES
    for share in shares:
        factor, failed = torch.linalg.cholesky_ex(covariance + (share * noise).diag())
        if not failed:
            misfit = torch.linalg.solve_triangular(factor, misses[:, None], upper=False).square().mean()
            scale = misfit.clamp_min(1.0) if is_stated else misfit
            nats = len(misses) * (scale.log() + misfit / scale) / 2 + factor.diagonal().log().sum()
            best = max(best, -float(nats))
    return best


def contradicted_conditions(parts: ModelParts) -> list[str]:
    """Advice for each. It serves exact models of one output, whose kernel is a ConstrainedKernel, perhaps scaled."""
    model, kernel = parts.model, parts.kernel
    scale = kernel.outputscale.detach() if is_plain_scale(kernel) else 1.0
    kernel = kernel.base_kernel if is_plain_scale(kernel) else kernel
    is_exact = bool(parts.train_inputs) and isinstance(
        model.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood
    )
    if not is_exact or type(kernel) is not ConstrainedKernel or kernel.batch_shape or model.train_targets.dim() > 1:
        return []
    if (
        len(kernel.conditions) > _MOST_CONDITIONS
        or not model.train_targets.isfinite().all()
        or len(model.train_targets) < 8
    ):
        return []
    every = slice(None, None, 1 + len(model.train_targets) // _MOST_READINGS)
    (whole,) = parts.train_inputs
    x = whole[every]
    advice = []
    with torch.no_grad(), without_setup_warnings():
        noise = PriorProcess(parts, x).noise()
        if not isinstance(noise, DiagLinearOperator):
            return []
        noise = noise.diagonal()[every].double()
        misses = (model.train_targets[every] - model.mean_module(x)).double()
        stated = scale * kernel(x).to_dense().double()
        is_stated = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
        as_stated = _log_density(misses, stated, noise, is_stated)
        for condition in kernel.conditions:
            if uncertain_in(condition.target_value) or isinstance(condition, Periodic | Interface):
                continue
            others = []
            for other in kernel.conditions:
                if other is not condition:
                    others.append(other if uncertain_in(other.target_value) else other.with_target(0.0))
            weights = kernel.weights if isinstance(kernel.weights, Weights) else None
            try:
                free = ConstrainedKernel(kernel.base_kernel, others, weights) if others else kernel
            except ValueError:  # the others cannot be enforced without it
                continue
            freed = scale * OutputCovariance(free, x, constrained=bool(others))(Rows.values(x), None).double()
            doubted = max(_log_density(misses, stated.lerp(freed, share), noise, is_stated) for share in _SHARES)
            gain = doubted - as_stated
            if gain > _LEAST_GAIN:
                advice.append(contradiction_of(condition, gain))
    return advice


def contradiction_of(condition: BaseCondition, gain: float) -> str:
    return (
        f"The readings contradict {condition}: they are {gain:.0f} nats more likely if it is only roughly true. Check "
        "it, or wrap its value in Uncertain."
    )
