"""Reading a lattice's spline on the right side of a border or a cut."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ....constructions.lattice.spline import Nodes
from ....constructions.lattice.walls import cell_of
from ....support.rows import with_columns
from ..problem import PdeProblem

_CLEAR = 2.0
"""In cells. Nearer to a cut than this, the spline mixes the values of both its faces."""


def onto_one_side(problem: PdeProblem, axes: Sequence[Nodes], x: Tensor) -> Tensor:
    """A point on a border belongs to the later inset, and a point beside a cut is read a little farther from it."""
    if problem.interface is not None:
        regions = problem.interface.regions
        labels = regions.label(x)
        for step in regions.hairs.diag().to(x) / 4:
            x = (
                x
                + step
                * ((regions.label(x + step) == labels).to(x) - (regions.label(x - step) == labels).to(x))[..., None]
            )
    for shape, columns in zip(problem.space.shapes, problem.space.columns):
        if shape.cut_pieces is not None:
            local = x[..., columns].reshape(-1, shape.dim)
            feet, normals = shape.nearest(shape.cut_pieces, local)
            reach = 3 * _CLEAR * cell_of([axes[column] for column in columns])
            offsets = local - feet - 1e-9 * shape.size * normals
            depths = offsets.norm(dim=-1, keepdim=True)
            # The new depth starts with zero slope, as an insulated face asks, and joins the old one smoothly.
            moved = local + offsets / depths * reach / 3 * (1 - depths / reach).clamp_min(0) ** 3
            x = with_columns(x, columns, moved.reshape(*x.shape[:-1], shape.dim))
    return x
