"""Signs that a model which meets its conditions may still be poor between them."""

from __future__ import annotations

import math

import torch
from gpytorch.kernels import Kernel
from scipy.spatial import cKDTree
from torch import Tensor

from ..derivatives.covariance import OutputCovariance
from ..derivatives.tiles import Rows
from ..geometry.planar.chains import chains_of
from ..geometry.planar.outline import Outline
from ..geometry.planar.plane import plane_of
from ..kernels.collapse import collapse_of
from ..kernels.constrained import ConstrainedKernel
from ..support.grids import distinct
from ..support.rows import with_columns
from ..support.tensors import constant, format_point, midpoints
from .contradicted import contradicted_conditions
from .solvers.model import ModelParts

_MOST_POINTS = 2000
_SHORE_POINTS = 300
_DETOUR = 3.0
"""Two shores face each other across a gap if the way round is this many times the way across."""


def advice_for(parts: ModelParts, kernel: ConstrainedKernel) -> tuple[str, ...]:
    x = parts.train_inputs[0].detach().flatten(0, -2)[:, : parts.width] if parts.train_inputs else None
    advice = [] if x is None else [_outside(kernel, x), _too_short(kernel, x)]
    collapse = _collapse(parts, kernel)
    # Without variance, any condition looks contradicted.
    advice += [collapse] if collapse else contradicted_conditions(parts)
    advice.append(_across_a_gap(kernel, kernel.blank_row() if x is None else x[:1]))
    return tuple(filter(None, advice))


def _collapse(parts: ModelParts, kernel: ConstrainedKernel) -> str | None:
    if not parts.train_inputs:
        return None
    return collapse_of(kernel, parts.model.forward(*parts.train_inputs), parts.model.train_targets)


def _correlations(kernel: Kernel, first: Tensor, second: Tensor, constrained: bool = False) -> Tensor:
    """Row by row, of the base kernel by default. Of several tasks or a batch, the largest."""
    first, second = first.double(), second.double()
    covariance = OutputCovariance(kernel, first, constrained=constrained)

    def between(a: Tensor, b: Tensor) -> Tensor:
        return covariance(Rows.values(a), Rows.values(b), True, torch.float64)

    ratios = between(first, second) / (between(first, first) * between(second, second)).sqrt().clamp_min(1e-300)
    return ratios.reshape(-1, len(first), covariance.outputs).amax((0, 2)).cpu()


def _outside(kernel: ConstrainedKernel, x: Tensor) -> str | None:
    points = x[:, kernel.domain_columns(x.shape[-1])]
    outside = ~kernel.space.contains(points)
    if not outside.any():
        return None
    return (
        f"{int(outside.sum())} of the {len(x)} training points lie outside the domain, the first at "
        f"{format_point(points[outside][0])}. The conditions say nothing there. Drop them with domain.contains(x), or "
        "check the outline's units."
    )


def _too_short(kernel: ConstrainedKernel, x: Tensor) -> str | None:
    x = x[distinct(x, frozenset(range(x.shape[-1]))).examples]
    if len(x) < 8:
        return None
    columns = kernel.domain_columns(x.shape[-1])
    scaled = constant(x[:, columns]) / constant(kernel.space.sizes)
    rows = torch.arange(0, len(x), math.ceil(len(x) / _MOST_POINTS), device="cpu")
    neighbours = torch.from_numpy(cKDTree(scaled.numpy()).query(scaled[rows].numpy(), [2])[1][:, 0])
    # A column outside the domain may be a task number, so each pair shares it.
    others = with_columns(x[rows], columns, x[neighbours][:, columns])
    correlation = float(_correlations(kernel, x[rows], others).median())
    if correlation > 0.1:
        return None
    spacing = float((x[rows] - others).norm(dim=-1).median())
    return (
        f"The length-scale is far below the data's spacing of {spacing:.3g}: neighbouring readings have a prior "
        f"correlation of {correlation:.1g}, so the field is flat between them. Use fit(model), which starts from the "
        "domain's size, or set a longer length-scale before training."
    )


def _across_a_gap(kernel: ConstrainedKernel, template: Tensor) -> str | None:
    space = kernel.space
    if template.shape[-1] <= max(kernel.input_dims or [0]):
        template = template.new_zeros(1, max(kernel.input_dims or [0]) + 1)
    columns = kernel.domain_columns(template.shape[-1])
    base = with_columns(template.double(), columns, space.reference_point()[None].to(template.device))
    for i in range(len(space.shapes)):
        plane = plane_of(space, [i])
        pairs = None if plane is None else _facing_shores(plane.outline)
        if pairs is None or not len(pairs[0]):
            continue
        shape_columns = [columns[c] for c in space.columns[i]]
        first, second, farther = (with_columns(base.expand(len(p), -1), shape_columns, p.to(base)) for p in pairs)
        across = _correlations(kernel, first, second, constrained=True).minimum(_correlations(kernel, first, second))
        excess = across - _correlations(kernel, first, farther)
        if excess.max() > 0.4:
            k = excess.argmax()
            return (
                f"The kernel correlates {format_point(pairs[0][k], 6)} and {format_point(pairs[1][k], 6)}, which "
                "face each other across a gap. Conditions do not make a wall. If the field does not pass the gap, wrap "
                "the base kernel in GeodesicKernel; with known boundary values, HarmonicWeights serves too."
            )
    return None


def _facing_shores(outline: Outline) -> tuple[Tensor, Tensor, Tensor]:
    """Inner points on both sides of gaps, and where the second would be if it were as far off as the way round."""
    rings = chains_of(outline, outline.boundary)
    spacing = sum(ring.length for ring in rings) / _SHORE_POINTS
    counts = [round(ring.length / spacing) for ring in rings]
    places = [ring.length * midpoints(count) for ring, count in zip(rings, counts)]
    points, normals = (torch.cat(of_rings) for of_rings in zip(*(ring.at(p)[:2] for ring, p in zip(rings, places))))
    ring_of = torch.repeat_interleave(constant(counts).long())
    if not len(points):
        return points, points, points

    along = (torch.cat(places)[:, None] - torch.cat(places)).abs()
    way_round = along.minimum(constant([ring.length for ring in rings])[ring_of] - along)
    # Between rings there is no way along the shore. Only two separate pieces have no way at all.
    is_exterior = constant([ring.area > 0 for ring in rings]).bool()[ring_of]
    apart = torch.where(is_exterior[:, None] & is_exterior, 10 * outline.size, 0.0)
    way_round = torch.where(ring_of[:, None] == ring_of, way_round, apart)
    offsets = points - points[:, None]
    across = offsets.norm(dim=-1)
    looks_at = (offsets * normals[:, None]).sum(-1) > 0
    is_gap = looks_at & looks_at.mT & (way_round > _DETOUR * (across + 2 * spacing))
    nearest = across.masked_fill(~is_gap, math.inf).argmin(-1)
    inner = points - spacing * normals
    is_inside = outline.contains(inner, 0.0)
    rows = (is_gap.any(-1) & is_inside & is_inside[nearest]).nonzero()[:, 0]
    first, second = inner[rows], inner[nearest[rows]]
    return first, second, first + way_round[rows, nearest[rows], None] * torch.nn.functional.normalize(second - first)
