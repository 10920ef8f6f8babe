"""Where rays meet a part."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .domain import Part
from .shape import Outline, Polyline, chunks_against, cross

_PASSED_OVER = 1e6


def _first_hit(travel: Tensor, leaves: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """The best of each row's hits: ahead before behind, leaving the domain before entering it, then the nearest."""
    behind = travel < -1e-7 * size
    rank = travel.abs() / size + _PASSED_OVER * (2 * behind + ~leaves)
    return rank.nan_to_num(math.inf, math.inf).min(-1)


def hit_faces(part: Part, origins: Tensor, lines: Tensor) -> Tensor:
    space = part._space
    faces = [(space.columns[i][0], int(side)) for i, table in part._pieces.items() for side in table[:, 0]]
    lower, upper = (bound.to(origins) for bound in space.bounds)
    columns = torch.tensor([column for column, _ in faces], device=origins.device)
    levels = torch.stack([(lower, upper)[side][column] for column, side in faces])
    slopes = lines[:, columns]
    parallel = slopes.abs() < 1e-12
    travel = (levels - origins[:, columns]) / slopes.masked_fill(parallel, 1.0)
    leaves = slopes * origins.new_tensor([2 * side - 1 for _, side in faces]) > 0
    _, best = _first_hit(travel.detach().masked_fill(parallel, math.inf), leaves, max(space.sizes))
    hits = origins + travel.gather(1, best[:, None]) * lines
    hits = torch.where(lines != 0, hits.clamp(lower, upper), origins)
    return hits.scatter(1, columns[best, None], levels[best, None])


def _bisect(side: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """A root of `side` in each bracket, or the end that is closer to one."""
    rising = side(high) > side(low)
    for _ in range(54):
        middle = (low + high) / 2
        beyond = (side(middle) > 0) == rising
        low, high = torch.where(beyond, low, middle), torch.where(beyond, middle, high)
    return (low + high) / 2


def _split_at_tangents(outline: Outline, pieces: Tensor, chords: Polyline, line: Tensor) -> Polyline:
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


def hit_outline(outline: Outline, pieces: Tensor, origins: Tensor, lines: Tensor, is_parallel: bool) -> Tensor:
    chords = outline.polyline(pieces)
    if is_parallel and not outline.is_straight and len(lines):
        chords = _split_at_tangents(outline, pieces, chords, lines[0].detach())
    sign = outline.orientation.to(origins)[pieces[chords.piece, 0].long()]

    chosen, missed = [], []
    for chunk in chunks_against(torch.cat([origins, lines], -1).detach(), len(sign)):
        origin, line = chunk[:, None, :2], chunk[:, None, 2:]
        first, last = cross(line, chords.first - origin), cross(line, chords.last - origin)
        gap = torch.maximum(torch.minimum(first, last), -torch.maximum(first, last)).clamp_min(0)
        share = (first / (first - last)).nan_to_num(0).clamp(0, 1)
        travel = ((torch.lerp(chords.first, chords.last, share[..., None]) - origin) * line).sum(-1)
        if not outline.is_straight:  # the curve may be ahead where its chord is just behind
            travel = torch.where(travel < 0, (travel + chords.lengths).clamp_max(0), travel)
        if not is_parallel:  # a ray from a center does not reach back through it
            gap = torch.where(travel < 0, gap + travel.abs() + outline.size, gap)
        least = gap.amin(-1, keepdim=True)
        travel = travel.masked_fill(gap > least + outline.tolerance, math.inf)
        chosen.append(_first_hit(travel, (last - first) * sign > 0, outline.size)[1])
        missed.append(least[:, 0] > 0)
    chord, misses = torch.cat(chosen), torch.cat(missed)
    hit_pieces, (low, high) = pieces[chords.piece[chord]], chords.fractions[chord].unbind(-1)

    def side(fractions: Tensor) -> Tensor:
        return cross(lines, outline.trace(hit_pieces, fractions)[0] - origins)

    with torch.no_grad():
        if outline.is_straight:
            fractions = (side(low) / (side(low) - side(high))).nan_to_num(0).clamp(0, 1)
        else:
            fractions = _bisect(side, low, high)
    # Newton steps from the root carry its derivatives. A grazing or missing ray has none.
    for _ in range((1 if outline.is_straight else 3) if origins.requires_grad or lines.requires_grad else 0):
        points, tangents = outline.trace(hit_pieces, fractions)
        slope = cross(lines, tangents)
        frozen = misses | (slope.abs() <= 1e-6 * tangents.norm(dim=-1))
        step = cross(lines, points - origins) / slope.masked_fill(frozen, 1.0)
        fractions = fractions - (step - step.detach()).masked_fill(frozen, 0.0)
    return outline.trace(hit_pieces, fractions)[0]
