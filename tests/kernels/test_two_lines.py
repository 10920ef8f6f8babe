"""What a GPyTorch user does next, once the two lines are changed: other lines, kernels, strategies and transforms."""

import copy
import pickle
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels, variational
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.derivatives import autograd

from ..helpers import L_SHAPE, SparseModel, assert_close, assert_exact, matern, rbf, toy_model, train

SQUARE, HOOK = cgrf.Box([0, 0], [1, 1]), cgrf.Polygon(L_SHAPE)


def test_old_lines_set_and_read_the_same_hyperparameters():
    inner = kernels.PeriodicKernel()
    base = kernels.ScaleKernel(inner)
    made = toy_model(SQUARE, base, [cgrf.Dirichlet(SQUARE.face(0, "lower"))])
    assert made.covar_module.base_kernel is base and base.base_kernel is inner
    for model in (copy.deepcopy(made), pickle.loads(pickle.dumps(made)), made):
        names = set(model.state_dict())
        model.covar_module.outputscale = 5.0
        model.mean_module.constant = 3.0
        model.covar_module.base_kernel.lengthscale = 0.25
        model.initialize(**{"covar_module.base_kernel.period_length": 2.0})
        model.covar_module.raw_outputscale.requires_grad_(False)
        scale = model.covar_module.base_kernel
        found = [scale.outputscale, model.mean_module.base_mean.constant, scale.base_kernel.lengthscale]
        assert [*(value.item() for value in found), scale.base_kernel.period_length.item()] == pytest.approx(
            [5.0, 3.0, 0.25, 2.0]
        )
        assert model.covar_module.base_kernel.lengthscale.item() == pytest.approx(0.25)
        assert model.covar_module.outputscale.item() == pytest.approx(5.0)
        assert not scale.raw_outputscale.requires_grad and set(model.state_dict()) == names
        model.covar_module.initialize(raw_outputscale=torch.tensor(0.0))
        assert scale.raw_outputscale.item() == 0


def test_any_other_old_line_raises_with_the_new_spelling():
    kernel = cgrf.ConstrainedKernel(matern(), [cgrf.Dirichlet(SQUARE.boundary)])
    with pytest.raises(AttributeError, match=r"Write .base_kernel.nu for .nu"):
        kernel.nu = 1.5
    mixture = cgrf.ConstrainedKernel(kernels.SpectralMixtureKernel(2, ard_num_dims=2), kernel.conditions)
    with pytest.raises(AttributeError, match=r"Write .base_kernel.initialize_from_data"):
        mixture.initialize_from_data(SQUARE.sample(5), torch.randn(5))
    kernel.note = "a new attribute is still allowed"


def test_a_subclasss_call_is_respected_in_training():
    class Warped(kernels.MaternKernel):
        def __call__(self, x1, x2=None, **params):
            return super().__call__(x1.sin(), None if x2 is None else x2.sin(), **params)

    kernel, x = cgrf.ConstrainedKernel(Warped(), [cgrf.Dirichlet(HOOK.boundary)]), HOOK.sample(6)
    with torch.no_grad():
        expected = kernel(x).to_dense()
    assert_close(kernel(x).to_dense(), expected, 1e-8)


class Deep(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
        self.inner = rbf(0.2)

    def forward(self, x1, x2, **params):
        return self.inner.forward(self.network(x1), self.network(x2), **params)


SPECTRAL = {
    "random features": lambda **options: kernels.RFFKernel(30, **options),
    "deltas": lambda **options: kernels.SpectralDeltaKernel(2, 16, **options),
    "mixture": lambda **options: kernels.SpectralMixtureKernel(3, ard_num_dims=2, **options),
}


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("name", SPECTRAL)
def test_spectral_kernels_have_the_derivatives_of_their_own_forward(name, batch):
    kernel = SPECTRAL[name](batch_shape=torch.Size(batch))
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    x1, x2, step = torch.rand(4, 2), torch.rand(3, 2), torch.tensor([0.0, 1e-4])
    assert_close(cgrf.covariance(kernel, x1, x2), kernel(x1, x2).to_dense())
    for left in (cgrf.Identity(), cgrf.Partial(1), cgrf.Partial(0, 1, 1)):
        above, below = (cgrf.covariance(kernel, x1, x2 + shift, left) for shift in (step, -step))
        assert_close(cgrf.covariance(kernel, x1, x2, left, cgrf.Partial(1)), (above - below) / 2e-4, 1e-5)
    above, below = (kernel(x1 + shift, x2).to_dense() for shift in (step, -step))
    assert_close(cgrf.covariance(kernel, x1, x2, cgrf.Partial(1)), (above - below) / 2e-4, 1e-5)


@pytest.mark.float32
@pytest.mark.parametrize("condition", [cgrf.Dirichlet, cgrf.Neumann])
@pytest.mark.parametrize("base", [*SPECTRAL.values(), Deep], ids=[*SPECTRAL, "deep"])
@pytest.mark.quick_cases(3)
def test_spectral_and_deep_kernels_are_exact(base, condition):
    model = toy_model(HOOK, base(), [condition(HOOK.edges(0, 1), 0.5)])
    train(model, 2)
    assert_exact(model)


def test_whole_matrices_by_autograd_equal_those_pair_by_pair(monkeypatch):
    kernel, x = Deep(), torch.cartesian_prod(*[torch.linspace(0, 1, 6)] * 2)
    x = torch.cat([x, x[:3] + 1e-9, torch.rand(5, 2)])

    def found():
        matrix = cgrf.covariance(kernel, x, x, cgrf.Partial(0) + cgrf.Identity(), cgrf.Laplacian())
        return matrix, *torch.autograd.grad(matrix.square().sum(), list(kernel.parameters()), materialize_grads=True)

    whole = found()
    monkeypatch.setattr(autograd, "_FEW_PAIRS", 1e9)
    for ours, by_pairs in zip(whole, found()):
        assert_close(ours, by_pairs, 1e-7)


@pytest.mark.parametrize("condition", [cgrf.Dirichlet, cgrf.Neumann])
@pytest.mark.quick_cases(1)
def test_torch_func_works_on_a_polygon(condition):
    model = toy_model(HOOK, kernels.ScaleKernel(matern()), [condition(HOOK.boundary, 1.0)])
    x = torch.tensor([[0.2, 0.3], [0.3, 0.004]])

    def moments(rows):
        return torch.cat([model.covar_module(rows).to_dense().flatten(), model.mean_module(rows)])

    expected = torch.autograd.functional.jacobian(moments, x)
    assert_close(torch.func.jacrev(moments)(x), expected, 1e-8)
    assert_close(torch.func.jacfwd(moments)(x), expected, 1e-8)
    assert_close(torch.func.vmap(moments)(x[None].expand(2, -1, -1)), moments(x), 1e-8)

    mean, parameters = model.mean_module, dict(model.mean_module.named_parameters())
    by_constant = torch.func.grad(lambda p: torch.func.functional_call(mean, p, (x,)).sum())(parameters)
    assert_close(*by_constant.values(), *torch.autograd.grad(mean(x).sum(), list(parameters.values())), 1e-8)


@pytest.mark.slow
def test_torch_compile_works_on_a_polygon():
    model, x = toy_model(HOOK, matern(), [cgrf.Neumann(HOOK.boundary, 1.0)]), HOOK.sample(5)

    def moments(rows):
        return model.covar_module(rows).to_dense() + model.mean_module(rows)

    assert_close(torch.compile(moments, backend="aot_eager")(x), moments(x), 1e-8)
    assert_close(torch.compile(model.covar_module, backend="eager")(x).to_dense(), model.covar_module(x).to_dense())


def test_two_devices_get_a_clear_error():
    model = toy_model(HOOK, matern(), [cgrf.Dirichlet(HOOK.boundary)])
    for module in (model.covar_module, model.mean_module):
        with pytest.raises(RuntimeError, match="inputs are on meta, but ConstrainedKernel is on cpu.*model.to"):
            module(torch.zeros(3, 2, device="meta"))


def held(value=2.0):
    return [cgrf.Dirichlet(SQUARE.face(0, "lower"), value)]


def with_strategy(make):
    return SparseModel(SQUARE.sample(12), rbf(), held(), strategy=make)


def on_a_grid():
    belief = gpytorch.variational.CholeskyVariationalDistribution(64)
    return with_strategy(
        lambda model, *_: variational.GridInterpolationVariationalStrategy(model, 8, [(0, 1)] * 2, belief)
    )


def mixed(value=2.0):
    batch = torch.Size([2])
    wrap = lambda strategy: variational.LMCVariationalStrategy(strategy, 3, 2)
    mean = gpytorch.means.ConstantMean(batch_shape=batch)
    return SparseModel(SQUARE.sample(6).repeat(2, 1, 1), rbf(batch_shape=batch), held(value), wrap=wrap, mean=mean)


def orthogonal():
    wrap = lambda strategy: variational.OrthogonallyDecoupledVariationalStrategy(
        strategy, SQUARE.sample(9), variational.DeltaVariationalDistribution(9)
    )
    return SparseModel(SQUARE.sample(6), rbf(), held(), wrap=wrap)


def decoupled():
    return with_strategy(variational.BatchDecoupledVariationalStrategy)


class Layer(DeepGPLayer):
    def __init__(self, outputs, conditions=()):
        batch = torch.Size([outputs] if outputs else [])
        belief = variational.CholeskyVariationalDistribution(6, batch_shape=batch)
        super().__init__(variational.VariationalStrategy(self, torch.rand(*batch, 6, 2), belief), 2, outputs)
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(batch_shape=batch), rbf(batch_shape=batch)
        if conditions:
            self.covar_module = cgrf.ConstrainedKernel(self.covar_module, conditions)
            self.mean_module = cgrf.ConstrainedMean(self.mean_module, self.covar_module)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Layers(DeepGP):
    def __init__(self, *layers):
        super().__init__()
        self.layers = torch.nn.ModuleList(layers)

    def forward(self, x):
        for layer in self.layers:
            x = layer(x)
        return x


@pytest.mark.parametrize(
    "make, named",
    [
        (on_a_grid, "GridInterpolationVariationalStrategy"),
        (mixed, "LMCVariationalStrategy"),
        (lambda: Layers(Layer(2), Layer(None, held())), "DeepGP"),
        (lambda: Layers(Layer(None, held())), None),
        (lambda: mixed(0.0), None),
        (orthogonal, None),
        (decoupled, None),
    ],
)
def test_a_variational_model_is_exact_or_warns_by_name_and_verify_agrees(make, named):
    model = make()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            model(SQUARE.sample(5))
            model.variational_strategy.kl_divergence()
    ours = [str(w.message) for w in caught if "Strategy" in str(w.message) or "DeepGP" in str(w.message)]
    assert [named in message for message in ours] == ([True] if named else [])
    for name, parameter in model.named_parameters():
        if "variational_mean" in name:
            parameter.data += torch.randn_like(parameter)
    assert cgrf.verify(model).ok == (named is None)
