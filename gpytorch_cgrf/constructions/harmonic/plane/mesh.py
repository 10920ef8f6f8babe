"""Panels along the rings of an outline, graded towards its corners, and their copies just outside it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....geometry.planar.chains import Chain, interpolate_linearly
from ....geometry.planar.crossings import meetings
from ....geometry.planar.outline import Outline
from ....support.rows import ranges
from ....support.tensors import constant, cross

_PANELS = 256
"""Along the whole boundary, before bends and corners add theirs."""
_MOST_PANELS = 900
_TURN_A_PANEL = 0.25
_CORNER_TURN = 0.3
_MOST_HALVINGS = 12
_LEAST_A_RING = 6
MOST_RINGS = 200
_OFFSET = 1.5
"""How far outside the sources lie, in panel lengths, where there is room."""


def _turns(ring: Chain, held: Tensor) -> tuple[Tensor, Tensor]:
    """At the start of each chord: the angle turned, and whether the solution may be singular there."""
    steps = ring.chords.last - ring.chords.first
    before = steps.roll(1, 0)
    turns = torch.atan2(cross(before, steps), (before * steps).sum(-1)).abs()
    conditions = held[ring.numbers[ring.chords.piece]]
    is_joint = ring.chords.fractions[:, 0] == 0
    return turns, (conditions != conditions.roll(1, 0)).any(-1) | (is_joint & (turns > _CORNER_TURN))


def panel_ends(rings: Sequence[Chain], held: Tensor) -> list[Tensor]:
    """For each ring, rising places that go once round it. `held` says which conditions each piece has."""
    ring_turns = [_turns(ring, held) for ring in rings]
    if sum(int(is_corner.sum()) for _, is_corner in ring_turns) > _MOST_PANELS // 2:
        # Too jagged to follow corner by corner, so only a change of condition counts as one.
        conditions = [held[ring.numbers[ring.chords.piece]] for ring in rings]
        ring_turns = [
            (turns, (on_ring != on_ring.roll(1, 0)).any(-1)) for (turns, _), on_ring in zip(ring_turns, conditions)
        ]
    corners = sum(int(is_corner.sum()) for _, is_corner in ring_turns)

    # How many panels each chord asks for: by its length, and by the bends at its ends.
    perimeter = sum(ring.length for ring in rings)
    demands = []
    for ring, (turns, is_corner) in zip(rings, ring_turns):
        bends = turns * ~is_corner / _TURN_A_PANEL
        demands.append(_PANELS * ring.chords.lengths / perimeter + (bends + bends.roll(-1, 0)) / 2)
    asked = sum(float(demand.sum()) for demand in demands)
    share = min(1.0, max(_MOST_PANELS - corners, _PANELS) / asked)
    halvings = int(min(_MOST_HALVINGS, max(0, _MOST_PANELS - share * asked) / max(1, 2 * corners)))
    return [
        _divide(ring, demand * max(share, _LEAST_A_RING / float(demand.sum())), is_corner, halvings)
        for ring, demand, (_, is_corner) in zip(rings, demands, ring_turns)
    ]


def _divide(ring: Chain, demand: Tensor, is_corner: Tensor, halvings: int) -> Tensor:
    # Twice round, so that a side may run through the ring's start.
    counted = torch.nn.functional.pad(demand.repeat(2).cumsum(0), (1, 0))
    places = torch.cat([ring.places, ring.length + ring.places[1:]])
    starts = counted[: len(demand)][is_corner].tolist() or [0.0]
    ends = []
    for start, stop in zip(starts, [*starts[1:], starts[0] + float(counted[len(demand)])]):
        count = max(2 if halvings and is_corner.any() else 1, round(stop - start + 0.01))
        near = [0.5**k for k in range(1, halvings + 1)] if is_corner.any() else []
        steps = sorted([*range(count), *near, *(count - step for step in near)])
        ends += [start + (stop - start) * step / count for step in steps]
    return interpolate_linearly(constant(ends), counted, places)


class Sources(NamedTuple):
    """Straight panels outside the domain. Panel j runs from vertex j to vertex following[j]."""

    vertices: Tensor
    following: Tensor
    is_outside: Tensor
    """Whether each panel keeps clear of the domain. The others are not used."""


def place_sources(outline: Outline, rings: Sequence[Chain], ends: Sequence[Tensor]) -> Sources:
    """A potential is rough on its own panels, so they are moved off the boundary as far as the gap there allows."""
    feet = torch.cat([ring.at(places)[0] for ring, places in zip(rings, ends)])
    sizes = constant(list(map(len, ends))).long()
    ring_of, rank = ranges(torch.zeros_like(sizes), sizes)
    following = (sizes.cumsum(0) - sizes)[ring_of] + (rank + 1) % sizes[ring_of]
    previous = following.argsort()
    steps = feet[following] - feet
    lengths = steps.norm(dim=-1, keepdim=True)
    orientation = constant([float(outline.orientation[int(ring.pieces[0, 0])]) for ring in rings])[ring_of, None]
    normals = orientation * torch.stack([steps[:, 1], -steps[:, 0]], -1) / lengths
    outwards = torch.nn.functional.normalize(normals + normals[previous], dim=-1)
    offsets = _with_most_room(outline, feet, _OFFSET * lengths.minimum(lengths[previous]) * outwards)

    best = None
    for _ in range(4):
        sources = Sources(feet + offsets, following, _keeps_clear(outline, feet + offsets, following))
        best = sources if best is None or sources.is_outside.sum() > best.is_outside.sum() else best
        if sources.is_outside.all():
            break
        offsets = torch.where((sources.is_outside & sources.is_outside[previous])[:, None], offsets, offsets / 3)
    assert best is not None
    return best


def _with_most_room(outline: Outline, feet: Tensor, offsets: Tensor) -> Tensor:
    """Each offset, halved as often as brings its point farthest from any shore without passing over the domain."""
    ladder = offsets[:, None] * constant([0.5**k for k in range(16)])[:, None]
    points = (feet[:, None] + ladder).flatten(0, 1)
    room = (points - outline.nearest(outline.boundary, points)[0]).norm(dim=-1) * ~outline.contains(points, 0.0)
    room = room.reshape(ladder.shape[:2])
    is_same_gap = room > 0.2 * ladder.norm(dim=-1)
    # Among near ties the farther wins, whatever the rounding.
    scores = room * (is_same_gap + 1e-3) * constant([0.97**k for k in range(16)])
    return ladder[torch.arange(len(feet), device="cpu"), scores.argmax(-1)]


def _keeps_clear(outline: Outline, vertices: Tensor, following: Tensor) -> Tensor:
    chords = outline.polyline(outline.boundary)
    first = torch.cat([vertices, chords.first])
    last = torch.cat([vertices[following], chords.last])
    is_clear = ~outline.contains(vertices, 0.0)
    for a, b, _, _ in meetings(first, last, torch.arange(len(first), device="cpu")):
        panel = torch.minimum(a, b)
        is_clear[panel[(panel < len(vertices)) & (torch.maximum(a, b) >= len(vertices))]] = False
    return is_clear
