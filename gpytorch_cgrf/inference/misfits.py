"""Whether what a model leaves of its readings is noise."""

from __future__ import annotations

import numpy as np
import scipy
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..support.tables import numbers_of
from ..support.tensors import distinct_rows, format_point

_FALSE_ALARMS = 0.01
"""Of each of the two tests, for all components of a field together."""
_NEIGHBOURS = 3
_SHUFFLES = 999
_MOST_READINGS = 3000


def checked_noise(noise: object, values: Tensor) -> Tensor | None:
    """A stated deviation, as one for each of the values, (n, outputs)."""
    if noise is None:
        return None
    deviations = torch.from_numpy(numbers_of(noise))
    if deviations.shape == values.shape[:1]:
        deviations = deviations[:, None]
    if deviations.numel() != 1 and deviations.shape not in (values.shape, values.shape[1:], (len(values), 1)):
        raise ValueError(
            f"noise must be one deviation, or one for each of the {len(values)} readings, but has shape "
            f"{tuple(deviations.shape)}."
        )
    deviations = deviations.expand(values.shape)
    if not ((deviations > 0) & deviations.isfinite() | values.isnan()).all():
        raise ValueError(
            "noise is the sensor's standard deviation, so it must be positive and finite. Omit it to learn it."
        )
    return deviations


def noise_as_stated(noise: object) -> float | Tensor:
    """For the report: one number, or a tensor of them."""
    deviations = torch.from_numpy(numbers_of(noise))
    return float(deviations) if deviations.numel() == 1 else deviations


def contradiction(
    x: Tensor, misfits: Tensor, stated: Tensor | None, bands: Tensor, sizes: Tensor, components: int = 1
) -> str | None:
    """Where and by how much the misfits are more than noise, for one of several `components` that are tested.

    `bands` are the model's own deviations at x.
    """
    false_alarms = _FALSE_ALARMS / components
    distinct = np.sort(distinct_rows(torch.cat([x, misfits[:, None].float()], -1).numpy())[0])  # a copy is no witness
    x, misfits, bands = x[distinct], misfits[distinct], bands[distinct]
    stated = None if stated is None else stated[distinct]
    size = float(misfits.square().mean().sqrt())
    scores = misfits / (1.0 if stated is None else torch.hypot(stated, bands))
    every = slice(None, None, 1 + len(x) // _MOST_READINGS)
    places, some = (x / sizes)[every].numpy(), scores[every].numpy()
    near = cKDTree(places).query(places, range(1, min(len(places), _NEIGHBOURS + 1) + 1))[1]
    worst = int(np.abs(some[near].mean(-1)).argmax())
    offset = float(misfits[every][near[worst]].mean())
    where = (
        f"Near {format_point(x[every][worst], 3)} they lie {abs(offset):.2g} {'above' if offset > 0 else 'below'} it."
    )
    if stated is not None and scipy.stats.chi2.sf(float(scores.square().sum()), len(x)) < false_alarms:
        ratio = float((misfits / stated).square().mean().sqrt())
        return f"they miss it by {size:.2g}, which is {ratio:.2g} times the stated noise. {where}"
    if size < 1.5 * float(bands.square().mean().sqrt()) or len(some) <= _NEIGHBOURS + 1:
        return None  # the solver's own error resembles its neighbours' too

    is_other = near != np.arange(len(near))[:, None]  # of repeated positions, a reading may be its own later neighbour
    mine, theirs = np.nonzero(is_other)[0], near[is_other]

    def likeness(values: np.ndarray) -> float:
        return float(values[mine] @ values[theirs])

    generator = np.random.default_rng(0)
    # Flipped signs keep each reading's size, so uneven noise raises no alarm, and a common offset does.
    by_chance = [likeness(some * generator.choice([-1, 1], len(some))) for _ in range(_SHUFFLES)]
    if likeness(some) <= np.quantile(by_chance, 1 - false_alarms):
        return None
    correlation = likeness(some) / (np.linalg.norm(some[mine]) * np.linalg.norm(some[theirs]))
    return f"they miss it by {size:.2g}, and unlike noise, neighbours have a correlation of {correlation:.2f}. {where}"
