"""Outlines made of closed curves, each with a parameter of period 1."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .shape import Outline, constant, midpoints, whole_elements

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

    def cut(self, tables: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        given, found = torch.cat(list(tables)), []
        for element in given[:, 0].unique().tolist():
            ends = given[(given[:, 0] == element) & ~is_closed(given), 1:]
            cuts = sorted(end % 1 for end in [*ends.flatten().tolist(), *self.corners])
            cuts = [a for a, b in zip(cuts, [*cuts[1:], cuts[0] + 1]) if b - a > SAME_PARAMETER] if cuts else []
            if len(cuts) == 1:
                cuts = sorted([cuts[0], (cuts[0] + 0.5) % 1])
            bounds = [*cuts, cuts[0] + 1] if cuts else [0.0, 1.0]
            found += [[element, a, b] for a, b in zip(bounds, bounds[1:])]
        pieces = constant(found)
        middle = pieces[:, 1:].mean(-1, keepdim=True)
        held = torch.stack(
            [((pieces[:, :1] == t[:, 0]) & ((middle - t[:, 1]) % 1 <= t[:, 2] - t[:, 1])).any(-1) for t in tables], -1
        )
        return pieces[held.any(-1)], held[held.any(-1)]

    def reach(self, pieces: Tensor) -> Tensor:
        """Federer's formula on a sample of each piece: the least radius of a tangent ball that meets it again."""
        reaches = []
        for piece, count in zip(pieces[:, None], self.chord_counts(pieces).clamp_max(1024).tolist()):
            points, normals = self.frame(piece.expand(count, 3), midpoints(count))
            offsets = points - points[:, None]
            radii = offsets.square().sum(-1) / (2 * (offsets * normals[:, None]).sum(-1).abs())
            reach = float(radii.nan_to_num(math.inf, math.inf).min())
            if not is_closed(piece):
                ends, _ = self.trace(piece.expand(2, 3), constant([0, 1]))
                reach = min(reach, float((ends[1] - ends[0]).norm()) / 2)
            reaches.append(0.8 * reach)
        return constant(reaches)


class Circles(Loops):
    """Concentric circles: element 0 bounds the region from outside, and element 1, if any, from inside."""

    def __init__(self, center: Tensor, radii: Sequence[float]) -> None:
        self.center, self.radii = center, constant(radii)
        self.orientation = constant([1, -1][: len(radii)])
        self.boundary = whole_elements(range(len(radii)))
        self._set_bounds(center - radii[0], center + radii[0])
        self.tolerance *= 2  # the angle's rounding adds to the coordinates'

    def signature(self) -> list[Any]:
        return ["circles", *map(repr, self.center.tolist() + self.radii.tolist())]

    def contains(self, x: Tensor, slack: float) -> Tensor:
        radius, slack = (x - self.center.to(x)).norm(dim=-1), slack + self.tolerance
        inner = float(self.radii[1]) if len(self.radii) > 1 else 0.0
        return (radius <= float(self.radii[0]) + slack) & (radius >= inner - slack)

    def trace(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        element, start, stop = pieces.unbind(-1)
        angle = 2 * math.pi * (start + (stop - start) * fractions)
        spokes = self.radii.to(angle)[element.long(), None] * torch.stack([angle.cos(), angle.sin()], -1)
        tangents = 2 * math.pi * (stop - start)[:, None] * torch.stack([-spokes[:, 1], spokes[:, 0]], -1)
        return self.center.to(angle) + spokes, tangents

    def locate(self, pieces: Tensor, x: Tensor) -> Tensor:
        offset = x - self.center.to(x)
        offset = torch.where(offset.norm(dim=-1, keepdim=True) > self.tolerance, offset, x.new_tensor([1.0, 0.0]))
        _, start, stop = pieces.unbind(-1)
        turns = torch.atan2(offset[:, 1], offset[:, 0]) / (2 * math.pi) - (start + stop) / 2
        return (0.5 + (turns - turns.detach().round()) / (stop - start)).clamp(0, 1)
