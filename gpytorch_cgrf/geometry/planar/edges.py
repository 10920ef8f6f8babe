"""Outlines of straight edges."""

from __future__ import annotations

import functools
import hashlib
import math
from typing import Any

import torch
from torch import Tensor

from ...support.tensors import constant, on_device
from ..search import nearest_candidates
from ..shape import whole_elements
from .outline import Outline

_SEARCHED_ONE_BY_ONE = 32


class Edges(Outline):
    """Straight edges. The elements are the edges of non-zero length, ring after ring."""

    is_flat = True
    not_saved = ("_frames",)

    def __init__(self, first: Tensor, last: Tensor, orientation: Tensor) -> None:
        self.first = first
        self.last = last
        self.orientation = orientation
        self.boundary = whole_elements(range(len(first)))
        self._set_bounds(first.amin(0), first.amax(0))

    def signature(self) -> list[Any]:
        ends = torch.cat([self.first, self.last]) + 0.0  # adding 0 turns -0.0 into 0.0
        return ["edges", hashlib.sha256(ends.numpy().astype("<f8").tobytes()).hexdigest()]

    def _ends(self, pieces: Tensor) -> tuple[Tensor, Tensor]:
        edge = pieces[:, 0].long()
        return on_device(self.first, pieces)[edge], on_device(self.last, pieces)[edge]

    def trace(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        first, last = self._ends(pieces)
        return torch.lerp(first, last, fractions[:, None]), last - first

    def locate(self, pieces: Tensor, x: Tensor) -> Tensor:
        first, last = self._ends(pieces)
        return (((x - first) * (last - first)).sum(-1) / (last - first).square().sum(-1)).clamp(0, 1)

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """As for any outline, but with the edges' frames worked out once."""
        first, last, per_length, normals = on_device(self._frames, x)[pieces[:, 0].long()].unbind(1)
        fractions = ((x - first) * per_length).sum(-1, keepdim=True).clamp(0, 1)
        return torch.lerp(first, last, fractions), normals

    @functools.cached_property
    def _frames(self) -> Tensor:
        with torch.inference_mode(False):
            steps = self.last - self.first
            _, normals = self.frame(self.boundary, torch.zeros_like(steps[:, 0]))
            return torch.stack([self.first, self.last, steps / steps.square().sum(-1, keepdim=True), normals], 1)

    def chord_counts(self, pieces: Tensor) -> Tensor:
        return torch.ones_like(pieces[:, 0], dtype=torch.long)

    def reach(self, pieces: Tensor) -> Tensor:
        return torch.full_like(pieces[:, 0], math.inf)

    def nearest_piece(self, pieces: Tensor, x: Tensor) -> Tensor:
        if len(pieces) <= _SEARCHED_ONE_BY_ONE:
            return super().nearest_piece(pieces, x)
        pieces = pieces.cpu()
        points = constant(x)
        lengths = self.lengths(pieces)
        chords = self.polyline(pieces, (lengths / lengths.mean()).ceil().long())
        best = torch.empty_like(points[:, 0], dtype=torch.long)
        centres = (chords.first + chords.last) / 2
        for rows, near in nearest_candidates(points, centres, 0.51 * float(chords.lengths.max())):
            candidates = chords.piece[near].sort().values
            repeated = points[rows].repeat_interleave(near.shape[-1], 0)
            feet, _ = self.project(pieces[candidates.flatten()], repeated)
            closest = (feet - repeated).square().sum(-1).reshape(near.shape).argmin(-1, keepdim=True)
            best[rows] = candidates.gather(1, closest)[:, 0]
        return best.to(x.device)
