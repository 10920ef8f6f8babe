"""The ball: the shared case of all shapes, and what only it has."""

import math

import pytest
import torch

import gpytorch_cgrf as cgrf

from ..helpers import KINDS, assert_close, assert_exact, assert_psd, matern, met_by_wave, rbf, toy_model, train
from ..shape_case import ShapeCase

BALL = cgrf.Ball([0, 0, 0], 1)


class TestBall(ShapeCase):
    lower, upper = [-0.6, -1.1, -1.1], [1.6, 1.1, 1.1]

    def domain(self):
        return cgrf.Ball([0.5, 0, 0], 1)

    def level(self, x):
        return (x - torch.tensor([0.5, 0, 0])).norm(dim=-1) - 1


@pytest.mark.parametrize("lengthscale", [0.3, 0.6, 1.2])
@pytest.mark.slow
def test_the_expected_error_is_within_5_percent_of_the_conditioned_gps(lengthscale):
    """The truth is the GP conditioned on 4,000 boundary points, and each prior sees 50 readings of it."""
    base, x, rim = matern(lengthscale), BALL.sample(450), BALL.boundary.sample(4000)
    with torch.no_grad():
        factor = torch.linalg.cholesky(base(rim).to_dense() + 1e-10 * torch.eye(4000))
        reach = torch.linalg.solve_triangular(factor, base(rim, x).to_dense(), upper=False)
        truth = base(x).to_dense() - reach.T @ reach
        ours = cgrf.ConstrainedKernel(base, [cgrf.Dirichlet(BALL.boundary)])(x).to_dense()

    def expected_error(prior):
        gain = torch.linalg.solve(prior[:50, :50] + 1e-4 * torch.eye(50), prior[:50, 50:]).T
        errors = torch.cat([gain, -torch.eye(400)], -1)
        return (((errors @ truth) * errors).sum(-1) + 1e-4 * gain.square().sum(-1)).mean().sqrt()

    assert expected_error(ours) < 1.05 * expected_error(truth)


@pytest.mark.parametrize("dim", [2, 4, 7])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick_cases(2)
def test_other_dimensions(dim, kind):
    ball = cgrf.Ball([0.1] * dim, 0.8)
    assert_exact(toy_model(ball, matern(1.0), [met_by_wave(kind, ball.boundary)], weights=cgrf.AnchoredWeights(100)))
    assert ((ball.sample(4000) - 0.1).norm(dim=-1) / 0.8).pow(dim).mean().item() == pytest.approx(0.5, abs=0.02)


def test_the_volume_in_four_dimensions():
    ball = cgrf.Ball([0] * 4, 1)
    model = toy_model(ball, rbf(1e4), [cgrf.Integral(ball, 1.0)])
    assert 1 / model.mean_module(ball.sample(1)).item() == pytest.approx(math.pi**2 / 2, rel=1e-6)


@pytest.mark.parametrize("kind, center", [("Dirichlet", [0.3, 0, 0.2]), *((kind, [0, 0, 0]) for kind in KINDS)])
def test_radial_projection(kind, center):
    radial, x = cgrf.RadialProjection(center), BALL.sample(20)
    feet = radial(x, BALL.boundary)
    assert_close(feet.norm(dim=-1), 1.0)
    assert_close(torch.cosine_similarity(feet - torch.tensor(center), x - torch.tensor(center)), 1.0)
    arguments = (1.0, 0.5, 2.0) if kind == "Robin" else (2.0,)
    assert_exact(toy_model(BALL, rbf(), [getattr(cgrf, kind)(BALL.boundary, *arguments, projection=radial)]))


def test_a_line_that_misses_takes_the_nearest_point():
    x = torch.tensor([[0.0, 0.6, 0.0], [5.0, 2.0, 0.0]])
    assert_close(cgrf.DirectionalProjection([1, 0, 0])(x, BALL.boundary), [[0.8, 0.6, 0.0], [0.0, 1.0, 0.0]])


@pytest.mark.slow
def test_conditions_beside_an_integral_and_finite_everywhere():
    conditions = [cgrf.Dirichlet(BALL.boundary), cgrf.Integral(BALL, 2.0)]
    model = toy_model(BALL, matern(1.0), conditions, weights=cgrf.AnchoredWeights(60))
    assert_exact(model)
    x = torch.cat([torch.zeros(1, 3), torch.randn(6, 3)]).requires_grad_()
    assert_psd(matrix := model.covar_module(x).to_dense())
    assert torch.autograd.grad(matrix.sum(), x)[0].isfinite().all()


@pytest.mark.float32
@pytest.mark.slow
def test_time_with_one_kernel_for_all_columns_in_float32():
    time, ball = cgrf.Product(cgrf.Interval(0, 1), BALL).factors
    model = toy_model(ball, matern(1.0), [cgrf.Dirichlet(time.left, 1.0), cgrf.Dirichlet(ball.boundary, 1.0)])
    train(model, 1)
    assert "anchored" in repr(model)
    assert_exact(model)


@pytest.mark.parametrize("message, center, radius", [("Interval", [0], 1), ("radius", [0, 0, 0], 0)])
def test_refused(message, center, radius):
    with pytest.raises(ValueError, match=message):
        cgrf.Ball(center, radius)
