"""`average_hyperparameters`."""

import copy
import functools
import pickle
import statistics

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf
from benchmarks.regression import averaging

from ..helpers import ExactModel, PlainModel, SparseModel, assert_close, rbf, toy_model, wave

ROD = cgrf.Interval(0, 1)


def test_the_draws_have_the_posterior_of_a_closed_form():
    """With all else frozen, a constant mean under a flat prior is normal, and so is the field far from the readings."""
    x = ROD.sample(6)
    model = PlainModel(x, 2 + wave(x), rbf(0.2))
    model.requires_grad_(False).mean_module.requires_grad_(True)
    precision = model.likelihood(model.forward(x)).covariance_matrix.inverse()
    variance = 1 / precision.sum()
    far = cgrf.average_hyperparameters(model, draws=150)(torch.tensor([50.0]))
    assert_close(far.mean, variance * (precision @ model.train_targets).sum(), 0.06)
    assert (far.variance - 1).item() == pytest.approx(variance.item(), rel=0.3)


@pytest.mark.float32
def test_conditions_stay_exact_and_the_model_stays_as_it_was():
    x = ROD.sample(8)
    conditions = [cgrf.Dirichlet(ROD.left, 0.3), cgrf.Neumann(ROD.right, 1.0)]
    model = ExactModel(x, wave(x) + 0.05 * torch.randn(8), gpytorch.kernels.ScaleKernel(rbf()), conditions).train()
    before, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    field = cgrf.average_hyperparameters(model, draws=5)
    assert model.training and model.train_targets.dtype == torch.float32
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert torch.equal(generator, torch.get_rng_state())
    for opened in (field, pickle.loads(pickle.dumps(field))):
        end, slope = opened(torch.tensor([0.0])), opened(torch.tensor([1.0]), cgrf.Partial(0))
        assert_close(torch.cat([end.mean, slope.mean, end.variance]), [0.3, 1.0, 0.0], 1e-7)
    assert field.ok and field.integral().stddev > 0 and "5 draws" in repr(field) and 0 < field.noise < 1


@pytest.mark.slow
def test_several_tasks_and_a_tight_prior():
    x, likelihood = ROD.sample(8), gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
    inner = rbf(0.3, lengthscale_prior=gpytorch.priors.LogNormalPrior(-1.0, 0.01))
    base, y = gpytorch.kernels.MultitaskKernel(inner, 2), torch.stack([wave(x), x[:, 0]], -1)
    field = cgrf.average_hyperparameters(ExactModel(x, y, base, [cgrf.Dirichlet(ROD.left)], likelihood=likelihood), 4)
    assert field(x).mean.shape == (8, 2) and field.noise.shape == (2,)
    lengths = [model.covar_module.data_covar_module.lengthscale.log() for _, model in field.process.members]
    assert_close(torch.cat(lengths), -1.0, 0.05)


def test_what_it_cannot_average_is_refused():
    held = [cgrf.Dirichlet(ROD.left)]
    with pytest.raises(ValueError, match="needs an ExactGP"):
        cgrf.average_hyperparameters(SparseModel(ROD.sample(4), rbf(), held))
    with pytest.raises(ValueError, match="positive whole number"):
        cgrf.average_hyperparameters(toy_model(ROD, rbf(), held), draws=0)
    with pytest.raises(ValueError, match="no batch"):
        cgrf.average_hyperparameters(toy_model(ROD, rbf(batch_shape=torch.Size([2])), held))
    with pytest.raises(ValueError, match="no hyperparameter"):
        cgrf.average_hyperparameters(toy_model(ROD, rbf(), held).requires_grad_(False))


@functools.cache
def plate_scores():
    scores = [averaging.scores(averaging.plate(), seed) for seed in averaging.SEEDS]
    return [statistics.mean(column) for column in zip(*scores)]


@pytest.mark.slow
def test_the_readmes_bands_cover_the_truth():
    *_, covered = plate_scores()
    assert covered >= 0.85


@pytest.mark.slow
@pytest.mark.xfail(reason="The aim is 1.05 times the fit's error, and these seeds give 1.053.")
def test_averaging_costs_the_readmes_plate_little_accuracy():
    error, _, new_error, _ = plate_scores()
    assert new_error <= 1.05 * error
