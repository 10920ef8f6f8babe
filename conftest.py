"""Seeds every test, sorts the tests into tiers, and gives docstring examples their names."""

import collections
import gc
import math
import os

import gpytorch
import matplotlib
import pytest
import threadpoolctl
import torch
from matplotlib import pyplot

import gpytorch_cgrf as cgrf
from tests.helpers import ExactModel

matplotlib.use("agg")
threadpoolctl.threadpool_limits(1, "blas")  # each worker has one core
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the programs that tests start


def example_model():
    rod = cgrf.Interval(0, 1)
    x = torch.tensor([[0.3], [0.6]])
    return ExactModel(
        x, x[:, 0].sin(), gpytorch.kernels.RBFKernel(), [cgrf.Dirichlet(rod.left), cgrf.Neumann(rod.right)]
    )


@pytest.fixture(autouse=True)
def _gpytorchs_own_settings(request):
    """Importing BoTorch, as collecting its tests does, changes these for the whole process."""
    if "botorch" in request.node.nodeid:
        yield
        return
    settings = gpytorch.settings
    with settings.fast_computations(), settings.max_cholesky_size(800), settings.max_eager_kernel_size(512):
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = collections.defaultdict(list)
    for item in items:
        if (marker := item.get_closest_marker("long_cases")) and any(name in item.name for name in marker.args):
            item.add_marker(pytest.mark.long)
        if marker := item.get_closest_marker("quick_cases"):
            cases[item.nodeid.partition("[")[0], marker.args[0]].append(item)
    for (_, count), listed in cases.items():
        quick = {k * len(listed) // count for k in range(count)}
        for k, item in enumerate(listed):
            if k not in quick:
                item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """The garbage collector would walk through all the imported modules again and again."""
    gc.freeze()


def pytest_sessionfinish():
    gc.unfreeze()  # or libigl reports its objects as leaked


@pytest.fixture(autouse=True)
def _seeded(request, doctest_namespace):
    """Tests run in float64 unless marked; docstring examples run in torch's default float32."""
    doctest_namespace.update(cgrf=cgrf, torch=torch, gpytorch=gpytorch, math=math, example_model=example_model)
    narrow = isinstance(request.node, pytest.DoctestItem) or request.node.get_closest_marker("float32")
    torch.set_default_dtype(torch.float32 if narrow else torch.float64)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    pyplot.close("all")
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def coarse_harmonics(monkeypatch):
    """Fewer sources round a solid, for tests that do not judge the field inside."""
    monkeypatch.setattr("gpytorch_cgrf.constructions.harmonic.solid.extension._SOURCES", 150)
    monkeypatch.setattr("gpytorch_cgrf.constructions.harmonic.solid.extension._CANDIDATES", 4000)
    monkeypatch.setattr("gpytorch_cgrf.constructions.harmonic.solid.nodes._NODES", 100)
