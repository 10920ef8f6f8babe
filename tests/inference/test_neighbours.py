"""The solver for many readings, against the exact one."""

import io
import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, means
from scipy.spatial import cKDTree

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Neumann
from gpytorch_cgrf.inference.solvers import dense
from gpytorch_cgrf.inference.solvers.vecchia import solver
from gpytorch_cgrf.inference.solvers.vecchia.ordering import blocks_by_scale, coarse_to_fine

from ..helpers import ExactModel, assert_close, assert_exact, matern, rbf, star, wave, with_lengthscale

pytestmark = pytest.mark.filterwarnings("ignore:The model has .* values")
STAR, SQUARE = cgrf.Polygon(star()), cgrf.Box([0, 0], [1, 1])


@pytest.fixture
def by_neighbours(monkeypatch):
    """Call it to make every model count as too large from then on."""
    return lambda: monkeypatch.setattr(solver, "MOST_EXACT", 100)


def drawn(x, base, conditions, weights=None, noise=0.01):
    """A model whose readings come from its own prior."""
    model = ExactModel(x, torch.zeros(len(x)), kernels.ScaleKernel(base), conditions, weights)
    model.likelihood.noise = noise
    with torch.no_grad():
        prior = model.likelihood(model(x))
        model.set_train_data(x, prior.mean + torch.linalg.cholesky(prior.covariance_matrix) @ torch.randn(len(x)))
    return model.eval()


def tracks(count):
    along, across = torch.rand(count), (torch.arange(count) % 5 + 0.5) / 6
    return torch.stack([along, across + 0.03 * (9 * along).sin()], -1)


CASES = {
    "rough": lambda: (STAR, STAR.sample(1500), matern(0.05, 1.5), [Dirichlet(STAR.boundary, 2.0)]),
    "smooth and noisy": lambda: (STAR, STAR.sample(1500), rbf(0.2), [Dirichlet(STAR.boundary)], None, 1.0),
    "tracks": lambda: (SQUARE, tracks(2000), matern(0.2, 1.5), [Dirichlet(SQUARE.boundary)], cgrf.TaperWeights()),
    "flux": lambda: (STAR, STAR.sample(1200), matern(0.1), [Neumann(STAR.boundary, 1.0)]),
    "stretched": lambda: (
        SQUARE,
        SQUARE.sample(1500),
        matern([0.01, 1.0], ard_num_dims=2),
        [Dirichlet(SQUARE.face(1, "lower"), wave)],
    ),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_it_is_close_to_the_exact_posterior_and_conditions_stay_exact(name, by_neighbours):
    domain, *arguments = CASES[name]()
    model, at = drawn(*arguments), domain.sample(300)
    exact = cgrf.posterior(model, at)
    by_neighbours()
    with pytest.warns(UserWarning, match="nearest neighbours"):
        ours = cgrf.posterior(model, at)
    assert ((ours.mean - exact.mean) / exact.stddev).square().mean().sqrt() < 0.1  # that adds 0.5% to the error
    assert_close(ours.stddev / exact.stddev, 1.0, 0.05)
    joint = ours.covariance_matrix
    assert_close(joint.diagonal(), ours.variance, 1e-9)
    assert float(joint.sum() / exact.covariance_matrix.sum()) == pytest.approx(1, abs=0.25)
    assert_close(cgrf.posterior(model, at[:3]).mean, ours.mean[:3], 1e-9)
    assert_exact(model)


def test_slopes_gradients_and_batches_of_points(by_neighbours):
    model = drawn(SQUARE.sample(700), matern(0.3), [Dirichlet(SQUARE.boundary)], cgrf.TaperWeights())
    at = SQUARE.sample(12).requires_grad_()
    exact = cgrf.posterior(model, at, cgrf.Partial(0))
    by_neighbours()
    slope = cgrf.posterior(model, at, cgrf.Partial(0))
    assert ((slope.mean - exact.mean).abs() < 0.3 * exact.stddev).all()
    belief = cgrf.posterior(model, at)
    assert_close(torch.autograd.grad(belief.mean.sum(), at)[0][:, 0], slope.mean, 1e-6)
    assert_close(cgrf.posterior(model, at.reshape(3, 4, 2)).variance.flatten(), belief.variance, 1e-9)


def test_several_outputs_with_a_reading_missing(by_neighbours):
    x, at = SQUARE.sample(500), SQUARE.sample(20)
    y = torch.stack([wave(x), x.prod(-1)], -1) + 0.1 * torch.randn(500, 2)
    y[3, 1] = torch.nan
    likelihood = likelihoods.MultitaskGaussianLikelihood(2, rank=1)
    mean = means.MultitaskMean(means.ConstantMean(), 2)
    conditions = [Dirichlet(SQUARE.face(0, "lower"), task=1)]
    model = ExactModel(x, y, kernels.MultitaskKernel(rbf(), 2), conditions, mean=mean, likelihood=likelihood)
    with gpytorch.settings.observation_nan_policy("mask"):
        exact = cgrf.posterior(model, at)
        by_neighbours()
        ours = cgrf.posterior(model, at)
    assert_close(ours.mean, exact.mean, 1e-4)
    assert_close(ours.covariance_matrix, exact.covariance_matrix, 1e-5)


def test_paths_are_draws_from_the_joint_distribution(by_neighbours):
    model = drawn(tracks(700), matern(0.3), [Dirichlet(SQUARE.boundary, 1.0)], cgrf.TaperWeights())
    at = torch.stack([torch.linspace(0.2, 0.8, 30), torch.full((30,), 0.9)], -1)
    exact = cgrf.posterior(model, at)
    by_neighbours()
    paths = cgrf.sample_paths(model, 600)
    assert_close(paths(SQUARE.boundary.sample(5)), 1.0, 1e-9)
    assert ((paths(at).mean(0) - exact.mean).abs() < 0.2 * exact.stddev).all()
    assert float(paths(at).sum(-1).var() / exact.covariance_matrix.sum().detach()) == pytest.approx(1, abs=0.25)
    torch.save(paths, file := io.BytesIO())
    assert_close(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(at), paths(at))


@pytest.mark.slow
def test_fit_finds_what_the_exact_likelihood_finds(by_neighbours):
    model = drawn(STAR.sample(1500), matern(0.08, 1.5), [Dirichlet(STAR.boundary)], cgrf.TaperWeights(0.02))
    exact = cgrf.fit(model), model.covar_module.lengthscale.item(), model.likelihood.noise.item()
    by_neighbours()
    with pytest.warns(UserWarning, match="nearest neighbours"):
        density = cgrf.fit(model)
    assert (density, model.covar_module.lengthscale.item(), model.likelihood.noise.item()) == pytest.approx(exact, 0.03)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_kernel_of_low_rank_is_still_fitted_exactly(by_neighbours):
    x = SQUARE.sample(400)
    base = kernels.ScaleKernel(with_lengthscale(kernels.RFFKernel(20, 2), 0.5))
    model = ExactModel(x, wave(x) + 0.1 * torch.randn(400), base, [Dirichlet(SQUARE.face(0, "lower"), wave)])
    by_neighbours()
    density = cgrf.fit(model)
    assert density == pytest.approx(model.likelihood(model.train()(x)).log_prob(model.train_targets).item())


def test_what_neighbours_cannot_serve_is_refused_at_a_limit(monkeypatch):
    monkeypatch.setattr(dense, "_MOST_VALUES", 10)
    x = SQUARE.sample(20)
    model = ExactModel(cgrf.tag(x, 0), wave(x), rbf(), [Dirichlet(SQUARE.boundary)], operators=[cgrf.Identity()])
    for call in (lambda: cgrf.posterior(model, x), lambda: cgrf.fit(model)):
        with pytest.raises(ValueError, match="20 values, and the limit is 10"):
            call()


def test_the_order_is_even_however_the_readings_crowd_and_each_is_in_one_block():
    generator = np.random.default_rng(0)
    places = np.concatenate([generator.random((500, 2)), 1e-3 * generator.random((5000, 2)), np.zeros((600, 2))])
    order = coarse_to_fine(places)
    assert cKDTree(places[order[:100]]).query(places)[0].max() < math.sqrt(2) / 8
    seen = set()
    for members, given in (block for scale in blocks_by_scale(places, order) for block in scale):
        assert set(members[:given].tolist()) <= seen and seen.isdisjoint(members[given:].tolist())
        seen |= set(members.tolist())
    assert len(seen) == len(places)
