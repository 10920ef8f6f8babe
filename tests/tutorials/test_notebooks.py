"""Every notebook runs, at a size that is reduced from here, and is committed as a lesson with its pictures."""

import importlib
import re

import nbformat
import pytest
from matplotlib import pyplot

from tutorials.execute import FOLDER, NOTEBOOKS, execute

fitting = importlib.import_module("gpytorch_cgrf.inference.fitting.fit")
INTRODUCTORY = [
    "getting_started",
    "shapes_with_gaps",
    "variational",
    "multitask",
    "solving_a_pde",
    "bayesian_optimisation",
]
SMALLER = {
    "getting_started": {"range(100)": "range(3)", "sample(1000)": "sample(50)"},
    "shapes_with_gaps": {"(100)": "(20)", "(1000)": "(50)", "folds.unique()": "folds[:1]", "0.5, 30)": "0.5, 6)"},
    "variational": {"range(400)": "range(2)", "sample(1000)": "sample(50)"},
    "multitask": {"range(150)": "range(2)", "sample(1000)": "sample(50)"},
    "solving_a_pde": {"data=(readings, values)": "data=(readings, values), points=40", "(2.0, 5.0)": "(2.0,)"},
    "bayesian_optimisation": {"len(x) < 10": "len(x) < 4", "range(5)": "range(1)"},
    "heat_in_a_solid": {
        "buffer(28, 12)": "buffer(28, 1)",
        " - shapely.Point(0, 40).buffer(15, 8)": "",
        "spacing=2.0": "spacing=15.0",
        "tetrahedra(profile))": "tetrahedra(profile, 30.0))",
        "cgrf.HarmonicWeights()": "cgrf.AnchoredWeights(30)",
        "conditions, source, data=(x, y)": "conditions[:1], source, points=30, kernel=gpytorch.kernels.RBFKernel()",
        "sample(500)": "sample(20)",
    },
    "stress_from_dic": {
        "away_from_the_hole(300)": "away_from_the_hole(40)",
        "solve_pde(material.equilibrium, conditions,": "solve_pde(material.equilibrium, conditions, points=30, "
        "kernel=gpytorch.kernels.RBFKernel(),",
    },
    "gallery": {},
    "heat_solver": {"solves=100, times=100": "solves=5, times=10"},
    "burgers": {"range(12)": "range(2)"},
    "simulated_tensile_test": {"range(20)": "range(1)"},
    "measured_tensile_test": {"(4, 12, 36)": "(4,)", "range(5)": "range(1)"},
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def sources(notebook, kind="code"):
    return [cell.source for cell in notebook.cells if cell.cell_type == kind]


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def shrunk(path):
    notebook = nbformat.read(path, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for old, new in SMALLER[path.stem].items():
        assert any(old in cell.source for cell in cells), f"{path.name} no longer has {old}"
        for cell in cells:
            cell.source = cell.source.replace(old, new)
    for cell in cells:
        cell.source = re.sub(r"resolution=\d+", "resolution=8", cell.source)
    return notebook


@each_notebook
@pytest.mark.filterwarnings("ignore")
def test_a_notebook_runs_and_draws_the_pictures_that_it_shows(path, monkeypatch, coarse_harmonics):
    """In this process, since starting a Jupyter kernel takes longer than most of them."""
    monkeypatch.syspath_prepend(FOLDER)
    for evaluations in ("_SCOUTING", "_POLISHING"):
        monkeypatch.setattr(fitting, evaluations, 2)
    names = {}
    for source in sources(shrunk(path)):
        exec(source, names)
    assert len(pyplot.get_fignums()) == pictures(nbformat.read(path, 4)) > 0


def test_the_first_lesson_runs_in_jupyter_outside_the_checkout(tmp_path):
    assert pictures(execute(shrunk(FOLDER / "getting_started.ipynb"), tmp_path)) == 3


@pytest.mark.parametrize("name", INTRODUCTORY)
def test_an_introductory_notebook_needs_no_file_of_the_checkout(name):
    code = "\n".join(sources(nbformat.read(FOLDER / f"{name}.ipynb", 4)))
    imported = set(re.findall(r"^(?:from|import) (\w+)", code, re.MULTILINE))
    assert imported <= {"gpytorch_cgrf", "gpytorch", "torch", "numpy", "matplotlib", "botorch", "os", "pathlib"}


@each_notebook
def test_a_notebook_is_a_lesson(path):
    notebook = nbformat.read(path, 4)
    assert re.search(r"ConstrainedKernel|ConstrainedSingleTaskGP|solve_pde", "".join(sources(notebook)))
    assert "## What to take away" in sources(notebook, "markdown")[-1]
    assert not any("| --- |" in output.get("text", "") for output in outputs(notebook))
    for link in re.findall(r"\]\(([^)#]+)", "".join(sources(notebook, "markdown"))):
        assert (FOLDER / link).exists()
