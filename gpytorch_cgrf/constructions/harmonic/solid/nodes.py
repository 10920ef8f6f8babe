"""Nodes over a surface.

The base field is smooth in space, whatever the surface does. So it is read at a few hundred nodes and kriged, and the
conditions are applied to that interpolant. A flux also takes a node a little way inside.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ....derivatives.matern import Matern
from ....support.indices import Coefficients, unit
from ....support.rows import per_row
from ....support.tensors import farthest_first
from ..extension import Extension, HarmonicNodes, Stretch

_NODES = 500
_DEPTH = 0.3
_SMOOTH_OVER = 6.0
"""The length-scale of the interpolating kernel. Like the depth, it is in node spacings."""


def nodes_over(extension: Extension, area: float) -> HarmonicNodes:
    held = [s for s in extension.stretches if s.condition is not None]
    share = sum(float(s.areas.sum()) for s in held)
    count = max(_NODES // 5, round(_NODES * share))
    spacing = (area * share / count) ** 0.5
    points = torch.cat([s.points for s in held])
    slopes = torch.cat([_slopes(s) for s in held])
    rows = farthest_first(points, count)
    has_flux = rows[slopes[rows].any(-1)]
    inner = points[has_flux] - _DEPTH * spacing * torch.nn.functional.normalize(slopes[has_flux], dim=-1, eps=0)
    nodes = torch.cat([points[rows], inner])

    kernel = Matern(range(3), nodes.new_full((1, 3), (_SMOOTH_OVER * spacing) ** -2), 4.5)
    zero = extension.zero
    gram = kernel.derivatives(nodes, nodes, False)(zero, zero)
    system = torch.nn.functional.pad(gram + 1e-10 * torch.eye(len(nodes)).to(gram), (0, 1, 0, 1), value=1.0)
    system[-1, -1] = 0  # the border keeps a constant as it is
    data = []
    for s in extension.stretches:
        coefficients: Coefficients = s.coefficients if s.condition is not None else {zero: 0.0}
        bumps = kernel.derivatives(s.points, nodes, False).applied(coefficients, {zero: 1.0})
        data.append(torch.cat([bumps, per_row(coefficients.get(zero, 0.0), s.points)[:, None]], -1))
    right_side = torch.linalg.solve(system, extension.weighted(data), left=False)[:, :-1]
    return HarmonicNodes([(zero, nodes)], None, extension.solve(right_side), spacing / extension.potentials.size)


def _slopes(stretch: Stretch) -> Tensor:
    """The coefficients of the gradient, (points, 3)."""
    return torch.stack([per_row(stretch.coefficients.get(unit(3, c), 0.0), stretch.points) for c in range(3)], -1)
