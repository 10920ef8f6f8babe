"""The factors that every domain is a product of: spans of one column, and outlines over two.

A stretch of a shape's boundary is a *piece*. A table of pieces has rows (element, start, stop): the element is an end
of a span, an edge or a closed loop, and start and stop are parameters along it. Shapes are immutable and hold float64
tensors on the CPU, so neither `.float()` nor a batch index can reach them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

EPSILON = torch.finfo(torch.float64).eps
_PAIRS_AT_ONCE = 1 << 20


def constant(values: Any) -> Tensor:
    """A float64 copy on the CPU of a list, an array or a tensor."""
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float64, copy=True)
    return torch.from_numpy(np.array(values, dtype=np.float64))


def uniform(generator: torch.Generator | None, *size: int) -> Tensor:
    device = "cpu" if generator is None else generator.device
    return torch.rand(size, generator=generator, dtype=torch.float64, device=device).cpu()


def midpoints(count: int) -> Tensor:
    return constant((np.arange(count) + 0.5) / count)


def whole_elements(elements: Any) -> Tensor:
    elements = constant(elements).reshape(-1)
    return torch.stack([elements, torch.zeros_like(elements), torch.ones_like(elements)], -1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def chunks_against(x: Tensor, others: int) -> Sequence[Tensor]:
    """Rows of x, few enough at a time to compare each with `others` things."""
    return x.split(max(1, _PAIRS_AT_ONCE // max(1, others)))


def format_point(point: Tensor) -> str:
    return "(" + ", ".join(f"{value + 0.0:.10g}" for value in point.tolist()) + ")"


class Shape:
    """What constructions ask of a factor. Points are in the shape's own columns."""

    dim: int
    lower: Tensor
    upper: Tensor
    size: float
    """A length to measure other lengths by."""
    tolerance: float
    """How far rounding may put a float64 boundary point from the boundary."""

    @property
    def is_bounded(self) -> bool:
        return bool((self.upper - self.lower).isfinite().all())

    @property
    def magnitude(self) -> float:
        """The largest finite coordinate, which sets the rounding error."""
        return float(torch.cat([self.lower, self.upper]).nan_to_num(0, 0, 0).abs().max())

    def signature(self) -> list[Any]:
        """Strings and numbers that tell this shape from any other."""
        raise NotImplementedError

    def contains(self, x: Tensor, slack: float) -> Tensor:
        raise NotImplementedError

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError

    def grid(self, spacing: float) -> Tensor:
        """Inner points about `spacing` times the size apart."""
        axes = [
            low + (high - low) * midpoints(max(1, round(float(high - low) / (spacing * self.size))))
            for low, high in zip(self.lower, self.upper)
        ]
        points = torch.cartesian_prod(*axes).reshape(-1, self.dim)
        return points[self.contains(points, 0.0)]

    def measure(self, pieces: Tensor) -> float:
        """The extent of some pieces, in units of the size."""
        raise NotImplementedError

    def along(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """Points and outward normals at fractions of the pieces' joint extent."""
        raise NotImplementedError

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The point of piece i nearest to x[i], and the outward normal there. Differentiable."""
        raise NotImplementedError

    def cut(self, tables: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Smooth, disjoint pieces that cover the tables, and which of them each table holds (pieces, tables)."""
        elements = torch.cat([table[:, 0] for table in tables]).unique()
        return whole_elements(elements), torch.stack([torch.isin(elements, table[:, 0]) for table in tables], -1)

    def nearest(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest point on any of the pieces, and its normal, for x of shape (n, dim)."""
        pieces, best = pieces.to(x.device), []
        for chunk in chunks_against(x.detach(), len(pieces)):
            points = chunk.repeat_interleave(len(pieces), 0)
            feet, _ = self.project(pieces.repeat(len(chunk), 1), points)
            best.append((feet - points).square().sum(-1).reshape(len(chunk), len(pieces)).argmin(-1))
        return self.project(pieces[torch.cat(best)], x)

    def __deepcopy__(self, memo: dict[int, Any]) -> Shape:
        return self


class Span(Shape):
    """One column between two bounds. Element 0 is the lower end and 1 the upper."""

    dim = 1

    def __init__(self, lower: float, upper: float) -> None:
        self.ends = (lower, upper)
        self.lower, self.upper = constant([lower]), constant([upper])
        self.size = upper - lower if math.isfinite(upper - lower) else 1.0
        self.tolerance = 0.0

    def signature(self) -> list[Any]:
        return ["span", *map(repr, self.ends)]

    def contains(self, x: Tensor, slack: float) -> Tensor:
        return (x[..., 0] >= self.ends[0] - slack) & (x[..., 0] <= self.ends[1] + slack)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        (lower, upper), u = self.ends, uniform(generator, count, 1).clamp_min(EPSILON)
        if self.is_bounded:
            return lower + u * self.size
        if math.isfinite(lower):
            return lower - u.log()
        return upper + u.log() if math.isfinite(upper) else torch.special.ndtri(u)

    def measure(self, pieces: Tensor) -> float:
        return float(len(pieces))

    def along(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        return self.project(pieces[(fractions * len(pieces)).long().clamp_max(len(pieces) - 1)], fractions)

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        side = pieces[:, :1]
        return side.new_tensor(self.ends)[side.long()], 2 * side - 1


class Polyline(NamedTuple):
    """Chords along some pieces: the piece of each, its two fractions of that piece, and its two ends."""

    piece: Tensor
    fractions: Tensor
    first: Tensor
    last: Tensor

    @property
    def lengths(self) -> Tensor:
        return (self.last - self.first).norm(dim=-1)


class Outline(Shape):
    """A bounded region of the plane."""

    dim = 2
    is_straight = False
    orientation: Tensor
    """For each element, 1 if the region lies to its left and -1 if to its right."""
    boundary: Tensor

    def _set_bounds(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper, self.size = lower, upper, float((upper - lower).max())
        self.tolerance = 8 * EPSILON * self.magnitude

    def trace(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """The point at a fraction of each piece, and its derivative by the fraction."""
        raise NotImplementedError

    def locate(self, pieces: Tensor, x: Tensor) -> Tensor:
        """The fraction of piece i that is nearest to x[i]. Differentiable."""
        raise NotImplementedError

    def chord_counts(self, pieces: Tensor) -> Tensor:
        """How many chords follow each piece closely."""
        raise NotImplementedError

    def reach(self, pieces: Tensor) -> Tensor:
        """For each piece, a distance within which its nearest point is unique."""
        raise NotImplementedError

    def frame(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """Points and outward unit normals."""
        points, tangents = self.trace(pieces, fractions)
        sign = self.orientation.to(points)[pieces[:, 0].long(), None]
        normals = sign * torch.stack([tangents[:, 1], -tangents[:, 0]], -1)
        return points, normals / normals.norm(dim=-1, keepdim=True)

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.frame(pieces, self.locate(pieces, x))

    def polyline(self, pieces: Tensor, counts: Tensor | None = None) -> Polyline:
        counts = self.chord_counts(pieces) if counts is None else counts
        piece = torch.repeat_interleave(counts)
        step = (torch.arange(len(piece), device=piece.device) - (counts.cumsum(0) - counts)[piece]).double()
        fractions = torch.stack([step, step + 1], -1) / counts[piece, None]
        first, last = (self.trace(pieces[piece], end)[0] for end in fractions.unbind(-1))
        return Polyline(piece, fractions, first, last)

    def lengths(self, pieces: Tensor) -> Tensor:
        chords = self.polyline(pieces)
        return pieces.new_zeros(len(pieces)).index_add(0, chords.piece, chords.lengths)

    def measure(self, pieces: Tensor) -> float:
        return float(self.lengths(pieces).sum()) / self.size

    def along(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        chords = self.polyline(pieces)
        lengths = chords.lengths
        reached = lengths.cumsum(0)
        wanted = fractions * reached[-1]
        chord = torch.searchsorted(reached, wanted).clamp_max(len(reached) - 1)
        within = (1 - (reached[chord] - wanted) / lengths[chord]).clamp(0, 1)
        return self.frame(
            pieces[chords.piece[chord]], chords.fractions[chord, 0].lerp(chords.fractions[chord, 1], within)
        )

    def contains(self, x: Tensor, slack: float) -> Tensor:
        chords, flat = self.polyline(self.boundary), x.reshape(-1, 2)
        first, last = chords.first.to(x), chords.last.to(x)
        step, inside = last - first, []
        # Between a curve and its chords the crossing count can be wrong; the nearest normal decides there.
        margin = slack + self.tolerance + (0 if self.is_straight else 0.25 * float(chords.lengths.max()))
        for chunk in chunks_against(flat, len(first)):
            offset = chunk[:, None] - first
            straddles = (first[:, 1] > chunk[:, 1:]) != (last[:, 1] > chunk[:, 1:])
            odd = (straddles & (cross(step, offset) * step[:, 1] > 0)).sum(-1) % 2 == 1
            share = ((offset * step).sum(-1) / step.square().sum(-1)).clamp(0, 1)
            close = (offset - share[..., None] * step).norm(dim=-1).amin(-1) <= margin
            inside.append(odd.masked_scatter(close, self._contains_close(chunk[close], slack)))
        return torch.cat(inside).reshape(x.shape[:-1])

    def _contains_close(self, x: Tensor, slack: float) -> Tensor:
        feet, normals = self.nearest(self.boundary, x)
        distance = (x - feet).norm(dim=-1)
        return (distance <= slack + self.tolerance) | (((x - feet) * normals).sum(-1) < -0.999 * distance)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        kept, tried = self.lower.new_zeros(0, 2), 0
        while len(kept) < count:
            if tried > 10_000 * (len(kept) + 100):
                raise ValueError("The region fills too little of its bounding box to sample. Rotate or rescale it.")
            batch = min(1 << 20, max(2 * count, tried))
            points = self.lower + (self.upper - self.lower) * uniform(generator, batch, 2)
            kept, tried = torch.cat([kept, points[self.contains(points, 0.0)]]), tried + batch
        return kept[:count]
