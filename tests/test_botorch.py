import copy
import math
import pickle
from pathlib import Path

import gpytorch
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.optim.closures import NdarrayOptimizationClosure, get_loss_closure_with_grads
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

import gpytorch_cgrf as cgrf
from benchmarks.regression import dimensions
from gpytorch_cgrf.botorch import ConstrainedSingleTaskGP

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


PLATE = cgrf.Box([100, 0], [300, 0.01])
HELD = [cgrf.Dirichlet(PLATE.boundary, 20.0)]


def constrained(**options):
    x = PLATE.sample(8)
    y = 20 + 30 * (harvest((x - torch.tensor([100, 0])) * torch.tensor([0.01, 100])) - 2)
    model = ConstrainedSingleTaskGP(x, y, HELD, **options)
    fit_gpytorch_mll(
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"options": {"maxiter": 10}}
    )
    return model


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"input_transform": Normalize(2)},
        {"outcome_transform": None},
        {"train_Yvar": torch.full((8, 1), 0.1).double()},
    ],
)
def test_the_model_is_exact_in_the_users_units(options):
    model, rim, x = constrained(**options), PLATE.boundary.sample(10), PLATE.sample(5)
    assert_exact(model)
    for twin in (model, pickle.loads(pickle.dumps(model))):
        assert_close(twin.posterior(rim).mean, 20.0, 1e-9)
    ours, theirs = cgrf.posterior(model, x), model.posterior(x)
    assert_close(ours.mean, theirs.mean[:, 0], 1e-8)
    assert_close(ours.covariance_matrix, theirs.distribution.covariance_matrix, 1e-7)
    assert_close(cgrf.sample_paths(model, 2)(rim), 20.0, 1e-9)


def test_its_priors_are_botorchs():
    x, y = torch.rand(5, 2), torch.randn(5, 1)
    ours = ConstrainedSingleTaskGP(
        x, y, [cgrf.Dirichlet(cgrf.Box([0, 0], [1, 1]).face(0, "lower"))]
    ).covar_module.base_kernel
    theirs, lengths = SingleTaskGP(x, y).covar_module, torch.tensor([0.3, 2.0])
    assert_close(ours.lengthscale, theirs.lengthscale, 1e-6)
    assert_close(ours.lengthscale_prior.log_prob(lengths), theirs.lengthscale_prior.log_prob(lengths), 1e-6)


def test_acquisition_fantasies_and_thompson_sampling():
    model, rim, bounds = constrained(), PLATE.boundary.sample(4), torch.tensor([PLATE.lower, PLATE.upper])
    for acquisition in (qLogNoisyExpectedImprovement(model, model.train_inputs[0]), PathwiseThompsonSampling(model)):
        proposals, value = optimize_acqf(acquisition, bounds, 2, 2, 8, options={"maxiter": 3})
        assert value.isfinite() and PLATE.contains(proposals).all()
    fantasy = model.fantasize(PLATE.sample(2), SobolQMCNormalSampler(torch.Size([3])))
    assert_close(fantasy.posterior(rim).mean, 20.0, 1e-9)
    paths, x = draw_matheron_paths(model, torch.Size([400])), PLATE.sample(3)
    assert_close(paths(rim), 20.0, 1e-9)
    assert_close((paths(x).mean(0) - model.posterior(x).mean[:, 0]) / paths(x).std(0), 0.0, 0.25)
    assert_close(paths(x.expand(400, 3, 2)), paths(x))


def test_verify_looks_inside_a_variational_model():
    kernel, x = cgrf.ConstrainedKernel(rbf(), [cgrf.Dirichlet(FIELD.boundary, 2.0)]), FIELD.sample(10)
    mean = cgrf.ConstrainedMean(gpytorch.means.ConstantMean(), kernel)
    assert_exact(SingleTaskVariationalGP(x, harvest(x), covar_module=kernel, mean_module=mean, inducing_points=x[:4]))


@pytest.mark.parametrize("width", [8, 4, 10])
@pytest.mark.quick_cases(1)
def test_it_learns_a_bump_in_many_dimensions_and_stays_exact(width):
    box = dimensions.cube(width)
    x = box.sample(10 * width)
    model = ConstrainedSingleTaskGP(x, dimensions.bump(x)[:, None], [cgrf.Dirichlet(box.boundary)])
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    centre = torch.full((1, width), 0.5)
    assert_close(model.posterior(centre).mean, dimensions.bump(centre), 0.03)
    assert_exact(model)


def test_what_release_0_2_0_saved_predicts_as_before():
    saved = torch.load(Path(__file__).parent / "saved" / "botorch-0.2.0.pickle", weights_only=False)
    model = ConstrainedSingleTaskGP(saved["x"], saved["y"], [cgrf.Dirichlet(cgrf.Box([0, 0], [1, 2]).boundary, 1.0)])
    again = copy.deepcopy(model)
    model.load_state_dict(saved["state_dict"])
    again.load_state_dict(model.state_dict())
    for opened in (model, again, saved["model"]):
        belief = opened.posterior(saved["x"] / 2)
        assert_close(torch.cat([belief.mean, belief.variance]), saved["predictions"], 1e-9)


def test_an_optimiser_may_step_to_a_lengthscale_of_zero_and_back():
    rod = cgrf.Interval(0, 1)
    x = rod.sample(5)
    model = ConstrainedSingleTaskGP(x, x.sin(), [cgrf.Dirichlet(rod.left)], covar_module=gpytorch.kernels.RBFKernel())
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    raw = {"raw": model.covar_module.base_kernel.raw_lengthscale}
    closure = NdarrayOptimizationClosure(get_loss_closure_with_grads(mll, raw), raw)
    too_far, sound = (closure(torch.tensor([value]).numpy())[0] for value in (-1e4, 0.0))
    assert math.isnan(too_far) and math.isfinite(sound)
