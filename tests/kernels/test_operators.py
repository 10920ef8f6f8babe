"""Observing and predicting linear operators of the field."""

import gpytorch
import numpy as np
import pytest
import scipy.integrate
import torch
from gpytorch import kernels, likelihoods, means

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Identity, Integral, Laplacian, Neumann, Partial, Periodic, tag

from ..helpers import (
    CONSTRUCTIONS,
    ExactModel,
    SparseModel,
    assert_close,
    assert_exact,
    matern,
    model_of,
    rbf,
    slope,
    toy_model,
    train,
    train_sparse,
)

ROD, SQUARE = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1])


@pytest.mark.parametrize("name", CONSTRUCTIONS)
@pytest.mark.quick_cases(1)
def test_operators_agree_with_finite_differences(name):
    domain, model = model_of(name)
    kernel, rim = model.covar_module, domain.boundary.sample(4)
    x, y = torch.cat([domain.sample(3), rim - 0.004 * domain.boundary.normal(rim)]), domain.sample(4)
    last = x.shape[-1] - 1
    first, along = torch.eye(last + 1)[[0, last]]
    values = lambda p: torch.cat([kernel(p, y).to_dense(), cgrf.posterior(model, p).mean[:, None]], -1)

    def ours(operator, p):
        return torch.cat(
            [cgrf.covariance(kernel, p, y, operator), cgrf.posterior(model, p, operator).mean[:, None]], -1
        )

    assert_close(ours(Partial(0), x), slope(values, x, first), 1e-5)
    assert_close(ours(Partial(0, last), x), slope(lambda p: ours(Partial(0), p), x, along), 1e-5)
    both = slope(lambda p: cgrf.covariance(kernel, p, x, right=Laplacian()), x, along, 1e-5)
    assert_close(cgrf.covariance(kernel, x, x, Partial(last), Laplacian()), both, 1e-5)
    belief = cgrf.posterior(model, torch.cat([x, rim]), Laplacian())
    assert_close(belief.variance, belief.covariance_matrix.diagonal(), 1e-7)


def test_rows_may_come_in_any_order():
    operators = [Identity(), Laplacian(), (lambda p: 1 + p[..., 1]) * Partial(0)]
    base, x = cgrf.ConstrainedKernel(rbf(), [Dirichlet(SQUARE.boundary, 1.0)]), SQUARE.sample(9)
    mean, kinds = cgrf.ConstrainedMean(means.ZeroMean(), base), torch.tensor([2, 0, 1, 1, 0, 2, 2, 0, 1])
    rows = [(p[None], operators[k]) for p, k in zip(x, kinds)]
    expected = [[cgrf.covariance(base, p, q, a, b).item() for q, b in rows] for p, a in rows]
    kernel, tagged = cgrf.OperatorKernel(base, operators), tag(x, kinds)
    assert_close(kernel(tagged).to_dense(), expected)
    assert_close(kernel(tagged, diag=True), torch.tensor(expected).diagonal())
    assert_close(kernel(torch.stack([tagged, tagged.flip(0)])).to_dense()[1].flip(0, 1), expected)
    assert_close(cgrf.OperatorMean(mean, operators)(tagged), torch.cat([a(mean)(p) for p, a in rows]))


def rod_data(n):
    """u = sin(pi x), and -2 u'' = f."""
    x = ROD.sample(2 * n)
    u = (torch.pi * x[:, 0]).sin()
    return x[:n], u[:n] + 0.01 * torch.randn(n), x[n:], 2 * torch.pi**2 * u[n:] + 0.3 * torch.randn(n)


@pytest.mark.slow
def test_the_standard_loop_learns_a_coefficient_and_each_kinds_noise():
    (xu, u, xf, f), conductivity = rod_data(25), Positive(1.0)
    model = equation_model(
        torch.cat([cgrf.tag(xu, 0), cgrf.tag(xf, 1)]),
        torch.cat([u, f]),
        [Dirichlet(ROD.boundary)],
        [Identity(), conductivity * -Laplacian()],
    )
    model.likelihood.noise = 1.0
    train(model, 200)
    assert conductivity.log_value.exp().item() == pytest.approx(2, rel=0.03)
    assert model.likelihood.noise.sqrt().tolist() == pytest.approx([0.01, 0.3], rel=0.5)
    assert_exact(model)
    assert_close(cgrf.posterior(model, xf, model.covar_module.operators[1]).mean, model(tag(xf, 1)).mean, 1e-7)
    assert_close(cgrf.sample_paths(model, 200)(xu).mean(0), (torch.pi * xu[:, 0]).sin(), 0.02)


@pytest.mark.slow
def test_fixed_noise_and_variational_models():
    (xu, u, xf, f), operators = rod_data(20), [Identity(), -2 * Laplacian()]
    x, y, ends = torch.cat([tag(xu, 0), tag(xf, 1)]), torch.cat([u, f]), [Dirichlet(ROD.boundary)]
    noise = likelihoods.FixedNoiseGaussianLikelihood(torch.tensor([1e-4, 0.09]).repeat_interleave(20))
    exact = ExactModel(x, y, rbf(), ends, likelihood=noise, operators=operators)
    belief = gpytorch.variational.NaturalVariationalDistribution
    sparse = SparseModel(x[::4], rbf(), ends, belief, operators=operators)
    train_sparse(sparse, likelihoods.GaussianLikelihood(), x, y, 40, 40, natural=True)
    for model in (exact, sparse):
        assert_exact(model)
        assert_close(cgrf.posterior(model, xf).mean, (torch.pi * xf[:, 0]).sin(), 0.03)


class Positive(torch.nn.Module):
    def __init__(self, start):
        super().__init__()
        self.log_value = torch.nn.Parameter(torch.tensor(start).log())

    def forward(self, x):
        return self.log_value.exp()


def equation_model(x, y, conditions, operators):
    def on_log_scale(floor=0.0):
        return gpytorch.constraints.GreaterThan(floor, transform=torch.exp, inv_transform=torch.log)

    noise = gpytorch.likelihoods.HadamardGaussianLikelihood(
        len(operators), noise_constraint=on_log_scale(1e-8), task_feature_index=-1
    )
    noise.noise = 1e-3
    base = kernels.ScaleKernel(
        rbf(0.3, ard_num_dims=x.shape[-1] - 1), outputscale_prior=gpytorch.priors.LogNormalPrior(0.0, 3.0)
    )
    return ExactModel(x, y, base, conditions, None, gpytorch.means.ZeroMean(), noise, operators)


@pytest.mark.slow
def test_fit_pde_escapes_the_false_optimum_of_a_zero_right_hand_side():
    xu, xf, diffusivity = SQUARE.sample(20), SQUARE.sample(20), Positive(0.05)
    u = (-0.2 * torch.pi**2 * xu[:, 1]).exp() * (torch.pi * xu[:, 0]).sin() + 0.003 * torch.randn(20)
    ends = Dirichlet(SQUARE.face(0, "lower") | SQUARE.face(0, "upper"))
    x, operators = torch.cat([cgrf.tag(xu, 0), cgrf.tag(xf, 1)]), [Identity(), Partial(1) - diffusivity * Partial(0, 0)]
    cgrf.fit_pde(equation_model(x, torch.cat([u, 0 * u]), [ends], operators), restarts=1)
    assert diffusivity.log_value.exp().item() == pytest.approx(0.2, rel=0.03)


def test_fit_pde_restarts_without_readings():
    rod, climbs = cgrf.Interval(0, 2), []
    x = torch.tensor([[0.2], [0.7], [1.3], [1.8]])
    model = equation_model(
        cgrf.tag(x, 0), 2 + 0 * x[:, 0], [Dirichlet(rod.left), cgrf.Robin(rod.right, -1, 1)], [Partial(0, 0)]
    )
    cgrf.fit_pde(model, restarts=3, callback=lambda: climbs.append(1))
    assert len(climbs) == 4


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("make", [rbf, lambda: matern(nu=3.5)])
@pytest.mark.quick_cases(2)
def test_periodic(order, make):
    ripple = Dirichlet(SQUARE.face(1, "lower"), lambda x: (2 * torch.pi * x[..., 0]).sin())
    model = toy_model(SQUARE, make(), [Periodic(SQUARE, 0, order), ripple, Neumann(SQUARE.face(1, "upper"))])
    train(model, 2)
    assert_exact(model)
    function, low, step = cgrf.sample_paths(model, 2), SQUARE.face(0, "lower").sample(5), torch.tensor([1.0, 0.0])
    for _ in range(order + 1):
        assert_close(function(low), function(low + step), 1e-9)
        function = Partial(0)(function)
    assert (function(low) - function(low + step)).abs().max() > 1e-2


@pytest.mark.parametrize("make", [rbf, matern, lambda: matern(nu=0.5), lambda: rbf(0.01), kernels.RQKernel])
@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.quick_cases(2)
def test_an_integral_over_an_interval(make, pinned):
    model = toy_model(ROD, make(), [Integral(ROD, 0.7), *[Dirichlet(ROD.left, 2.0)] * pinned], n=4)
    train(model, 2, lr=0.01)
    assert_exact(model)
    knots = np.sort([0, 1, *model.train_inputs[0][:, 0].tolist()])
    with torch.no_grad():
        mean = lambda s: cgrf.posterior(model, torch.from_numpy(s)).mean.numpy()
        total = sum(scipy.integrate.fixed_quad(mean, a, b, n=200)[0] for a, b in zip(knots, knots[1:]))
    assert total == pytest.approx(0.7, abs=1e-9)


@pytest.mark.parametrize("region", ["square", "face", "disk", "rim"])
@pytest.mark.quick_cases(1)
def test_integrals_in_two_dimensions(region):
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(60))
    s, w = torch.cartesian_prod(*[(nodes + 1) / 2] * 2), weights.outer(weights).flatten() / 4
    circle, disk = (
        torch.stack([(2 * torch.pi * s[:, 1]).cos(), (2 * torch.pi * s[:, 1]).sin()], -1),
        cgrf.Disk([0, 0], 1),
    )
    domain, over, others, x, w = {
        "square": (SQUARE, SQUARE, [Neumann(SQUARE.boundary)], s, w),
        "face": (SQUARE, SQUARE.face(0, "lower"), [Periodic(SQUARE, 1)], s * torch.tensor([0, 1]), w),
        "disk": (disk, disk, [], s[:, :1] * circle, 2 * torch.pi * s[:, 0] * w),
        "rim": (disk, disk.boundary, [], circle, 2 * torch.pi * w),
    }[region]
    model = toy_model(domain, rbf(0.5), [Integral(over, 0.7), *others])
    assert_exact(model)
    assert "quadrature" in str(cgrf.verify(model))
    with torch.no_grad():
        assert_close(cgrf.posterior(model, x).mean @ w, 0.7, 1e-6)
        assert_close(cgrf.sample_paths(model, 2, num_features=256)(x) @ w, 0.7, 1e-6)


def test_an_integral_that_quadrature_cannot_resolve_is_refused_or_reported():
    disk = cgrf.Disk([0, 0], 0.5)
    with pytest.raises(ValueError, match="length-scale too short"):
        cgrf.ConstrainedKernel(rbf(0.01), [Integral(disk, 0.7)])
    model = toy_model(disk, base := rbf(0.3), [Integral(disk, 0.7)])
    assert cgrf.verify(model).ok
    base.lengthscale = 0.01
    assert not cgrf.verify(model).ok


def test_verify_accepts_a_closed_form_integral_at_a_short_length_scale():
    assert_exact(toy_model(SQUARE, rbf(0.01), [Integral(SQUARE, 0.7)]))
