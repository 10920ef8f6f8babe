"""What the readings say against the user's statements. Each doubt is tested by a fit without the statement."""

from __future__ import annotations

import dataclasses
import math

import scipy
import torch
from torch import Tensor

from ...conditions.base import BaseCondition
from ...conditions.uncertain import uncertain_in
from ...inference.contradicted import contradicted_conditions, contradiction_of
from ...inference.solvers.model import ModelParts
from .candidates import Recipe
from .contest import CLEARLY, Candidate, Contest

_MOST_CONDITIONS = 8
_TRACKS = 8
"""About how many a survey has at least."""
_UNDERSTATED = 3.0
"""The least factor by which a stated noise is called too small."""


def doubts_about(contest: Contest, scores: Tensor) -> list[str]:
    """`scores` are the readings' misses when each is left out, in deviations."""
    if contest.setup.outputs > 1:
        return []
    if understated := _understated_noise(contest):
        return [understated]  # every condition would look contradicted too
    return [*_contradicted(contest), *filter(None, [_along_the_rows(contest, scores[:, 0])])]


def _contradicted(contest: Contest) -> list[str]:
    """A taper can hide a wrong value by shrinking to the plain GP, so unless it is clearly better, it is no witness."""
    defaults = [c for c in contest.candidates if c.recipe.is_default]
    if not contest.setup.is_binding or not defaults:
        return []
    best, plain = contest.best, contest.plain
    default = min(defaults, key=lambda candidate: candidate.nats)
    if default.nats > plain.nats - CLEARLY:
        free = contest.attempt(best.recipe._replace(is_constrained=False, weights=None)) or plain
        plain = min(plain, free, key=lambda candidate: candidate.nats)
    is_vindicated = best.nats < plain.nats - CLEARLY / 2
    # A value that is far off changes every hyperparameter, so only a fit without it shows it up.
    if not is_vindicated and default.nats > plain.nats + CLEARLY and (named := _each_alone(contest, default, plain)):
        return named
    return contradicted_conditions(ModelParts((best if is_vindicated else default).model))


def _each_alone(contest: Contest, default: Candidate, plain: Candidate) -> list[str]:
    """The conditions that alone make the readings clearly less likely than no condition does."""
    conditions = contest.setup.conditions

    def alone(condition: BaseCondition) -> Candidate | None:
        if len(conditions) == 1:
            return default
        return contest.afresh(
            default.recipe, dataclasses.replace(contest.setup, conditions=[condition]), contest.readings
        )

    named = []
    for condition in conditions[:_MOST_CONDITIONS]:
        if not uncertain_in(condition.target_value) and (held := alone(condition)) and held.nats > plain.nats + CLEARLY:
            named.append(contradiction_of(condition, held.nats - plain.nats))
    return named


def _understated_noise(contest: Contest) -> str | None:
    """A rough field could explain the scatter too, so that is tried before the noise is blamed."""
    stated = contest.readings.deviations
    if stated is None:
        return None
    recipe = contest.plain.recipe
    learnt = contest.afresh(recipe, contest.setup, contest.readings._replace(deviations=None))
    if learnt is None:
        return None
    deviation = math.sqrt(float(learnt.model.likelihood.noise.detach()))
    least = min(candidate.nats for candidate in contest.candidates)
    if deviation < _UNDERSTATED * float(stated.square().mean().sqrt()) or learnt.nats > least - CLEARLY / 2:
        return None
    rough = contest.attempt(Recipe(0.5, recipe.metric))
    if rough is not None and rough.nats < learnt.nats:
        return None
    return (
        f"The stated noise of {float(stated.mean()):.3g} is too small: the readings scatter by about {deviation:.2g}. "
        "The map follows that scatter, and its bands are wrong. Correct noise=, or leave it out."
    )


def _along_the_rows(contest: Contest, scores: Tensor) -> str | None:
    readings = contest.readings
    if readings.tracks is not None or contest.setup.width == 1 or readings.size < 30:
        return None
    ranks = scipy.stats.spearmanr(scores[:-1], scores[1:]).statistic if scores.std() > 0 else 0.0
    runs_along = ranks > max(0.1, 4 / readings.size**0.5)

    # Along a track, the field takes up such errors and leaves no misfit. Then only a model of them shows them.
    places = readings.x[:, : contest.setup.width] / contest.setup.units_of(readings.x)
    steps, leaps = ((places - places.roll(shift, 0)).norm(dim=-1).median() for shift in (1, readings.size // 3))
    if not runs_along and steps < 0.25 * leaps:
        one_track = torch.stack([torch.zeros(readings.size), readings.numbers], -1).double()
        drifting = contest.attempt(contest.best.recipe, readings=readings._replace(tracks=one_track))
        if drifting is not None and drifting.nats < contest.best.nats - 1.5 * CLEARLY:
            # An error that is all but constant only stands in for a flaw of the model.
            noise = drifting.model.likelihood.covariance_of_readings()
            _, drift, span = noise.sizes.tolist()
            runs_along = drift * -math.expm1(-readings.size / _TRACKS / span) > noise.independent.mean()
    if not runs_along:
        return None
    return (
        "The misfits run along the rows, as errors that a track or a day shares do. The bands are then too narrow. "
        "Pass groups=, with a label for each reading."
    )
