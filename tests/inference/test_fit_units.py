"""`fit` gives the same predictions in any units, for every stock module and every place of a Parameter."""

import math

import gpytorch
import pytest
import torch
from gpytorch import constraints, kernels, priors
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Neumann, Robin
from gpytorch_cgrf.botorch import ConstrainedSingleTaskGP
from gpytorch_cgrf.support.modules import on_log_scale

from ..helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def number(value):
    return Parameter(torch.tensor(float(value)))


def scaled(kernel, **options):
    return kernels.ScaleKernel(kernel, **options)


# Each entry takes the unit of length, that of the values, and the rod.
KERNELS = {
    "RBF": lambda a, b: scaled(kernels.RBFKernel()),
    "RQ": lambda a, b: scaled(kernels.RQKernel()),
    "piecewise polynomial": lambda a, b: scaled(kernels.PiecewisePolynomialKernel()),
    "periodic": lambda a, b: scaled(kernels.PeriodicKernel()),
    "cosine": lambda a, b: scaled(kernels.CosineKernel()),
    "linear and RBF": lambda a, b: kernels.LinearKernel() + scaled(kernels.RBFKernel()),
    "polynomial": lambda a, b: scaled(kernels.PolynomialKernel(3)),
    "a product": lambda a, b: scaled(kernels.RBFKernel()) * scaled(kernels.PeriodicKernel()),
    "spectral mixture": lambda a, b: kernels.SpectralMixtureKernel(2),
    "constant and Matérn": lambda a, b: kernels.ConstantKernel() + scaled(kernels.MaternKernel()),
    "Gamma prior": lambda a, b: scaled(kernels.RBFKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0 / a))),
    "log-normal prior": lambda a, b: scaled(
        kernels.RBFKernel(lengthscale_prior=priors.LogNormalPrior(math.log(a), 1.0))
    ),
    "uniform prior": lambda a, b: scaled(kernels.RBFKernel(lengthscale_prior=priors.UniformPrior(0.05 * a, 0.6 * a))),
    "interval": lambda a, b: scaled(kernels.RBFKernel(lengthscale_constraint=constraints.Interval(0.01 * a, 2 * a))),
    "less than": lambda a, b: scaled(
        kernels.RBFKernel(lengthscale_constraint=constraints.LessThan(2 * a)),
        outputscale_constraint=constraints.LessThan(99 * b**2),
    ),
}
CONDITIONS = {
    "value": lambda a, b, rod: [Dirichlet(rod.left, number(0))],
    "flux": lambda a, b, rod: [Neumann(rod.left, number(0))],
    "curvature": lambda a, b, rod: [cgrf.Condition(cgrf.Partial(0, 0), rod.left, number(0))],
    "Robin's a": lambda a, b, rod: [Robin(rod.left, number(3 / a), 1.0)],
    "Robin's b": lambda a, b, rod: [Robin(rod.left, 1.0, number(0.2 * a))],
    "Robin's value": lambda a, b, rod: [Robin(rod.left, 1 / a, 1.0, number(0))],
    "integral": lambda a, b, rod: [cgrf.Integral(rod, number(0))],
    "jump": lambda a, b, rod: [cgrf.Periodic(rod, 0, 0, jump=number(0))],
    "uncertain": lambda a, b, rod: [Neumann(rod.left, cgrf.Uncertain())],
}
WEIGHTS = {"width": lambda a: cgrf.GaussianWeights(0.2 * a), "reach": lambda a: cgrf.TaperWeights()}


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, conditions=(), weights=None, mean=None, noise=None):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=noise or on_log_scale()))
        self.covar_module, self.mean_module = kernel, mean or gpytorch.means.ConstantMean()
        if conditions:
            self.covar_module = cgrf.ConstrainedKernel(kernel, conditions, weights)
            self.mean_module = cgrf.ConstrainedMean(self.mean_module, self.covar_module)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def readings():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(40, 1, generator=generator)
    return x, (9 * x[:, 0] + 0.7).sin() + 0.05 * torch.randn(40, generator=generator)


def predicted(name, a, b):
    (x, y), rod = readings(), cgrf.Interval(0, a)
    conditions = (
        CONDITIONS[name](a, b, rod) if name in CONDITIONS else [Dirichlet(rod.left, 0.64 * b)] * (name in WEIGHTS)
    )
    mean = gpytorch.means.LinearMean(1) if name == "linear mean" else None
    model = Model(
        a * x, b * y, KERNELS.get(name, KERNELS["RBF"])(a, b), conditions, WEIGHTS.get(name, lambda a: None)(a), mean
    )
    cgrf.fit(model)
    return cgrf.posterior(model, a * x).mean.detach() / b


@pytest.mark.parametrize("name", [*KERNELS, *CONDITIONS, *WEIGHTS, "linear mean"])
@pytest.mark.quick_cases(3)
def test_rescaling_changes_no_prediction(name):
    first = predicted(name, 1.0, 1.0)
    assert name == "polynomial" or (first - readings()[1]).std() < 0.08
    for a, b in ((1e3, 1e-2), (1e-3, 1e3)):
        assert_close(predicted(name, a, b), first, 2e-3)


def test_a_uniform_prior_is_its_interval():
    x, y = readings()
    bounded = (
        kernels.RBFKernel(lengthscale_constraint=constraints.Interval(0.21, 0.6)),
        kernels.RBFKernel(lengthscale_prior=priors.UniformPrior(0.21, 0.6)),
    )
    first, second = (cgrf.fit(Model(x, y, scaled(kernel))) for kernel in bounded)
    assert second == pytest.approx(first - math.log(0.39), abs=1e-3)


def test_noise_below_a_bound_stays_positive():
    model = Model(*readings(), scaled(kernels.RBFKernel()), noise=constraints.LessThan(1.0))
    cgrf.fit(model)
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.05, rel=0.3)


def test_a_learnt_value_under_botorchs_standardising():
    rod, level, (x, y) = cgrf.Interval(0, 1), number(10_000), readings()
    y = 20_000 + 300 * (y[:, None] - math.sin(1.6))  # the first reading is at 0.11, so the rod starts at 0.1
    cgrf.fit(ConstrainedSingleTaskGP(x - 0.1, y, [Dirichlet(rod.left, level)]))
    assert level.item() == pytest.approx(20_000, abs=60)


def test_botorchs_model_without_data_is_its_prior():
    model = ConstrainedSingleTaskGP(torch.zeros(0, 1), torch.zeros(0, 1), [Dirichlet(cgrf.Interval(0, 1).left, 3.0)])
    assert_close(model.posterior(torch.zeros(1, 1)).mean, 3.0)


def test_a_fit_that_ends_on_a_slope_warns(monkeypatch):
    for name in ("_SCOUTING", "_POLISHING"):
        monkeypatch.setattr(f"gpytorch_cgrf.inference.fitting.climb.{name}", 1)
    with pytest.warns(UserWarning, match="far from a stationary point"):
        cgrf.fit(Model(*readings(), scaled(kernels.RBFKernel())))
