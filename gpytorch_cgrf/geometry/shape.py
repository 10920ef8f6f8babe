"""The Shape protocol: all that the rest of the package asks of geometry.

A domain is a product of shapes. A shape's boundary is made of numbered *elements*: the ends of an axis, the edges of a
polygon, a closed curve, a sphere. A *piece* is a row (element, start, stop). Start and stop are 0 and 1, unless the
piece is a stretch of a curve. `pieces` is always a tensor of such rows, (k, 3).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..saving.plain import Saved
from ..support.chunks import chunks
from ..support.guards import refuse_tracing
from ..support.tensors import EPSILON, constant, fingerprint, midpoints, on_device, seeded, triangles_of_grid, uniform
from . import charts
from .quadrature import Rule

Finder = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From points (n, dim) to pairs (row, piece), sorted by row, that include all which are close."""


def whole_elements(elements: Any) -> Tensor:
    """One piece for each of the elements named."""
    elements = constant(elements).reshape(-1)
    return torch.stack([elements, torch.zeros_like(elements), torch.ones_like(elements)], -1)


class Junctions(NamedTuple):
    """Places where two pieces meet."""

    points: Tensor
    pieces: Tensor
    """The numbers of both pieces, (k, 2)."""
    normals: Tensor
    """The normal of each, (k, 2, dim)."""


class Shape(Saved):
    """A bounded region of two or more dimensions. ``Domain([shape], name)`` makes it a domain.

    A subclass gives `chart` and `project`. Everything else is derived from those two, and may be overridden by a
    closed form. A shape must not change once it is made. Points are float64, and in the shape's own columns.

    Args:
        lower: The lower corner of a box that holds the shape.
        upper: Its upper corner.
        elements: How many smooth surfaces the boundary has. Column 0 of `pieces` says which one a row lies on.

    >>> class UnitCircle(cgrf.Shape):
    ...     def chart(self, pieces, u):
    ...         return torch.cat([(math.tau * u).cos(), (math.tau * u).sin()], -1)
    ...     def project(self, pieces, x):
    ...         normals = torch.nn.functional.normalize(x + 1e-150, dim=-1, eps=0)
    ...         return normals, normals
    >>> disk = cgrf.Domain([UnitCircle([-1, -1], [1, 1])], "disk")
    >>> disk.contains(torch.tensor([[0.5, 0.5], [0.8, 0.8]]))
    tensor([ True, False])
    """

    dim: int
    lower: Tensor
    upper: Tensor
    boundary: Tensor
    """All its pieces."""
    size: float
    """A length to measure other lengths by."""
    tolerance: float
    """How far rounding may put a float64 boundary point from the boundary."""
    is_flat = False
    """Whether the normal is constant on each piece."""
    cut_pieces: Tensor | None = None
    """Those that are the faces of cuts, if it has any."""
    most_blended: int | None = None
    """If any number of pieces may lie near a point, how many of them a layer takes. `finder` must offer one more."""

    crs: str | None = None
    """For an outline from a map, its coordinate reference system as WKT."""

    def __init__(self, lower: Sequence[float] | Tensor, upper: Sequence[float] | Tensor, elements: int = 1) -> None:
        lower = constant(lower)
        upper = constant(upper)
        is_box = lower.dim() == 1 and lower.shape == upper.shape and bool((lower < upper).all())
        if not is_box or len(lower) < 2 or not (upper - lower).isfinite().all():
            raise ValueError(
                f"A Shape needs the finite corners of a box of two or more dimensions, but got {lower.tolist()} and "
                f"{upper.tolist()}. For one dimension, use Interval."
            )
        self.dim = len(lower)
        self.boundary = whole_elements(range(elements))
        self._set_bounds(lower, upper)

    def _set_bounds(self, lower: Tensor, upper: Tensor) -> None:
        self.lower = lower
        self.upper = upper
        self.size = float((upper - lower).max())
        self.tolerance = 8 * EPSILON * self.magnitude

    def chart(self, pieces: Tensor, u: Tensor) -> Tensor:
        """Points, (n, dim), that cover a piece once as u covers the unit cube. It must be differentiable.

        Args:
            pieces: The piece of each row, (n, 3).
            u: Coordinates in [0, 1], (n, dim - 1).
        """
        raise NotImplementedError(f"{type(self).__name__} must define chart(pieces, u).")

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest point of a piece, and the outward unit normal there. Both are finite and differentiable.

        Args:
            pieces: The piece of each row, (n, 3).
            x: Any points, (n, dim).
        """
        raise NotImplementedError(f"{type(self).__name__} must define project(pieces, x).")

    def check(self) -> None:
        """Raise unless `chart`, `project` and `contains` describe one region. A new domain calls this."""
        charts.require_consistent(self)

    def signature(self) -> list[Any]:
        """Strings and numbers that tell this shape from any other, for the record in a state_dict."""
        return [self.dim, *fingerprint(charts.lattice(self, self.boundary, 1024).points)]

    @property
    def is_bounded(self) -> bool:
        return bool((self.upper - self.lower).isfinite().all())

    @property
    def magnitude(self) -> float:
        """The largest finite coordinate, which sets the rounding error."""
        return float(torch.cat([self.lower, self.upper]).nan_to_num(0, 0, 0).abs().max())

    # The inside.

    def contains(self, x: Tensor, slack: float) -> Tensor:
        """Whether points lie inside. The nearest normal decides, so override this if edges point into the shape.

        Args:
            x: Points, (..., dim).
            slack: How far outside a point may lie and still count.
        """
        flat = x.reshape(-1, self.dim)
        feet, normals = self.nearest(self.boundary, flat)
        distances = (flat - feet).norm(dim=-1)
        is_behind = ((flat - feet) * normals).sum(-1) < -0.999 * distances
        return (is_behind | (distances <= slack + self.tolerance)).reshape(x.shape[:-1])

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Uniform points inside.

        Args:
            count: How many.
            generator: The source of randomness, or None for PyTorch's global one.
        """
        kept = self.lower.new_zeros(0, self.dim)
        tried = 0
        while len(kept) < count:
            if tried > 10_000 * (len(kept) + 100):
                raise ValueError("The region fills too little of its bounding box to sample. Rotate or rescale it.")
            batch = min(1 << 20, max(2 * count, tried))
            points = self.lower + (self.upper - self.lower) * uniform(generator, batch, self.dim)
            kept = torch.cat([kept, points[self.contains(points, 0.0)]])
            tried += batch
        return kept[:count]

    def reference_point(self) -> Tensor:
        """A fixed point inside."""
        return self.sample(1, seeded())[0]

    def grid(self, spacing: float) -> Tensor:
        """Inner points about `spacing` times the size apart."""
        axes = [
            low + (high - low) * midpoints(max(1, round(float(high - low) / (spacing * self.size))))
            for low, high in zip(self.lower, self.upper)
        ]
        points = torch.cartesian_prod(*axes).reshape(-1, self.dim)
        return points[self.contains(points, 0.0)]

    def relative_volume(self) -> float:
        """Roughly the volume, in units of the size."""
        return float(self.quadrature(8)[1].sum()) / self.size**self.dim

    def quadrature(self, count: int) -> Rule:
        """Nodes and weights for an integral over the shape.

        Args:
            count: About how many nodes there are in each dimension.
        """
        return charts.volume_rule(self, count)

    # The boundary.

    def cut(self, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Smooth, disjoint pieces that cover some sets of pieces, and which sets hold each, (pieces, sets)."""
        elements = torch.cat([pieces[:, 0] for pieces in parts]).unique()
        return whole_elements(elements), torch.stack([torch.isin(elements, pieces[:, 0]) for pieces in parts], -1)

    def centres(self, pieces: Tensor) -> Tensor:
        """The middle of each piece."""
        return self.chart(pieces, pieces.new_full((len(pieces), self.dim - 1), 0.5))

    def select(self, pieces: Tensor, predicate: Callable[[Tensor], Tensor]) -> Tensor:
        """What a predicate picks of some pieces. A flat one is taken or left whole, by its centre."""
        chosen = predicate(self.centres(pieces))
        if not self.is_flat:
            answers = predicate(charts.lattice(self, pieces, 256).points).reshape(len(pieces), -1)
            if (answers != chosen[:, None]).any():
                raise ValueError("The predicate picks only some of a curved surface, which cannot be cut. Use a Solid.")
        return pieces[chosen]

    def measure(self, pieces: Tensor) -> float:
        """The length or area of some pieces, in units of the size."""
        return float(self.boundary_quadrature(pieces, 8)[1].sum()) / self.size ** (self.dim - 1)

    def boundary_quadrature(self, pieces: Tensor, count: int) -> Rule:
        """Like `quadrature`, for an integral over some pieces."""
        nodes = charts.gauss_nodes(self, pieces, count)
        return nodes.points, nodes.areas

    def boundary_points(self, pieces: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Evenly spread points and their outward normals.

        Args:
            pieces: Where they lie.
            count: How many.
        """
        return charts.spread(self, pieces, count)

    def sample_boundary(self, pieces: Tensor, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Like `boundary_points`, but uniformly at random."""
        return charts.sample(self, pieces, count, generator)

    def anchors(self, pieces: Tensor, spacing: float, with_vertices: bool) -> tuple[Tensor, Tensor]:
        """Boundary points about `spacing` times the size apart, and their normals, which are zero at vertices."""
        return self.boundary_points(pieces, max(1, round(self.measure(pieces) / spacing ** (self.dim - 1))))

    def junctions(self, pieces: Tensor) -> Junctions:
        """Where pieces meet, so that their targets can be compared there. Exactness does not depend on it."""
        points = self.lower.new_zeros(0, self.dim)
        return Junctions(points, points.new_zeros(0, 2, dtype=torch.long), points.new_zeros(0, 2, self.dim))

    def lines(self, pieces: Tensor) -> list[Tensor]:
        """For a picture of a plane shape: its pieces as polylines."""
        u = torch.linspace(0, 1, 257, dtype=torch.float64, device="cpu")[:, None]
        return [self.chart(piece.expand(len(u), 3), u) for piece in pieces]

    def facets(self, pieces: Tensor) -> Tensor:
        """For a picture of a shape of three dimensions: its pieces as triangles, (k, 3, 3)."""
        steps = torch.linspace(0, 1, 65, dtype=torch.float64, device="cpu")
        u = torch.cartesian_prod(steps, steps)
        return torch.cat([triangles_of_grid(self.chart(p.expand(len(u), 3), u).view(65, 65, 3)) for p in pieces])

    # From a point to the boundary.

    def nearest(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest point on any of the pieces, and its normal, for x of shape (n, dim)."""
        refuse_tracing()
        pieces = on_device(pieces, x)
        return self.project(pieces[self.nearest_piece(pieces, x.detach())], x)

    def nearest_piece(self, pieces: Tensor, x: Tensor) -> Tensor:
        """The number of the piece that is nearest to each point. Of equally near ones, the first."""
        best = []
        for chunk in chunks(x, len(pieces)):
            points = chunk.repeat_interleave(len(pieces), 0)
            feet, _ = self.project(pieces.repeat(len(chunk), 1), points)
            best.append((feet - points).square().sum(-1).reshape(len(chunk), len(pieces)).argmin(-1))
        return torch.cat(best)

    def reach(self, pieces: Tensor) -> Tensor:
        """For each piece, a distance within which its nearest point is unique.

        Args:
            pieces: The pieces, (k, 3).
        """
        return constant([0.8 * charts.reach_of(*self.boundary_points(piece, 1024)) for piece in pieces[:, None]])

    def layer_thickness(self, pieces: Tensor, wanted: float, piece_lengths: float) -> Tensor:
        """For each piece, at most `wanted`, within its reach, and no more than so many of its own lengths."""
        return self.reach(pieces).clamp_max(wanted)

    def finder(self, pieces: Tensor, distances: Tensor) -> Finder:
        """A search for the pieces that lie within their own distance of a point. This one offers every pair."""
        return functools.partial(_all_pairs, len(pieces))

    def off_junctions(self, pieces: Tensor, feet: Tensor) -> Tensor:
        """Points on the very rim of their piece, moved a hair into it."""
        return feet

    def hit(self, pieces: Tensor, origins: Tensor, lines: Tensor, is_parallel: bool) -> Tensor:
        """Where rays, given by their origins and unit directions, leave the shape through the pieces."""
        raise ValueError(f"{type(self).__name__} does not say where rays hit it. Use NearestProjection.")

    def __deepcopy__(self, memo: dict[int, Any]) -> Shape:
        return self


def _all_pairs(count: int, x: Tensor) -> tuple[Tensor, Tensor]:
    pairs = torch.arange(len(x) * count, device=x.device)
    return pairs // count, pairs % count
