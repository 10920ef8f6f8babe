"""Fitting a model that observes both a field and its equation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ..calculus.operators import Identity
from ..solvers.model import ModelParts

_FAILED = 1e10
_LONGEST_STEP = 1.5
_NATS_A_VALUE = 1.0


class _Objective:
    """Log likelihoods of an exact model as functions of one flat vector of its parameters."""

    def __init__(self, model: Any) -> None:
        parts = ModelParts(model)
        if not parts.train_inputs:
            raise ValueError("fit_pde needs an ExactGP with training data.")
        self.model = model
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        self.inputs = parts.train_inputs
        self.targets = model.train_targets
        if self.targets.dim() != 1 or self.targets.dtype != torch.float64:
            raise ValueError("fit_pde needs one output, no batch, and float64: call model.double(), with float64 data.")
        is_value = torch.ones_like(self.targets, dtype=torch.bool)
        if parts.operator_kernel is not None:
            kinds = [type(operator) is Identity for operator in parts.operator_kernel.operators]
            is_value = is_value.new_tensor(kinds)[self.inputs[0][:, -1].round().long()]
        self.order = is_value.argsort(stable=True)
        self.num_equations = int((~is_value).sum())

    def get(self) -> np.ndarray:
        return torch.cat([p.detach().double().flatten() for p in self.parameters]).cpu().numpy()

    def set(self, vector: np.ndarray) -> None:
        with torch.no_grad():
            for parameter, part in zip(
                self.parameters, torch.tensor(vector).split([p.numel() for p in self.parameters])
            ):
                parameter.copy_(part.view_as(parameter))

    def log_likelihood(self, skip: int) -> Tensor:
        """Of the rows after the first `skip`, given those. The equations come first, so one factor serves both."""
        belief = self.model.likelihood(self.model(*self.inputs), *self.inputs)
        factor = torch.linalg.cholesky(belief.covariance_matrix[self.order][:, self.order])
        surprises = torch.linalg.solve_triangular(factor, (self.targets - belief.mean)[self.order, None], upper=False)
        rows = -0.5 * surprises[:, 0].square() - factor.diagonal().log() - 0.5 * math.log(math.tau)
        priors = (prior.log_prob(read(module)).sum() for _, module, prior, read, _ in self.model.named_priors())
        return rows[skip:].sum() + sum(priors)

    def loss(self, vector: np.ndarray, skip: int) -> tuple[float, np.ndarray]:
        self.set(vector)
        try:
            loss = -self.log_likelihood(skip) / (len(self.targets) - skip)
            gradients = torch.autograd.grad(loss, self.parameters, allow_unused=True, materialize_grads=True)
        except (torch.linalg.LinAlgError, ValueError) as error:
            self.last_error = error
            return _FAILED, np.zeros_like(vector)
        gradient = torch.cat([g.flatten() for g in gradients]).double().cpu().numpy()
        return (
            (loss.item(), gradient) if np.isfinite([loss.item(), *gradient]).all() else (_FAILED, np.zeros_like(vector))
        )

    def maximise(self, start: np.ndarray, skip: int, steps: int) -> np.ndarray:
        """L-BFGS with capped steps: the libraries' line searches leap to where the matrix is singular."""
        point = start
        (value, gradient) = self.loss(start, skip)
        moves: list[tuple[np.ndarray, np.ndarray]] = []
        stride = 1.0
        idle = 0
        for _ in range(steps - 1):
            if value >= _FAILED or idle >= 5 or not gradient.any():
                break
            direction = -gradient
            if moves:
                direction = scipy.optimize.LbfgsInvHessProduct(*map(np.array, zip(*moves[-20:]))) @ direction
            stride = min(stride, _LONGEST_STEP / np.abs(direction).max())
            move = stride * direction
            new_value, new_gradient = self.loss(point + move, skip)
            if not new_value < value + 1e-4 * gradient @ move:
                stride = stride / 4
                idle = idle + 1
                continue
            if (new_gradient - gradient) @ move > 0:
                moves.append((move, new_gradient - gradient))
            is_still_steep = new_gradient @ move < 0.9 * gradient @ move
            stride = max(1.0, 3 * stride * is_still_steep)
            idle = idle + 2 if value - new_value < 1e-5 else 0
            point = point + move
            value = new_value
            gradient = new_gradient
        return point


def fit_pde(
    model: Any, *, restarts: int = 3, steps: int = 100, seed: int = 0, callback: Callable[[], object] | None = None
) -> float:
    """Fit an exact model's hyperparameters and equation parameters, and return its log marginal likelihood.

    When the equation's right-hand side is zero, the joint likelihood has a false optimum: an operator with no variance
    explains those rows perfectly. The likelihood of the values *given* the equation has none, but is less precise. So
    from the current parameters, and from `restarts` random moves of them, this climbs the latter briefly and then the
    joint likelihood. Of the points reached it keeps the jointly most likely, leaving out those that explain the values
    much worse than another does (by a nat for each value).

    Rows whose operator is `Identity` count as values. Without both kinds of row it maximises the joint likelihood once.

    Args:
        model: An ExactGP in float64. It is left in evaluation mode.
        restarts: Further starting points, each a standard normal step from the current raw parameters.
        steps: The most likelihood evaluations in one maximisation.
        seed: For the starting points.
        callback: Called after each maximisation, for a progress bar.

    >>> model = example_model().double()
    >>> math.isfinite(cgrf.fit_pde(model, steps=5))
    True
    """
    objective = _Objective(model)
    start = objective.get()
    skip = objective.num_equations
    generator = np.random.default_rng(seed)
    was_training = model.training
    model.train()

    def maximise(vector: np.ndarray, skipped: int) -> np.ndarray:
        # Left to run, the first stage wanders along directions that the values alone do not pin down.
        found = objective.maximise(vector, skipped, steps // 4 if skipped else steps)
        if callback is not None:
            callback()
        return found

    try:
        if 0 < skip < len(objective.targets):
            starts = [start, *(start + generator.standard_normal(len(start)) for _ in range(restarts))]
            candidates = [maximise(vector, skip) for vector in starts]
            candidates += [maximise(vector, 0) for vector in candidates]
            misfits = [objective.loss(vector, skip)[0] for vector in candidates]
            candidates = [v for v, misfit in zip(candidates, misfits) if misfit <= min(misfits) + _NATS_A_VALUE]
        else:
            candidates = [maximise(start, 0)]
        joint, chosen = min(((objective.loss(v, 0)[0], v) for v in candidates), key=lambda pair: pair[0])
        if joint >= _FAILED:
            raise ValueError(
                "The likelihood cannot be computed at the starting parameters. Start with more noise or shorter "
                "length-scales."
            ) from getattr(objective, "last_error", None)
    except BaseException:
        objective.set(start)
        model.train(was_training)
        raise
    objective.set(chosen)
    model.eval()
    return -joint * len(objective.targets)
