"""Pictures of domains and fields. Each function draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path
except ImportError as error:
    raise ImportError(
        'Plotting needs matplotlib. Run `pip install matplotlib`, or `pip install ".[plot]"` in a clone.'
    ) from error
from .calculus.operators import Identity, Operator
from .conditions.base import BaseCondition
from .conditions.integral import Integral
from .geometry.domain import Domain, Part
from .inference.paths import sample_paths
from .inference.posterior import posterior
from .pde.solve import Solution

__all__ = ["plot_bands", "plot_domain", "plot_field", "plot_vectors"]


class _View:
    """A domain's own columns. `at` holds the values of the others, if it is a factor of a product."""

    def __init__(self, domain: Domain, widths: Sequence[int], at: Sequence[float] = ()) -> None:
        self.domain = domain
        self.at = at
        self.space = domain.space
        self.columns = domain.own_columns()
        self.lower, self.upper = (bound[self.columns].numpy() for bound in self.space.bounds)
        if len(self.columns) not in widths or not np.isfinite(self.upper - self.lower).all():
            raise ValueError(
                f"This plot needs a bounded domain of {' or '.join(map(str, widths))} dimension(s), not {domain}. "
                "For a slice, pass one factor of a Product, and the other columns' values as at=."
            )

    def rows(self, points: np.ndarray) -> Tensor:
        others = [c for c in range(self.space.width) if c not in self.columns]
        if len(self.at) != len(others):
            raise ValueError(f"at= must give one value for each of the columns {others}, but is {self.at}.")
        rows = np.empty((len(points), self.space.width))
        rows[:, self.columns] = points
        rows[:, others] = self.at
        return torch.from_numpy(rows)

    def lines(self, part: Part) -> list[np.ndarray]:
        """A part as polylines in the plane. In one dimension, an end is a short upright stroke."""
        if len(part.points):
            return [np.pad(part.points[:, self.columns].numpy(), ((0, 0), (0, 2 - len(self.columns))))]
        found = []
        for i, pieces in part.pieces.items():
            shape = self.space.shapes[i]
            if i not in self.domain.shape_numbers:
                continue
            if i not in self.space.axes:
                found += [line.numpy() for line in shape.lines(pieces)]
                continue
            for end in shape.centres(pieces)[:, 0].tolist():
                found.append(self.box().copy())
                found[-1][:, self.columns.index(self.space.columns[i][0])] = end
        return found

    def box(self) -> np.ndarray:
        corners = np.stack([self.lower, self.upper])
        return corners if len(self.columns) == 2 else np.c_[corners, np.ptp(corners) * np.array([-0.02, 0.02])]

    def outline(self) -> Path:
        if self.domain.shape_numbers[0] in self.space.axes:
            (left, bottom), (right, top) = self.box()
            return Path([(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)], closed=True)
        rings = self.lines(self.domain.boundary)
        areas = [np.sum(ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]) for ring in (r - r[0] for r in rings)]
        # A hole stays empty only if it runs against the exterior.
        turned = [ring if (area > 0) == (k == 0) else ring[::-1] for k, (ring, area) in enumerate(zip(rings, areas))]
        return Path.make_compound_path(*(Path(ring, closed=True) for ring in turned))

    def frame(self, ax: Axes | None, **style: Any) -> tuple[Axes, PathPatch]:
        ax = ax or pyplot.subplots(layout="constrained")[1]
        ax.add_patch(patch := PathPatch(self.outline(), edgecolor="0.3", linewidth=0.8, **style))
        (low, high) = self.box()
        is_outline = len(self.domain.shape_numbers) < len(self.columns)
        margin = 0.03 * (high - low)
        ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))
        if is_outline or len(self.columns) == 1:
            ax.set_aspect("equal")
        return ax, patch


def plot_domain(
    domain: Domain, conditions: Iterable[BaseCondition] = (), *, ax: Axes | None = None, legend: bool = True
) -> Axes:
    """A domain of one or two dimensions, with each condition's part in its own colour.

    Args:
        domain: A bounded domain, or one factor of a product.
        conditions: The conditions to mark.
        ax: Where to draw.
        legend: Whether to name the conditions.

    >>> from gpytorch_cgrf.plotting import plot_domain
    >>> ring = cgrf.Annulus([0, 0], 0.5, 1)
    >>> ax = plot_domain(ring, [cgrf.Dirichlet(ring.inner, 20.0), cgrf.Neumann(ring.outer)])
    """
    view = _View(domain, (1, 2))
    labels = dict[str, Any]()
    ax, _ = view.frame(ax, facecolor="0.93", zorder=-1)
    for condition in conditions:
        if not isinstance(condition, Integral):
            value = (
                f" = {condition.target_value}" if condition.target_value.is_number and condition.is_pointwise else ""
            )
            label = type(condition).__name__ + value + ("" if condition.task is None else f", task {condition.task}")
            style: dict[str, Any] = {"linestyle": "", "marker": "o"} if len(condition.part.points) else {}
            for line in view.lines(condition.part):
                colour = f"C{(list(labels).index(label) if label in labels else len(labels)) + 3}"
                (labels[label],) = ax.plot(*line.T, color=colour, linewidth=2.5, solid_capstyle="butt", **style)
    if labels and legend:
        ax.legend(labels.values(), labels.keys(), fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _of_task(values: Tensor, task: int | None) -> np.ndarray:
    values = values if task is None else values[..., task]
    if values.dim() != 1:
        raise ValueError("The model has several tasks or a batch. Choose an output with task=, and plot no batch.")
    return values.cpu().numpy()


@torch.no_grad()
def plot_field(
    model: Any,
    domain: Domain,
    show: str = "mean",
    *,
    operator: Operator = Identity(),
    task: int | None = None,
    at: Sequence[float] = (),
    resolution: int = 100,
    colorbar: bool = True,
    ax: Axes | None = None,
    **image_options: Any,
) -> Axes:
    """The posterior "mean", "std" or a "draw" of L u, clipped to a two-dimensional domain.

    Args:
        model: A model, what `solve_pde` returns, or a function from points (n, d) to values (n,).
        domain: A bounded domain, or one factor of a product.
        show: "mean", "std" or "draw".
        operator: L, such as ``material.stress(0, 0)``.
        task: Which output, if there are several.
        at: For a slice of a product, the values of the other factors' columns.
        resolution: Pixels along each side.
        colorbar: Whether to add one.
        ax: Where to draw.
        **image_options: Those of matplotlib's ``imshow``.

    >>> from gpytorch_cgrf.plotting import plot_field
    >>> ax = plot_field(lambda x: x.sum(-1), cgrf.Disk([0, 0], 1))
    """
    if show not in ("mean", "std", "draw"):
        raise ValueError(f'show must be "mean", "std" or "draw", not {show!r}.')
    view = _View(domain, (2,), at)
    grid = np.stack(np.meshgrid(*np.linspace(view.lower, view.upper, resolution).T), -1)
    inside = domain.contains(view.rows(grid.reshape(-1, 2))).reshape(grid.shape[:2]).numpy()
    x = view.rows(grid[inside])
    if isinstance(model, Solution) and show != "draw":
        found = model(x, operator).mean if show == "mean" else model(x, operator).stddev
    elif not isinstance(model, torch.nn.Module | Solution):
        found = operator(model)(x)
    elif show == "draw":
        found = operator(sample_paths(getattr(model, "model", model), 1))(x)[0]
    else:
        belief = posterior(model, x, operator)
        found = belief.mean if show == "mean" else _deviations(belief)
    image = np.zeros(inside.shape)
    image[inside] = _of_task(found, task)
    # Pixels that the outline cuts take the nearest value from inside.
    image = image[tuple(scipy.ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))]
    ax, outline = view.frame(ax, fill=False, zorder=1)
    half = (view.upper - view.lower) / (2 * resolution - 2)
    extent = tuple(np.stack([view.lower - half, view.upper + half], -1).flat)
    options: dict[str, Any] = {"interpolation": "bilinear", "aspect": ax.get_aspect()} | image_options
    picture = ax.imshow(image, origin="lower", extent=extent, **options)
    picture.set_clip_path(outline)
    if colorbar:
        ax.figure.colorbar(picture, ax=ax, shrink=0.8)
    return ax


@torch.no_grad()
def plot_vectors(
    model: Any,
    domain: Domain,
    *,
    at: Sequence[float] = (),
    resolution: int = 20,
    ax: Axes | None = None,
    **arrow_options: Any,
) -> Axes:
    """The posterior mean of a field of two components, as arrows inside a two-dimensional domain.

    Args:
        model: A model with two tasks, what `solve_pde` returns, or a function from points (n, d) to vectors (n, 2).
        domain: A bounded domain, or one factor of a product.
        at: For a slice of a product, the values of the other factors' columns.
        resolution: Arrows along the longer side.
        ax: Where to draw.
        **arrow_options: Those of matplotlib's ``quiver``.

    >>> from gpytorch_cgrf.plotting import plot_vectors
    >>> ax = plot_vectors(lambda x: x.flip(-1), cgrf.Disk([0, 0], 1))
    """
    view = _View(domain, (2,), at)
    step = (view.upper - view.lower).max() / resolution
    grid = np.stack(np.meshgrid(*map(np.arange, view.lower + step / 2, view.upper, (step, step))), -1).reshape(-1, 2)
    grid = grid[domain.contains(view.rows(grid)).numpy()]
    found = posterior(model, view.rows(grid)) if isinstance(model, torch.nn.Module) else model(view.rows(grid))
    vectors = found if isinstance(found, Tensor) else found.mean
    if vectors.shape != grid.shape:
        raise ValueError(f"Arrows need two components at each point, but the field has shape {tuple(vectors.shape)}.")
    ax, _ = view.frame(ax, fill=False)
    options: dict[str, Any] = {"angles": "xy", "pivot": "middle", **arrow_options}
    ax.quiver(*grid.T, *vectors.cpu().numpy().T, **options)
    return ax


def _deviations(belief: Any) -> Tensor:
    """Without GPyTorch's floor on the variance, which would hide that it reaches zero."""
    return belief.lazy_covariance_matrix.diagonal().clamp_min(0).sqrt().reshape(belief.mean.shape)


@torch.no_grad()
def plot_bands(
    model: Any,
    domain: Domain,
    *,
    operator: Operator = Identity(),
    draws: int = 0,
    task: int | None = None,
    at: Sequence[float] = (),
    resolution: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean of L u along an interval, its 95% band, and some draws.

    Args:
        model: An exact or variational model.
        domain: A bounded interval, or one factor of a product.
        operator: L.
        draws: How many sample paths to add.
        task: Which output, if there are several.
        at: For a slice of a product, the values of the other factors' columns.
        resolution: Points along the interval.
        ax: Where to draw.

    >>> from gpytorch_cgrf.plotting import plot_bands
    >>> ax = plot_bands(example_model(), cgrf.Interval(0, 1), draws=2)
    """
    view = _View(domain, (1,), at)
    line = np.linspace(view.lower, view.upper, resolution)
    belief = posterior(model, view.rows(line), operator)
    mean = _of_task(belief.mean, task)
    reach = 1.96 * _of_task(_deviations(belief), task)
    ax = ax or pyplot.subplots(layout="constrained")[1]
    (drawn,) = ax.plot(line, mean, label="mean")
    ax.fill_between(line[:, 0], mean - reach, mean + reach, color=drawn.get_color(), alpha=0.2, lw=0, label="95% band")
    for path in operator(sample_paths(model, draws))(view.rows(line)) if draws else ():
        ax.plot(line, _of_task(path, task), linewidth=0.8)
    return ax
