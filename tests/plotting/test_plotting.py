import importlib
import sys

import numpy as np
import pytest
import torch
import trimesh
from matplotlib import pyplot
from mpl_toolkits.mplot3d.proj3d import proj_transform

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.plotting import plot_bands, plot_domain, plot_field, plot_slice

from ..helpers import model_of

SQUARE, HOLE = [(0, 0), (4, 0), (4, 4), (0, 4)], [(1, 1), (3, 1), (3, 3), (1, 3)]


def is_painted(ax, point):
    ax.figure.canvas.draw()
    pixels, (column, row) = np.asarray(ax.figure.canvas.buffer_rgba()), ax.transData.transform(point)
    return (pixels[len(pixels) - int(row), int(column), :3] < 250).any()


@pytest.mark.parametrize(
    "domain",
    [cgrf.Polygon(SQUARE, [HOLE]), cgrf.Polygon(SQUARE, [HOLE[::-1]]), cgrf.Annulus([2, 2], 1, 2)],
    ids=["hole", "reversed hole", "annulus"],
)
def test_a_field_is_clipped_to_its_domain(domain):
    ax = pyplot.subplots()[1]
    assert plot_field(lambda x: x[:, 0], domain, ax=ax) is ax
    assert is_painted(ax, (0.5, 2)) and not is_painted(ax, (2, 2))


@pytest.mark.parametrize("show", ["mean", "std", "draw"])
def test_a_slice_of_a_product_shows_the_initial_condition(show):
    domain, model = model_of("factors")
    image = plot_field(model, domain.factors[1], show, at=[0.0], resolution=12).images[0].get_array()
    assert np.abs(image - (show != "std")).max() < 1e-6


def test_bands_close_at_a_dirichlet_end():
    domain, model = model_of("interval")
    ax = plot_bands(model, domain, draws=2)
    edge = ax.collections[0].get_paths()[0].vertices
    assert np.abs(edge[edge[:, 0] == 0, 1] - 1).max() < 1e-6 < np.ptp(edge[edge[:, 0] == 1, 1])
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("name", ["product", "anchored", "one stage"])
def test_each_condition_is_drawn_on_its_part(name):
    domain, model = model_of(name)
    conditions = model.covar_module.conditions
    ax = plot_domain(domain, conditions)
    assert [text.get_text().split()[0] for text in ax.get_legend().texts] == [type(c).__name__ for c in conditions]
    first = torch.from_numpy(ax.lines[0].get_xydata())
    assert model.covar_module(first, diag=True).max() < 1e-10


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "gpytorch_cgrf.plotting")
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        importlib.import_module("gpytorch_cgrf.plotting")


def test_a_slice_leaves_a_hole_empty_and_shows_the_field_at_its_level():
    ring = cgrf.Solid(trimesh.creation.annulus(1, 2, 1))
    ax = plot_slice(lambda x: x[:, 2], ring, 2, 0.25, resolution=30, vmin=0, vmax=1)
    assert is_painted(ax, (1.5, 0)) and not is_painted(ax, (0, 0)) and not is_painted(ax, (1.8, 1.8))
    assert np.all(ax.images[0].get_array() == 0.25)
    with pytest.raises(ValueError, match="misses"):
        plot_slice(lambda x: x[:, 2], ring, 2, 3.0)


@pytest.mark.parametrize("domain", [cgrf.Box([-1] * 3, [1] * 3), cgrf.Solid(trimesh.creation.box([2] * 3))], ids=repr)
def test_a_surface_is_coloured_by_its_conditions_or_by_a_field(domain):
    def is_red_on_top_alone(ax):
        ax.figure.canvas.draw()
        pixels = np.asarray(ax.figure.canvas.buffer_rgba()).astype(int)
        places = [ax.transData.transform(proj_transform(*p, ax.get_proj())[:2]) for p in np.diag([1, -1, 1])]
        colours = [pixels[len(pixels) - int(row), int(column)] for column, row in places]
        return [red > green + 80 for red, green, *_ in colours] == [False, False, True]

    assert is_red_on_top_alone(plot_domain(domain, [cgrf.Dirichlet(domain.boundary.where(lambda x: x[:, 2] == 1))]))
    assert is_red_on_top_alone(plot_field(lambda x: x[:, 2], domain, resolution=10, cmap="bwr"))
