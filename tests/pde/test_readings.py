"""Noise, and models that the readings contradict."""

import math

import pytest
import torch
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from benchmarks.equations.rough import ends
from gpytorch_cgrf import Dirichlet, Laplacian, Partial, solve_pde
from gpytorch_cgrf.inference.misfits import contradiction

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOX, ROD = cgrf.Box([0, 0], [0.5, 1]), cgrf.Interval(0, 1)


def cooling(x):
    mode = lambda k: (-0.2 * k**2 * x[..., 0]).exp() * (k * x[..., 1]).sin()
    return mode(math.pi) + mode(2 * math.pi) / 2


def learn_diffusivity(truth, **options):
    x = BOX.sample(60)
    conditions = [Dirichlet(BOX.face(0, "lower"), cooling), Dirichlet(ends(BOX))]
    equation = Partial(0) - Parameter(torch.tensor(0.5)) * Partial(1, 1)
    return solve_pde(equation, conditions, data=(x, truth(x) + 0.002 * torch.randn(60)), **options)


@pytest.mark.parametrize("noise", [None, 0.002])
def test_a_right_model_passes_and_gives_its_noise(noise):
    solution = learn_diffusivity(cooling, noise=noise)
    ((_, value, error),) = solution.coefficients
    assert solution.ok and abs(value - 0.2) < 3 * error < 0.002
    assert solution.noise == pytest.approx(0.002, rel=0.25) and solution.covariance.item() == pytest.approx(error**2)


@pytest.mark.parametrize(
    "truth",
    [
        lambda x: cooling(x) * (-0.5 * x[..., 0]).exp(),
        lambda x: cooling(x) + 0.1 * x[..., 0] * x[..., 1] ** 4,
        lambda x: -cooling(x),
    ],
    ids=["a loss", "a drifting wall", "the opposite sign"],
)
@pytest.mark.quick_cases(1)
def test_a_wrong_model_fails_and_says_where(truth):
    with pytest.warns(UserWarning, match=r"contradict the model.*Near \(.*Uncertain"):
        assert not learn_diffusivity(truth).ok


def test_misfits_beyond_the_stated_noise_fail():
    with pytest.warns(UserWarning, match=r"times the stated noise"):
        assert not learn_diffusivity(cooling, noise=0.001).ok


@pytest.mark.slow
def test_noise_raises_a_false_alarm_at_most_once_in_twenty():
    alarms = 0
    for k in range(100):
        x, deviations = torch.rand(10 + k, 2), 0.2 + torch.rand(10 + k)
        misfits = deviations * torch.randn(len(x))
        alarms += contradiction(x, misfits, deviations if k % 2 else None, 0 * misfits, torch.ones(2)) is not None
    assert alarms <= 5


def test_each_reading_is_weighed_by_its_own_noise():
    x, noise = ROD.sample(30), torch.tensor([0.001, 0.1]).repeat(15)
    y = 2 * x[:, 0] + noise * torch.randn(30)
    conditions = [Dirichlet(ROD.left), Dirichlet(ROD.right, Parameter(torch.tensor(1.0)))]
    ((_, value, error),) = solve_pde(Laplacian(), conditions, data=(x, y), noise=noise).coefficients
    information = (x[:, 0] / noise).square().sum()
    assert error == pytest.approx(information.item() ** -0.5, rel=0.01)
    assert value == pytest.approx(float((x[:, 0] * y / noise**2).sum() / information), abs=0.1 * error)


@pytest.mark.parametrize("noise, message", [(-1.0, "positive"), ([0.1, 0.2], "one for each"), (math.nan, "finite")])
def test_bad_noise_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        solve_pde(Laplacian(), [Dirichlet(ROD.boundary)], data=([0.1, 0.2, 0.3], [0.0, 0.0, 0.0]), noise=noise)


@pytest.mark.slow
def test_a_source_of_measured_zeros_does_not_bias_a_coefficient():
    cube, theta = cgrf.Box([0] * 3, [1] * 3), Parameter(torch.tensor(0.02))
    truth = lambda x, theta=0.05: (math.pi * x[..., 1:]).sin().prod(-1) * (-2 * theta * math.pi**2 * x[..., 0]).exp()
    conditions = [
        Dirichlet(cube.face(0, "lower"), truth),
        Dirichlet(cube.boundary.where(lambda x: x[..., 0] % 1 > 0.1)),
    ]
    x = cube.sample(200)
    y = truth(x) + 0.02 * torch.randn(200)
    solution = solve_pde(Partial(0) - theta * Laplacian(1, 2), conditions, (cube.sample(200), torch.zeros(200)), (x, y))
    trials = torch.linspace(0.04, 0.06, 2001)
    ((_, value, error),) = solution.coefficients
    assert value == pytest.approx(
        trials[(truth(x, trials[:, None]) - y).square().sum(-1).argmin()].item(), abs=0.2 * error
    )
