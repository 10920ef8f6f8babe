"""Sparse and variational models, in the standard loops."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, variational

import gpytorch_cgrf as cgrf

from ..helpers import L_SHAPE, SparseModel, assert_close, assert_exact, matern, rbf, toy_model, train, train_sparse

DOMAINS = {"box": (cgrf.Box([0, 0], [1, 1]), rbf), "polygon": (cgrf.Polygon(L_SHAPE), matern)}
DRAWS = {
    "GaussianLikelihood": lambda f: f + 0.1 * torch.randn_like(f),
    "BernoulliLikelihood": lambda f: torch.bernoulli(torch.special.ndtr(f)),
    "PoissonLikelihood": lambda f: torch.poisson(f.exp()),
}


def setting(name):
    domain, make = DOMAINS[name]
    x = domain.sample(200)
    inducing = torch.cat([x[:10], domain.boundary.sample(3), torch.tensor([[1.5, 0.5], [0.0, 0.0]])])
    latent = 0.5 + 2 * (2 * torch.pi * x).sin().prod(-1)
    return domain, x, latent, inducing, kernels.ScaleKernel(make(0.3)), [cgrf.Dirichlet(domain.boundary, 0.5)]


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.quick_cases(3)
def test_svgp(name, kind, natural):
    if not hasattr(likelihoods, kind):
        pytest.skip(f"GPyTorch {gpytorch.__version__} has no {kind}")
    domain, x, latent, inducing, base, conditions = setting(name)
    model = SparseModel(inducing, base, conditions, variational.NaturalVariationalDistribution if natural else None)
    before, after = train_sparse(model, getattr(likelihoods, kind)(), x, DRAWS[kind](latent), natural=natural)
    assert after < before and not torch.equal(model.variational_strategy.inducing_points, inducing)
    assert_exact(model)
    assert_close(model(domain.boundary.sample(20)).mean, 0.5, 1e-9)


@pytest.mark.parametrize("strategy", [variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy])
@pytest.mark.parametrize(
    "belief", [variational.CholeskyVariationalDistribution, variational.MeanFieldVariationalDistribution]
)
def test_posterior_is_gpytorchs(strategy, belief):
    _, x, latent, _, base, conditions = setting("box")
    model = SparseModel(x[:6], base, conditions, belief, strategy)
    train_sparse(model, likelihoods.GaussianLikelihood(), x, latent, 5)
    ours, theirs = cgrf.posterior(model, x[20:30]), model(x[20:30])
    assert_close(ours.mean, theirs.mean, 1e-8)
    assert_close(ours.covariance_matrix, theirs.covariance_matrix, 2e-6)  # GPyTorch adds a jitter of 1e-6


@pytest.mark.float32
@pytest.mark.parametrize("name", DOMAINS)
def test_svgp_in_float32(name):
    _, x, latent, inducing, base, conditions = setting(name)
    model = SparseModel(inducing, base, conditions)
    before, after = train_sparse(model, likelihoods.GaussianLikelihood(), x, latent)
    assert after < before
    assert_exact(model)


@pytest.mark.parametrize("name", DOMAINS)
def test_shared_slices_change_no_gradient(name):
    _, x, latent, inducing, base, conditions = setting(name)
    model, gradients = SparseModel(inducing, base, conditions), []
    likelihood = likelihoods.GaussianLikelihood()
    train_sparse(model, likelihood, x, latent, 2)
    for lazily in (True, False):
        with gpytorch.settings.lazily_evaluate_kernels(lazily):
            loss = gpytorch.mlls.VariationalELBO(likelihood, model.train(), len(x))(model(x), latent)
            gradients.append(torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*model.parameters()])]))
    assert_close(*gradients, 1e-5)


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.filterwarnings("ignore:A not p.d.")
def test_sgpr(name):
    domain, x, _, inducing, base, conditions = setting(name)
    model = toy_model(domain, base, conditions, n=60)
    model.covar_module = kernels.InducingPointKernel(model.covar_module, inducing, model.likelihood)
    losses = train(model, 8)
    assert losses[-1] < losses[0]
    assert_exact(model)
    rim = domain.boundary.sample(20)
    assert_close(model(rim).mean, 0.5, 1e-9)
    assert_close(cgrf.sample_paths(model, 2)(rim), 0.5, 1e-9)
    with gpytorch.settings.sgpr_diagonal_correction(False):
        assert_close(cgrf.posterior(model, x[:9]).mean, model.train().eval()(x[:9]).mean, 1e-4)
