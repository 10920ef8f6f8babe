"""Domains, with their conditions marked."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from scipy.spatial import cKDTree

from ..conditions.base import BaseCondition
from ..conditions.integral import Integral
from ..geometry.domain import Domain, Part
from .surface import draw_surface, facets_of, halved
from .view import View

_SURFACE_RESOLUTION = 60


def plot_domain(
    domain: Domain, conditions: Iterable[BaseCondition] = (), *, ax: Axes | None = None, legend: bool = True
) -> Axes:
    """A domain of up to three dimensions, with each condition's part in its own colour.

    Args:
        domain: A bounded domain, or one factor of a product.
        conditions: The conditions to mark.
        ax: Where to draw. For three dimensions, it needs ``projection="3d"``.
        legend: Whether to name the conditions.

    >>> from gpytorch_cgrf.plotting import plot_domain
    >>> ring = cgrf.Annulus([0, 0], 0.5, 1)
    >>> ax = plot_domain(ring, [cgrf.Dirichlet(ring.inner, 20.0), cgrf.Neumann(ring.outer)])
    """
    view = View(domain, (1, 2, 3))
    shown = [condition for condition in conditions if not isinstance(condition, Integral)]
    labels = list(dict.fromkeys(map(_label, shown)))
    colours = {label: f"C{k + 3}" for k, label in enumerate(labels)}
    marks = [(condition.part, colours[_label(condition)]) for condition in shown]
    ax = _draw_solid(view, marks, ax) if len(view.columns) == 3 else _draw_flat(view, marks, ax)
    if labels and legend:
        handles = [Patch(color=colour, label=label) for label, colour in colours.items()]
        ax.legend(handles=handles, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _label(condition: BaseCondition) -> str:
    value = f" = {condition.target_value}" if condition.target_value.is_number and condition.is_pointwise else ""
    return type(condition).__name__ + value + ("" if condition.task is None else f", task {condition.task}")


def _draw_flat(view: View, marks: list[tuple[Part, str]], ax: Axes | None) -> Axes:
    ax, _ = view.frame(ax, facecolor="0.93", zorder=-1)
    for part, colour in marks:
        style: dict[str, Any] = {"linestyle": "", "marker": "o"} if len(part.points) else {}
        for line in view.lines(part):
            ax.plot(*line.T, color=colour, linewidth=2.5, solid_capstyle="butt", **style)
    return ax


def _draw_solid(view: View, marks: list[tuple[Part, str]], ax: Axes | None) -> Axes:
    facets = facets_of(view, view.domain.boundary)
    colours = np.tile(to_rgba("0.9"), (len(facets), 1))
    centres = cKDTree(facets.mean(1).numpy())
    for part, colour in marks:
        colours[centres.query(facets_of(view, part).mean(1).numpy())[1]] = to_rgba(colour)
    # Matplotlib sorts triangles by their centres, which hides the wrong ones unless they are small.
    facets, origins = halved(facets, (view.upper - view.lower).max() / _SURFACE_RESOLUTION)
    ax = draw_surface(view, facets, colours[origins.numpy()], ax, shade=0.5)
    for part, colour in marks:
        if len(part.points):
            ax.plot(*part.points[:, view.columns].numpy().T, "o", color=colour, zorder=10)
    return ax
