"""From readings and conditions to a field with bands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor

from ...conditions.base import BaseCondition, checked_conditions
from ...geometry.domain import Domain
from ...inference.averaging import laplace_draws, parameters_at, with_parameters
from ...inference.contradicted import contradicted_conditions
from ...inference.fitting.climb import Climb
from ...inference.fitting.likelihood import fitting
from ...inference.fitting.vector import pack
from ...inference.mixture import Mixture
from ...inference.result import Estimate, Solution, Summary, format_noise
from ...inference.solvers.model import ModelParts
from ...support.autodiff import outside_inference_mode
from ...support.guards import without_setup_warnings
from ...support.progress import Progress
from ...support.tensors import constant, farthest_first, on_cpu
from .candidates import FieldModel, Recipe, Setup, geodesic_for, likelihood_for, recipes_for
from .readings import Readings
from .stacking import HeldOut, held_out, stacking_weights

_MOST_WHILE_FITTING = 1500
"""Values. The candidates are fitted and compared on a sample of this size, and then given all the readings."""
_MOST_EXACT = 11_000
"""Values. Their matrix and its factor take 2 GB."""
_INDUCING = 2000
_EVALUATIONS = 25
"""For each candidate but the first, which starts them."""
_FEW = 80
"""With fewer readings the hyperparameters are in doubt, and draws of them are mixed too."""
_DRAWS = 12
_CLEAR_GAIN = 3.0
"""In nats, over the plain GP."""


class _Candidate(NamedTuple):
    recipe: Recipe
    model: FieldModel
    alone: HeldOut
    in_blocks: HeldOut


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
        setup = Setup(conditions, space, readings.y.shape[-1], geodesic_for(space, notes))
        rows = readings.some(_MOST_WHILE_FITTING // setup.outputs)
        candidates = _fitted(setup, readings, rows, progress)
        weights = _weights(candidates, setup, readings.y.numel())
        chosen = [(float(weights[k]), candidates[k].model) for k in weights.argsort(descending=True) if weights[k]]
        best = chosen[0][1]
        if setup.is_binding:
            notes += contradicted_conditions(ModelParts(_witness(candidates, best)))
        summary = Summary("Fitted.", notes=notes)
        summary.coefficients, summary.covariance = _learnt_numbers(best, conditions)
        members = _with_draws(chosen) if len(readings) < _FEW else chosen
        if len(rows) < len(readings):
            notes.append(_give_all_readings(members, readings))
        if noise is None:
            summary.noise = _noise(chosen)
        else:
            summary.noise = float(noise) if constant(noise).numel() == 1 else constant(noise)
        summary.table = _table(candidates, weights, len(readings), summary.noise)
        solution = Solution(Mixture(members, space, conditions), summary)
        solution.model = best
        return solution


def _weights(candidates: Sequence[_Candidate], setup: Setup, num_values: int) -> Tensor:
    """Each candidate's weight in the mixture. The more values there are, the fewer candidates it can afford."""
    most = max(1, int((_MOST_EXACT / num_values) ** 2)) if num_values <= _MOST_EXACT else 2
    is_eligible = constant([c.recipe.is_constrained or not setup.is_binding for c in candidates]).bool()
    log_densities = torch.stack([torch.cat([c.alone.log_densities, c.in_blocks.log_densities]) for c in candidates])
    weights = torch.zeros(len(candidates), dtype=torch.float64)
    weights[is_eligible] = stacking_weights(log_densities[is_eligible], most)
    return weights


def _fitted(setup: Setup, readings: Readings, rows: Tensor, progress: Progress) -> list[_Candidate]:
    """Those that can serve. If no constrained one can, the refusal of the first."""
    recipes = list(recipes_for(setup, readings.x.shape[-1]))
    data = readings.x[rows], readings.y[rows], None if readings.deviations is None else readings.deviations[rows]
    candidates: list[_Candidate] = []
    refusals = []
    start = None
    for k, recipe in enumerate(recipes):
        progress.show(k / len(recipes), str(recipe))
        try:
            with without_setup_warnings() if any(c.recipe.is_constrained for c in candidates) else on_cpu():
                model = FieldModel(recipe, setup, *data)
            with fitting(model):
                climb = Climb(model, "fit_field")
                best = climb.from_scratch() if start is None else climb.from_roles(start, _EVALUATIONS)
                # The first estimate of each role stands. Only a constrained model has targets to learn.
                start = climb.by_role(best.point) | (start or {})
            candidates.append(_Candidate(recipe, model, *held_out(model)))
        except (ValueError, torch.linalg.LinAlgError) as refusal:
            if not candidates:
                raise
            refusals.append(refusal)
    if setup.conditions and not any(candidate.recipe.is_constrained for candidate in candidates):
        raise refusals[0]
    return candidates


def _witness(candidates: Sequence[_Candidate], best: FieldModel) -> FieldModel:
    """The model by which to judge the conditions. A taper can hide a wrong value, by shrinking to the plain GP."""
    scores = {c.model: float(c.alone.log_densities.sum()) for c in candidates}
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
            climb = Climb(model, "fit_field")
            centre = climb.coordinates.get()
            pairs = max(1, round(weight * _DRAWS / 2))
            states = parameters_at(climb, laplace_draws(climb, centre, pairs, generator))
            climb.coordinates.set(centre)
        twins = [model, *(with_parameters(model, state) for state in states)]
        members += [(weight / len(twins), twin) for twin in twins]
    return members


def _learnt_numbers(model: FieldModel, conditions: Sequence[BaseCondition]) -> tuple[list[Estimate], Tensor]:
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
        climb = Climb(model, "fit_field")
        parts = climb.coordinates.parts
        names = [pairs.get(id(part.parameter)) for part in parts for _ in range(part.parameter.numel())]
        kept = [k for k, name in enumerate(names) if name]
        numbers = constant(pack(part.parameter for part in parts))[kept]
        sizes = constant(pack(part.size for part in parts))[kept]
        covariance = constant(climb.covariance(climb.coordinates.get()))[kept][:, kept] * sizes.outer(sizes)
    return list(map(Estimate, filter(None, names), numbers.tolist(), covariance.diagonal().sqrt().tolist())), covariance


def _give_all_readings(members: Sequence[tuple[float, FieldModel]], readings: Readings) -> str:
    outputs = readings.y.shape[-1]
    for _, model in members:
        model.set_train_data(readings.x, readings.y.squeeze(-1), strict=False)
        if readings.deviations is not None:
            model.likelihood = likelihood_for(outputs, readings.deviations).eval()
    note = f"The candidates were fitted and compared on about {_MOST_WHILE_FITTING // outputs:,} of the readings."
    if readings.y.numel() <= _MOST_EXACT:
        return f"{note} The result uses all of them."
    inducing = readings.x[farthest_first(readings.x / readings.x.std(0).clamp_min(1e-300), _INDUCING // outputs)]
    for _, model in members:
        model.covar_module = gpytorch.kernels.InducingPointKernel(model.covar_module, inducing, model.likelihood).eval()
    return (
        f"{note} All are too many for an exact model, so the result sums them up at {len(inducing):,} inducing points."
    )


def _noise(chosen: Sequence[tuple[float, FieldModel]]) -> float | Tensor:
    variances = [w * (m.likelihood.task_noises if m.train_targets.dim() > 1 else m.likelihood.noise) for w, m in chosen]
    deviations = torch.stack(variances).detach().sum(0).sqrt()
    return float(deviations) if len(deviations) == 1 else deviations


def _table(candidates: Sequence[_Candidate], weights: Tensor, count: int, noise: float | Tensor) -> list[str]:
    outputs = candidates[0].model.train_targets.shape[1:].numel()
    lines = [f"{count:,} readings, with a noise deviation of {format_noise(noise, outputs)}"]
    lines.append(f"{'weight':>6}  {'held-out RMSE':>13}  candidate")
    for k in weights.argsort(descending=True, stable=True):
        errors = candidates[k].alone.misses.reshape(-1, outputs).square().mean(0).sqrt()
        lines.append(
            f"{weights[k]:6.2f}  {', '.join(f'{error:.3g}' for error in errors.tolist()):>13}  {candidates[k].recipe}"
        )
    return lines
