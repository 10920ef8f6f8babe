"""Ordinary GPyTorch and SciPy usage is right or refused."""

import io
import math
import threading
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models.kernels.positive_index import PositiveIndexKernel
from gpytorch import kernels, likelihoods, means
from scipy.interpolate import CubicSpline, interp1d

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import ConstrainedKernel, ConstrainedMean, Dirichlet, Neumann, Partial, Points, Robin

from ..helpers import (
    CONSTRUCTIONS,
    ExactModel,
    PlainModel,
    SparseModel,
    assert_close,
    assert_exact,
    assert_psd,
    matern,
    model_of,
    rbf,
    slope,
    toy_model,
    train,
    train_sparse,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*No smooth field")
ROD, SQUARE, DISK = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), cgrf.Disk([0, 0], 1)
LEFT, BOTTOM, UP = SQUARE.face(0, "lower"), SQUARE.face(1, "lower"), torch.tensor([0.0, 1.0])
KNOTS = np.linspace(0, 1, 11)
SPLINE, BOUNDED = CubicSpline(KNOTS, KNOTS**3 - 3 * KNOTS), interp1d(KNOTS, KNOTS**3 - 3 * KNOTS, "cubic")
HIDDEN = {
    "detached": lambda x: torch.as_tensor(SPLINE(x[..., 1].detach().numpy())),
    "an array": lambda x: SPLINE(x[..., 1]),
    "undefined outside": lambda x: BOUNDED(x[..., 1].numpy()),
    "in part": lambda x: x[..., 1] ** 3 + torch.as_tensor(-3 * x[..., 1].detach().numpy()),
}


def mean_of(conditions, base=None, mean=None, weights=None):
    return ConstrainedMean(mean or means.ZeroMean(), ConstrainedKernel(base or rbf(), conditions, weights))


@pytest.mark.parametrize("name", HIDDEN)
def test_a_target_that_autograd_cannot_see(name):
    hidden, seen = (
        mean_of([Dirichlet(LEFT, f), Neumann(BOTTOM, 3.0)])
        for f in (HIDDEN[name], lambda x: x[..., 1] ** 3 - 3 * x[..., 1])
    )
    x = SQUARE.sample(9)
    assert_close(hidden(x), seen(x), 1e-8)
    assert_close(Partial(1, 1)(hidden)(x), Partial(1, 1)(seen)(x), 1e-5)
    with pytest.raises(ValueError, match="cannot see through the value of Dirichlet.*torch operations"):
        Partial(1, 1, 1)(hidden)(x)


def test_a_mean_a_coefficient_and_weights_that_autograd_cannot_see():
    class Tabled(means.Mean):
        def forward(self, x):
            return torch.as_tensor(SPLINE(x[..., 1].detach().numpy()))

    x = BOTTOM.sample(5)
    assert_close(slope(mean_of([Neumann(BOTTOM, 2.0)], mean=Tabled()), x, UP), -2.0, 1e-7)
    flux = (Partial(1) @ (HIDDEN["detached"] * Partial(1)))(lambda p: p[..., 1])
    assert_close(flux(x := SQUARE.sample(20)), 3 * x[:, 1] ** 2 - 3, 1e-7)
    ramp = lambda p: torch.as_tensor(-np.sin(p[..., 1:].detach().numpy()))
    assert_close(slope(mean_of([Neumann(BOTTOM, 2.0)], weights=ramp), BOTTOM.sample(5), UP), -2.0, 1e-7)


def test_a_target_that_changes_after_wrapping():
    load = {"value": 1.0}
    mean = mean_of([Dirichlet(LEFT, lambda x: load["value"] + 0 * x[..., 0]), Dirichlet(BOTTOM, 1.0)])
    assert_close(mean(BOTTOM.sample(5)), 1.0)
    load["value"] = 5.0
    assert_close(mean(BOTTOM.sample(5)), 1.0)
    assert_close(mean(LEFT.sample(5)), 5.0)


def test_a_base_kernel_that_is_replaced():
    kernel, x = ConstrainedKernel(kernels.ScaleKernel(rbf()), [Dirichlet(SQUARE.boundary)]), SQUARE.sample(5)
    kernel(x).to_dense()
    kernel.base_kernel.base_kernel = matern()
    assert_close(
        kernel(x).to_dense(), ConstrainedKernel(kernels.ScaleKernel(matern()), kernel.conditions)(x).to_dense()
    )
    flux = ConstrainedKernel(matern(), [Neumann(LEFT)])
    flux.base_kernel = matern(nu=0.5)
    with pytest.raises(ValueError, match="too rough"):
        flux(x).to_dense()


@pytest.mark.parametrize("is_nested", [False, True])
def test_pyros_copy_of_a_model_follows_its_own_kernel(is_nested):
    model = toy_model(ROD, rbf(1.0), [Dirichlet(ROD.left, 1.0)], mean=means.ZeroMean())
    if is_nested:
        model.covar_module = kernels.ScaleKernel(model.covar_module)
    twins, x = [model.to_random_module() for _ in range(2)], torch.tensor([0.5])
    for twin, lengthscale in zip(twins, (0.25, 0.5)):
        next(m for m in twin.covar_module.modules() if isinstance(m, kernels.RBFKernel)).lengthscale = torch.tensor(
            [[lengthscale]]
        )
    found = [m.mean_module(x).item() for m in (*twins, model)]
    assert found == pytest.approx([math.exp(-2), math.exp(-0.5), math.exp(-0.125)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [rbf, matern])
@pytest.mark.parametrize("record", [torch.jit.trace, lambda module, x: torch.export.export(module, (x,))])
def test_tracing_is_refused(make, record):
    mean = mean_of([Dirichlet(LEFT, 100.0), Dirichlet(BOTTOM, 0.0)], make())
    with pytest.raises(Exception, match="torch.save|data-dependent"):
        record(Deployed(mean), torch.tensor([[0.5, 0.5]]))


class Deployed(torch.nn.Module):
    def __init__(self, mean):
        super().__init__()
        self.mean, self.kernel = mean, mean.kernel

    def forward(self, x):
        return self.mean(x)


@pytest.mark.filterwarnings("ignore")
def test_what_does_not_branch_can_still_be_traced():
    mean = mean_of([Dirichlet(LEFT, 100.0)])
    assert_close(torch.jit.trace(Deployed(mean), torch.tensor([[0.5, 0.5]]))(torch.tensor([[0.0, 0.3]])), 100.0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CONSTRUCTIONS)
def test_paths_and_models_that_have_predicted_save_quietly(name):
    domain, model = model_of(name)
    x, paths = domain.sample(3), cgrf.sample_paths(model, 2, num_features=16)
    model.eval()(x).variance.sum()
    torch.save((model, paths), file := io.BytesIO())
    assert_close(torch.load(io.BytesIO(file.getvalue()), weights_only=False)[1](x), paths(x))


class Stretched(kernels.RBFKernel):
    def covar_dist(self, x1, x2, **params):
        return super().covar_dist(x1 * torch.tensor([3.0, 1.0]), x2 * torch.tensor([3.0, 1.0]), **params)


class Warping(kernels.RBFKernel):
    def __call__(self, x1, x2=None, **params):
        return super().__call__(x1.exp(), None if x2 is None else x2.exp(), **params)


def positive_tasks():
    kernel = kernels.MultitaskKernel(rbf(), 2)
    kernel.task_covar_module = PositiveIndexKernel(2, rank=1)
    return kernel


@pytest.mark.parametrize("make", [Stretched, Warping, positive_tasks])
def test_subclasses_are_taken_as_they_compute(make):
    base, x = make(), SQUARE.sample(4)
    assert_close(cgrf.covariance(base, x, x + 0.1), base(x, x + 0.1).to_dense())
    both = base(torch.cat([x, x * torch.tensor([0, 1])])).to_dense()
    difference = torch.cat([torch.eye(len(both) // 2), -torch.eye(len(both) // 2)], -1)
    assert_close(
        ConstrainedKernel(base, [Dirichlet(LEFT)], cgrf.PolynomialWeights())(x).to_dense(),
        difference @ both @ difference.T,
    )


class Normalised(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.scaling, self.inner = gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0), rbf()

    def forward(self, x1, x2, **params):
        return self.inner.forward(self.scaling(x1), self.scaling(x2), **params)


def test_kernels_that_cannot_be_constrained_are_refused():
    misdescribed = type("Misdescribed", (kernels.RBFKernel,), {})
    cgrf.register_derivatives(misdescribed)(lambda kernel, x1, x2, a, b: (x1 - x2).sum(-1).cos())
    for base, message in (
        (Normalised(), "other rows"),
        (kernels.RBFKernelGrad(), "tag"),
        (misdescribed(), "closed form"),
    ):
        with pytest.raises(ValueError, match=message):
            ConstrainedKernel(base, [Dirichlet(LEFT)])
    kernel = ConstrainedKernel(Normalised().eval(), [Dirichlet(LEFT)])
    with pytest.raises(ValueError, match="other rows"):
        kernel.train()(SQUARE.sample(3)).to_dense()


@pytest.mark.parametrize("rank", [None, 0, 1])
@pytest.mark.parametrize("corrected", [True, False])
def test_the_posterior_of_sgpr_is_the_models(rank, corrected):
    x, grid, constrained = SQUARE.sample(30), SQUARE.sample(6), ConstrainedKernel(rbf(0.3), [Dirichlet(LEFT)])
    likelihood = (
        likelihoods.GaussianLikelihood() if rank is None else likelihoods.MultitaskGaussianLikelihood(2, rank=rank)
    )
    kernel, mean = kernels.InducingPointKernel(constrained, SQUARE.sample(5), likelihood), means.ZeroMean()
    if rank is not None:
        kernel, mean = kernels.MultitaskKernel(kernel, 2), means.MultitaskMean(mean, 2)
    model = PlainModel(x, torch.randn(30) if rank is None else torch.randn(30, 2), kernel, likelihood, mean).eval()
    with gpytorch.settings.sgpr_diagonal_correction(corrected):
        assert_close(cgrf.posterior(model, grid).mean, model(grid).mean, 1e-6)
        if rank is None and corrected:
            assert_close(cgrf.posterior(model, grid).variance, model(grid).variance, 1e-6)


def test_verify_fails_where_an_lmc_model_mixes_its_values():
    two = {"batch_shape": torch.Size([2])}
    wrap = lambda strategy: gpytorch.variational.LMCVariationalStrategy(strategy, 2, 2)
    conditions = [Dirichlet(LEFT, torch.tensor([1.0, 2.0]))]
    model = SparseModel(
        SQUARE.sample(5).repeat(2, 1, 1), rbf(**two), conditions, wrap=wrap, mean=means.ConstantMean(**two)
    )
    train_sparse(model, likelihoods.MultitaskGaussianLikelihood(2), SQUARE.sample(9), torch.randn(9, 2), 1)
    assert not cgrf.verify(model).ok
    model.variational_strategy.lmc_coefficients.data = torch.eye(2)
    assert_exact(model.train())


def test_verify_judges_the_models_own_output():
    class Drifting(ExactModel):
        def __call__(self, x):
            belief = super().__call__(x)
            return type(belief)(belief.mean + x[..., 0], belief.lazy_covariance_matrix)

    report = cgrf.verify(Drifting(SQUARE.sample(5), torch.randn(5), rbf(), [Neumann(LEFT), Neumann(BOTTOM)]))
    assert [check.ok for check in report.checks] == [False, True] and "own output" in str(report)


def test_missing_readings():
    x, y, grid = SQUARE.sample(12), torch.randn(12), SQUARE.sample(4)
    holed, whole = (
        ExactModel(*data, rbf(), [Dirichlet(LEFT)])
        for data in ((x, y.index_fill(0, torch.arange(3), math.nan)), (x[3:], y[3:]))
    )
    with pytest.raises(ValueError, match="observation_nan_policy"):
        cgrf.posterior(holed, grid)
    with gpytorch.settings.observation_nan_policy("mask"):
        assert_close(cgrf.posterior(holed, grid).covariance_matrix, cgrf.posterior(whole, grid).covariance_matrix)
        assert_close(cgrf.posterior(holed, grid).mean, holed.eval()(grid).mean)
        assert_close(cgrf.sample_paths(holed, 500)(grid).mean(0), holed(grid).mean, 0.15)
        assert_exact(holed)
        assert cgrf.fit_pde(holed) == pytest.approx(cgrf.fit_pde(whole), abs=1e-4)


@pytest.mark.float32
def test_threads_change_no_global_state():
    domain, model = model_of("anchored")
    x, found = domain.sample(5).double(), {}

    def work(k):
        for _ in range(3):
            cgrf.posterior(model, x)
            found[k] = cgrf.sample_paths(model, 2, num_features=32, generator=torch.Generator().manual_seed(1))(x)

    filters, state = list(warnings.filters), torch.get_rng_state()
    threads = [threading.Thread(target=work, args=(k,)) for k in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert warnings.filters == filters and torch.equal(torch.get_rng_state(), state)
    assert gpytorch.settings.lazily_evaluate_kernels.is_default()
    assert len(found) == 4 and all(torch.equal(found[0], other) for other in found.values())
    assert {p.dtype for p in model.parameters()} == {torch.float32}


def test_a_value_at_an_inner_point_is_ordinary_conditioning():
    rod, base = cgrf.Interval(0, 5), matern(2.0)
    mean, x = (
        mean_of([Dirichlet(Points([2.0]), 3.0), Dirichlet(rod.left, 1.0), Dirichlet(rod.right)], base),
        rod.sample(6),
    )
    known = torch.tensor([[0.0], [2.0], [5.0]])
    gain = torch.linalg.solve(base(known).to_dense(), base(known, x).to_dense()).T
    assert_close(mean(x), gain @ torch.tensor([1.0, 3.0, 0.0]))
    assert_close(mean.kernel(x).to_dense(), base(x).to_dense() - gain @ base(known, x).to_dense())


@pytest.mark.parametrize("lengthscale", [0.3, 100.0])
@pytest.mark.parametrize("others", [[], [Neumann(SQUARE.boundary)], [Dirichlet(LEFT), cgrf.Integral(SQUARE, 1.0)]])
@pytest.mark.quick_cases(1)
def test_points_beside_other_conditions(others, lengthscale):
    x, values = torch.tensor([[1.0, 0.5], [0.3, 0.3], [0.3, 0.301]]), torch.tensor([1.0, 2.0, 2.01])
    model = toy_model(SQUARE, rbf(lengthscale), [*others, Dirichlet(Points(x), values)])
    train(model, 1)
    assert_exact(model)
    assert_close(cgrf.sample_paths(model, 2, num_features=16)(x), values, 1e-8)
    assert_psd(model.covar_module(SQUARE.sample(6)).to_dense())


@pytest.mark.parametrize(
    "message, make",
    [
        ("only Dirichlet", lambda: Neumann(Points([0.5]))),
        ("outside the domain", lambda: mean_of([Dirichlet(ROD.left), Dirichlet(Points([2.0]))])),
        ("dependent or contradictory", lambda: mean_of([Dirichlet(ROD.left), Dirichlet(Points([0.0]), 1.0)])),
        ("the same", lambda: Points([0.5, 0.5])),
    ],
)
def test_points_that_are_refused(message, make):
    with pytest.raises(ValueError, match=message):
        make()


def test_neumann_and_robin_on_one_part_fix_the_value():
    for domain, part, others in ((DISK, DISK.arc(0, 2), []), (SQUARE, LEFT, [Dirichlet(BOTTOM, 9.0)])):
        model = toy_model(domain, rbf(), [Neumann(part, 1.0), Robin(part, 2.0, 3.0, 7.0), *others])
        assert_exact(model)
        assert_close(model.mean_module(part.sample(5)), 2.0, 1e-9)


@pytest.mark.parametrize("weights, name", [(cgrf.KernelWeights, "anchored"), (cgrf.PolynomialWeights, "harmonic")])
def test_the_papers_families_serve_a_flux_on_a_polygon(weights, name):
    triangle = cgrf.Polygon([(0, 0), (1, 0), (0, 1)])
    model = toy_model(triangle, matern(), [Neumann(triangle.boundary)], weights=weights())
    assert name in repr(model)
    assert_exact(model)
