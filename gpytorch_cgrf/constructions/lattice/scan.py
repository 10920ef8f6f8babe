"""Looking at a source, a target or a coefficient far more finely than any solver's points lie."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.domain import Part
from ...geometry.space import Space
from ...support.chunks import in_row_chunks
from ...support.rows import per_row
from ...support.tensors import constant, seeded, uniform

SAMPLES = {1: 65536, 2: 1024, 3: 100}
"""Along each direction, by the number of directions. About a million values take a few hundredths of a second."""
_SAMPLES_IN_A_SHAPE = {2: 512, 3: 80}
"""Fewer, since each point must also be tested for lying inside."""
_OFFSET = math.sqrt(2) - 1
"""Of a step. It is irrational, so that no sample falls on a round number, where a formula may be singular."""
_NARROW = 0.035
"""A feature is narrow if sqrt(range / curvature) is below this share of the domain. Collocation resolves wider ones."""
_MOST_PIECES = 2000

_ALONG_A_LINE = 2048
_LINES = 12
_LEAST_KINK = 0.3
"""The change of slope, in ranges per domain, that counts. It leaves out the scatter of a finely tabulated curve."""

Datum = Callable[[Tensor], Tensor | float]


class ScanPatch(NamedTuple):
    """A map from the unit cube onto the domain, or onto one piece of its boundary."""

    place: Callable[[Tensor], Tensor]
    columns: list[int | None]
    """The column that each direction runs along. None stands for the way along a curve or an edge."""
    lengths: list[float]
    """Of each direction, in units of its shape's size."""
    is_inside: Callable[[Tensor], Tensor] | None
    """Needed where the cube covers a shape's bounding box."""


def _patch(space: Space, on: int | None = None, piece: Tensor | None = None) -> ScanPatch:
    free = [column for i, columns in enumerate(space.columns) if i != on for column in columns]
    along = 0 if on is None else space.shapes[on].dim - 1
    lower, upper = space.bounds
    lower = lower.where(lower.isfinite(), upper.nan_to_num(posinf=5.0) - 10)
    upper = upper.where(upper.isfinite(), lower + 10)

    def place(u: Tensor) -> Tensor:
        x = u.new_empty(len(u), space.width)
        x[:, free] = lower[free] + (upper - lower)[free] * u[:, : len(free)]
        if on is not None and piece is not None:
            x[:, space.columns[on]] = space.shapes[on].chart(piece.expand(len(u), 3), u[:, len(free) :])
        return x

    lengths = [1.0] * len(free)
    if along and on is not None and piece is not None:
        lengths += [space.shapes[on].measure(piece[None]) ** (1 / along)] * along
    boxed = [i for i in range(len(space.shapes)) if i != on and i not in space.axes]
    return ScanPatch(place, [*free, *[None] * along], lengths, (lambda x: space.contains(x, boxed)) if boxed else None)


def patches_of(region: Space | Part) -> Iterator[ScanPatch]:
    """The triangles of a mesh are left out: they are too many, and no lattice is laid over them."""
    if isinstance(region, Space):
        yield _patch(region)
        return
    for i, pieces in region.pieces.items():
        shape = region.space.shapes[i]
        if len(pieces) <= _MOST_PIECES and not (shape.is_flat and shape.dim > 2):
            yield from (_patch(region.space, i, piece) for piece in pieces)


def _sampled(function: Datum, patch: ScanPatch, u: Tensor) -> np.ndarray:
    """NaN outside the domain. Of a batch of functions, the first."""
    x = patch.place(u.flatten(0, -2))
    inside = torch.ones(len(x), dtype=torch.bool) if patch.is_inside is None else patch.is_inside(x)
    values = torch.full_like(x[:, 0], math.nan)
    if inside.any():
        with torch.no_grad():
            first = lambda rows: per_row(function(rows), rows).reshape(-1, len(rows))[0].cpu()
            values[inside] = in_row_chunks(first, x[inside], 16)
    return values.nan_to_num(math.nan, math.nan, math.nan).reshape(u.shape[:-1]).numpy()


def _range(values: list[np.ndarray]) -> float:
    """With a floor, so that the rounding of a constant is no feature."""
    finite = np.concatenate([np.zeros(0), *(v[np.isfinite(v)] for v in values)])
    return float(np.ptp(finite) + 1e-6 * np.abs(finite).max() + 1e-300) if len(finite) else 1.0


class Profile(NamedTuple):
    """How sharply a function bends along one direction: sqrt(|f''| / range), in units of the domain's size."""

    column: int | None
    sharpness: np.ndarray
    """At evenly spaced places, the most over all other directions."""
    sharpest: Tensor
    """The point where it is largest."""

    @property
    def is_narrow(self) -> bool:
        return bool(self.sharpness.max() > 1 / _NARROW)


def profiles_of(function: Datum, region: Space | Part) -> list[Profile]:
    scans = []
    for patch in patches_of(region):
        table = _SAMPLES_IN_A_SHAPE if patch.is_inside or None in patch.columns else SAMPLES
        most = table.get(len(patch.columns), 4096 if len(patch.columns) == 1 else 0)
        if most and patch.columns:
            counts = [min(most, max(8, round(most * length))) for length in patch.lengths]
            u = torch.stack(
                torch.meshgrid(*(constant((np.arange(n) + _OFFSET) / n) for n in counts), indexing="ij"), -1
            )
            scans.append((patch, u, _sampled(function, patch, u)))
    spread = _range([values for _, _, values in scans])
    profiles = []
    for patch, u, values in scans:
        for k, (column, length) in enumerate(zip(patch.columns, patch.lengths)):
            bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=k)), copy=False)
            bends[bends < 2e-6 * spread] = 0.0  # float32 arithmetic inside the function
            peak = list(np.unravel_index(bends.argmax(), bends.shape))
            peak[k] += 1
            most_bent = np.pad(np.moveaxis(bends, k, 0).reshape(bends.shape[k], -1).max(-1), 1, "edge")
            sharpness = np.sqrt(most_bent / spread) * values.shape[k] / length
            profiles.append(Profile(column, sharpness, patch.place(u[tuple(peak)][None])[0]))
    return profiles


def break_in(function: Datum, part: Part) -> Tensor | None:
    """A point where a target steps or kinks, if there is one. Along a curve or an edge only steps count.

    A sixth difference is all but zero on a smooth function. Beside a kink it is proportional to the spacing, so it
    keeps its size, measured in slopes, when the place is looked at sixteen times more closely.
    """
    lines = []
    for patch in patches_of(part):
        for k, length in enumerate(patch.lengths):
            count = max(64, min(_ALONG_A_LINE, round(_ALONG_A_LINE * length)))
            num_lines = _LINES if len(patch.lengths) > 1 else 1
            if part.space.width > 3:  # a break there gets only a warning, which is not worth a costly target's time
                count, num_lines = 48, 1
            u = uniform(seeded(), num_lines, 1, len(patch.lengths)).repeat(1, count, 1)
            u[..., k] = constant((np.arange(count) + _OFFSET) / count)
            lines.append((patch, k, u, _sampled(function, patch, u)))
    spread = _range([values for *_, values in lines])
    for patch, k, u, values in lines:
        step = patch.lengths[k] / u.shape[1]
        least = 4 * _LEAST_KINK * spread * step
        differences = np.nan_to_num(np.abs(np.diff(values, 6)))
        line, start = np.unravel_index(differences.argmax(), differences.shape)
        if differences[line, start] <= least:
            continue
        close = torch.lerp(u[line, start], u[line, start + 6], torch.linspace(0, 1, 97, dtype=u.dtype)[:, None])
        closer = np.nan_to_num(np.abs(np.diff(_sampled(function, patch, close), 6)))
        expected = least / 16 if patch.columns[k] is not None else max(least, differences[line, start] / 2)
        if closer.max() > max(expected, 30 * float(np.median(closer))):  # rounding would be everywhere
            return patch.place(close[int(closer.argmax()) + 3][None])[0]
    return None
