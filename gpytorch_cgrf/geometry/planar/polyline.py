"""Chords along the pieces of an outline."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Polyline(NamedTuple):
    """Chords along some pieces: the piece of each, its two fractions of that piece, and its two ends."""

    piece: Tensor
    fractions: Tensor
    first: Tensor
    last: Tensor

    @property
    def lengths(self) -> Tensor:
        return (self.last - self.first).norm(dim=-1)
