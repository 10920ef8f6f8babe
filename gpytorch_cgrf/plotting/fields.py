"""Posterior fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from torch import Tensor

from ..applications.pde.solve import Solution
from ..conditions.operators import Identity, Operator
from ..geometry.domain import Domain
from ..inference.paths import sample_paths
from ..inference.posterior import posterior
from ..support.tensors import distinct_rows
from .surface import draw_surface, facets_of, halved
from .view import View

_Values = Callable[[np.ndarray], np.ndarray]


def _of_task(values: Tensor, task: int | None) -> np.ndarray:
    values = values if task is None else values[..., task]
    if values.dim() != 1:
        raise ValueError("The model has several tasks or a batch. Choose an output with task=, and plot no batch.")
    return values.cpu().numpy()


def _draws_of(solution: Solution, count: int, x: Tensor, operator: Operator) -> Tensor:
    """From its model, which may take other rows than the user's points."""
    inputs = solution.inputs
    draws = inputs.operator(operator)(sample_paths(solution.model, count))(inputs.rows(x.double()))
    return draws.clamp_min(0) if solution.process.is_positive else draws


def _shown(model: Any, x: Tensor, show: str, operator: Operator, task: int | None) -> np.ndarray:
    if show not in ("mean", "std", "draw"):
        raise ValueError(f'show must be "mean", "std" or "draw", not {show!r}.')
    if isinstance(model, Solution) and show != "draw":
        shown = model(x, operator).mean if show == "mean" else model(x, operator).stddev
    elif not isinstance(model, torch.nn.Module | Solution):
        shown = operator(model)(x)
    elif show == "draw" and isinstance(model, Solution):
        shown = _draws_of(model, 1, x, operator)[0]
    elif show == "draw":
        shown = operator(sample_paths(getattr(model, "model", model), 1))(x)[0]
    else:
        belief = posterior(model, x, operator)
        shown = belief.mean if show == "mean" else _deviations(belief)
    return _of_task(shown, task)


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
    """The posterior "mean", "std" or a "draw" of L u, inside a flat domain or on the surface of a solid one.

    Args:
        model: A model, what `solve_pde` returns, or a function from points (n, d) to values (n,).
        domain: A bounded domain, or one factor of a product.
        show: "mean", "std" or "draw".
        operator: L, such as ``material.stress(0, 0)``.
        task: Which output, if there are several.
        at: For a slice of a product, the values of the other factors' columns.
        resolution: Pixels along each side.
        colorbar: Whether to add one.
        ax: Where to draw. For three dimensions, it needs ``projection="3d"``.
        **image_options: Those of matplotlib's ``imshow``; on a surface, ``cmap``, ``norm``, ``vmin`` and ``vmax``.

    >>> from gpytorch_cgrf.plotting import plot_field
    >>> ax = plot_field(lambda x: x.sum(-1), cgrf.Disk([0, 0], 1))
    """
    view = View(domain, (2, 3), at)

    def values(points: np.ndarray) -> np.ndarray:
        return _shown(model, view.rows(points), show, operator, task)

    if len(view.columns) == 3:
        ax, picture = _on_surface(view, values, resolution, ax, **image_options)
    else:
        ax, picture = _inside(view, values, resolution, ax, image_options)
    if colorbar:
        ax.figure.colorbar(picture, ax=ax, shrink=0.8)
    return ax


def _inside(view: View, values: _Values, resolution: int, ax: Axes | None, options: dict[str, Any]) -> tuple[Axes, Any]:
    grid = np.stack(np.meshgrid(*np.linspace(view.lower, view.upper, resolution).T), -1)
    inside = view.domain.contains(view.rows(grid.reshape(-1, 2))).reshape(grid.shape[:2]).numpy()
    ax, outline = view.frame(ax, fill=False, zorder=1)
    picture = _image(ax, grid, inside, values(grid[inside]), options)
    picture.set_clip_path(outline)
    return ax, picture


def _image(ax: Axes, grid: np.ndarray, inside: np.ndarray, values: np.ndarray, options: dict[str, Any]) -> Any:
    image = np.zeros(inside.shape)
    image[inside] = values
    # Pixels that the outline cuts take the nearest value from inside.
    image = image[tuple(scipy.ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))]
    half = (grid[1, 1] - grid[0, 0]) / 2
    extent = tuple(np.stack([grid[0, 0] - half, grid[-1, -1] + half], -1).flat)
    options = {"interpolation": "bilinear", "aspect": ax.get_aspect()} | options
    return ax.imshow(image, origin="lower", extent=extent, **options)


def _on_surface(
    view: View,
    values: _Values,
    resolution: int,
    ax: Axes | None,
    cmap: Any = None,
    norm: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> tuple[Axes, Any]:
    step = (view.upper - view.lower).max() / resolution
    facets, _ = halved(facets_of(view, view.domain.boundary), 2 * step)
    centres = facets.mean(1).numpy()
    # One value serves all the triangles in a small cube, however finely the part is meshed there.
    first, cubes = distinct_rows(np.floor((centres - view.lower) / step))
    on_facets = values(centres[first])[cubes]
    scale = ScalarMappable(norm, cmap)
    scale.set_clim(vmin, vmax)
    return draw_surface(view, facets, scale.to_rgba(on_facets), ax, shade=0.25), scale


@torch.no_grad()
def plot_slice(
    model: Any,
    domain: Domain,
    column: int,
    value: float,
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
    """The posterior "mean", "std" or a "draw" of L u, on a plane cut through a domain of three dimensions.

    Args:
        model: A model, what `solve_pde` returns, or a function from points (n, d) to values (n,).
        domain: A bounded domain, or one factor of a product.
        column: Which of the domain's three columns is constant on the plane.
        value: Its value there.
        show: "mean", "std" or "draw".
        operator: L.
        task: Which output, if there are several.
        at: For a factor of a product, the values of the other factors' columns.
        resolution: Values along each side.
        colorbar: Whether to add one.
        ax: Where to draw.
        **image_options: Those of matplotlib's ``imshow``.

    >>> from gpytorch_cgrf.plotting import plot_slice
    >>> ax = plot_slice(lambda x: x.sum(-1), cgrf.Ball([0, 0, 0], 1), 2, 0.5)
    """
    view = View(domain, (3,), at)
    if column not in range(3):
        raise ValueError(f"column must be 0, 1 or 2, not {column!r}.")
    lower, upper = (np.delete(bound, column) for bound in (view.lower, view.upper))

    def lattice(count: int) -> tuple[np.ndarray, Tensor, np.ndarray]:
        grid = np.stack(np.meshgrid(*np.linspace(lower, upper, count).T), -1)
        x = view.rows(np.insert(grid.reshape(-1, 2), column, value, -1))
        return grid, x, domain.contains(x).reshape(count, count).numpy()

    grid, x, inside = lattice(resolution)
    if not inside.any():
        raise ValueError(
            f"The plane where column {column} is {value:g} misses {domain}, which runs from {view.lower[column]:g} to "
            f"{view.upper[column]:g} there."
        )
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.set_aspect("equal")
    picture = _image(ax, grid, inside, _shown(model, x[inside.ravel()], show, operator, task), image_options)
    # The edge of the cut needs a finer lattice than the field does.
    fine, _, is_cut = lattice(4 * resolution)
    is_cut = np.pad(is_cut, 1)
    rows, columns = (np.pad(steps, 1, "reflect", reflect_type="odd") for steps in (fine[:, 0, 1], fine[0, :, 0]))
    region = ax.contourf(columns, rows, is_cut, [0.5, 1.5], colors="none")
    ax.contour(columns, rows, is_cut, [0.5], colors="0.3", linewidths=0.8)
    picture.set_clip_path(region.get_paths()[0], ax.transData)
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
    view = View(domain, (2,), at)
    step = (view.upper - view.lower).max() / resolution
    grid = np.stack(np.meshgrid(*map(np.arange, view.lower + step / 2, view.upper, (step, step))), -1).reshape(-1, 2)
    grid = grid[domain.contains(view.rows(grid)).numpy()]
    belief = posterior(model, view.rows(grid)) if isinstance(model, torch.nn.Module) else model(view.rows(grid))
    vectors = belief if isinstance(belief, Tensor) else belief.mean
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
    view = View(domain, (1,), at)
    line = np.linspace(view.lower, view.upper, resolution)
    is_solution = isinstance(model, Solution)
    belief = model(view.rows(line), operator) if is_solution else posterior(model, view.rows(line), operator)
    mean = _of_task(belief.mean, task)
    reach = 1.96 * _of_task(_deviations(belief), task)
    lower, upper = mean - reach, mean + reach
    if is_solution and type(operator) is Identity:
        lower, upper = (_of_task(side, task) for side in model.quantile(view.rows(line), [0.025, 0.975]))
    ax = ax or pyplot.subplots(layout="constrained")[1]
    (drawn,) = ax.plot(line, mean, label="mean")
    ax.fill_between(line[:, 0], lower, upper, color=drawn.get_color(), alpha=0.2, lw=0, label="95% band")
    if not draws:
        return ax
    x = view.rows(line)
    paths = _draws_of(model, draws, x, operator) if is_solution else operator(sample_paths(model, draws))(x)
    for path in paths:
        ax.plot(line, _of_task(path, task), linewidth=0.8)
    return ax
