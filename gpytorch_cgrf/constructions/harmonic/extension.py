"""The harmonic function H[r] that has L H = r on the boundary, by least squares in the panels' potentials.

A free stretch takes dH/dn = 0. If no condition fixes the level, a multiple of |x|² takes up the net flux, and the mean
of H on the boundary is zero.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...calculus.cache import PointCache
from ...calculus.indices import Coefficients, total
from ...calculus.rows import per_row
from ...calculus.stencil import Field
from ...conditions.base import BaseCondition, normal_by_column
from ...conditions.periodic import Periodic
from ...geometry.planar.chains import Chain, chains_of
from ...geometry.planar.plane import Plane, plane_of
from ...geometry.tensors import midpoints
from ..base import Background
from ..boundary import Boundary
from ..lowrank import side_by_side
from .mesh import MOST_RINGS, panel_ends, place_sources
from .potentials import Potentials

_ROWS_A_PANEL = 3
_SAMPLES_A_ROUGH_ROW = 16
_RIDGE = 1e-7
"""Against columns of unit length. It keeps the amounts small enough that rounding cannot break a condition."""


class Stretch(NamedTuple):
    """The points of one ring at which one condition, or none, is imposed."""

    condition: BaseCondition | None
    ring: Chain
    places: Tensor
    points: Tensor
    coefficients: Coefficients
    weights: Tensor
    widths: Tensor
    """The length that each point stands for."""
    samples: Tensor
    """Where the target is read for each point, (k, points, 2): there, or along the edges that it stands for."""


def obstacle_to_extension(boundary: Boundary, periodic: Sequence[Periodic]) -> str | None:
    """Why the conditions define no harmonic function here, if they do not."""
    plane = plane_of(boundary.space)
    if plane is None or periodic:
        return "needs a polygon, a curve or a bounded box of two dimensions, without Periodic conditions"
    if max(boundary.orders, default=0) > 1 or any((side.held.sum(-1) > 1).any() for side in boundary.sides.values()):
        return "takes one condition on each piece, with no derivative above the first"
    for condition in boundary.conditions:
        if boundary.has_learnt_coefficients(condition):
            return f"is built once, so it cannot follow the learnt coefficients of {condition}"
    rings, held = _rings(plane, boundary)
    if len(rings) > MOST_RINGS:
        return f"takes at most {MOST_RINGS} rings, and there are {len(rings)}"
    exteriors = [ring for ring in rings if ring.area > 0]
    has_level = held.new_tensor([_fixes_level(boundary, condition) for condition in boundary.conditions])
    if len(exteriors) > 1 and not all((held[ring.numbers] & has_level).any() for ring in exteriors):
        return "needs a Dirichlet or Robin condition on the exterior of each piece, when there are several"
    return None


def _rings(plane: Plane, boundary: Boundary) -> tuple[list[Chain], Tensor]:
    """The whole boundary, and which conditions each of its pieces has."""
    pieces, held = plane.outline.cut([plane.outline.boundary, *(plane.pieces_of(c.part) for c in boundary.conditions)])
    return chains_of(plane.outline, pieces), held[:, 1:]


def _fixes_level(boundary: Boundary, condition: BaseCondition) -> bool:
    x, normal = boundary.probe(*next(iter(condition.part.pieces.items())))
    return bool(per_row(condition.coefficients_at(x, normal).get((0, 0), 0.0), x).any())


class Extension:
    """It does not depend on the kernel, so it is built once."""

    def __init__(self, boundary: Boundary) -> None:
        plane = plane_of(boundary.space)
        assert plane is not None
        self.outline = outline = plane.outline
        rings, held = _rings(plane, boundary)
        ends = panel_ends(rings, held)
        self.perimeter = sum(ring.length for ring in rings)
        self.stretches = [s for ring, own in zip(rings, ends) for s in self._stretches(boundary, ring, own, held)]
        is_floating = not any(_fixes_level(boundary, condition) for condition in boundary.conditions)
        centre = (outline.lower + outline.upper) / 2
        self.potentials = Potentials(place_sources(outline, rings, ends), centre, outline.size, is_floating)

        blocks = [self._rows(s.points, s.coefficients) * s.weights[:, None] for s in self.stretches]
        if is_floating:
            blocks.append(
                total(s.widths @ self._rows(s.points, {(0, 0): 1.0}) for s in self.stretches)[None] / self.perimeter
            )
        matrix = torch.cat(blocks)
        # The constant has no flux, and the other columns are never much shorter than the median.
        lengths = matrix.norm(dim=0)
        self.scales = 1 / lengths.clamp_min(1e-6 * lengths.median())
        self.matrix = matrix * self.scales
        ridge = _RIDGE * torch.eye(len(self.scales), dtype=torch.float64, device="cpu")
        self.triangle = torch.linalg.qr(torch.cat([self.matrix, ridge]), mode="r").R
        self.cache = PointCache()

    def __deepcopy__(self, memo: dict[int, Any]) -> Extension:
        twin = memo[id(self)] = copy.copy(self)  # only the conditions hold anything that can be trained
        twin.stretches = [s._replace(condition=copy.deepcopy(s.condition, memo)) for s in self.stretches]
        return twin

    def _stretches(self, boundary: Boundary, ring: Chain, ends: Tensor, held: Tensor) -> Iterator[Stretch]:
        widths = (ends.diff(append=ends[:1] + ring.length) / _ROWS_A_PANEL).repeat_interleave(_ROWS_A_PANEL)
        places = ends[0] + widths.cumsum(0) - widths / 2
        points, normals, ranks = ring.at(places)
        own = held[ring.numbers[ranks]]
        numbers = torch.where(own.any(-1), own.long().argmax(-1), -1)
        is_flux = numbers.new_tensor([*boundary.orders, 1])[numbers] > 0
        samples = points[None]
        if self.outline.is_flat:
            # Where a row stands for several edges, the flux through them all is that through their chord.
            (first, _, first_rank), (last, _, last_rank) = (ring.at(places + k * widths) for k in (-0.499, 0.499))
            steps = (last - first) * self.outline.orientation[int(ring.pieces[0, 0])] / (0.998 * widths[:, None])
            averaged = torch.stack([steps[:, 1], -steps[:, 0]], -1)
            is_rough = ((first_rank != last_rank) & is_flux)[:, None]
            normals = torch.where(is_rough, averaged, normals)
            if is_rough.any():
                spread = [ring.at(places + (share - 0.5) * widths)[0] for share in midpoints(_SAMPLES_A_ROUGH_ROW)]
                samples = torch.where(is_rough, torch.stack(spread), points)
        for k in numbers.unique().tolist():
            rows = numbers == k
            x = points[rows]
            condition = boundary.conditions[k] if k >= 0 else None
            normal = normal_by_column((0, 1), normals[rows])
            free: Coefficients = {(1, 0): normal[0], (0, 1): normal[1]}
            coefficients = condition.coefficients_at(x, normal) if condition else free
            # Rows count by their length, and a flux by the change that it makes over a fair distance.
            reach = (widths[rows] * self.outline.size).sqrt()
            strength = total(per_row(c, x).abs() / reach ** sum(a) for a, c in coefficients.items())
            weights = (widths[rows] / self.perimeter).sqrt() / strength.maximum(0.01 * strength.mean())
            yield Stretch(
                condition, ring, places[rows] % ring.length, x, coefficients, weights, widths[rows], samples[:, rows]
            )

    def _rows(self, x: Tensor, coefficients: Coefficients) -> Tensor:
        return total(per_row(c, x)[:, None] * self.potentials.basis(x, a) for a, c in coefficients.items())

    def weighted(self, data: Sequence[Tensor]) -> Tensor:
        """From r on each stretch, (..., points, k), to the right-hand side of the least-squares problem."""
        rows = side_by_side([values * s.weights.to(values)[:, None] for s, values in zip(self.stretches, data)], -2)
        return torch.nn.functional.pad(rows, (0, 0, 0, len(self.matrix) - rows.shape[-2]))

    def solve(self, right_side: Tensor) -> Tensor:
        """The amount of each potential, (..., potentials, k), by the seminormal equations and one refinement."""
        matrix, triangle = (t.to(right_side.device) for t in (self.matrix, self.triangle))

        def normal_solve(values: Tensor) -> Tensor:
            halfway = torch.linalg.solve_triangular(triangle.mT, values, upper=False)
            return torch.linalg.solve_triangular(triangle, halfway, upper=True)

        amounts = normal_solve(matrix.mT @ right_side)
        amounts = amounts + normal_solve(matrix.mT @ (right_side - matrix @ amounts) - _RIDGE**2 * amounts)
        return amounts * self.scales.to(amounts)[:, None]

    def target_amounts(self, device: torch.device) -> Tensor:
        """Those of H[g], (..., potentials, 1)."""
        targets = []
        for stretch in self.stretches:
            x = stretch.samples.to(device).flatten(0, 1)
            values = per_row(stretch.condition.target_at(x) if stretch.condition else 0.0, x)
            targets.append(values.unflatten(-1, stretch.samples.shape[:2]).mean(-2)[..., None])
        return self.cache("targets", self.weighted(targets), self.solve)

    def field(self, amounts: Tensor) -> Field:
        return Field(lambda x: self.potentials.combine(x, (0, 0), amounts)[..., 0], frozenset((0, 1)))


class HarmonicBackground(Background):
    """H[g], which is the physical answer where targets disagree at a corner."""

    thickness = 1 / 256

    def __init__(self, extension: Extension) -> None:
        self.extension = extension

    def field(self, device: torch.device) -> Field:
        return self.extension.field(self.extension.target_amounts(device))
