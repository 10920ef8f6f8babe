"""From readings and conditions to a field with bands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...conditions.base import BaseCondition, checked_conditions
from ...conditions.classical import Dirichlet
from ...conditions.uncertain import uncertain_in
from ...geometry.domain import Domain
from ...geometry.space import Space
from ...inference.averaging import laplace_draws, parameters_at, with_parameters
from ...inference.fitting.climb import Climb
from ...inference.fitting.likelihood import Likelihood, fitting
from ...inference.fitting.vector import pack
from ...inference.gross_errors import note_of_outliers
from ...inference.misfits import noise_as_stated
from ...inference.mixture import Mixture
from ...inference.result import Estimate, Solution, Summary
from ...kernels.constrained import constrained_kernels
from ...support.autodiff import outside_inference_mode
from ...support.progress import Progress
from ...support.tensors import constant, on_cpu
from .candidates import Setup
from .contest import FEW, Contest
from .doubts import doubts_about
from .field_model import MOST_SOLVED_EXACTLY, FieldModel
from .positive import PositiveField
from .readings import Readings, read
from .report import table_of_candidates
from .screening import Screening
from .stacking import stacking_weights, without_the_needless
from .survey_inputs import SurveyInputs

_DRAWS = 12
_MANY = 500
"""With more readings a map is costly, and candidates that hardly move it are dropped."""
_VERY_MANY = 50_000
"""With more, one candidate is kept."""


@outside_inference_mode
def fit_field(
    x: Any,
    y: Any,
    conditions: Iterable[BaseCondition] = (),
    domain: Domain | None = None,
    noise: Any = None,
    *,
    groups: Any = None,
    covariates: Any = None,
    positive: bool = False,
    robust: bool = True,
) -> Solution:
    """Fit a field to readings, in any units and with no model to write.

    It fits the candidates that can serve (constructions, smoothness, ridges, geodesic distance), and mixes them by how
    they predict held-out readings. With few readings it averages over their hyperparameters too. An exact condition
    stays exact. Print the result to see the error on the map, and each candidate's weight beside a plain GP's.

    Args:
        x: The positions, (n, d), as an array, a tensor, a data frame or geopandas points. They may repeat.
        y: The readings, (n,) or (n, outputs), at most five million values. Rows with a missing value are dropped and
            counted. Pandas objects are matched with x by their index.
        conditions: Conditions on one domain. Make a value `Uncertain` if it is only roughly true.
        domain: The shape, if there are no conditions to give it.
        noise: The sensor's deviation: one number, or one for each reading. By default it is learnt.
        groups: A label for each reading, such as its track or day. Each group then has an offset of its own, and an
            error that drifts along its rows, which must be in the order taken.
        covariates: What the field may depend on linearly: a function from points (n, d) to (n, k), an xarray raster,
            or a table with a row for each reading.
        positive: Whether the field cannot be negative. The result is then the distribution of max(u, 0).
        robust: Whether to find gross errors and leave them out. The result's ``.outliers`` lists them.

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
    with on_cpu(), Progress("fit_field") as progress:
        summary = Summary("Fitted.")
        inputs = SurveyInputs(x, _space_of(conditions, domain), covariates)
        table = covariates if inputs.covariates and inputs.covariates.function is None else None
        readings = read(x, y, noise, groups, table, inputs, summary.notes)
        setup = _setup(conditions, inputs, readings, summary.notes)
        if positive:
            _require_positive(conditions, readings)

        screening = Screening(setup, readings, robust)
        contest = screening.contest
        contest.run(progress)
        weights, scores = _weights(contest)
        chosen = []
        for k in weights.argsort(descending=True)[: weights.count_nonzero()]:
            contest.polish(contest.candidates[k])
            chosen.append((float(weights[k]), contest.candidates[k].model))
        best = chosen[0][1]
        kept = screening.kept_by(best)

        summary.notes += doubts_about(contest, screening.scores)
        summary.coefficients, summary.covariance = _learnt_numbers(contest, best, conditions)
        summary.noise = _noise(chosen) if noise is None or groups is not None else noise_as_stated(noise)
        summary.table = table_of_candidates(contest, weights, scores, kept.size, summary.noise)

        members = _with_draws(chosen) if contest.readings.size < FEW else chosen
        for _, model in members:
            model.take(kept)
        mixture = Mixture(members, setup.space, setup.conditions)
        solution = Solution(PositiveField(mixture) if positive else mixture, summary)
        solution.inputs, solution.model = inputs, best
        solution.points = inputs.users_points(kept.x)
        solution.outliers = np.setdiff1d(readings.numbers, kept.numbers)
        if len(solution.outliers):
            summary.notes.append(f"{note_of_outliers(solution.outliers)} Pass robust=False to keep them.")
        if best.uses_neighbours:
            summary.notes.append("Each point is predicted from its nearest neighbours, by Vecchia's approximation.")
        return solution


def _space_of(conditions: Sequence[BaseCondition], domain: Domain | None) -> Space | None:
    if domain is not None and not isinstance(domain, Domain):
        raise TypeError(f"domain must be a domain such as Polygon(outline), not {domain!r}.")
    if domain is not None and conditions and not domain.space.same_as(conditions[0].space):
        raise ValueError(f"{conditions[0]} does not lie on {domain}. Leave out domain=, which the conditions give.")
    if conditions:
        return conditions[0].space
    return None if domain is None else domain.space


def _setup(conditions: list[BaseCondition], inputs: SurveyInputs, readings: Readings, notes: list[str]) -> Setup:
    """The problem as the models see it: in metres, if it was in degrees."""
    outputs = readings.y.shape[-1]
    if outputs > 1 and (readings.tracks is not None or inputs.covariates is not None):
        raise ValueError("groups= and covariates= serve one output. Fit the outputs apart.")
    space = inputs.space
    if inputs.ground is not None:
        notes.append("The coordinates are degrees. Distances, slopes and integrals are in metres.")
        if space is not None:
            space = inputs.ground.space(space)
            conditions = [inputs.ground.condition(condition, space) for condition in conditions]
    return Setup(conditions, space, inputs.width, outputs, notes)


def _require_positive(conditions: Sequence[BaseCondition], readings: Readings) -> None:
    if (readings.y.median(0).values < 0).any():
        raise ValueError("With positive=True the field cannot be negative, but most readings are. Change their sign.")
    for condition in conditions:
        is_exact_value = type(condition) is Dirichlet and not uncertain_in(condition.target_value)
        if is_exact_value and any((torch.as_tensor(probe.target) < -1e-12).any() for probe in condition.probes()):
            raise ValueError(f"With positive=True the field cannot meet {condition}, which is negative. Drop one.")


def _weights(contest: Contest) -> tuple[Tensor, Tensor]:
    """Each candidate's weight in the mixture, and its score. The more values there are, the fewer it can afford."""
    candidates, count = contest.candidates, contest.readings.y.numel()
    most = len(candidates)
    if count > MOST_SOLVED_EXACTLY:
        most = 2 if count <= _VERY_MANY else 1
    is_eligible = constant(list(map(contest.is_eligible, candidates))).bool()
    log_densities = torch.stack([torch.cat([kind.log_densities for kind in c.held_out]) for c in candidates])
    weights = torch.zeros(len(candidates), dtype=torch.float64)
    weights[is_eligible] = stacking_weights(log_densities[is_eligible], most)
    if count > _MANY:
        noise = candidates[weights.argmax()].model.noise_variances()
        weights = without_the_needless(weights, [candidate.held_out for candidate in candidates], noise)
    return weights, log_densities.mean(-1)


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
    copies = [condition for kernel in constrained_kernels(model) for condition in kernel.conditions]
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
    deviations = torch.stack([weight * model.noise_variances() for weight, model in chosen]).sum(0).sqrt()
    return float(deviations) if len(deviations) == 1 else deviations
