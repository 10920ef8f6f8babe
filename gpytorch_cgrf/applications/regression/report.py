"""The lines that `fit_field` reports."""

from __future__ import annotations

from torch import Tensor

from ...inference.result import format_noise
from ...support.indices import total
from .contest import Contest
from .map_error import Trials, cells_of_the_map, trials_like_the_map
from .nearby import AT_ONCE, Among
from .tracks import TrackLikelihood


def _errors(misses: Tensor) -> str:
    """The RMSE of each output."""
    return ", ".join(f"{error:.3g}" for error in misses.square().mean(0).sqrt().tolist())


def table_of_candidates(
    contest: Contest, weights: Tensor, scores: Tensor, count: int, noise: float | Tensor
) -> list[str]:
    """`scores` are the candidates' mean held-out log densities, which set the weights."""
    setup, readings = contest.setup, contest.readings
    positions = readings.x[:, : setup.width]
    units = setup.units_of(positions)
    cells = cells_of_the_map(positions, setup.space)
    trials = trials_like_the_map(readings, (positions / units).numpy(), (cells / units).numpy())
    misses = {}
    for k, candidate in enumerate(contest.candidates):
        if weights[k] or k == 0 or readings.size <= AT_ONCE:  # among many readings, each takes a second
            misses[k] = Among(candidate.model).last_given_the_rest(trials.rows).misses
    mixed = total(weights[k] * own for k, own in misses.items())

    lines = [f"{count:,} readings, with a noise deviation of {format_noise(noise, setup.outputs)}"]
    lines += _of_groups(contest.candidates[int(weights.argmax())].model.likelihood)
    lines.append(f"error on the map: {_errors(mixed)}, for readings held out as far from the rest as its cells are")
    if (units == units[0]).all():
        lines += _by_distance(mixed, trials._replace(distances=trials.distances * units[0]))
    lines.append(f"{'weight':>6}  {'score':>6}  {'held-out RMSE':>13}  candidate")
    for k in weights.argsort(descending=True, stable=True).tolist():
        behind, error = scores[k] - scores.max(), _errors(misses[k]) if k in misses else ""
        lines.append(f"{weights[k]:6.2f}  {behind:6.2f}  {error:>13}  {contest.candidates[k].recipe}")
    lines.append("The score sets the weights: it is the mean held-out log density, less the best one.")
    return lines


def _of_groups(likelihood: object) -> list[str]:
    if not isinstance(likelihood, TrackLikelihood):
        return []
    noise = likelihood.covariance_of_readings()
    offset, drift, span = noise.sizes.tolist()
    return [
        f"  of which each group's offset {offset**0.5:.2g}, its drift over {span:.0f} readings {drift**0.5:.2g}, and "
        f"each reading's own {float(noise.independent.detach().mean()) ** 0.5:.2g}"
    ]


def _by_distance(misses: Tensor, trials: Trials) -> list[str]:
    """A line for each third of the map."""
    lines = []
    for third in trials.distances.argsort().chunk(3):
        nearest, farthest = trials.distances[third].aminmax()
        lines.append(f"  {_errors(misses[third])} at {nearest:.3g} to {farthest:.3g} from the nearest reading")
    return lines
