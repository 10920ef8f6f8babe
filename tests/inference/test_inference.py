"""`posterior` and `sample_paths`."""

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf
from benchmarks.common import peak_megabytes
from gpytorch_cgrf import Dirichlet, Partial

from ..helpers import (
    CONSTRUCTIONS,
    KINDS,
    L_SHAPE,
    Deep,
    SparseModel,
    assert_close,
    matern,
    met_by_wave,
    model_of,
    rbf,
    slope,
    toy_model,
    train,
    train_sparse,
    wave,
    wave_gradient,
)

SQUARE = cgrf.Box([0, 0], [1, 1])


def assert_moments(draws, belief):
    """Judged against the belief's own variance, however small, so that paths without spread cannot pass."""
    variance = belief.variance.max()
    assert (draws.mean(0) - belief.mean).abs().max() < 4 * (variance / len(draws)) ** 0.5
    feature_error, sampling_error = 3 / 4096**0.5, (2 / len(draws)) ** 0.5
    assert (draws.mT.cov() - belief.covariance_matrix).abs().max() < 2 * (feature_error + sampling_error) * variance


@pytest.mark.parametrize("name", CONSTRUCTIONS)
def test_posterior_is_gpytorchs(name):
    domain, model = model_of(name)
    x = domain.sample(6)
    ours, theirs = cgrf.posterior(model, x), model.eval()(x)
    assert_close(ours.mean, theirs.mean, 1e-8)
    assert_close(ours.covariance_matrix, theirs.covariance_matrix, 1e-8)


@pytest.mark.parametrize("name", CONSTRUCTIONS)
@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.quick_cases(4)
def test_paths_have_the_models_moments(name, prior):
    domain, model = model_of(name, n=4)
    x = domain.sample(6)
    with gpytorch.settings.prior_mode(prior):
        draws, belief = cgrf.sample_paths(model, 3000)(x), model.eval()(x)
    assert_moments(draws, belief)


@pytest.mark.parametrize(
    "make", [kernels.RQKernel, kernels.PeriodicKernel, kernels.LinearKernel, lambda: matern(nu=0.5) + rbf() * matern()]
)
@pytest.mark.quick_cases(2)
def test_other_spectra(make):
    model, x = toy_model(SQUARE, make(), [Dirichlet(SQUARE.face(0, "lower"))]), SQUARE.sample(6)
    with gpytorch.settings.prior_mode():
        assert_close(cgrf.sample_paths(model, 4000)(x).mT.cov(), model.covar_module(x).to_dense(), 0.1)


@pytest.mark.parametrize("domain", [SQUARE, cgrf.Polygon(L_SHAPE), cgrf.Disk([0, 0], 1)], ids=repr)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", [rbf, matern])
@pytest.mark.filterwarnings("ignore:.*No smooth field")
def test_paths_meet_the_conditions(domain, kind, make):
    part = domain.face(0, "lower") if domain is SQUARE else domain.boundary
    model = toy_model(domain, make(), [met_by_wave(kind, part)])
    x = part.sample(30).requires_grad_()
    a, b = {"Dirichlet": (1, 0), "Neumann": (0, 1), "Robin": (1.5, 0.5)}[kind]
    for path in cgrf.sample_paths(model, 2, num_features=512)(x):
        (gradient,) = torch.autograd.grad(path.sum(), x, retain_graph=True)
        assert_close(a * (path - wave(x)) + b * ((gradient - wave_gradient(x)) * part.normal(x)).sum(-1), 0.0, 1e-9)


@pytest.mark.slow
def test_variational_paths():
    x = SQUARE.sample(50)
    model = SparseModel(x[:8], rbf(), [Dirichlet(SQUARE.boundary, wave)])
    train_sparse(model, gpytorch.likelihoods.GaussianLikelihood(), x, wave(x) + 0.3)
    paths, rim = cgrf.sample_paths(model, 3000), SQUARE.boundary.sample(10)
    assert_close(paths(rim), wave(rim), 1e-9)
    assert_moments(paths(x[10:16]), model(x[10:16]))


def test_paths_are_seeded_differentiable_functions():
    domain, model = model_of("product")
    x, make = domain.sample(7), lambda seed: cgrf.sample_paths(model, 2, generator=torch.Generator().manual_seed(seed))
    paths = make(1)
    values = paths(x)
    assert torch.equal(values, make(1)(x)) and not torch.allclose(values, make(2)(x))
    assert_close(Partial(1)(paths)(x), slope(paths, x, torch.tensor([0.0, 1.0])), 1e-7)
    train(model)
    assert_close(paths(x[2:4]), values[:, 2:4])


def test_an_unknown_spectrum_says_what_to_use():
    with pytest.raises(ValueError, match=r"Deep has no known spectrum.*posterior"):
        cgrf.sample_paths(toy_model(SQUARE, Deep(), [Dirichlet(SQUARE.face(0, "lower"))]), 1)


@pytest.mark.parametrize("name", ["product", "anchored"])
@pytest.mark.slow
def test_variances_at_many_points_form_no_square_matrix(name):
    domain, model = model_of(name)
    x, found = domain.sample(20_000), []  # their square would take 3,200 MB
    with torch.no_grad():
        assert peak_megabytes(lambda: found.append(cgrf.posterior(model, x).variance)) < 500
        assert_close(found[0][-5:], model.eval()(x[-5:]).variance, 1e-8)


def test_paths_keep_the_variance_that_the_anchors_jitter_leaves():
    """Deep inside, a long length-scale leaves so little variance that the jitter's share is most of it."""
    disk = cgrf.Disk([0, 0], 1)
    model, x = toy_model(disk, rbf(30.0), [cgrf.Dirichlet(disk.boundary)]), torch.tensor([[0.9, 0.0], [0.0, 0.7]])
    with gpytorch.settings.prior_mode():
        draws = cgrf.sample_paths(model, 4000)(x)
    # The first combination cancels the paraboloid that the boundary leaves free.
    mix = torch.tensor([1 - 0.7**2, 0.9**2 - 1])
    assert_close((draws @ mix).var() / (mix @ model.covar_module(x).to_dense() @ mix), 1.0, 0.2)


def test_drawing_paths_does_not_copy_the_anchors_factor_for_each_feature():
    _, model = model_of("anchored")
    assert peak_megabytes(lambda: cgrf.sample_paths(model, 10)) < 100  # 4,096 copies would take 700
