"""Finding a step or a kink inside a field, which autograd at points cannot see.

Along short segments that tile some lines across the domain, the integral of each derivative must equal the change in
the derivative below it.
"""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from ..conditions.interface import Interface
from ..geometry.quadrature import gauss
from ..geometry.space import Space
from ..support.autodiff import partials
from ..support.indices import Index, minus, unit
from ..support.rows import Function, per_row
from ..support.tensors import constant, format_point, seeded, uniform

_LINES = 3
_SEGMENTS = 16
_TOLERANCE = 2e-3
"""Of the size of the lower derivative. A kink this small moves a diffusion or a potential by less than 0.1%."""
_HALVINGS = 8
"""An error of quadrature vanishes when a segment is halved, and a break does not."""
_CLEARANCE = 0.03
"""From a curved boundary, whose thin layer may hold a break of the target."""


def _lines(space: Space, column: int) -> tuple[Tensor, Tensor]:
    """The ends of the segments. The lines keep away from the faces, where a field may be singular at a corner."""
    lower, upper = space.bounds
    generator = seeded()
    through = torch.lerp((lower + upper) / 2, space.sample(_LINES, generator), 0.8)
    shares = (torch.arange(_SEGMENTS + 1) + 0.01 * uniform(generator, _SEGMENTS + 1) + 0.03) / (_SEGMENTS + 0.08)
    ends = through[:, None].repeat(1, _SEGMENTS + 1, 1)
    ends[..., column] = torch.lerp(lower[column], upper[column], shares)
    starts, stops = ends[:, :-1].flatten(0, 1), ends[:, 1:].flatten(0, 1)
    is_clear = torch.ones(len(starts), dtype=torch.bool)
    for i in set(range(len(space.shapes))) - set(space.axes):
        shape = space.shapes[i]
        middles = ((starts + stops) / 2)[:, space.columns[i]]
        depths = (middles - shape.nearest(shape.boundary, middles)[0]).norm(dim=-1) / shape.size
        is_clear &= shape.contains(middles, 0.0) & (depths > _CLEARANCE + 0.5 / _SEGMENTS)
    return starts[is_clear], stops[is_clear]


def _defects(function: Function, index: Index, column: int, starts: Tensor, stops: Tensor) -> tuple[Tensor, Tensor]:
    """What each segment misses, and the lower derivative at its ends."""
    nodes, weights = gauss(6)
    below = minus(index, unit(len(index), column))
    x = torch.lerp(starts[:, None], stops[:, None], torch.cat([constant([0, 1]), nodes])[:, None]).flatten(0, 1)
    derivatives = partials(function, x, [index, below])
    slopes, values = (per_row(derivatives[a], x).reshape(-1, len(starts), len(nodes) + 2) for a in (index, below))
    missed = slopes[..., 2:] @ weights * (stops - starts)[:, column] - (values[..., 1] - values[..., 0])
    return missed.abs().amax(0), values


def hidden_break(function: Function, space: Space, indices: Iterable[Index], interface: Interface | None) -> str | None:
    """Where a function, with values (..., n), lacks one of some derivatives, in words."""
    if not all(shape.is_bounded for shape in space.shapes):
        return None
    along = set()
    for index in indices:
        for column, most in enumerate(index):
            along |= {(column, order) for order in (1, 2) if order <= most}
    with torch.no_grad():
        x = space.sample(64, seeded())
        values = per_row(function(x), x)
        spread = float(values.max() - values.min() + 1e-6 * values.abs().max())
        for column, order in sorted(along, key=lambda pair: pair[1]):
            starts, stops = _lines(space, column)
            if interface is not None:  # its borders are breaks that are meant
                labels = interface.regions.label(torch.lerp(starts, stops, constant(range(9))[:, None, None] / 8))
                starts, stops = (ends[(labels == labels[0]).all(0)] for ends in (starts, stops))
            least = None
            for _ in range(_HALVINGS):
                if not len(starts):
                    break
                missed, below = _defects(function, unit(space.width, column, order), column, starts, stops)
                least = least or _TOLERANCE * (
                    float(below.max() - below.min()) + spread / space.sizes[column] ** (order - 1)
                )
                worst = missed.argsort(descending=True)[:8]
                worst = worst[missed[worst] > least]
                middles = torch.lerp(starts[worst], stops[worst], 0.5)
                starts, stops = torch.cat([starts[worst], middles]), torch.cat([middles, stops[worst]])
            if len(starts):
                return f"{'step' if order == 1 else 'kink'} along column {column} near {format_point(stops[0], 3)}"
    return None
