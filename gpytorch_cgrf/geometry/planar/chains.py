"""Pieces of an outline joined end to end, and measured by length."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...support.tensors import constant, cross, on_device
from .outline import Outline


def interpolate_linearly(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Linear between rising knots, and constant beyond them. The values are (..., knots)."""
    if len(knots) == 1:
        return values + 0 * x
    right = torch.searchsorted(knots, x.detach().contiguous()).clamp(1, len(knots) - 1)
    share = ((x - knots[right - 1]) / (knots[right] - knots[right - 1])).clamp(0, 1)
    return torch.lerp(values[..., right - 1], values[..., right], share)


class Chain:
    """`numbers` says which of some pieces it is made of, in order. A *place* is a length along it."""

    def __init__(self, outline: Outline, pieces: Tensor, numbers: Tensor, is_closed: bool) -> None:
        self.outline = outline
        self.numbers = numbers
        self.pieces = pieces[numbers]
        self.is_closed = is_closed
        self.chords = chords = outline.polyline(self.pieces)
        self.places = torch.nn.functional.pad(chords.lengths.cumsum(0), (1, 0))
        """Of the ends of its chords."""
        self.length = float(self.places[-1])
        self._keys = torch.nn.functional.pad(chords.piece + chords.fractions[:, 1], (1, 0))

    def place_of(self, ranks: Tensor, fractions: Tensor) -> Tensor:
        """From a fraction of the piece of some rank in the chain. Differentiable."""
        return interpolate_linearly(
            ranks + fractions, on_device(self._keys, fractions), on_device(self.places, fractions)
        )

    def at(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The points, the outward normals, and the ranks of their pieces."""
        keys = interpolate_linearly(places % self.length if self.is_closed else places, self.places, self._keys)
        ranks = keys.long().clamp_max(len(self.pieces) - 1)
        return *self.outline.frame(self.pieces[ranks], keys - ranks), ranks

    @property
    def area(self) -> float:
        """Of a closed chain: positive if it bounds the region from outside, and negative if it is a hole."""
        first = self.chords.first - self.chords.first[0]
        swept = cross(first, first.roll(-1, 0)).sum() / 2
        return float(swept * self.outline.orientation[int(self.pieces[0, 0])])


def chains_of(outline: Outline, pieces: Tensor) -> list[Chain]:
    """For pieces in the order that `cut` gives them."""
    first, last = (outline.trace(pieces, pieces.new_full((len(pieces),), end))[0].tolist() for end in (0.0, 1.0))

    def joins(a: int, b: int) -> bool:
        return math.dist(last[a], first[b]) <= 1e-9 * outline.size + outline.tolerance

    runs: list[list[int]] = []
    for k in range(len(pieces)):
        if runs and joins(k - 1, k) and not joins(k - 1, runs[-1][0]):
            runs[-1].append(k)
        else:
            runs.append([k])
    # A run through the start of its ring has been split in two.
    unclosed = [run for run in runs if not joins(run[-1], run[0])]
    for run in unclosed:
        head = next(
            (other for other in unclosed if run and other and other is not run and joins(run[-1], other[0])), None
        )
        if head is not None:
            head[:0] = run
            run.clear()
    return [Chain(outline, pieces, constant(run).long(), joins(run[-1], run[0])) for run in runs if run]
