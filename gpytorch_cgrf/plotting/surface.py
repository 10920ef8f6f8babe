"""The surface of a domain of three dimensions, as small triangles."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from torch import Tensor

from ..geometry.domain import Part
from ..support.tensors import constant, triangles_of_grid
from .view import View

_LIGHT = np.array([0.3, -0.5, 0.81])


def facets_of(view: View, part: Part) -> Tensor:
    """Triangles, (k, 3, 3), in the domain's own columns."""
    facets = [torch.zeros(0, 3, 3, dtype=torch.float64, device="cpu")]
    for i, pieces in part.pieces.items():
        shape = view.space.shapes[i]
        if i not in view.domain.shape_numbers:
            continue
        if shape.dim == 3:
            facets.append(shape.facets(pieces))
            continue
        if any(view.space.shapes[j].dim > 1 for j in view.domain.shape_numbers):
            raise ValueError(f"{view.domain} has no surface to draw. Pass one of its factors, or use plot_slice.")
        column = view.columns.index(view.space.columns[i][0])
        for end in shape.centres(pieces)[:, 0].tolist():
            sides = [[end] if c == column else bounds for c, bounds in enumerate(zip(view.lower, view.upper))]
            facets.append(triangles_of_grid(constant(list(itertools.product(*sides))).view(2, 2, 3)))
    return torch.cat(facets)


def halved(facets: Tensor, longest: float) -> tuple[Tensor, Tensor]:
    """Triangles with no side longer than that, and the number of the one that each was cut from."""
    origins = torch.arange(len(facets), device="cpu")
    done = []
    while len(facets):
        lengths, side = (facets.roll(-1, 1) - facets).norm(dim=-1).max(-1)
        is_long = lengths > longest
        done.append((facets[~is_long], origins[~is_long]))
        turns = (side[is_long, None] + torch.arange(3, device="cpu")) % 3
        a, b, c = facets[is_long].take_along_dim(turns[..., None], 1).unbind(1)
        facets = torch.cat([torch.stack([a, (a + b) / 2, c], 1), torch.stack([(a + b) / 2, b, c], 1)])
        origins = origins[is_long].repeat(2)
    return torch.cat([settled for settled, _ in done]), torch.cat([settled for _, settled in done])


def draw_surface(view: View, facets: Tensor, colours: np.ndarray, ax: Axes | None, shade: float) -> Axes:
    """`colours` are RGBA, and `shade` says how much darker the faces are that the light only grazes."""
    axes: Any = ax or pyplot.subplots(layout="constrained", subplot_kw={"projection": "3d"})[1]
    if axes.name != "3d":
        raise ValueError('A surface needs axes made with projection="3d". For a flat picture, use plot_slice.')
    spans = torch.linalg.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
    lit = np.abs(torch.nn.functional.normalize(spans, dim=-1, eps=1e-300).numpy() @ _LIGHT)
    shaded = colours[:, :3] * (1 - shade * (1 - lit[:, None]))
    axes.add_collection3d(Poly3DCollection(facets.numpy(), facecolors=shaded, linewidths=0, antialiased=False))
    axes.set(**{f"{name}lim": bounds for name, *bounds in zip("xyz", view.lower, view.upper)})
    axes.set_box_aspect(view.upper - view.lower, zoom=0.95)
    axes.locator_params(nbins=3)
    return axes
