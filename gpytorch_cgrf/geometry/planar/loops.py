"""Outlines made of closed curves, each with a parameter of period 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...support.tensors import constant, midpoints
from ..charts import reach_of
from .outline import Outline

SAME_PARAMETER = 1e-12


def is_closed(pieces: Tensor) -> Tensor:
    return pieces[:, 2] - pieces[:, 1] > 1 - SAME_PARAMETER


def stretch(element: int, start: float, stop: float) -> Tensor:
    """The piece from start forwards to stop, through parameter 0 if need be."""
    length = stop - start if stop >= start else (stop - start) % 1
    if not (math.isfinite(length) and SAME_PARAMETER < length < 1 + 1e-6):
        raise ValueError("An arc or segment needs finite, distinct ends that are at most one turn apart.")
    return constant([[element, start % 1, start % 1 + min(length, 1.0)]])


class Loops(Outline):
    corners: Sequence[float] = ()
    chords_per_loop = 256

    def chord_counts(self, pieces: Tensor) -> Tensor:
        return ((pieces[:, 2] - pieces[:, 1]) * self.chords_per_loop).ceil().long().clamp_min(8)

    def cut(self, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        given = torch.cat(list(parts))
        stretches = []
        for element in given[:, 0].unique().tolist():
            ends = given[(given[:, 0] == element) & ~is_closed(given), 1:]
            cuts = sorted(end % 1 for end in [*ends.flatten().tolist(), *self.corners])
            if cuts:
                following = [*cuts[1:], cuts[0] + 1]
                cuts = [cut for cut, after in zip(cuts, following) if after - cut > SAME_PARAMETER]
            if len(cuts) == 1:
                cuts = sorted([cuts[0], (cuts[0] + 0.5) % 1])
            bounds = [*cuts, cuts[0] + 1] if cuts else [0.0, 1.0]
            stretches += [[element, a, b] for a, b in zip(bounds, bounds[1:])]
        pieces = constant(stretches)
        middle = pieces[:, 1:].mean(-1, keepdim=True)
        held = torch.stack(
            [((pieces[:, :1] == t[:, 0]) & ((middle - t[:, 1]) % 1 <= t[:, 2] - t[:, 1])).any(-1) for t in parts], -1
        )
        return pieces[held.any(-1)], held[held.any(-1)]

    def select(self, pieces: Tensor, predicate: Callable[[Tensor], Tensor]) -> Tensor:
        """A curve is cut where the predicate changes."""
        chords = self.polyline(pieces)
        chord_pieces = pieces[chords.piece]
        low, high = chords.fractions.unbind(-1)
        at_start = predicate(chords.first)
        for _ in range(50):
            middle = (low + high) / 2
            is_before = predicate(self.trace(chord_pieces, middle)[0]) == at_start
            low = torch.where(is_before, middle, low)
            high = torch.where(is_before, high, middle)
        # Each chord gives a stretch before its cut and one after. Chosen ones that follow each other join.
        ends = torch.stack([chords.fractions[:, 0], high, high, chords.fractions[:, 1]], -1).reshape(-1, 2)
        is_chosen = torch.stack([at_start, ~at_start], -1).flatten() & (ends[:, 1] > ends[:, 0])
        selected: list[list[float]] = []
        for (element, start, stop), (a, b) in zip(
            chord_pieces.repeat_interleave(2, 0)[is_chosen].tolist(), ends[is_chosen].tolist()
        ):
            a, b = (start + (stop - start) * fraction for fraction in (a, b))
            if selected and selected[-1][0] == element and abs(selected[-1][2] - a) < SAME_PARAMETER:
                selected[-1][2] = b
            else:
                selected.append([element, a, b])
        return constant([piece for piece in selected if piece[2] - piece[1] > SAME_PARAMETER]).reshape(-1, 3)

    def reach(self, pieces: Tensor) -> Tensor:
        reaches = []
        for piece, count in zip(pieces[:, None], self.chord_counts(pieces).clamp_max(1024).tolist()):
            reach = reach_of(*self.frame(piece.expand(count, 3), midpoints(count)))
            if not is_closed(piece):
                ends, _ = self.trace(piece.expand(2, 3), constant([0, 1]))
                reach = min(reach, float((ends[1] - ends[0]).norm()) / 2)
            reaches.append(0.8 * reach)
        return constant(reaches)
