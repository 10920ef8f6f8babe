"""The rules that keep a new shape, condition, construction or solver to one file."""

import ast
import inspect
import re
from pathlib import Path

import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import plotting
from gpytorch_cgrf.constructions import choose
from gpytorch_cgrf.constructions.base import Binding, Construction
from gpytorch_cgrf.constructions.layer.layout import thin_layers
from gpytorch_cgrf.constructions.weights import Weights
from gpytorch_cgrf.solvers.choose import solver_for
from gpytorch_cgrf.solvers.model import ModelParts
from gpytorch_cgrf.solvers.prior import PriorProcess

from .helpers import assert_close, assert_exact, matern, model_of, toy_model

PACKAGE = Path(cgrf.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
LAYERS = [
    "support",
    "calculus",
    "geometry",
    "conditions",
    "lattice",
    "derivatives",
    "constructions",
    "plans",
    "saving",
    "fast",
    "kernels",
    "means",
    "solvers",
    "inference",
    "regression",
    "pde",
]


def private_names(tree):
    """The underscore names that a module defines."""
    names = {n.name for n in ast.walk(tree) if isinstance(n, ast.FunctionDef | ast.ClassDef)}
    stored = [n for n in ast.walk(tree) if isinstance(getattr(n, "ctx", None), ast.Store)]
    names |= {getattr(n, "attr", None) or getattr(n, "id", "") for n in stored}
    return {name for name in names if re.match("_[a-zA-Z]", name)}


def test_no_module_reads_anothers_underscore_attributes():
    ours = set().union(*map(private_names, TREES.values()))
    for path, tree in TREES.items():
        attributes = [n for n in ast.walk(tree) if isinstance(n, ast.Attribute)]
        read = {n.attr for n in attributes if ast.unparse(n.value) not in ("self", "super()")}
        read |= {a.name for n in ast.walk(tree) if isinstance(n, ast.ImportFrom) and n.level for a in n.names}
        assert not (read & ours) - private_names(tree), path


def test_only_geometry_knows_the_kinds_of_shape():
    def descendants(kind):
        return {kind.__name__}.union(*map(descendants, kind.__subclasses__()))

    kinds = descendants(cgrf.Shape) | descendants(cgrf.Domain) - {"Domain"}
    for path, tree in TREES.items():
        calls = [n for n in ast.walk(tree) if isinstance(n, ast.Call) and ast.unparse(n.func) == "isinstance"]
        tested = {name for call in calls for name in re.findall(r"\w+", ast.unparse(call.args[1]))}
        assert path.parts[0] == "geometry" or not tested & kinds, path


def test_imports_run_one_way():
    for path, tree in TREES.items():
        own = path.with_suffix("").parts[0]
        for node in ast.walk(tree) if own in LAYERS else ():
            leaves_its_folder = isinstance(node, ast.ImportFrom) and node.level == len(path.parts) and node.module
            if leaves_its_folder:
                assert LAYERS.index(node.module.split(".")[0]) <= LAYERS.index(own), (path, node.module)


@pytest.mark.parametrize("name", [*cgrf.__all__, *plotting.__all__])
def test_a_public_docstring_lists_its_arguments(name):
    public = getattr(cgrf, name, None) or getattr(plotting, name)
    if not inspect.isclass(public) or "__init__" in vars(public) or name in ("Dirichlet", "Neumann", "Term"):
        listed = re.findall(r"^ +\**(\w+): ", public.__doc__, re.MULTILINE)
        assert set(inspect.signature(public).parameters) <= set(listed)
    assert not re.search(r"\([abc]\)", public.__doc__)


def test_a_new_construction_is_one_class(monkeypatch):
    class Thin(Weights):
        pass

    class LayerAlone(Construction):
        name = "layer alone"

        @classmethod
        def obstacle(cls, problem):
            return None if isinstance(problem.weights, Thin) else "is not named"

        def __init__(self, problem):
            super().__init__(problem)
            self.layers = thin_layers(problem, 0.01)

        def bind(self, base, like):
            return Binding(self.layers)

    disk = cgrf.Disk([0, 0], 1)
    with pytest.raises(ValueError, match="(?s)one stage construction.*anchored construction.*axis by axis"):
        toy_model(disk, matern(), [cgrf.Dirichlet(disk.boundary, 2.0)], weights=Thin())
    monkeypatch.setattr(choose, "CONSTRUCTIONS", [*choose.CONSTRUCTIONS, LayerAlone])
    model = toy_model(disk, matern(), [cgrf.Dirichlet(disk.boundary, 2.0)], weights=Thin())
    assert_exact(model)
    assert "layer alone" in repr(model)
    assert_close(model.covar_module(torch.tensor([[0.9, 0.0]]), diag=True), 1.0)


def test_a_solver_solves_and_whitens():
    domain, model = model_of("anchored")
    (x,), rows = model.train_inputs, torch.randn(3, 15)
    matrix = model.likelihood(model(x)).covariance_matrix
    solver = solver_for(PriorProcess(ModelParts(model), x))
    assert_close(solver.solve(rows), torch.linalg.solve(matrix, rows.T).T)
    assert_close(solver.whiten(rows) @ solver.whiten(rows).T, rows @ torch.linalg.solve(matrix, rows.T))


def test_the_general_way_imports_no_fast_path():
    """The floors below `fast` cannot. The kernel and the mean ask its one list."""
    for path, tree in TREES.items():
        imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level}
        if path.parts[0] in ("kernels", "means.py"):
            assert {name for name in imported if str(name).startswith("fast")} <= {"fast.base", "fast.choose"}, path


def test_the_quick_tier_reaches_every_public_name():
    """Docstring examples are all quick, so a name counts as reached if one of them, or a quick test, uses it."""
    texts = [line for path in PACKAGE.rglob("*.py") for line in path.read_text("utf-8").splitlines() if ">>>" in line]
    for path in Path(__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            is_slow = "pytest.mark.slow" in map(ast.unparse, getattr(node, "decorator_list", ()))
            texts += [] if is_slow or isinstance(node, ast.ImportFrom) else [ast.unparse(node)]
    made_by_the_package = {"Operator", "Part"}
    assert set(cgrf.__all__) - made_by_the_package <= set(re.findall(r"\w+", "\n".join(texts)))
