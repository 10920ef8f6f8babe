"""Steps, kinks and narrow features in a problem's data, and whether a collocation has missed them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch

from ...conditions.periodic import Periodic
from ...conditions.regions import Piecewise
from ...conditions.values import Value
from ...constructions.boundary import Boundary
from ...constructions.corners.clashes import Meetings
from ...constructions.lattice.scan import Profile, profiles_of
from ...derivatives.tiles import Rows
from ...geometry.domain import Part
from ...geometry.space import Space
from ...inference.segments import hidden_break
from ...support.rows import per_row
from ...support.tensors import format_point, seeded
from .collocated import CollocatedField
from .problem import PdeProblem
from .residuals import Judge

_DRAWS = 200_000
_LARGEST_MISS = 0.05
"""Of the equation's terms, at points drawn where a narrow function departs from its median."""


class Datum(NamedTuple):
    name: str
    value: Value
    region: Space | Part


def profiles_in(problem: PdeProblem) -> Iterator[tuple[Datum, list[Profile]]]:
    """Of every function in a problem."""
    data = [Datum("source", value, problem.space) for value in problem.sources]
    data += [Datum("coefficient", v, problem.space) for op in problem.operators for v in op.coefficient_values()]
    for condition in problem.pointwise:
        values = (condition.target_value, *condition.coefficient_values())
        data += [Datum(f"value of {condition}", value, condition.part) for value in values]
    for datum in {(id(d.value.source), id(d.region)): d for d in data if d.value.is_function}.values():
        yield datum, profiles_of(datum.value, datum.region)


def narrow_data(problem: PdeProblem) -> list[tuple[Datum, Profile]]:
    """Each function that has a narrow feature, with its sharpest direction."""
    scanned = ((d, max(profiles, key=lambda p: p.sharpness.max())) for d, profiles in profiles_in(problem) if profiles)
    return [(datum, profile) for datum, profile in scanned if profile.is_narrow]


def clashes(problem: PdeProblem, with_each_other: bool) -> bool:
    """Whether a target fails to be periodic where it should be, or two targets disagree where they meet."""
    if not (with_each_other or problem.periodic):
        return False
    try:
        meetings = Meetings(Boundary(problem.space, problem.pointwise))
        meetings.require_periodic([c for c in problem.conditions if isinstance(c, Periodic)])
    except ValueError:
        return bool(problem.periodic)
    clash = meetings.worst() if with_each_other else None
    return clash is not None and clash.is_visible


def missed_by(field: CollocatedField, narrow: list[tuple[Datum, Profile]]) -> str | None:
    """What a small residual at fresh points does not rule out."""
    prior = field.best.prior
    problem = prior.family.problem
    for datum, profile in narrow:
        is_stated = isinstance(datum.value.source, Piecewise) and problem.interface is not None
        if (
            datum.region is problem.space
            and not (problem.measured or is_stated)
            and _is_missed(field, datum.value, profile)
        ):
            return (
                f"The {datum.name} has a step or a narrow feature near {format_point(profile.sharpest, 3)}, which the "
                "points do not resolve. Widen it, pass points= that cover it, or use finite elements."
            )
    if not any(v.is_function for c in problem.pointwise for v in (c.target_value, *c.coefficient_values())):
        return None
    x = problem.space.sample(4, seeded())
    indices = set(problem.derivatives_at(x))
    place = hidden_break(
        lambda points: prior.mean(Rows.values(points)).reshape(len(points), -1).mT,
        problem.space,
        indices,
        problem.interface,
    )
    return place and (
        f"The solution has a {place}, which it takes from a condition's value and which the equation would not leave "
        "there. Steps and kinks are solved for one potential or diffusion, and for a wave or transport with constant "
        "coefficients along one dimension. Round it off, or use finite elements."
    )


def _is_missed(field: CollocatedField, value: Value, profile: Profile) -> bool:
    posterior = field.best.posterior
    problem = posterior.collocation.prior.family.problem
    generator = seeded()
    x = torch.cat([problem.space.sample(_DRAWS, generator), profile.sharpest[None]])
    values = per_row(value(x), x)
    weights = (values - values.median()).abs().nan_to_num(0.0, 0.0)
    if not weights.any():
        return True  # it is too narrow even for these draws
    drawn = x[torch.multinomial(weights, 300, replacement=True, generator=generator)]
    residuals = Judge(problem, posterior.collocation, problem.collocated(drawn), False).residuals(posterior)
    return any(r.values.abs().mean() > _LARGEST_MISS * r.terms.mean() for r in residuals)
