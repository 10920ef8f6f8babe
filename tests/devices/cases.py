"""Models on CUDA where there is one, and otherwise on a simulated device, against the same models on the CPU."""

import collections
import copy

import gpytorch
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpytorch_cgrf as cgrf

from ..helpers import L_SHAPE, SparseModel, assert_close, assert_exact, matern, rbf, toy_model, wave
from ..saved.models import NAMES, fresh

if torch.cuda.is_available():
    DEVICE = torch.device("cuda:0")
else:
    from .simulated import DEVICE

pytestmark = pytest.mark.filterwarnings("ignore:.*No smooth field")
SQUARE, HOOK = cgrf.Box([0, 0], [1, 1]), cgrf.Polygon(L_SHAPE)


class Traffic(TorchDispatchMode):
    """It counts uploads, and the operations that wait for the device."""

    WAITING = ("_local_scalar_dense", "equal", "nonzero", "_unique", "unique", "masked_select", "repeat_interleave")

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **(kwargs or {})), operation.__name__
        read = [t for t in tree_leaves(args) if torch.is_tensor(t)]
        made = [t for t in tree_leaves(result) if torch.is_tensor(t)]
        if any(not t.is_cpu for t in made):
            is_copy = name.startswith(("_to_copy", "copy_"))
            if name.startswith("lift_fresh") or any(t.is_cpu and (is_copy or t.dim()) for t in read):
                self.note("uploads")
        if any(not t.is_cpu for t in read):
            is_masked = name.startswith("index") and any(t.dtype == torch.bool for t in read[1:])
            if name.startswith(self.WAITING) or is_masked or any(t.is_cpu for t in made):
                self.note("waits")
        return result

    def note(self, kind):
        self.counts[kind] += 1


def step(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    loss = mll(model.train()(*model.train_inputs), model.train_targets)
    gradients = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
    return [loss, *gradients]


def results(model, x):
    found = step(model)
    x = x.to(model.train_targets.device).requires_grad_()
    for _ in range(2):  # cold, and then warm
        belief = model.eval()(x)
        found += [belief.mean, belief.variance, *torch.autograd.grad((belief.mean + belief.variance).sum(), x)]
    return found


def assert_same_on_the_device(model, on_device=None):
    x = model.train_inputs[0][:5].clone()
    x[:, 0] *= 0.999
    on_device = (on_device or copy.deepcopy(model)).to(DEVICE)
    for found, expected in zip(results(on_device, x), results(model, x), strict=True):
        assert found.device == DEVICE
        assert_close(found.cpu(), expected.detach(), 1e-5)
    assert_exact(on_device)
    return on_device


def uploads_in(task):
    task()
    with Traffic() as traffic:
        task()
    return traffic.counts["uploads"]


@pytest.mark.parametrize("name", NAMES)
def test_each_construction_gives_what_it_gives_on_the_cpu(name):
    assert_same_on_the_device(fresh(name))


@pytest.mark.parametrize("name", NAMES)
def test_a_step_of_each_construction_uploads_no_geometry(name):
    model = fresh(name).to(DEVICE)
    (x,) = model.train_inputs

    def moments():
        rows = x[torch.randperm(len(x), device=DEVICE)].requires_grad_()  # as in a variational model
        prior = model.forward(rows)
        (prior.mean.sum() + prior.lazy_covariance_matrix.evaluate_kernel().to_dense().sum()).backward()

    # Two upload the result of a search on the host, and one the few points at which its table is watched for changes.
    assert uploads_in(moments) == (name in ("geodesic", "solid", "harmonic"))


@pytest.mark.parametrize("condition", [cgrf.Dirichlet, cgrf.Neumann])
def test_a_variational_step_on_a_polygon_waits_seldom(condition):
    model = SparseModel(HOOK.sample(64), matern(), [condition(HOOK.boundary, 1.0)])
    elbo = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.GaussianLikelihood(), model, 1000).to(DEVICE)
    for x in HOOK.sample(512).to(DEVICE).chunk(2):
        with Traffic() as traffic:
            elbo(model(x), wave(x)).backward()
    assert traffic.counts["uploads"] <= 3, "GPyTorch's own are 3"
    assert traffic.counts["waits"] <= 25


def with_a_tensor(device, dtype):
    slopes = torch.tensor([1.0, 2.0], device=device, dtype=dtype)
    return lambda x: (x @ slopes).sin()


TARGETS = {
    "tensor on the CPU": lambda: with_a_tensor("cpu", torch.float64),
    "tensor on the device": lambda: with_a_tensor(DEVICE, torch.float64),
    "NumPy": lambda: lambda x: np.sin(np.asarray(x) @ [1.0, 2.0]),
    "Cached": lambda: cgrf.Cached(with_a_tensor(DEVICE, torch.float64)),
}


@pytest.mark.parametrize("domain, base", [(SQUARE, rbf), (HOOK, matern)])
@pytest.mark.parametrize("target", TARGETS)
def test_a_target_may_live_anywhere(target, domain, base):
    models = []
    for function in (lambda x: (x[..., 0] + 2 * x[..., 1]).sin(), TARGETS[target]()):
        torch.manual_seed(0)
        models.append(toy_model(domain, base(), [cgrf.Dirichlet(domain.boundary, function)]))
    assert_same_on_the_device(*models)


def test_a_target_in_float32_on_the_device():
    model = toy_model(HOOK, matern(), [cgrf.Dirichlet(HOOK.boundary, with_a_tensor(DEVICE, torch.float32))]).to(DEVICE)
    x = HOOK.boundary.sample(5)
    assert_close(model.eval()(x.to(DEVICE)).mean.cpu(), (x[:, 0] + 2 * x[:, 1]).sin(), 1e-6)


def test_a_model_that_has_predicted_moves_there_and_back():
    model = toy_model(HOOK, matern(), [cgrf.Robin(HOOK.boundary, 1.0, 0.5, 2.0)])
    x = HOOK.sample(4)
    with torch.no_grad():
        expected = model.eval()(x).mean
        for device in (DEVICE, "cpu"):
            model.to(device).prediction_strategy = None  # GPyTorch's own caches do not move
            assert_close(model(x.to(device)).mean.cpu(), expected, 1e-8)


@pytest.mark.parametrize("is_solved", [True, False])
def test_a_solution_answers_on_the_device_of_its_points(is_solved):
    rod = cgrf.Interval(0, 1)
    x, ends = rod.sample(12), [cgrf.Dirichlet(rod.boundary)]
    if is_solved:
        solution = cgrf.solve_pde(cgrf.Laplacian(), ends, source=1.0)
    else:
        solution = cgrf.fit_field(x.to(DEVICE), (3 * x[:, 0]).sin().to(DEVICE), ends)

    def answers(x):
        belief = solution(x)
        return belief.mean, belief.variance, belief.covariance_matrix, solution.quantile(x, 0.9)

    for found, expected in zip(answers(x.to(DEVICE)), answers(x)):
        assert found.device == DEVICE
        assert_close(found.cpu(), expected)
