"""What follows from a shape's chart: areas, even and random points, Gauss rules, and a check of the chart itself."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..support.autodiff import outside_inference_mode, tracking
from ..support.tensors import farthest_first, format_point, midpoints, on_cpu, uniform
from .quadrature import Rule, gauss, tensor_product

_LLOYD_STEPS = 12


class Charted(Protocol):
    """The little of a shape that this module reads."""

    dim: int
    lower: Tensor
    upper: Tensor
    boundary: Tensor
    size: float
    tolerance: float

    def chart(self, pieces: Tensor, u: Tensor) -> Tensor: ...

    def project(self, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]: ...

    def contains(self, x: Tensor, slack: float) -> Tensor: ...


class Patches(NamedTuple):
    """Boundary points, each with the area that it stands for."""

    points: Tensor
    normals: Tensor
    tangents: Tensor
    """The chart's derivatives, (n, dim, dim - 1)."""
    areas: Tensor


@outside_inference_mode
def _patches(shape: Charted, pieces: Tensor, u: Tensor, weights: Tensor | float) -> Patches:
    with tracking(u) as tracked:
        points = shape.chart(pieces, tracked)
        if points.shape != (len(u), shape.dim):
            raise ValueError(f"chart must return shape ({len(u)}, {shape.dim}), but returned {tuple(points.shape)}.")
        slopes = [torch.autograd.grad(column.sum(), tracked, retain_graph=True)[0] for column in points.unbind(-1)]
    tangents = torch.stack(slopes, -2)
    stretch = torch.linalg.det(tangents.mT @ tangents).clamp_min(0).sqrt()
    return Patches(points.detach(), shape.project(pieces, points.detach())[1], tangents, weights * stretch)


def _on_each_piece(shape: Charted, pieces: Tensor, u: Tensor, weights: Tensor) -> Patches:
    return _patches(shape, pieces.repeat_interleave(len(u), 0), u.repeat(len(pieces), 1), weights.repeat(len(pieces)))


def sobol(count: int, dim: int) -> Tensor:
    """Evenly spread points strictly inside the unit cube."""
    with on_cpu():
        points = torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64)
    return points + 0.25 / count


def lattice(shape: Charted, pieces: Tensor, count: int) -> Patches:
    """`count` points on each piece, evenly spread in the chart."""
    return _on_each_piece(shape, pieces, sobol(count, shape.dim - 1), pieces.new_full((count,), 1 / count))


def gauss_nodes(shape: Charted, pieces: Tensor, count: int) -> Patches:
    """A Gauss rule in the chart. Each direction gets `count` nodes for every size that it runs, or half of that."""
    speeds = lattice(shape, pieces, 64).tangents.norm(dim=-2).mean(0) / shape.size
    rules = [gauss(round(count * min(max(speed, 0.5), 3.0))) for speed in speeds.tolist()]
    return _on_each_piece(shape, pieces, *tensor_product([(nodes[:, None], weights) for nodes, weights in rules]))


def volume_rule(shape: Charted, count: int) -> Rule:
    """By the divergence theorem, the shape is a signed sum of thin cones from one point to its boundary."""
    hub = (shape.lower + shape.upper) / 2
    bases = gauss_nodes(shape, shape.boundary, count)
    cones = ((bases.points - hub) * bases.normals).sum(-1) * bases.areas
    radii, weights = gauss(max(count // 2, shape.dim // 2 + 1))
    nodes = hub + radii[:, None, None] * (bases.points - hub)
    return nodes.flatten(0, 1), torch.outer(weights * radii ** (shape.dim - 1), cones).flatten()


def spread(shape: Charted, pieces: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Even points and their normals: at equal steps along a curve, and by Lloyd's algorithm on a surface."""
    if shape.dim == 2:
        steps = midpoints(max(1024, 16 * count))
        fine = _on_each_piece(shape, pieces, steps[:, None], torch.full_like(steps, 1 / len(steps)))
        chosen = torch.searchsorted(fine.areas.cumsum(0) / fine.areas.sum(), midpoints(count))
        return fine.points[chosen], fine.normals[chosen]

    fine = lattice(shape, pieces, max(1024, 16 * count))
    # Every k-th point of a Sobol sequence would lie in one small patch, too far off for Lloyd's steps to mend.
    centres = fine.points[farthest_first(fine.points, count)]
    for _ in range(_LLOYD_STEPS):
        cell = torch.from_numpy(cKDTree(centres.numpy()).query(fine.points.numpy())[1])
        mass = fine.areas.new_zeros(count).index_add(0, cell, fine.areas)[:, None]
        moments = torch.zeros_like(centres).index_add(0, cell, fine.points * fine.areas[:, None])
        centres = torch.where(mass > 0, moments / mass, centres)
    chosen = torch.from_numpy(cKDTree(fine.points.numpy()).query(centres.numpy())[1])
    return fine.points[chosen], fine.normals[chosen]


def sample(shape: Charted, pieces: Tensor, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """Uniform points and their normals: random chart points, kept in proportion to how far the chart stretches."""
    ceiling = 1.2 * float(lattice(shape, pieces, 1024).areas.max()) * 1024
    kept = pieces.new_zeros(0, 2, shape.dim)
    while len(kept) < count:
        draws = uniform(generator, 2 * count + 64, shape.dim + 1)
        patches = _patches(shape, pieces[(draws[:, 0] * len(pieces)).long()], draws[:, 2:], 1.0)
        pairs = torch.stack([patches.points, patches.normals], 1)
        kept = torch.cat([kept, pairs[draws[:, 1] * ceiling < patches.areas]])
    return kept[:count, 0], kept[:count, 1]


def reach_of(points: Tensor, normals: Tensor) -> float:
    """Federer's formula on a sample of a surface: the least radius of a tangent ball that meets it again."""
    offsets = points - points[:, None]
    radii = offsets.square().sum(-1) / (2 * (offsets * normals[:, None]).sum(-1).abs())
    return float(radii.nan_to_num(math.inf, math.inf).min())


def require_consistent(shape: Charted) -> None:
    """`verify` trusts a shape's own normals and integrals, so a slip in them must be caught here."""
    count = 4096
    grid = lattice(shape, shape.boundary, count)
    feet, _ = shape.project(shape.boundary.repeat_interleave(count, 0), grid.points)
    margin = 1e-12 * shape.size + 100 * shape.tolerance
    leaning = (grid.normals[:, None, :] @ grid.tangents)[:, 0].abs() > 1e-8 * grid.tangents.norm(dim=-2)
    is_unit = (grid.normals.norm(dim=-1) - 1).abs() < 1e-10
    faults = {
        "project moves a point of the chart": ~((feet - grid.points).norm(dim=-1) <= margin),
        "project's normal is not a unit vector at right angles to the chart": leaning.any(-1) | ~is_unit,
        "the chart leaves the bounds": ((grid.points - grid.points.clamp(shape.lower, shape.upper)).abs() > margin).any(
            -1
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise ValueError(
                f"{type(shape).__name__} is inconsistent: {fault}, at {format_point(grid.points[rows][0])}."
            )

    hub = (shape.lower + shape.upper) / 2
    enclosed = float(((grid.points - hub) * grid.normals).sum(-1) @ grid.areas) / shape.dim
    hits = int(shape.contains(shape.lower + (shape.upper - shape.lower) * sobol(8 * count, shape.dim), 0.0).sum())
    cell = float((shape.upper - shape.lower).prod()) / (8 * count)
    if not abs(enclosed / cell - hits) <= 0.02 * hits + 4 * math.sqrt(hits + 1):
        raise ValueError(
            f"{type(shape).__name__} is inconsistent: its chart encloses a volume of {enclosed:.3g}, and the points "
            f"that it contains fill {hits * cell:.3g}. The chart must cover the boundary once, and the normals must "
            "point outwards."
        )
