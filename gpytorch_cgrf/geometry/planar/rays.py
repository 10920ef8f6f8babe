"""Where rays meet an outline."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ...support.chunks import chunks
from ...support.tensors import cross, on_device
from ..rays import first_hit
from .polyline import Polyline


class Traced(Protocol):
    """The little of an outline that this module reads."""

    is_flat: bool
    orientation: Tensor
    size: float
    tolerance: float

    def trace(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]: ...


def _bisect(side: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """A root of `side` in each bracket, or the end that is closer to one."""
    rising = side(high) > side(low)
    for _ in range(54):
        middle = (low + high) / 2
        beyond = (side(middle) > 0) == rising
        low = torch.where(beyond, low, middle)
        high = torch.where(beyond, middle, high)
    return (low + high) / 2


def _split_at_tangents(outline: Traced, pieces: Tensor, chords: Polyline, line: Tensor) -> Polyline:
    """Chords with a vertex wherever the curve runs along the line, so that none cuts off a cap that it hits."""

    def slope(piece: Tensor, fractions: Tensor) -> Tensor:
        return cross(line, outline.trace(pieces[piece], fractions)[1])

    low, high = chords.fractions.unbind(-1)
    turns = slope(chords.piece, low) * slope(chords.piece, high) < 0
    if not turns.any():
        return chords
    tangent = _bisect(lambda u: slope(chords.piece[turns], u), low[turns], high[turns])
    piece = torch.cat([chords.piece, chords.piece[turns]])
    ends = torch.cat([low, tangent]), torch.cat([high.masked_scatter(turns, tangent), high[turns]])
    first, last = (outline.trace(pieces[piece], end)[0] for end in ends)
    return Polyline(piece, torch.stack(ends, -1), first, last)


def hit_outline(
    outline: Traced, pieces: Tensor, chords: Polyline, origins: Tensor, lines: Tensor, is_parallel: bool
) -> Tensor:
    """The point of the pieces that each ray hits. `chords` follow the pieces."""
    if is_parallel and not outline.is_flat and len(lines):
        chords = _split_at_tangents(outline, pieces, chords, lines[0].detach())
    chord, misses = _chord_hit(outline, pieces, chords, origins.detach(), lines.detach(), is_parallel)
    hit_pieces = pieces[chords.piece[chord]]
    low, high = chords.fractions[chord].unbind(-1)

    def side(fractions: Tensor) -> Tensor:
        """How far the curve lies to the left of each ray."""
        return cross(lines, outline.trace(hit_pieces, fractions)[0] - origins)

    with torch.no_grad():
        if outline.is_flat:
            fractions = (side(low) / (side(low) - side(high))).nan_to_num(0).clamp(0, 1)
        else:
            fractions = _bisect(side, low, high)

    if not (origins.requires_grad or lines.requires_grad):
        return outline.trace(hit_pieces, fractions)[0]
    # Newton steps from the root leave its value, and carry its derivatives. A grazing or missing ray has none.
    newton_steps = 1 if outline.is_flat else 3
    for _ in range(newton_steps):
        points, tangents = outline.trace(hit_pieces, fractions)
        slope = cross(lines, tangents)
        frozen = misses | (slope.abs() <= 1e-6 * tangents.norm(dim=-1))
        step = cross(lines, points - origins) / slope.masked_fill(frozen, 1.0)
        fractions = fractions - (step - step.detach()).masked_fill(frozen, 0.0)
    return outline.trace(hit_pieces, fractions)[0]


def _chord_hit(
    outline: Traced, pieces: Tensor, chords: Polyline, origins: Tensor, lines: Tensor, is_parallel: bool
) -> tuple[Tensor, Tensor]:
    """The chord that each ray hits or passes most closely, and whether it only passes."""
    orientation = on_device(outline.orientation, origins)[pieces[chords.piece, 0].long()]
    chosen = []
    missed = []
    for chunk in chunks(torch.cat([origins, lines], -1), len(orientation)):
        origin, line = chunk[:, None].split(2, -1)
        # A ray crosses a chord whose ends lie on opposite sides of it.
        first_side = cross(line, chords.first - origin)
        last_side = cross(line, chords.last - origin)
        gap = torch.maximum(torch.minimum(first_side, last_side), -torch.maximum(first_side, last_side)).clamp_min(0)
        share = (first_side / (first_side - last_side)).nan_to_num(0).clamp(0, 1)
        travel = ((torch.lerp(chords.first, chords.last, share[..., None]) - origin) * line).sum(-1)
        if not outline.is_flat:  # the curve may be ahead where its chord is just behind
            travel = torch.where(travel < 0, (travel + chords.lengths).clamp_max(0), travel)
        if not is_parallel:  # a ray from a center does not reach back through it
            gap = torch.where(travel < 0, gap + travel.abs() + outline.size, gap)
        least = gap.amin(-1, keepdim=True)
        travel = travel.masked_fill(gap > least + outline.tolerance, math.inf)
        leaves = (last_side - first_side) * orientation > 0
        chosen.append(first_hit(travel, leaves, outline.size))
        missed.append(least[:, 0] > 0)
    return torch.cat(chosen), torch.cat(missed)
