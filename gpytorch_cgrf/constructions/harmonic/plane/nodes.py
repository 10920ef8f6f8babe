"""Nodes along the rings of an outline.

The base field is smooth along the boundary, so it is read at far fewer nodes than there are panels, and interpolated.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....geometry.planar.chains import Chain
from ....support.indices import Index
from ....support.rows import per_row
from ....support.tensors import midpoints
from ..extension import Extension, HarmonicNodes, Stretch

NODES = 160
_LEAST_A_RING = 8
_STENCIL = 8
_SMOOTH_OVER = 10.0
"""The length-scale of the interpolating kernel, in node spacings."""


def _kernel(distances: Tensor) -> Tensor:
    """Matérn 9/2."""
    r = 3 * distances
    return (1 + r + 3 * r**2 / 7 + 2 * r**3 / 21 + r**4 / 105) * (-r).exp()


def _interpolation(nodes: Tensor, near: Tensor, x: Tensor, spacing: float) -> Tensor:
    """The matrix, (points, nodes), of kriging from each point's `near` nodes.

    It works in the plane and not by length, since a smooth field has a kink at every vertex of a rough outline.
    """
    offsets = (nodes[near] - x[:, None]) / (_SMOOTH_OVER * spacing)
    gram = _kernel((offsets[:, None] - offsets[:, :, None]).norm(dim=-1))
    system = torch.nn.functional.pad(gram + 1e-11 * torch.eye(near.shape[-1]).to(x), (0, 1, 0, 1), value=1.0)
    system[:, -1, -1] = 0  # the border makes the weights add up to 1
    weights = torch.linalg.solve(system, torch.nn.functional.pad(_kernel(offsets.norm(dim=-1)), (0, 1), value=1.0))
    return x.new_zeros(len(x), len(nodes)).scatter_add(1, near, weights[:, :-1])


class OnRing(NamedTuple):
    """Where the points of a stretch lie along their ring."""

    ring: Chain
    places: Tensor


def nodes_along(extension: Extension, on_rings: Sequence[OnRing], perimeter: float) -> HarmonicNodes:
    spacing = perimeter / NODES
    points: dict[Index, list[Tensor]] = {}
    blocks: dict[Index, list[list[Tensor]]] = {}
    for ring in dict.fromkeys(on_ring.ring for on_ring in on_rings):
        for index in ((0, 0), (1, 0), (0, 1)):
            nodes, data = _on_ring(zip(extension.stretches, on_rings), ring, index, spacing)
            if len(nodes):
                points.setdefault(index, []).append(nodes)
                blocks.setdefault(index, []).append(data)
    sites = [(index, torch.cat(of_index)) for index, of_index in points.items()]
    columns = [(index, extension.weighted(data)) for index, of_index in blocks.items() for data in of_index]
    right_side = torch.cat([block for _, block in columns], -1)

    mixer = None
    if len(sites) > 1:
        # A flux reads two derivatives at a node but needs only one mix of them.
        units = torch.cat([block.new_full(block.shape[-1:], spacing ** -sum(a)) for a, block in columns])
        _, sizes, directions = torch.linalg.svd(right_side * units, full_matrices=False)
        kept = directions[sizes > 1e-6 * sizes[0]].mT
        mixer = kept / units[:, None]
        right_side = right_side * units @ kept
    return HarmonicNodes(sites, mixer, extension.solve(right_side), spacing / extension.potentials.size)


def _on_ring(
    stretches: Iterable[tuple[Stretch, OnRing]], ring: Chain, index: Index, wanted: float
) -> tuple[Tensor, list[Tensor]]:
    """The nodes at which one derivative is read, and what each adds to L u on every stretch."""
    count = max(_LEAST_A_RING, round(ring.length / wanted + 0.01))
    spacing = ring.length / count
    nodes = ring.at(ring.length * midpoints(count))[0]
    data = []
    for s, stretch_nodes in stretches:
        if stretch_nodes.ring is ring and s.condition is not None and index in s.coefficients:
            before = (stretch_nodes.places / spacing - 0.5 + 1e-6).floor().long()
            near = (before[:, None] + torch.arange(_STENCIL, device="cpu") - (_STENCIL // 2 - 1)) % count
            matrix = _interpolation(nodes, near, s.points, spacing)
            data.append(per_row(s.coefficients[index], s.points)[:, None] * matrix)
        else:
            data.append(s.points.new_zeros(len(s.points), count))
    is_used = torch.cat(data).any(0)
    return nodes[is_used], [block[:, is_used] for block in data]
