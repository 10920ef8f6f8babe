import gpytorch
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf

import gpytorch_cgrf as cgrf

from .helpers import assert_close, assert_exact, matern, rbf

FIELD, BOUNDS = cgrf.Box([0, 0], [2, 1]), [[0.0, 0.0], [2.0, 1.0]]


def harvest(x):
    return 2 + (x[:, :1] * torch.pi / 2).sin() * (torch.pi * x[:, 1:]).sin() * x[:, :1]


def fitted(x, make=rbf, **transforms):
    kernel = cgrf.ConstrainedKernel(gpytorch.kernels.ScaleKernel(make()), [cgrf.Dirichlet(FIELD.boundary, 2.0)])
    mean = cgrf.ConstrainedMean(gpytorch.means.ConstantMean(), kernel)
    options = {"outcome_transform": None} | transforms
    model = SingleTaskGP(x, harvest(x), covar_module=kernel, mean_module=mean, **options)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 15}})
    return model


pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")


def test_bayesian_optimisation_finds_the_peak():
    x = FIELD.sample(3)
    for _ in range(5):
        model = fitted(x)
        proposal, _ = optimize_acqf(LogExpectedImprovement(model, harvest(x).max()), torch.tensor(BOUNDS), 1, 2, 32)
        x = torch.cat([x, proposal])
    assert harvest(x).max() > harvest(FIELD.sample(10_000)).max() - 0.02
    assert_exact(model)
    assert_close(model.posterior(FIELD.boundary.sample(20)).mean, 2.0, 1e-9)


def test_batches_of_proposals_with_the_anchored_construction():
    x = FIELD.sample(5)
    acquisition = qLogNoisyExpectedImprovement(fitted(x, matern), x)
    proposals, value = optimize_acqf(acquisition, torch.tensor(BOUNDS), 2, 2, 16, options={"maxiter": 5})
    assert value.isfinite() and FIELD.contains(proposals).all()


@pytest.mark.parametrize("name", ["outcome_transform", "input_transform"])
def test_verify_catches_transforms(name):
    transform = Standardize(1) if name == "outcome_transform" else Normalize(2, bounds=torch.tensor(BOUNDS))
    model = fitted(FIELD.sample(8), **{name: transform})
    report = cgrf.verify(model)
    assert not report.ok and type(transform).__name__ in str(report)
    with pytest.raises(ValueError, match=name):
        cgrf.posterior(model, FIELD.sample(2))
