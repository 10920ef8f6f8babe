"""Every notebook runs as it stands, and is committed as a lesson with its pictures."""

import re

import nbformat
import pytest
from matplotlib import pyplot

from tutorials.execute import FOLDER, NOTEBOOKS, execute

INTRODUCTORY = [
    "getting_started",
    "shapes_with_gaps",
    "other_models",
    "survey_to_map",
    "unknown_functions",
    "layers_and_radiation",
    "solving_a_pde",
    "emulator",
    "bayesian_optimisation",
]
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def sources(notebook, kind="code"):
    return [cell.source for cell in notebook.cells if cell.cell_type == kind]


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each_notebook
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
@pytest.mark.long_cases("bayesian_optimisation", "tensile_tests")
def test_a_notebook_runs_and_draws_the_pictures_that_it_shows(path, monkeypatch):
    """In this process, which spares starting a Jupyter kernel for each."""
    monkeypatch.syspath_prepend(FOLDER)
    names = {}
    for source in sources(nbformat.read(path, 4)):
        exec(source, names)
    assert len(pyplot.get_fignums()) == pictures(nbformat.read(path, 4)) > 0


@pytest.mark.slow
def test_the_first_lesson_runs_in_jupyter_outside_the_checkout(tmp_path):
    assert pictures(execute(nbformat.read(FOLDER / "getting_started.ipynb", 4), tmp_path)) == 3


@pytest.mark.parametrize("name", INTRODUCTORY)
def test_an_introductory_notebook_needs_no_file_of_the_checkout(name):
    code = "\n".join(sources(nbformat.read(FOLDER / f"{name}.ipynb", 4)))
    imported = set(re.findall(r"^(?:from|import) (\w+)", code, re.MULTILINE))
    of_the_extras = {"matplotlib", "botorch", "geopandas", "pandas", "rasterio"}
    assert imported <= {"gpytorch_cgrf", "gpytorch", "torch", "numpy", "os", "pathlib", "tempfile", *of_the_extras}


@each_notebook
def test_a_notebook_is_a_lesson(path):
    notebook = nbformat.read(path, 4)
    assert re.search(r"ConstrainedKernel|ConstrainedSingleTaskGP|solve_pde|fit_field", "".join(sources(notebook)))
    assert "## What to take away" in sources(notebook, "markdown")[-1]
    assert not any("| --- |" in output.get("text", "") for output in outputs(notebook))
    for link in re.findall(r"\]\(([^)#]+)", "".join(sources(notebook, "markdown"))):
        assert (FOLDER / link).exists()
