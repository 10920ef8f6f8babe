"""Averaging over hyperparameters, which a few readings leave in doubt."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.constrained import constrained_kernels
from ..support.autodiff import outside_inference_mode
from ..support.progress import Progress
from .fitting.by_neighbours import likelihood_of
from .fitting.climb import Climb
from .fitting.likelihood import Likelihood, fitting
from .fitting.vector import principal_steps
from .mixture import Mixture
from .result import Solution, Summary, format_noise
from .solvers.model import ModelParts
from .solvers.prior import PriorProcess

_WIDEST_DRAW = 1.5
"""Of a log scale. Beyond it the curvature at the optimum says little."""
_STEPS_A_DRAW = 12
"""Of the Markov chain."""
_WARM_UP = 4
"""In draws. Meanwhile the chain leaves the optimum, and finds the length of its steps."""


def _axes_at(climb: Climb, centre: np.ndarray) -> np.ndarray:
    """One deviation along each axis of the Laplace approximation."""
    return principal_steps(climb.covariance(centre), _WIDEST_DRAW)


def laplace_draws(climb: Climb, centre: np.ndarray, pairs: int, generator: np.random.Generator) -> list[np.ndarray]:
    """Pairs of opposite draws from the Laplace approximation at an optimum. They cost one likelihood each."""
    steps = generator.standard_normal((pairs, len(centre))) @ _axes_at(climb, centre)
    points = []
    for step in steps:
        points += [(centre + sign * step).clip(climb.coordinates.lower, climb.coordinates.upper) for sign in (1, -1)]
    # The approximation is poor where the likelihood falls far faster than a normal's would.
    worst = climb.nats(centre) + len(centre) + 3
    return [point for point in points if climb.nats(point) < worst]


def metropolis_draws(
    climb: Climb, centre: np.ndarray, count: int, generator: np.random.Generator, progress: Progress
) -> list[np.ndarray]:
    """Draws from the posterior itself, by a chain whose steps have the shape of the Laplace approximation."""
    coordinates = climb.coordinates
    axes = _axes_at(climb, centre)
    stride = 2.4 / math.sqrt(len(centre))  # the best for a normal posterior (Gelman, Roberts and Gilks, 1996)
    point, nats = centre, climb.nats(centre)
    draws = []
    for k in range(_WARM_UP + count):
        progress.show(k / (_WARM_UP + count))
        for _ in range(_STEPS_A_DRAW):
            proposal = point + stride * generator.standard_normal(len(centre)) @ axes
            is_allowed = (coordinates.lower <= proposal).all() and (proposal <= coordinates.upper).all()
            proposed = climb.nats(proposal) if is_allowed else math.inf
            is_accepted = generator.exponential() > proposed - nats
            if is_accepted:
                point, nats = proposal, proposed
            if k < _WARM_UP:  # towards accepting three steps in ten
                stride *= math.exp(0.15 * (is_accepted - 0.3))
        draws.append(point)
    return draws[_WARM_UP:]


def parameters_at(climb: Climb, points: Sequence[np.ndarray]) -> list[list[Tensor]]:
    """All the model's parameters at each point. It leaves the model at the last."""
    states = []
    for point in points:
        climb.coordinates.set(point)
        states.append([parameter.detach().clone() for parameter in climb.model.parameters()])
    return states


def with_parameters(model: Any, state: Sequence[Tensor]) -> Any:
    twin = copy.deepcopy(model)
    for parameter, value in zip(twin.parameters(), state):
        parameter.data = value
    return twin


@outside_inference_mode
def average_hyperparameters(model: Any, draws: int = 32) -> Solution:
    """The field of a fitted exact model, averaged over its hyperparameters.

    A fit picks one value of each, and with few readings its bands are then too narrow. This draws them from their
    posterior, under the model's priors or the weak ones of `fit`, and mixes the fields. Exact conditions stay exact.
    It takes about as long as 12 likelihoods for each draw.

    Args:
        model: A fitted ExactGP without a batch. It is left as it was.
        draws: How many sets of hyperparameters to mix.

    Returns:
        A `Solution`. Its ``.model`` is a copy of the model, in float64.

    >>> model = example_model()  # u(0) = 0
    >>> _ = cgrf.fit(model)
    >>> field = cgrf.average_hyperparameters(model, draws=4)
    >>> bool(field(torch.tensor([0.0])).stddev < 1e-6)
    True
    """
    if not isinstance(draws, numbers.Integral) or draws < 1:
        raise ValueError(f"draws must be a positive whole number, not {draws!r}.")
    Likelihood(model, "average_hyperparameters")  # it refuses all but exact models with data
    parts = ModelParts(model)
    parts.require_plain()
    if parts.kernel.batch_shape or parts.inputs is None or parts.inputs.dim() > 2:
        raise ValueError("average_hyperparameters takes no batch of models. Average each of them on its own.")
    if parts.sparse_kernel is not None:
        raise ValueError("average_hyperparameters needs an exact likelihood. Drop the InducingPointKernel.")

    fitted = _in_float64(model)
    walker = copy.deepcopy(fitted)
    with fitting(walker), Progress("average_hyperparameters") as progress:
        climb = Climb(likelihood_of(walker, "average_hyperparameters"))
        if not climb.coordinates.parts:
            raise ValueError("The model has no hyperparameter to average over. Unfreeze one, or use posterior.")
        centre = climb.from_here().point
        points = metropolis_draws(climb, centre, draws, np.random.default_rng(0), progress)
        states = parameters_at(climb, points)
    members = [(1 / draws, with_parameters(fitted, state)) for state in states]

    kernels = constrained_kernels(parts.kernel)
    if kernels and kernels[0].input_dims is None:
        mixture = Mixture(members, kernels[0].space, kernels[0].conditions)
    else:
        mixture = Mixture(members, None, ())
    noise = _noise(mixture)
    deviations = format_noise(noise, mixture.num_tasks or 1)
    line = f"{draws} draws of the hyperparameters, with a noise deviation of {deviations}"
    solution = Solution(mixture, Summary("Averaged.", table=[line], noise=noise))
    solution.model = fitted
    return solution


def _in_float64(model: Any) -> Any:
    """A copy for prediction."""
    twin = copy.deepcopy(model).double()
    twin.set_train_data(tuple(x.double() for x in twin.train_inputs), twin.train_targets.double(), strict=False)
    return twin.eval()


@torch.no_grad()
def _noise(mixture: Mixture) -> float | Tensor:
    """The deviation of the noise on each output, from its mean variance over the draws and the readings."""
    variances = []
    for _, model in mixture.members:
        prior = PriorProcess(ModelParts(model), mixture.points()[:1])
        variances.append(prior.noise().diagonal().reshape(-1, mixture.num_tasks or 1).mean(0))
    deviations = torch.stack(variances).mean(0).sqrt()
    return float(deviations) if len(deviations) == 1 else deviations
