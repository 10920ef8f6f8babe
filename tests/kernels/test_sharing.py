"""What a model works out once, by counting, and that none of it goes stale."""

import collections
import copy

import gpytorch
import pytest
import torch
from gpytorch import kernels
from torch.utils._python_dispatch import TorchDispatchMode

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.derivatives.registry import Request, covariance_of

from ..helpers import (
    CONSTRUCTIONS,
    L_SHAPE,
    ExactModel,
    SparseModel,
    assert_close,
    matern,
    model_of,
    rbf,
    toy_model,
    wave,
)

HOOK, CUBE = cgrf.Polygon(L_SHAPE), cgrf.Box([0] * 3, [1, 2, 1])
WITH_FIXED_FEET = [name for name in CONSTRUCTIONS if name != "one stage"]
"""One stage has a small M for each row."""


class Factorisations(TorchDispatchMode):
    """It counts them by the size of the matrix."""

    def __init__(self):
        super().__init__()
        self.sizes = collections.Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if any(name in operation.__name__ for name in ("cholesky_ex", "linalg_inv", "solve_ex", "lu_factor", "eigh")):
            self.sizes[args[0].shape[-1]] += 1
        return operation(*args, **(kwargs or {}))


def moments(model, x):
    with gpytorch.settings.fast_pred_var():
        belief = model(x)
        return torch.stack([belief.mean, belief.variance])


def by_the_textbook(model, x):
    """From a copy, which has kept nothing, and without GPyTorch's prediction strategy."""
    model = copy.deepcopy(model).train()
    (known,), kernel, mean = model.train_inputs, model.covar_module, model.mean_module
    cross = kernel(known, x).to_dense()
    weights = torch.linalg.solve(kernel(known).to_dense() + model.likelihood.noise * torch.eye(len(known)), cross)
    variance = kernel(x, diag=True) - (cross * weights).sum(0)
    return torch.stack([mean(x) + (model.train_targets - mean(known)) @ weights, variance.clamp_min(1e-10)])


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize("name", WITH_FIXED_FEET)
def test_a_warm_prediction_factorises_nothing(name, has_gradient):
    domain, model = model_of(name)
    with torch.set_grad_enabled(has_gradient):
        with Factorisations() as cold:
            for _ in range(2):
                moments(model.eval(), domain.sample(3).requires_grad_())
        x = domain.sample(3).requires_grad_()
        with Factorisations() as warm:
            moments(model, x)
    assert cold.sizes and not warm.sizes


@pytest.mark.parametrize("is_variational", [False, True])
@pytest.mark.parametrize("base", [matern, lambda: matern() + rbf(), lambda: matern() * rbf()])
@pytest.mark.parametrize("target", [0.5, wave])
def test_a_step_factorises_the_anchors_at_most_twice(base, target, is_variational):
    x, conditions, weights = HOOK.sample(15), [cgrf.Dirichlet(HOOK.boundary, target)], cgrf.AnchoredWeights(60)
    if is_variational:
        model = SparseModel(HOOK.sample(8), base(), conditions, weights=weights)
        objective = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.GaussianLikelihood(), model, 15)
    else:
        model = ExactModel(x, wave(x), base(), conditions, weights)
        objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(2):
        with Factorisations() as step:
            objective(model(x), wave(x)).backward()
        optimiser.step()
    assert sum(count for size, count in step.sizes.items() if size > 50) in (1, 2)


def by_a_step(model):
    for parameter in model.parameters():
        parameter.grad = torch.ones_like(parameter)
    torch.optim.SGD(model.parameters(), 0.2).step()


def through_data(model):
    for parameter in model.parameters():
        parameter.data.numpy()[...] -= 0.2  # no version counter sees this


def by_loading(model):
    other = copy.deepcopy(model)
    through_data(other)
    model.load_state_dict(other.state_dict())


@pytest.mark.parametrize("change", [by_a_step, through_data, by_loading, lambda model: model.float().double()])
@pytest.mark.parametrize("name", ["interval", "product", "anchored", "factors"])
def test_nothing_goes_stale(name, change):
    domain, model = model_of(name)
    model.covar_module.base_kernel.outputscale = 1 / 3
    x = domain.sample(4)
    with torch.no_grad():
        before = [moments(model.eval(), x) for _ in range(2)]
        change(model)
        model.prediction_strategy = None  # GPyTorch's own caches are the user's to clear
        for _ in range(2):
            assert_close(moments(model, x), by_the_textbook(model, x), 1e-8)
    assert not torch.equal(before[0], moments(model, x))


@pytest.mark.parametrize("name", ["product", "anchored"])
def test_a_fantasy_and_its_parent_each_predict_from_their_own_rows(name):
    domain, model = model_of(name)
    x = domain.sample(4)
    with torch.no_grad():
        moments(model.eval(), x)
        fantasy = model.get_fantasy_model(x[:2] + 0, torch.ones(2))
        for each in (fantasy, model, fantasy):
            assert_close(moments(each, x), by_the_textbook(each, x), 1e-7)


@pytest.mark.parametrize("name", CONSTRUCTIONS)
def test_a_warm_prediction_has_two_derivatives_by_the_points(name):
    domain, model = model_of(name)
    x = domain.sample(3).requires_grad_()

    def derivatives(function):
        (first,) = torch.autograd.grad(function(model, x).sum(), x, create_graph=True)
        return torch.stack([first, *torch.autograd.grad(first.sum(), x)])

    moments(model.eval(), domain.sample(2))
    assert_close(derivatives(moments), derivatives(by_the_textbook), 1e-6)


def test_the_hyperparameters_get_their_gradients_when_gpytorchs_caches_are_not_detached():
    domain, model = model_of("anchored")
    x, raw = domain.sample(3), model.covar_module.base_kernel.base_kernel.raw_lengthscale
    with gpytorch.settings.detach_test_caches(False):
        (gradient,) = torch.autograd.grad(model.eval()(x).mean.sum(), raw)
    values = []
    for step in (1e-4, -2e-4):
        raw.data += step
        values.append(by_the_textbook(model, x)[0].sum())
    assert_close(gradient, (values[0] - values[1]).item() / 2e-4, 1e-4)


def test_a_mean_at_rows_that_only_look_like_a_prediction_has_all_its_gradients():
    domain, model = model_of("anchored")
    x = torch.cat([*model.train_inputs, domain.sample(3)]).requires_grad_()
    inputs = [x, *model.covar_module.parameters(), *model.mean_module.parameters()]
    expected = torch.autograd.grad(model.mean_module(x).sum(), inputs, materialize_grads=True)
    moments(model.eval(), domain.sample(2))
    for found, wanted in zip(torch.autograd.grad(model.mean_module(x).sum(), inputs, materialize_grads=True), expected):
        assert_close(found, wanted, 1e-6)


def test_the_mean_and_the_matrix_can_be_differentiated_apart():
    _, model = model_of("anchored")
    mean, covariance = model.mean_module(*model.train_inputs), model.covar_module(*model.train_inputs).to_dense()
    mean.sum().backward()
    covariance.sum().backward()
    assert model.covar_module.base_kernel.raw_outputscale.grad > 0


def test_like_tasks_share_one_constrained_kernel():
    conditions, x = [cgrf.Robin(HOOK.boundary, 1.0, 0.5)], HOOK.sample(6)
    base = kernels.MultitaskKernel(matern(), 2)
    single = cgrf.ConstrainedKernel(base.data_covar_module, conditions)(x).to_dense()
    expected = torch.kron(single, base.task_covar_module.covar_matrix.to_dense().contiguous())
    assert_close(cgrf.ConstrainedKernel(base, conditions)(x).to_dense(), expected, 1e-8)


def test_like_axes_in_a_batch_are_each_conditioned():
    lengths, x = [0.4, 0.6, 0.5], CUBE.sample(6)
    kernel = cgrf.ConstrainedKernel(rbf(lengths, ard_num_dims=3), [cgrf.Dirichlet(CUBE.boundary)])
    expected = torch.ones(6, 6)
    for places, length, upper in zip(x.T, lengths, (1.0, 2.0, 1.0)):
        K = rbf(length)(torch.cat([torch.tensor([0, upper]), places])).to_dense()
        expected = expected * (K[2:, 2:] - K[2:, :2] @ K[:2, :2].inverse() @ K[:2, 2:])
    assert_close(kernel(x).to_dense(), expected)


def test_a_constant_under_insulation_is_what_the_theorem_makes_of_it():
    for condition in (cgrf.Neumann(HOOK.boundary), cgrf.Robin(HOOK.boundary, 0.0, 1.0)):
        model = toy_model(HOOK, matern(0.2), [condition])
        model.mean_module.constant = 0.3
        assert_close(model.mean_module(HOOK.sample(20)), 0.3, 1e-12)


@pytest.mark.parametrize("diag", [False, True])
@pytest.mark.parametrize("base", [lambda: matern([0.4, 0.6, 0.5], nu=1.5, ard_num_dims=3), rbf, kernels.RQKernel])
def test_first_derivatives_are_summed_as_they_are_one_by_one(base, diag):
    x = torch.rand(6, 3)
    derivatives = covariance_of(kernels.ScaleKernel(base()), Request(range(3))).derivatives(x, x, diag)
    left, right = ({a: torch.randn(6) for a in ((0, 0, 0), b, (0, 0, 1))} for b in ((1, 0, 0), (0, 1, 0)))
    by_column = lambda c: c[:, None] if diag else c
    terms = [c[:, None] * derivatives(a, b) * by_column(d) for a, c in left.items() for b, d in right.items()]
    assert_close(derivatives.applied(left, right), sum(terms))
