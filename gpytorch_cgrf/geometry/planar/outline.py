"""Regions of the plane, whose pieces are curves."""

from __future__ import annotations

import math

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ...support.rows import ranges
from ...support.tensors import constant, cross, midpoints, on_device, uniform
from ..quadrature import Rule, gauss
from ..search import BallSearch
from ..shape import Finder, Junctions, Shape
from .crossings import distance_to_segments, level_with, winding
from .polyline import Polyline
from .rays import hit_outline

_MAX_CHORDS_A_PIECE = 4096


class Outline(Shape):
    """A subclass gives `trace`, `locate`, `chord_counts` and `reach`."""

    dim = 2
    orientation: Tensor
    """For each element, 1 if the region lies to its left and -1 if to its right."""

    def trace(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """The point at a fraction of each piece, and its derivative by the fraction."""
        raise NotImplementedError

    def locate(self, pieces: Tensor, x: Tensor) -> Tensor:
        """The fraction of piece i that is nearest to x[i]. Differentiable."""
        raise NotImplementedError

    def chord_counts(self, pieces: Tensor) -> Tensor:
        """How many chords follow each piece closely."""
        raise NotImplementedError

    def check(self) -> None:
        """Outlines are checked as they are read."""

    def frame(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """Points and outward unit normals."""
        points, tangents = self.trace(pieces, fractions)
        sign = on_device(self.orientation, points)[pieces[:, 0].long(), None]
        normals = sign * torch.stack([tangents[:, 1], -tangents[:, 0]], -1)
        return points, normals / normals.norm(dim=-1, keepdim=True)

    def chart(self, pieces: Tensor, u: Tensor) -> Tensor:
        return self.trace(pieces, u[:, 0])[0]

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.frame(pieces, self.locate(pieces, x))

    def polyline(self, pieces: Tensor, counts: Tensor | None = None) -> Polyline:
        counts = self.chord_counts(pieces) if counts is None else counts
        piece, step = ranges(torch.zeros_like(counts), counts)
        fractions = torch.stack([step, step + 1], -1).double() / counts[piece, None]
        first, last = (self.trace(pieces[piece], end)[0] for end in fractions.unbind(-1))
        return Polyline(piece, fractions, first, last)

    def lines(self, pieces: Tensor) -> list[Tensor]:
        chords = self.polyline(pieces)
        breaks = (chords.first[1:] - chords.last[:-1]).norm(dim=-1) > 1e-6 * self.size
        starts = (breaks.nonzero()[:, 0] + 1).tolist()
        runs = zip(chords.first.tensor_split(starts), chords.last.tensor_split(starts))
        return [torch.cat([first, last[-1:]]) for first, last in runs]

    def lengths(self, pieces: Tensor) -> Tensor:
        chords = self.polyline(pieces)
        return pieces.new_zeros(len(pieces)).index_add(0, chords.piece, chords.lengths)

    def measure(self, pieces: Tensor) -> float:
        return float(self.lengths(pieces).sum()) / self.size

    def relative_volume(self) -> float:
        return max(1, len(self.grid(1 / 24))) / 24**2

    def along(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """Points and outward normals at fractions of the pieces' joint length."""
        chords = self.polyline(pieces)
        lengths = chords.lengths
        reached = lengths.cumsum(0)
        wanted = fractions * reached[-1]
        chord = torch.searchsorted(reached, wanted).clamp_max(len(reached) - 1)
        within = (1 - (reached[chord] - wanted) / lengths[chord]).clamp(0, 1)
        start, stop = chords.fractions[chord].unbind(-1)
        return self.frame(pieces[chords.piece[chord]], start.lerp(stop, within))

    def boundary_points(self, pieces: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return self.along(pieces, midpoints(count))

    def sample_boundary(self, pieces: Tensor, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        return self.along(pieces, uniform(generator, count))

    def anchors(self, pieces: Tensor, spacing: float, with_vertices: bool) -> tuple[Tensor, Tensor]:
        count = max(1, round(self.measure(pieces) / spacing))
        long = pieces[self.lengths(pieces) > 4 * spacing * self.size] if with_vertices else pieces[:0]
        # The layer's weights change fastest at vertices, so least should be left for it there.
        ends = torch.cat([self.trace(long, long.new_full((len(long),), end))[0] for end in (0.0, 1.0)])
        is_repeat = (torch.cdist(ends - self.lower, ends - self.lower) < 1e-6 * self.size).tril(-1).any(-1)
        ends = ends[~is_repeat]
        feet, normals = self.boundary_points(pieces, max(1, count - len(ends)))
        return torch.cat([feet, ends]), torch.cat([normals, torch.zeros_like(ends)])

    def junctions(self, pieces: Tensor) -> Junctions:
        ends = pieces.new_tensor([0.0, 1.0]).repeat(len(pieces))
        points, normals = self.frame(pieces.repeat_interleave(2, 0), ends)
        close = 1e-10 * self.size + self.tolerance
        pairs = torch.from_numpy(cKDTree(points.numpy()).query_pairs(close, output_type="ndarray"))
        return Junctions(points[pairs[:, 0]], pairs // 2, normals[pairs])

    def off_junctions(self, pieces: Tensor, feet: Tensor) -> Tensor:
        with torch.no_grad():
            fractions = self.locate(pieces, feet)
            tangents = self.trace(pieces, fractions)[1]
            margin = (100 * self.tolerance / tangents.norm(dim=-1)).clamp_max(0.5)
        return feet + (fractions.clamp(margin, 1 - margin) - fractions)[:, None] * tangents

    def layer_thickness(self, pieces: Tensor, wanted: float, piece_lengths: float) -> Tensor:
        # No thicker than its piece is long, so that only a few pieces reach any one row.
        return self.reach(pieces).clamp_max(wanted).minimum(piece_lengths * self.lengths(pieces))

    def finder(self, pieces: Tensor, distances: Tensor) -> Finder:
        counts = (self.lengths(pieces) / distances).ceil().long().clamp(1, _MAX_CHORDS_A_PIECE)
        chords = self.polyline(pieces, torch.maximum(counts, self.chord_counts(pieces)))
        radii = distances[chords.piece] + (0.5 if self.is_flat else 1.0) * chords.lengths
        return BallSearch((chords.first + chords.last) / 2, radii, chords.piece)

    def hit(self, pieces: Tensor, origins: Tensor, lines: Tensor, is_parallel: bool) -> Tensor:
        return hit_outline(self, pieces, self.polyline(pieces), origins, lines, is_parallel)

    def contains(self, x: Tensor, slack: float) -> Tensor:
        chords = self.polyline(self.boundary)
        flat = constant(x).reshape(-1, 2)
        # Between a curve and its chords the crossing count can be wrong; the nearest normal decides there.
        margin = slack + self.tolerance + (0 if self.is_flat else 0.25 * float(chords.lengths.max()))
        crossings = torch.zeros_like(flat[:, 0])
        close = torch.zeros_like(crossings, dtype=torch.bool)
        for rows, chord in level_with(flat, chords.first, chords.last, margin):
            first = chords.first[chord]
            last = chords.last[chord]
            crossings.index_add_(0, rows, winding(flat[rows], first, last))
            close[rows[distance_to_segments(flat[rows], first, last) <= margin]] = True
        inside = crossings % 2 == 1
        inside[close] = True if self.is_flat else super().contains(flat[close], slack)
        return inside.reshape(x.shape[:-1]).to(x.device)

    def boundary_quadrature(self, pieces: Tensor, count: int) -> Rule:
        nodes, steps = self._gauss_steps(pieces, count)
        return nodes, steps.norm(dim=-1)

    def quadrature(self, count: int) -> Rule:
        return self._fan(self.boundary, (self.lower + self.upper) / 2, 0.0, count)

    def _gauss_steps(self, pieces: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Nodes on the pieces, and the step along the boundary, with the region to its left, that each stands for."""
        lengths = self.lengths(pieces)
        counts = (count * lengths / lengths.sum()).round().long().clamp_min(1)
        points = []
        steps = []
        for size in counts.unique().tolist():
            fractions, weights = gauss(size)
            chosen = pieces[counts == size]
            each = chosen.repeat_interleave(size, 0)
            nodes, tangents = self.trace(each, fractions.repeat(len(chosen)))
            points.append(nodes)
            steps.append(tangents * (weights.repeat(len(chosen)) * self.orientation[each[:, 0].long()])[:, None])
        return torch.cat(points), torch.cat(steps)

    def _fan(self, pieces: Tensor, hub: Tensor, inner: float, count: int) -> Rule:
        """Green's theorem: a signed fan of thin triangles from a hub to the pieces, without their `inner` share."""
        ends, steps = self._gauss_steps(pieces, 2 * count)
        areas = cross(ends - hub, steps)
        if (stride := math.ceil(len(ends) / (3 * count))) > 1:  # neighbouring short edges share a spoke
            order = torch.atan2(*(ends - hub).unbind(-1)).argsort()
            group = torch.arange(len(ends), device="cpu") // stride * 2 + (areas[order] > 0)
            group = group.unique(return_inverse=True)[1]
            summed = areas.new_zeros(int(group.max()) + 1).index_add(0, group, areas[order])
            moments = ends.new_zeros(len(summed), 2).index_add(0, group, (ends * areas[:, None])[order])
            areas = summed[summed != 0]
            ends = moments[summed != 0] / areas[:, None]
        fractions, weights = gauss(count // 2)
        radii = inner + (1 - inner) * fractions
        nodes = hub + radii[:, None, None] * (ends - hub)
        return nodes.reshape(-1, 2), torch.outer((1 - inner) * weights * radii, areas).flatten()
