"""Several outputs, with shared or separate conditions."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means, variational
from linear_operator.operators import KroneckerProductLinearOperator

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Neumann

from ..helpers import L_SHAPE, ExactModel, SparseModel, assert_close, assert_exact, matern, rbf, train, train_sparse

PLATE, HOOK = cgrf.Box([0, 0], [1, 1]), cgrf.Polygon(L_SHAPE)
LEFT, BOTTOM = PLATE.face(0, "lower"), PLATE.face(1, "lower")
TARGETS = [Dirichlet(LEFT, 1.0, task=0), Dirichlet(LEFT, -2.0, task=1), Neumann(BOTTOM)]


def two_tasks(domain, base, conditions):
    x, mean = domain.sample(12), means.MultitaskMean(means.ConstantMean(), 2)
    return ExactModel(x, torch.randn(12, 2), base, conditions, None, mean, likelihoods.MultitaskGaussianLikelihood(2))


def assert_inference_matches(model, x, tolerance=1e-8):
    ours, theirs = cgrf.posterior(model, x), model(x)
    assert_close(ours.mean, theirs.mean, 1e-8)
    assert_close(ours.variance, theirs.variance, tolerance)
    draws = cgrf.sample_paths(model, 2000)(x)
    assert draws.shape == (2000, *theirs.mean.shape)
    assert_close(draws.mean(0), ours.mean, 0.1)
    assert_close(draws.flatten(1).mT.cov(), ours.covariance_matrix, 0.15)


@pytest.mark.parametrize("outer", ["multitask", "lcm"])
def test_kronecker_kernels_with_a_target_for_each_task(outer):
    model = two_tasks(PLATE, rbf(), TARGETS)
    if outer == "lcm":
        model.covar_module = kernels.LCMKernel([model.covar_module, cgrf.ConstrainedKernel(matern(), TARGETS)], 2)
    else:
        model.covar_module = kernels.MultitaskKernel(model.covar_module, 2)
        assert isinstance(model.covar_module(PLATE.sample(3)).evaluate_kernel(), KroneckerProductLinearOperator)
    train(model, 3)
    assert_exact(model)
    assert_close(model(LEFT.sample(5)).mean, [1.0, -2.0], 1e-9)
    assert_inference_matches(model, PLATE.sample(4))


def test_multitask_mean_around_ours_stays_tied_to_the_kernel():
    model = two_tasks(PLATE, rbf(), [Dirichlet(LEFT, 1.0)])
    kernel = model.covar_module
    model.mean_module = means.MultitaskMean(cgrf.ConstrainedMean(means.ConstantMean(), kernel), 2)
    model.covar_module = kernels.MultitaskKernel(kernel, 2)
    assert all(mean.kernel is kernel for mean in model.mean_module.base_means)
    train(model, 3)
    assert_exact(model)


@pytest.mark.parametrize(
    "domain, first, second", [(PLATE, LEFT, BOTTOM), (HOOK, HOOK.edges(5), HOOK.edges(0))], ids=["box", "polygon"]
)
@pytest.mark.parametrize("base", ["multitask", "lcm"])
@pytest.mark.quick_cases(1)
def test_correlated_tasks_with_different_conditions(domain, first, second, base):
    base = kernels.MultitaskKernel(rbf(), 2) if base == "multitask" else kernels.LCMKernel([rbf(), matern()], 2)
    model = two_tasks(domain, base, [Dirichlet(first, task=0), Dirichlet(second, 0.5, task=1)])
    train(model, 3)
    assert_exact(model)
    edges = torch.tensor([[0.0, 0.7], [0.7, 0.0]])
    belief = model(edges)
    assert_close(belief.mean.diagonal(), [0.0, 0.5], 1e-9)
    assert belief.variance.flip(-1).diagonal().min() > 1e-3
    assert_close(cgrf.sample_paths(model, 3)(edges).diagonal(0, 1, 2), [0.0, 0.5], 1e-9)
    x = domain.sample(4)
    assert_inference_matches(model, x)
    matrix = model.covar_module(x).to_dense()
    assert matrix[::2, 1::2].abs().max() > 1e-4 and torch.linalg.eigvalsh(matrix).min() > 0
    assert_close(model.covar_module(x)[2:6, 4:].to_dense(), matrix[2:6, 4:])


def test_a_product_with_an_index_kernel():
    x = torch.cat([PLATE.sample(20), torch.randint(2, (20, 1))], -1)
    model = ExactModel(x, torch.randn(20), rbf(active_dims=[0, 1]), [Dirichlet(LEFT, 1.0), Neumann(BOTTOM)])
    model.covar_module *= kernels.IndexKernel(2, active_dims=[2])
    train(model, 3)
    assert_exact(model)
    assert_close(model(x * torch.tensor([0, 1, 1])).mean, 1.0, 1e-9)
    assert_close(cgrf.posterior(model, x[:5]).mean, model(x[:5]).mean, 1e-8)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.quick_cases(1)
def test_variational_strategies(mixed):
    latents = 3 if mixed else 2
    batch, x = torch.Size([latents]), PLATE.sample(50)
    if mixed:
        wrap, value, mean = lambda s: variational.LMCVariationalStrategy(s, 2, 3), 0.0, means.ZeroMean()
    else:
        wrap = lambda s: variational.IndependentMultitaskVariationalStrategy(s, 2)
        value, mean = torch.tensor([1.0, -2.0]), means.ConstantMean(batch_shape=batch)
    inducing = PLATE.sample(6 * latents).unflatten(0, (latents, 6))
    base = kernels.ScaleKernel(rbf(batch_shape=batch), batch_shape=batch)
    model = SparseModel(inducing, base, [Dirichlet(LEFT, value), Neumann(BOTTOM)], wrap=wrap, mean=mean)
    before, after = train_sparse(model, likelihoods.MultitaskGaussianLikelihood(2), x, x.sin())
    assert after < before
    assert_exact(model)
    assert_close(model(LEFT.sample(5)).mean, value, 1e-9)
    assert_inference_matches(model, x[:4], 1e-4)  # GPyTorch adds jitter


def test_verify_catches_lmc_mixing_a_non_zero_target():
    inducing, base = PLATE.sample(8).unflatten(0, (2, 4)), rbf(batch_shape=torch.Size([2]))
    wrap = lambda s: variational.LMCVariationalStrategy(s, 2, 2)
    assert not cgrf.verify(SparseModel(inducing, base, [Dirichlet(LEFT, 1.0)], wrap=wrap)).ok


def test_batch_independent_tasks():
    class Independent(ExactModel):
        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal.from_batch_mvn(super().forward(x))

    base, likelihood = rbf(batch_shape=torch.Size([2])), likelihoods.MultitaskGaussianLikelihood(2)
    conditions = [Dirichlet(LEFT, torch.tensor([1.0, -2.0]))]
    model = Independent(PLATE.sample(9), torch.randn(9, 2), base, conditions, likelihood=likelihood)
    train(model, 2)
    assert_exact(model)
    assert_inference_matches(model, PLATE.sample(4))
