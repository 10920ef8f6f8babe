"""Kernels with features keep their structure under conditions."""

import io

import gpytorch
import pytest
import torch
from gpytorch import kernels
from linear_operator.operators import LowRankRootLinearOperator, SumLinearOperator

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Neumann
from gpytorch_cgrf.fast.features.on_a_grid import InterpolatedCovariance

from ..helpers import ExactModel, assert_close, assert_exact, rbf, slope, star, train, wave, with_lengthscale

ROD, SQUARE, STAR = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), cgrf.Polygon(star())
BASES = {
    "KISS": lambda d: kernels.GridInterpolationKernel(rbf(0.15), 30, d),
    "random": lambda d: with_lengthscale(kernels.RFFKernel(60, d), 0.1),
    "deltas": lambda d: kernels.SpectralDeltaKernel(d, 40),
    "linear": lambda d: kernels.LinearKernel(),
}
SET_UPS = {
    "rod": lambda: (ROD, [Dirichlet(ROD.left, 1.0)], None),
    "rod, polynomials": lambda: (ROD, [Dirichlet(ROD.left, 1.0), Neumann(ROD.right)], cgrf.PolynomialWeights()),
    "square": lambda: (SQUARE, [Dirichlet(SQUARE.face(0, "lower"), wave)], None),
    "star": lambda: (STAR, [Dirichlet(STAR.boundary, 2.0)], None),
    "flux": lambda: (STAR, [Neumann(STAR.boundary, 0.5)], None),
    "taper": lambda: (STAR, [Dirichlet(STAR.boundary)], cgrf.TaperWeights()),
    "harmonic": lambda: (STAR, [Dirichlet(STAR.boundary)], cgrf.HarmonicWeights()),
    "uncertain": lambda: (STAR, [Dirichlet(STAR.boundary, cgrf.Uncertain())], None),
}
PAIRS = [(base, name) for base in ("KISS", "random") for name in SET_UPS]
PAIRS += [("deltas", "square"), ("deltas", "taper"), ("linear", "square"), ("linear", "taper"), ("linear", "rod")]


def model_of(base, name, n=300):
    domain, conditions, weights = SET_UPS[name]()
    x = domain.sample(n)
    kernel = kernels.ScaleKernel(BASES[base](x.shape[-1]))
    model = ExactModel(x, wave(x) + 0.1 * torch.randn(n), kernel, conditions, weights)
    model.likelihood.noise = 0.01
    return domain, model


@pytest.mark.parametrize("base, name", PAIRS)
def test_the_structure_is_kept_and_gives_the_numbers_of_the_dense_matrix(base, name):
    domain, model = model_of(base, name)
    kernel, (x,), at = model.covar_module, model.train_inputs, domain.sample(7)
    operator, dense = kernel(x).evaluate_kernel(), cgrf.covariance(kernel, x, x)
    assert isinstance(operator, LowRankRootLinearOperator | InterpolatedCovariance | SumLinearOperator)
    assert_close(operator.to_dense(), dense, 1e-8)
    assert_close(operator.diagonal(), dense.diagonal(), 1e-8)
    assert_close(operator[torch.tensor([3, 9]), torch.tensor([9, 200])], dense[[3, 9], [9, 200]], 1e-8)
    assert_close(kernel(at, x).to_dense(), cgrf.covariance(kernel, at, x), 1e-8)

    loss = model.likelihood(model(x)).log_prob(model.train_targets) / 300
    normal = torch.distributions.MultivariateNormal(
        model.mean_module(x), dense + model.likelihood.noise * torch.eye(300)
    )
    expected = normal.log_prob(model.train_targets) / 300
    assert_close(loss, expected, 1e-6)
    gradients = [torch.autograd.grad(value, list(model.parameters())) for value in (loss, expected)]
    for ours, theirs in zip(*gradients):
        assert_close(ours, theirs, 1e-3)  # the anchors' tiny jitter leaves either way rounding of 1e-4
    assert_exact(model)


def test_kiss_gp_is_gpytorchs_and_each_axis_has_its_own_length_scale():
    def free(base, x):
        far = cgrf.ConstrainedKernel(base, [Dirichlet(SQUARE.face(0, "lower"))], cgrf.TaperWeights(1e-6))
        return far(x).to_dense()

    x, bounds = 0.1 + 0.8 * torch.rand(20, 2), [(0.0, 1.0)] * 2
    even = kernels.GridInterpolationKernel(rbf(0.2), 20, grid_bounds=bounds).double()
    assert_close(free(even, x), even(x).to_dense(), 1e-5)
    uneven = rbf([0.1, 0.5], ard_num_dims=2)
    assert_close(free(kernels.GridInterpolationKernel(uneven, [80, 30], 2), x), uneven(x).to_dense(), 1e-3)


@pytest.mark.parametrize("base", ["KISS", "random"])
def test_the_standard_loop_never_makes_a_dense_matrix(base, monkeypatch):
    domain, model = model_of(base, "star", 1200)
    at, shore = domain.sample(50), domain.boundary.sample(50)
    with monkeypatch.context() as patch:
        for kind in (InterpolatedCovariance, LowRankRootLinearOperator):
            patch.setattr(kind, "to_dense", None)
        losses = train(model, 4)
        with torch.no_grad(), gpytorch.settings.fast_pred_var(), gpytorch.settings.eval_cg_tolerance(1e-5):
            inside, held = model(at), model(shore)
            variances = inside.variance, held.lazy_covariance_matrix.diagonal()
    assert losses[-1] < losses[0]
    assert_close(held.mean, 2.0, 1e-9)
    assert_close(variances[1], 0.0, 1e-9)
    exact = cgrf.posterior(model, at)
    assert_close(inside.mean, exact.mean, 1e-3)
    assert_close(variances[0], exact.variance, 1e-4)
    torch.save(model, file := io.BytesIO())
    assert_close(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(at).mean, inside.mean, 1e-3)


def test_the_weights_posterior_serves_under_a_scale_and_gives_way_to_fantasies():
    domain, model = model_of("random", "square", 600)
    model.covar_module = kernels.ScaleKernel(model.covar_module)
    at = domain.sample(9)
    assert_close(model.eval()(at).covariance_matrix, cgrf.posterior(model, at).covariance_matrix, 1e-7)
    assert_close(model(at.expand(2, -1, -1)).mean[1], model(at).mean, 1e-7)
    fantasy = model.get_fantasy_model(at[:3], wave(at[:3]))
    assert_close(fantasy(at).mean, cgrf.posterior(fantasy, at).mean, 1e-5)


@pytest.mark.parametrize("base", ["KISS", "random"])
def test_a_flux_is_exact_by_finite_differences(base):
    _, model = model_of(base, "flux")
    edge = STAR.edges(0).where(lambda x: x[:, 0] > 0)
    x = torch.lerp(*star()[:2], torch.linspace(0.3, 0.7, 5)[:, None])
    model.eval()
    assert_close(slope(lambda points: model(points).mean, x, edge.normal(x), 1e-7), 0.5, 1e-4)


def test_paths_of_kiss_gp_meet_the_values_and_have_its_variance():
    domain, model = model_of("KISS", "star")
    at = domain.sample(20)
    with gpytorch.settings.prior_mode():
        paths = cgrf.sample_paths(model, 2000)
    assert_close(paths(domain.boundary.sample(9)), 2.0, 1e-7)
    assert_close(paths(at).var(0), model.covar_module(at, diag=True), 0.08)


@pytest.mark.float32
@pytest.mark.parametrize("base", ["KISS", "random"])
def test_float32(base):
    domain, model = model_of(base, "star", 900)
    train(model, 2)
    belief = model(domain.boundary.sample(9))
    assert belief.mean.dtype == torch.float32
    assert_close(belief.mean, 2.0, 1e-5)


@pytest.mark.parametrize(
    "message, domain, options",
    [
        ("outside the grid", cgrf.Interval(0, 3), {"grid_bounds": [(0.0, 1.0)]}),
        ("give the GridInterpolationKernel its grid_bounds", cgrf.Interval(0, float("inf")), {"num_dims": 1}),
    ],
)
def test_a_grid_that_cannot_hold_the_domain_is_refused(message, domain, options):
    with pytest.raises(ValueError, match=message):
        cgrf.ConstrainedKernel(kernels.GridInterpolationKernel(rbf(), 20, **options), [Dirichlet(domain.boundary)])


def test_a_second_derivative_of_kiss_gp_is_refused_by_name():
    with pytest.raises(ValueError, match="GridInterpolationKernel is too rough"):
        cgrf.ConstrainedKernel(BASES["KISS"](1), [cgrf.Condition(cgrf.Partial(0, 0), ROD.left)])
