"""Wherever a GPyTorch user would put a kernel, and the traps on the way."""

import copy

import gpytorch
import pytest
import torch
from gpytorch import kernels, means

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Neumann, Partial

from ..helpers import (
    CONSTRUCTIONS,
    Deep,
    ExactModel,
    assert_close,
    assert_exact,
    assert_psd,
    constructions,
    matern,
    model_of,
    rbf,
    toy_model,
    train,
)

SQUARE = cgrf.Box([0, 0], [1, 1])
WALLS = [Dirichlet(SQUARE.face(0, "lower"), 2.0), Neumann(SQUARE.face(1, "upper"))]
every_construction = pytest.mark.parametrize("name", CONSTRUCTIONS)


class Prior(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x):
        return self.model.covar_module(x).to_dense(), self.model.mean_module(x)


@every_construction
@pytest.mark.quick_cases(3)
@pytest.mark.slow
def test_gradcheck_for_hyperparameters_and_inputs(name):
    domain, model = model_of(name)
    prior = Prior(model)
    names, values = zip(*((k, p.detach().requires_grad_()) for k, p in prior.named_parameters() if "noise" not in k))
    call = lambda x, *values: torch.func.functional_call(prior, dict(zip(names, values)), x)
    near = torch.lerp(model.train_inputs[0][:1], domain.boundary.sample(1), 0.99)
    inputs = (torch.cat([domain.sample(2), near]).requires_grad_(), *values)
    assert torch.autograd.gradcheck(call, inputs, eps=1e-4, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, eps=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", ["product", "anchored", "one stage"])
def test_tiles_give_the_same_values_and_two_orders_of_gradients(name, monkeypatch):
    domain, model = model_of(name)
    x, seed, kernel = domain.sample(30).requires_grad_(), torch.randn(30, 30), model.covar_module

    def results():
        inputs, matrix = [x, *kernel.parameters()], kernel(x).to_dense()
        first = torch.autograd.grad((matrix * seed).sum(), inputs, create_graph=True)
        return matrix, *first, *torch.autograd.grad(sum(g.square().sum() for g in first), inputs)

    whole = results()
    monkeypatch.setattr("gpytorch_cgrf.derivatives.tiles._TILE_SIDE", 12)
    for tiled, expected in zip(results(), whole):
        assert_close(tiled, expected, 1e-7)


@every_construction
def test_rows_are_independent_and_the_kernel_is_sound_everywhere(name):
    domain, model = model_of(name)
    x = torch.cat([domain.sample(6), domain.boundary.sample(6)])
    x = torch.cat([x, 3 * torch.randn_like(x)]).requires_grad_()
    kernel, matrix = model.covar_module, model.covar_module(x).to_dense()
    assert_psd(matrix)
    assert (kernel(x, diag=True) >= 0).all()
    assert_close(kernel(x, diag=True), matrix.diagonal())
    assert_close(kernel(x)[3:9, 7:].to_dense(), matrix[3:9, 7:])
    assert_close(model.mean_module(x[5:8]), model.mean_module(x)[5:8])
    assert kernel(x[:0], x).to_dense().shape == (0, 24) and model.mean_module(x[:0]).shape == (0,)
    gradients = torch.autograd.grad(matrix.sum() + model.mean_module(x).sum(), [x, *kernel.parameters()])
    assert all(g.isfinite().all() for g in gradients)


@every_construction
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.quick_cases(7)
def test_modes_without_gradients(name, mode):
    domain, model = model_of(name, mean=means.LinearMean(constructions()[name][0].sample(1).shape[-1]))
    x = domain.sample(4)
    with mode():
        found = [model.eval()(x.clone()).mean, cgrf.posterior(model, x.clone(), Partial(0)).variance]
    assert not any(value.requires_grad for value in found)
    assert_close(found[0], model.train().eval()(x).mean)
    assert_close(found[1], cgrf.posterior(model, x, Partial(0)).variance)
    train(model, 1)


def test_priors_count_once():
    class Uncertain(gpytorch.Module):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.tensor(1.0))
            self.register_prior("level_prior", gpytorch.priors.NormalPrior(0.0, 1.0), "level")

        def forward(self, x):
            return self.level

    level, base = Uncertain(), rbf(lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 3.0))
    conditions = [Dirichlet(SQUARE.face(0, side), level) for side in ("lower", "upper")]
    operators = [cgrf.Identity(), level * Partial(0)]
    model = ExactModel(cgrf.tag(SQUARE.sample(5), 1), torch.randn(5), base, conditions, operators=operators)
    assert sorted(name.rsplit(".")[-1] for name, *_ in model.named_priors()) == ["lengthscale_prior", "level_prior"]
    train(model)
    assert_exact(model)


@every_construction
@pytest.mark.quick_cases(3)
def test_nothing_goes_stale(name):
    domain, model = model_of(name)
    x, untouched = domain.sample(4), copy.deepcopy(model)
    before = untouched.eval()(x).mean
    train(model, 2)
    untouched.load_state_dict(model.state_dict())
    assert_close(untouched(x).mean, model(x).mean)
    assert (model(x).mean - before).abs().max() > 1e-6
    wide = model(x).mean
    assert_close(model.float().train().eval()(x.float()).mean, wide, 1e-3)
    assert_exact(model)
    assert_exact(model.double())


@pytest.mark.parametrize("name", ["product", "anchored"])
def test_fantasies_equal_a_model_with_the_data(name):
    domain, model = model_of(name)
    x, y, test = domain.sample(3), torch.randn(3), domain.sample(5)
    model.eval()(test)
    fantasy = model.get_fantasy_model(x, y)
    model.set_train_data(torch.cat([model.train_inputs[0], x]), torch.cat([model.train_targets, y]), strict=False)
    assert_close(fantasy(test).mean, model(test).mean, 1e-8)
    assert_exact(fantasy)


@pytest.mark.parametrize("make", [rbf, matern])
def test_conjugate_gradients_and_fast_variances(make):
    model = toy_model(SQUARE, make(), WALLS, n=60)
    with gpytorch.settings.max_cholesky_size(10), gpytorch.settings.fast_pred_var(), torch.enable_grad():
        train(model, 3)
        belief = model(WALLS[0].part.sample(20))
        assert_close(belief.mean, 2.0, 1e-9)
        assert belief.covariance_matrix.abs().max() < 1e-10


def test_lbfgs():
    x = SQUARE.sample(30)
    model = ExactModel(x, 2 + x[:, 0].sin() + 0.05 * torch.randn(30), kernels.ScaleKernel(matern()), WALLS)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def closure():
        model.zero_grad()
        (loss := -mll(model(x), model.train_targets)).backward()
        return loss

    first = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe").step(closure)
    assert closure() < first - 1
    assert_exact(model)


@pytest.mark.parametrize("name", ["interval", "product", "axes", "one stage", "anchored", "factors", "integral"])
@pytest.mark.quick_cases(1)
def test_batches_of_hyperparameters_and_inputs(name):
    domain, _, conditions, weights = constructions()[name]
    make = rbf if name in ("product", "factors") else lambda *a, **k: matern(*a, nu=3.5, **k)
    batch, scales, x = torch.Size([2]), torch.tensor([0.3, 0.7]), domain.sample(30).unflatten(0, (3, 2, 5))
    x[0, 1, :2] = domain.boundary.sample(2)
    kernel = cgrf.ConstrainedKernel(make(scales[:, None, None], batch_shape=batch), conditions, weights)
    mean = cgrf.ConstrainedMean(means.ConstantMean(batch_shape=batch), kernel)
    for j, scale in enumerate(scales):
        single = cgrf.ConstrainedKernel(make(scale), conditions, weights)
        expected = torch.stack([single(rows).to_dense() for rows in x[:, j]])
        assert kernel[j].batch_shape == ()
        for found in (kernel(x).to_dense()[:, j], kernel[j](x[:, j]).to_dense(), kernel(x)[:, j].to_dense()):
            assert_close(found, expected, 1e-9)
        assert_close(mean(x)[0, j], cgrf.ConstrainedMean(means.ZeroMean(), single)(x[0, j]), 1e-9)
    assert single.expand_batch(torch.Size([4]))(x[0, 0]).shape == (4, 5, 5)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch)
    model = ExactModel(x[0], torch.randn(2, 5), kernel.base_kernel, conditions, weights, mean.base_mean, likelihood)
    train(model, 2)
    assert_exact(model)


@pytest.mark.parametrize("make", [rbf, matern])
def test_active_dims_apply_once(make):
    x = torch.rand(12, 4)
    expected = cgrf.ConstrainedKernel(make(), WALLS)(x[:, [3, 1]]).to_dense()
    inside = cgrf.ConstrainedKernel(kernels.ScaleKernel(make(active_dims=[3, 1])), WALLS)
    outside = kernels.ScaleKernel(cgrf.ConstrainedKernel(make(active_dims=[3, 1]), WALLS))
    for kernel in (inside, outside):
        assert_close(kernel(x).to_dense(), expected * torch.tensor(2.0).log())
    tasks = kernels.MultitaskKernel(inside, 2)
    assert_close(tasks(x).to_dense(), inside(x).to_dense().kron(tasks.task_covar_module.covar_matrix.to_dense()))
    model = ExactModel(x, torch.randn(12), make(active_dims=[3, 1]), WALLS, mean=means.LinearMean(4))
    train(model, 2)
    assert_exact(model)
    assert_close(model(x * torch.tensor([1, 1, 1, 0])).mean, 2.0, 1e-9)


def test_scaled_sums_of_constrained_kernels():
    model = toy_model(SQUARE, rbf(), WALLS)
    model.covar_module = kernels.ScaleKernel(model.covar_module) + cgrf.ConstrainedKernel(matern(), WALLS)
    train(model)
    assert_exact(model)
    model.covar_module += kernels.LinearKernel()
    assert not cgrf.verify(model).ok


def test_a_deep_kernel_trains_its_network():
    model = toy_model(SQUARE, Deep(), WALLS, weights=cgrf.KernelWeights())
    layer = model.covar_module.base_kernel.network[0]
    before = layer.weight.clone()
    train(model, 3)
    assert not torch.equal(layer.weight, before)
    assert_exact(model)


@every_construction
def test_no_tensor_is_made_on_the_default_device(name):
    domain, model = model_of(name)
    x = domain.sample(5)
    expected = Prior(model)(x)
    with torch.device("meta"):
        found = Prior(model)(x)
    assert all(map(torch.equal, found, expected))


def test_verify_fails_without_the_constrained_mean():
    model = toy_model(SQUARE, rbf(), WALLS)
    model.mean_module = means.ZeroMean()
    report = cgrf.verify(model)
    assert not report.ok and report.checks[0].residual == pytest.approx(2) and "FAILED" in str(report)


def test_building_a_kernel_leaves_the_random_state_alone():
    state = torch.get_rng_state()
    for _, base, conditions, weights in constructions().values():
        cgrf.ConstrainedKernel(base, conditions, weights)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("name", ["anchored", "anchored box"])
def test_inputs_changed_in_place_get_their_own_geometry(name):
    domain, model = model_of(name)
    x, rim = domain.sample(8), model.covar_module.conditions[0].part.sample(8)
    before = Prior(model)(x)
    assert Prior(model)(x.copy_(rim))[0].abs().max() < 1e-10 < before[0].abs().max()
