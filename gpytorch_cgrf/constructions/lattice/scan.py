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
_ALONG_A_WIDE_LINE = 48
_FEWEST_ALONG = 8
_MOST_CANDIDATES = 6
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


class _Lines(NamedTuple):
    """Lines along direction k of a patch: their places u, (lines, count, directions), and a function's values there."""

    patch: ScanPatch
    k: int
    u: Tensor
    values: np.ndarray


def break_in(function: Datum, part: Part, most_points: int | None = None) -> Tensor | None:
    """A point where a target steps or kinks, if there is one. Along a curve or an edge only steps count.

    A sixth difference is all but zero on a smooth function. Beside a kink it is proportional to the spacing, so it
    keeps its size, measured in slopes, when the place is looked at more closely. With `most_points`, the first look
    takes about so many, and only the likeliest places get a closer one.
    """
    patches = list(patches_of(part))
    is_wide = part.space.width > 3  # a break there gets only a warning, which is not worth a costly target's time
    if most_points is None or is_wide:
        directions = [(patch, k) for patch in patches for k in range(len(patch.lengths))]
        stride = math.ceil(len(directions) * _ALONG_A_WIDE_LINE / (most_points or math.inf)) or 1
        scans = [_on_lines(function, patch, k, is_wide) for patch, k in directions[::stride]]
    else:
        scans = _on_grids(function, [patch for patch in patches if patch.lengths], most_points)
    spread = _range([scan.values for scan in scans])
    if most_points is not None:
        scans = sorted(scans, key=lambda scan: -_sixth_differences(scan.values).max())[:_MOST_CANDIDATES]
    places = (_break_on(function, scan, spread, is_wide) for scan in scans)
    return next((place for place in places if place is not None), None)


def _fine_count(patch: ScanPatch, k: int, is_wide: bool) -> int:
    return _ALONG_A_WIDE_LINE if is_wide else max(64, min(_ALONG_A_LINE, round(_ALONG_A_LINE * patch.lengths[k])))


def _on_lines(function: Datum, patch: ScanPatch, k: int, is_wide: bool) -> _Lines:
    count = _fine_count(patch, k, is_wide)
    u = uniform(seeded(), 1 if is_wide or len(patch.lengths) == 1 else _LINES, 1, len(patch.lengths)).repeat(
        1, count, 1
    )
    u[..., k] = constant((np.arange(count) + _OFFSET) / count)
    return _Lines(patch, k, u, _sampled(function, patch, u))


def _on_grids(function: Datum, patches: list[ScanPatch], most_points: int) -> list[_Lines]:
    """A coarse grid on each patch serves all its directions. Of too many patches, the largest are taken."""
    patches = sorted(patches, key=lambda patch: -math.prod(patch.lengths))
    patches = patches[: max(1, most_points // (2 * _FEWEST_ALONG ** len(patches[0].lengths)))] if patches else []
    whole = sum(math.prod(patch.lengths) for patch in patches)
    scans = []
    for patch in patches:
        share = (math.prod(patch.lengths) / whole + 1 / len(patches)) / 2
        count = max(_FEWEST_ALONG, int((most_points * share) ** (1 / len(patch.lengths))))
        # The grid reaches as near to the ends as a fine line does.
        steps = constant(np.linspace(_OFFSET, _ALONG_A_LINE - 1 + _OFFSET, count) / _ALONG_A_LINE)
        u = torch.stack(torch.meshgrid(*[steps] * len(patch.lengths), indexing="ij"), -1)
        values = _sampled(function, patch, u)
        for k in range(len(patch.lengths)):
            lines = u.movedim(k, -2).reshape(-1, count, len(patch.lengths))
            scans.append(_Lines(patch, k, lines, np.moveaxis(values, k, -1).reshape(-1, count)))
    return scans


def _sixth_differences(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(np.diff(values, 6)))


def _break_on(function: Datum, scan: _Lines, spread: float, is_wide: bool) -> Tensor | None:
    """It closes in on the roughest place, down to the fine spacing, and then looks sixteen times more closely."""
    patch, k, u, values = scan
    count = u.shape[1]
    while True:
        least = 4 * _LEAST_KINK * spread * patch.lengths[k] / count
        differences = _sixth_differences(values)
        line, start = np.unravel_index(differences.argmax(), differences.shape)
        if differences[line, start] <= least:
            return None
        is_fine = count >= _fine_count(patch, k, is_wide)
        closer = 16 if is_fine else 4
        fractions = torch.linspace(0, 1, 6 * closer + 1, dtype=u.dtype)[:, None]
        u = torch.lerp(u[line, start], u[line, start + 6], fractions)[None]
        values, count = _sampled(function, patch, u), count * closer
        if is_fine:
            break
    closest = _sixth_differences(values[0])
    expected = least / 16 if patch.columns[k] is not None else max(least, differences[line, start] / 2)
    if closest.max() <= max(expected, 30 * float(np.median(closest))):  # rounding would be everywhere
        return None
    return patch.place(u[:, int(closest.argmax()) + 3])[0]
