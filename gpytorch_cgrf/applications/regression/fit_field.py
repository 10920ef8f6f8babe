"""From readings and conditions to a field with bands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...conditions.base import BaseCondition, checked_conditions
from ...geometry.domain import Domain
from ...inference.averaging import laplace_draws, parameters_at, with_parameters
from ...inference.contradicted import contradicted_conditions
from ...inference.fitting.climb import Climb
from ...inference.fitting.likelihood import Likelihood, fitting
from ...inference.fitting.vector import pack
from ...inference.mixture import Mixture
from ...inference.result import Estimate, Solution, Summary, format_noise
from ...inference.solvers.model import ModelParts
from ...support.autodiff import outside_inference_mode
from ...support.progress import Progress
from ...support.tensors import constant, on_cpu
from .candidates import MOST_SOLVED_EXACTLY, FieldModel, Setup
from .readings import Readings
from .contest import FEW, Candidate, Contest
from .stacking import stacking_weights, without_the_needless

_DRAWS = 12
_MANY = 500
"""With more readings a map is costly, and candidates that hardly move it are dropped."""
_VERY_MANY = 50_000
"""With more, one candidate is kept."""
_CLEAR_GAIN = 3.0
"""In nats, over the plain GP."""


@outside_inference_mode
def fit_field(
    x: Any, y: Any, conditions: Iterable[BaseCondition] = (), domain: Domain | None = None, noise: Any = None
) -> Solution:
    """Fit a field to readings, in any units and with no model to write.

    It fits the candidates that can serve (constructions, smoothness, geodesic distance), and mixes them by how they
    predict held-out readings. With few readings it averages over their hyperparameters too. An exact condition stays
    exact. Print the result to see each candidate's weight and held-out error, beside a plain GP's.

    Args:
        x: The positions, (n, d), as an array, a tensor or a data frame. They may repeat.
        y: The readings, (n,) or (n, outputs). Rows with NaN are dropped and counted.
        conditions: Conditions on one domain. Make a value `Uncertain` if it is only roughly true.
        domain: The shape, if there are no conditions to give it.
        noise: The sensor's deviation: one number, or one for each reading. By default it is learnt.

    Returns:
        A `Solution`. Its ``.model`` is the best candidate, as an ordinary ExactGP.

    >>> rod = cgrf.Interval(0, 1)
    >>> x = torch.linspace(0.1, 0.9, 9)
    >>> field = cgrf.fit_field(x, (math.pi * x).sin(), [cgrf.Dirichlet(rod.boundary)])
    >>> round(field.integral().mean.item(), 2)
    0.64
    """
    conditions = [conditions] if isinstance(conditions, BaseCondition) else list(conditions)
    conditions = list(checked_conditions(conditions)) if conditions else []
    if domain is not None and not isinstance(domain, Domain):
        raise TypeError(f"domain must be a domain such as Polygon(outline), not {domain!r}.")
    if domain is not None and conditions and not domain.space.same_as(conditions[0].space):
        raise ValueError(f"{conditions[0]} does not lie on {domain}. Leave out domain=, which the conditions give.")
    space = conditions[0].space if conditions else None if domain is None else domain.space
    with on_cpu(), Progress("fit_field") as progress:
        readings = Readings(x, y, noise, space)
        notes = readings.notes
        setup = Setup(conditions, space, readings.y.shape[-1], notes)
        contest = Contest(setup, readings, progress)
        candidates = contest.candidates
        weights = _weights(contest)
        kept = [k for k in weights.argsort(descending=True) if weights[k]]
        for k in kept:
            contest.polish(candidates[k])
        chosen = [(float(weights[k]), candidates[k].model) for k in kept]
        best = chosen[0][1]
        if setup.is_binding:
            notes += contradicted_conditions(ModelParts(_witness(candidates, best)))
        summary = Summary("Fitted.", notes=notes)
        summary.coefficients, summary.covariance = _learnt_numbers(contest, best, conditions)
        members = _with_draws(chosen) if len(readings) < FEW else chosen
        if best.uses_neighbours:
            notes.append("There are many readings, so each point is predicted from its nearest neighbours (Vecchia).")
        if noise is None:
            summary.noise = _noise(chosen)
        else:
            summary.noise = float(noise) if constant(noise).numel() == 1 else constant(noise)
        summary.table = _table(candidates, weights, len(readings), summary.noise)
        solution = Solution(Mixture(members, space, conditions), summary)
        solution.model = best
        return solution


def _weights(contest: Contest) -> Tensor:
    """Each candidate's weight in the mixture. The more values there are, the fewer candidates it can afford."""
    candidates, count = contest.candidates, contest.readings.y.numel()
    most = len(candidates) if count <= MOST_SOLVED_EXACTLY else 2 if count <= _VERY_MANY else 1
    is_eligible = constant(list(map(contest.is_eligible, candidates))).bool()
    log_densities = torch.stack([torch.cat([kind.log_densities for kind in c.held_out]) for c in candidates])
    weights = torch.zeros(len(candidates), dtype=torch.float64)
    weights[is_eligible] = stacking_weights(log_densities[is_eligible], most)
    if count <= _MANY:
        return weights
    noise = _noise([(1.0, candidates[weights.argmax()].model)])
    return without_the_needless(weights, [candidate.held_out for candidate in candidates], noise**2)


def _witness(candidates: Sequence[Candidate], best: FieldModel) -> FieldModel:
    """The model by which to judge the conditions. A taper can hide a wrong value, by shrinking to the plain GP."""
    scores = {c.model: float(c.held_out[0].log_densities.sum()) for c in candidates}
    if scores[best] > scores[candidates[0].model] + _CLEAR_GAIN:
        return best
    defaults = [c.model for c in candidates if c.recipe.is_constrained and c.recipe.weights is None]
    return max(defaults, key=scores.__getitem__, default=best)


def _with_draws(chosen: Sequence[tuple[float, FieldModel]]) -> list[tuple[float, FieldModel]]:
    """Each model shares its weight with draws of its hyperparameters."""
    members = []
    generator = np.random.default_rng(0)
    for weight, model in chosen:
        with fitting(model):
            climb = Climb(Likelihood(model, "fit_field"))
            centre = climb.coordinates.get()
            pairs = max(1, round(weight * _DRAWS / 2))
            states = parameters_at(climb, laplace_draws(climb, centre, pairs, generator))
            climb.coordinates.set(centre)
        twins = [model, *(with_parameters(model, state) for state in states)]
        members += [(weight / len(twins), twin) for twin in twins]
    return members


def _learnt_numbers(
    contest: Contest, model: FieldModel, conditions: Sequence[BaseCondition]
) -> tuple[list[Estimate], Tensor]:
    """The Parameters of the conditions, under the best candidate. The user's own are left at these estimates."""
    copies = getattr(model.covar_module, "conditions", ())
    pairs = {}
    for mine, theirs in zip(copies, conditions):
        values = zip(
            (mine.target_value, *mine.coefficient_values()), (theirs.target_value, *theirs.coefficient_values())
        )
        for k, (copied, given) in enumerate(values):
            if given.tensor is not None and given.tensor.requires_grad and copied.tensor is not None:
                given.tensor.data.copy_(copied.tensor.data)
                pairs[id(copied.tensor)] = f"the {'coefficient' if k else 'value'} on {theirs.part}"
    if not pairs:
        return [], torch.zeros(0, 0, dtype=torch.float64)
    with fitting(model):
        climb = Climb(contest.likelihood_of(model))
        parts = climb.coordinates.parts
        names = [pairs.get(id(part.parameter)) for part in parts for _ in range(part.parameter.numel())]
        kept = [k for k, name in enumerate(names) if name]
        numbers = constant(pack(part.parameter for part in parts))[kept]
        sizes = constant(pack(part.size for part in parts))[kept]
        covariance = constant(climb.covariance(climb.coordinates.get()))[kept][:, kept] * sizes.outer(sizes)
    return list(map(Estimate, filter(None, names), numbers.tolist(), covariance.diagonal().sqrt().tolist())), covariance


def _noise(chosen: Sequence[tuple[float, FieldModel]]) -> float | Tensor:
    variances = []
    for weight, model in chosen:
        has_tasks = model.train_targets.dim() > 1
        variances.append(weight * (model.likelihood.task_noises if has_tasks else model.likelihood.noise.mean()[None]))
    deviations = torch.stack(variances).detach().sum(0).sqrt()
    return float(deviations) if len(deviations) == 1 else deviations


def _table(candidates: Sequence[Candidate], weights: Tensor, count: int, noise: float | Tensor) -> list[str]:
    outputs = candidates[0].model.train_targets.shape[1:].numel()
    lines = [f"{count:,} readings, with a noise deviation of {format_noise(noise, outputs)}"]
    lines.append(f"{'weight':>6}  {'held-out RMSE':>13}  candidate")
    for k in weights.argsort(descending=True, stable=True):
        errors = candidates[k].held_out[0].misses.reshape(-1, outputs).square().mean(0).sqrt()
        lines.append(
            f"{weights[k]:6.2f}  {', '.join(f'{error:.3g}' for error in errors.tolist()):>13}  {candidates[k].recipe}"
        )
    return lines
