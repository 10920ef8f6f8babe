"""Each row of the manual's table of GPyTorch's kernels, strategies and models is true."""

import re
import traceback
import warnings
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, models, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

import gpytorch_cgrf as cgrf

from ..helpers import ExactModel, prior_of

SQUARE = cgrf.Box([0.1, 0.1], [0.6, 0.6])
"""It lies in the unit disk, as CylindricalKernel needs."""
LEVEL = 0.5
WALL = SQUARE.face(0, "lower")
HELD = [cgrf.Dirichlet(WALL, LEVEL)]


def documented():
    """The verdict on each name."""
    page = (Path(__file__).parents[2] / "docs/models.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.*?) \| (exact|warns|refused) \|", page, re.MULTILINE)
    return {name: verdict for names, verdict in rows for name in re.findall(r"`(\w+)`", names)}


def readings(*tasks):
    return SQUARE.sample(12), torch.randn(12, *tasks)


def exact(base):
    return ExactModel(*readings(), base, HELD)


class Multitask(ExactModel):
    def __init__(self, base):
        mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
        super().__init__(*readings(2), base, HELD, None, mean, likelihoods.MultitaskGaussianLikelihood(2))

    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def hadamard():
    x, y = readings()
    model = ExactModel(torch.cat([x, x[:, :1].round()], -1), y, kernels.RBFKernel(active_dims=[0, 1]), HELD)
    model.covar_module = model.covar_module * kernels.IndexKernel(2, active_dims=[2])
    return lambda x: model.eval()(torch.nn.functional.pad(x, (0, 1)))


def sparse_outside():
    model = exact(kernels.RBFKernel())
    model.covar_module = kernels.InducingPointKernel(model.covar_module, SQUARE.sample(5), model.likelihood)
    return model


def belief(count=6, *batch):
    return variational.CholeskyVariationalDistribution(count, torch.Size(batch), mean_init_std=0.5)


class Constrained:
    def constrain(self, *batch, conditions=HELD):
        shape = torch.Size(batch)
        self.covar_module = cgrf.ConstrainedKernel(kernels.MaternKernel(batch_shape=shape), conditions)
        self.mean_module = cgrf.ConstrainedMean(gpytorch.means.ConstantMean(batch_shape=shape), self.covar_module)

    def forward(self, x):
        return prior_of(self, x)


class Approximate(Constrained, models.ApproximateGP):
    def __init__(self, make_strategy, *batch):
        super().__init__(make_strategy(self))
        self.constrain(*batch)


def usual(model, *batch, strategy=variational.VariationalStrategy):
    return strategy(model, SQUARE.sample(6), belief(6, *batch))


def with_strategy(name):
    return lambda: Approximate(lambda model: usual(model, strategy=getattr(variational, name)))


class Layer(Constrained, models.deep_gps.DeepGPLayer):
    def __init__(self, *outputs):
        super().__init__(usual(self, *outputs), 2, *outputs or [None])
        self.constrain(*outputs)


class TwoLayers(models.deep_gps.DeepGP):
    def __init__(self):
        super().__init__()
        self.first, self.last = Layer(2), Layer()

    def forward(self, x):
        return self.last(self.first(x))


def model_list():
    listed = models.IndependentModelList(exact(kernels.RBFKernel()), exact(kernels.MaternKernel())).eval()
    return lambda x: listed(x, x)[1]


def nearest_neighbours():
    x = SQUARE.sample(12)
    weights = variational.MeanFieldVariationalDistribution(12)
    return Approximate(lambda model: variational.NNVariationalStrategy(model, x, weights, k=4, training_batch_size=12))


def additive_grid():
    """It hands the kernel one column at a time."""
    model = Approximate(
        lambda model: variational.AdditiveGridInterpolationVariationalStrategy(model, 8, GRID[:1], 2, belief(8, 2))
    )
    model.constrain(conditions=[cgrf.Dirichlet(cgrf.Interval(0.1, 0.6).left, LEVEL)])
    return model


ARGUMENTS = {
    "AdditiveKernel": lambda: (kernels.RBFKernel(), kernels.LinearKernel()),
    "AdditiveStructureKernel": lambda: (kernels.RBFKernel(), 2),
    "ArcKernel": lambda: (kernels.MaternKernel(), None, None, None),
    "CylindricalKernel": lambda: (3, kernels.MaternKernel()),
    "DistributionalInputKernel": lambda: (torch.cdist,),
    "GridInterpolationKernel": lambda: (kernels.RBFKernel(), 16, 2),
    "GridKernel": lambda: (kernels.RBFKernel(), [torch.linspace(0, 1, 5)] * 2),
    "HammingIMQKernel": lambda: (2,),
    "NewtonGirardAdditiveKernel": lambda: (kernels.RBFKernel(ard_num_dims=2), 2),
    "PolynomialKernel": lambda: (3,),
    "PolynomialKernelGrad": lambda: (3,),
    "ProductKernel": lambda: (kernels.RBFKernel(), kernels.PeriodicKernel()),
    "ProductStructureKernel": lambda: (kernels.RBFKernel(), 2),
    "RFFKernel": lambda: (32, 2),
    "ScaleKernel": lambda: (kernels.RBFKernel(),),
    "SpectralDeltaKernel": lambda: (2, 32),
    "SpectralMixtureKernel": lambda: (2, 2),
}
GRID = [(0, 1)] * 2
MODELS = {
    "MultitaskKernel": lambda: Multitask(kernels.MultitaskKernel(kernels.RBFKernel(), 2)),
    "LCMKernel": lambda: Multitask(kernels.LCMKernel([kernels.RBFKernel(), kernels.MaternKernel()], 2)),
    # GPyTorch's cosine is a covariance on one column only.
    "CosineKernel": lambda: exact(kernels.RBFKernel() + kernels.CosineKernel(active_dims=[0])),
    "IndexKernel": hadamard,
    "InducingPointKernel": sparse_outside,
    "ExactGP": lambda: exact(kernels.RBFKernel()),
    "ApproximateGP": lambda: Approximate(usual),
    "IndependentModelList": model_list,
    "DeepGP": TwoLayers,
    "NNVariationalStrategy": nearest_neighbours,
    "OrthogonallyDecoupledVariationalStrategy": lambda: Approximate(
        lambda model: variational.OrthogonallyDecoupledVariationalStrategy(
            usual(model), SQUARE.sample(4), variational.DeltaVariationalDistribution(4, mean_init_std=0.5)
        )
    ),
    "IndependentMultitaskVariationalStrategy": lambda: Approximate(
        lambda model: variational.IndependentMultitaskVariationalStrategy(usual(model, 2), 2), 2
    ),
    "LMCVariationalStrategy": lambda: Approximate(
        lambda model: variational.LMCVariationalStrategy(usual(model, 2), 3, 2), 2
    ),
    "GridInterpolationVariationalStrategy": lambda: Approximate(
        lambda model: variational.GridInterpolationVariationalStrategy(model, 8, GRID, belief(64))
    ),
    "AdditiveGridInterpolationVariationalStrategy": additive_grid,
}


def built(name):
    if name in MODELS:
        return MODELS[name]()
    if name.endswith("Strategy"):
        return with_strategy(name)()
    return exact(getattr(kernels, name)(*ARGUMENTS.get(name, tuple)()))


def verdict_on(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            model = built(name)
            on_the_wall = (model.eval() if isinstance(model, torch.nn.Module) else model)(WALL.sample(7))
        except ValueError as refusal:
            raised_in = Path(traceback.extract_tb(refusal.__traceback__)[-1].filename)
            assert raised_in.is_relative_to(Path(cgrf.__file__).parent), refusal
            return "refused"
    if any("hold" in str(warning.message) for warning in caught):
        return "warns"
    assert isinstance(on_the_wall, MultivariateNormal)
    # A variational strategy adds a jitter of 1e-6 to the variance.
    is_exact = (on_the_wall.mean - LEVEL).abs().max() < 1e-9 and on_the_wall.variance.max() < 3e-6
    return "exact" if is_exact else "silently wrong"


@pytest.mark.parametrize(("name", "verdict"), documented().items())
def test_the_row_is_true(name, verdict):
    assert verdict_on(name) == verdict


def test_the_table_has_every_kernel_and_strategy():
    exported = {*kernels.__all__, *(name for name in variational.__all__ if name.endswith("Strategy"))}
    base_classes_and_aliases = {"Kernel", "_VariationalStrategy", "MultitaskVariationalStrategy"}
    need_a_gpu = {"keops", "MultiDeviceKernel"}
    assert exported - set(documented()) == base_classes_and_aliases | need_a_gpu
