"""The rules that keep the paper findable, and a new shape, condition, construction or solver to one file."""

import ast
import collections
import importlib
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import method, plotting
from gpytorch_cgrf.constructions import choose
from gpytorch_cgrf.constructions.base import Binding, Construction
from gpytorch_cgrf.constructions.layer.layout import thin_layers
from gpytorch_cgrf.constructions.weights import Weights
from gpytorch_cgrf.derivatives.registry import Request, covariance_of
from gpytorch_cgrf.inference.solvers.choose import solver_for
from gpytorch_cgrf.inference.solvers.model import ModelParts
from gpytorch_cgrf.inference.solvers.prior import PriorProcess

from .helpers import CONSTRUCTIONS, assert_close, assert_exact, matern, model_of, rbf, toy_model

PACKAGE = Path(cgrf.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
LAYERS = [
    "support",
    "geometry",
    "conditions",
    "derivatives",
    "method",
    "constructions",
    "fast",
    "kernels",
    "means",
    "inference",
    "applications",
]
"""Every layer may use `saving`."""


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


class Round(cgrf.Shape):
    """The unit disk, as a user would write it. No code in the package can know this class."""

    def chart(self, pieces, u):
        return torch.cat([(2 * torch.pi * u).cos(), (2 * torch.pi * u).sin()], -1)

    def project(self, pieces, x):
        normals = torch.nn.functional.normalize(x + 1e-150, dim=-1, eps=0)
        return normals, normals


ON_A_RIM = {
    "anchored": lambda rim: (cgrf.Robin(rim, 1.0, 0.5, 2.0), None),
    "one stage": lambda rim: (cgrf.Dirichlet(rim, 2.0), cgrf.GaussianWeights(0.2)),
    "taper": lambda rim: (cgrf.Dirichlet(rim, 2.0), cgrf.TaperWeights()),
    "uncertain": lambda rim: (cgrf.Dirichlet(rim, cgrf.Uncertain(2.0)), None),
    "order by order": lambda rim: (cgrf.Condition(cgrf.Laplacian(), rim, 1.0), None),
}


@pytest.mark.parametrize("construction", ON_A_RIM)
def test_a_users_shape_gets_the_field_that_the_built_in_one_gets(construction):
    x = torch.tensor([[0.3, 0.1], [-0.5, 0.6], [0.0, -0.99]])
    moments = []
    for disk in (cgrf.Domain([Round([-1, -1], [1, 1])], "round"), cgrf.Disk([0, 0], 1)):
        condition, weights = ON_A_RIM[construction](disk.boundary)
        model = toy_model(disk, matern(nu=4.5), [condition], weights=weights)
        assert construction in repr(model)
        moments.append(torch.stack([model.mean_module(x), model.covar_module(x, diag=True)]))
    assert_close(*moments, 5e-3)


def test_imports_run_one_way():
    for path, tree in TREES.items():
        own = path.with_suffix("").parts[0]
        for node in tree.body if own in LAYERS else ():  # what is imported only for its type does not count
            leaves_its_folder = isinstance(node, ast.ImportFrom) and node.level == len(path.parts) and node.module
            if leaves_its_folder and not node.module.startswith("saving"):
                assert LAYERS.index(node.module.split(".")[0]) <= LAYERS.index(own), (path, node.module)


def test_no_two_classes_share_a_name():
    classes = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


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

        def bind(self, base, like, memo):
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


@pytest.mark.parametrize("name", CONSTRUCTIONS)
def test_every_construction_runs_the_papers_code(name, monkeypatch):
    """Nothing else constrains the covariance: with Lemma 1's corrections taken out, the base kernel is left."""
    domain, model = model_of(name)
    x = domain.sample(10)
    base = model.covar_module.base_kernel(x).to_dense()
    assert (model.covar_module(x).to_dense() - base).abs().max() > 0.01

    monkeypatch.setattr(method, "taps_of", lambda stage, indices, x: [])
    monkeypatch.setattr(method, "subtract_product", lambda k0, A, B, diag=False: k0)
    assert_close(model.covar_module(x).to_dense(), base)
    model.set_train_data(x, x[:, 0], strict=False)
    assert_close(model.train()(x).lazy_covariance_matrix.evaluate_kernel().to_dense(), base)


def test_theorem_1_and_lemma_1_are_the_papers_formulas():
    """One condition, u'(0) = 3, with the projection f(x) = 0 and the weight w(x) = x."""
    rod = cgrf.Interval(0, 1)
    condition = cgrf.Condition(cgrf.Partial(0), rod.left, 3.0)

    class Tangent(method.Stage):
        conditions, columns, expansion = [condition], frozenset([0]), 2.0

        def corrections(self, x):
            return [method.Correction(None, 0 * x, {(1,): x[..., 0]}, [(x[..., 0], condition)])]

    x = torch.rand(5, 1)
    u = method.Field(lambda x: (2 * x[..., 0]).exp(), frozenset([0]))
    assert_close(method.theorem_1(Tangent(), u, True).function(x), (2 * x[:, 0]).exp() + x[:, 0] * (3 - 2))

    k0 = covariance_of(rbf(1.0), Request([0]))
    k_A = method.Lemma1(k0, [Tangent()], [Tangent()], frozenset([0]))
    stencil = k_A.encode(x, [(0,)])
    v = x * (-x.square() / 2).exp()  # Cov(u(x), u'(0)), and Var u'(0) is 1
    expected = (-(x - x.T).square() / 2).exp() - v * x.T - x * v.T + x * x.T
    assert_close(k_A.derivatives(stencil, stencil, False)((0,), (0,)), expected)


FRESH_PROCESS = """
import sys, gpytorch, linear_operator, torch

def classes():
    modules = [m for name, m in list(sys.modules.items()) if name.startswith(("gpytorch.", "linear_op", "torch.nn"))]
    found = {c for module in modules for c in vars(module).values() if isinstance(c, type)}
    return {c: {k: v for k, v in vars(c).items() if k not in ("__slotnames__", "__annotations__")} for c in found}

def applications():
    return [name for name in sys.modules if name.startswith("gpytorch_cgrf.applications")]

before = classes()
import gpytorch_cgrf as cgrf

square = cgrf.Box([0, 0], [1, 1])
kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), [cgrf.Dirichlet(square.boundary, lambda x: x[..., 0])])
kernel(square.sample(5)).to_dense()
assert set(cgrf.__all__) <= set(dir(cgrf))
assert not applications(), applications()
assert callable(cgrf.fit_field) and not any(".pde" in name for name in applications())
assert all(hasattr(cgrf, name) for name in cgrf.__all__) and not hasattr(cgrf, "solve_ode")

after = classes()
changed = [(c, k) for c in before for k, v in after[c].items() if callable(v) and before[c].get(k) is not v]
assert not changed, changed
"""


def test_the_plugin_loads_no_application_and_changes_no_class_of_another_library():
    subprocess.run([sys.executable, "-c", FRESH_PROCESS], check=True, cwd=PACKAGE.parent)


@pytest.mark.parametrize(
    "path",
    [
        "conditions.base.BaseCondition",
        "geometry.shape.Shape",
        "constructions.base.Construction",
        "plans.base.Plan",
        "solvers.base.Solver",
        "pde.lattices.base.LatticeSolver",
        "pde.solve.solve_pde",
    ],
)
def test_a_path_that_an_earlier_manual_named_still_imports(path):
    module, _, name = f"gpytorch_cgrf.{path}".rpartition(".")
    assert importlib.util.find_spec(module) is not None
    found = getattr(importlib.import_module(module), name)
    assert found.__name__ == name and found is getattr(cgrf, name, found)
