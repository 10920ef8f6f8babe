"""Uncertain targets and the taper."""

import copy
import math
import pickle

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Neumann, Partial, TaperWeights, Uncertain

from ..helpers import ExactModel, assert_close, assert_exact, matern, rbf, toy_model

ROD, SQUARE, DISK = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), cgrf.Disk([0, 0], 1)
L_SHAPE = cgrf.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
CASES = {
    "axes": (SQUARE, SQUARE.face(0, "lower"), SQUARE.face(0, "upper"), None),
    "anchors": (L_SHAPE, L_SHAPE.edges(0), L_SHAPE.edges(4), None),
    "harmonic": (L_SHAPE, L_SHAPE.edges(0), L_SHAPE.edges(4), cgrf.HarmonicWeights),
    "taper": (L_SHAPE, L_SHAPE.edges(0), L_SHAPE.edges(4), TaperWeights),
    "polynomial": (ROD, ROD.left, ROD.right, cgrf.PolynomialWeights),
}


def test_one_uncertain_end_is_a_noisy_observation_of_it():
    """In closed form: observing u(0) with this noise leaves it the variance 0.3²."""
    x, base = ROD.sample(6), rbf(0.4)
    end, noise = torch.zeros(1, 1), 0.09 / 0.91
    expected = base(x).to_dense() - base(x, end).to_dense() @ base(end, x).to_dense() / (1 + noise)
    assert_close(cgrf.ConstrainedKernel(base, [Dirichlet(ROD.left, Uncertain(stddev=0.3))])(x).to_dense(), expected)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick_cases(3)
def test_the_exact_part_stays_exact_and_the_other_has_its_deviation(name):
    domain, exact, rough, weights = CASES[name]
    model = toy_model(
        domain, matern(), [Dirichlet(exact, 1.0), Dirichlet(rough, Uncertain(2.0, 0.1))], weights=weights and weights()
    )
    assert_close(model.mean_module(rough.sample(9)), 2.0)
    assert_close(model.covar_module(exact.sample(9), diag=True), 0.0)
    report = cgrf.verify(model)
    assert report.ok
    if name == "polynomial":  # the exact end turns the error into a multiple of u(1) - u(0)
        correlation = matern()(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item()
        assert report.checks[1].deviation == pytest.approx(0.1 * math.sqrt(2 - 2 * correlation))
    else:
        assert report.checks[1].deviation == pytest.approx(0.1, rel=0.25)
    with gpytorch.settings.prior_mode():
        paths = cgrf.sample_paths(model, 400, num_features=1024)
    assert_close(paths(exact.sample(5)), 1.0, 1e-8)
    assert paths(rough.sample(5)).std(0).mean().item() == pytest.approx(report.checks[1].deviation, rel=0.2)
    x = domain.sample(4)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        twin.load_state_dict(model.state_dict())
        assert_close(cgrf.posterior(twin, x).mean, cgrf.posterior(model, x).mean)


def test_each_error_has_its_own_deviation_and_kernel():
    sides = [SQUARE.face(k, side) for k in (0, 1) for side in ("lower", "upper")]
    conditions = [Dirichlet(sides[0], Uncertain(stddev=0.5)), Neumann(sides[1], Uncertain(stddev=0.2))]
    kernel = cgrf.ConstrainedKernel(
        rbf(0.2), [*conditions, Dirichlet(sides[2], Uncertain(stddev=0.1, kernel=rbf(0.1)))]
    )
    variance = lambda point, operator: cgrf.covariance(kernel, *[torch.tensor([point])] * 2, operator, operator).item()
    assert variance((0.0, 1.0), cgrf.Identity()) == pytest.approx(0.25, rel=1e-3)
    assert variance((1.0, 1.0), Partial(0)) == pytest.approx(0.04, rel=1e-3)
    assert variance((0.5, 0.0), cgrf.Identity()) == pytest.approx(0.01, rel=1e-3)


def test_one_task_is_uncertain_beside_a_coupled_condition():
    base = gpytorch.kernels.MultitaskKernel(rbf(0.7), 2)
    ring = cgrf.Annulus([0, 0], 0.5, 1)
    kernel = cgrf.ConstrainedKernel(base, [cgrf.NoPenetration(ring.inner), Dirichlet(ring.outer, Uncertain(), task=0)])
    x = ring.inner.sample(5)
    normal = (lambda p: p[..., 0]) * cgrf.Component(0) + (lambda p: p[..., 1]) * cgrf.Component(1)
    assert_close(cgrf.covariance(kernel, x, x, normal, normal), 0.0)
    assert kernel(ring.outer.sample(5), diag=True)[::2].min() > 1e-3


@pytest.mark.parametrize("offset, is_wrong", [(0.0, False), (1.0, True)])
@pytest.mark.slow
def test_the_deviation_is_learnt_and_a_wrong_exact_value_gets_advice(offset, is_wrong):
    x = DISK.sample(60)
    y = 1 - x.square().sum(-1) + offset * (1 + x[:, 0]) + 0.02 * torch.randn(60)
    exact, rough = (
        ExactModel(x, y, gpytorch.kernels.ScaleKernel(matern()), [Dirichlet(DISK.boundary, v)])
        for v in (0.0, Uncertain())
    )
    cgrf.fit(exact), cgrf.fit(rough)
    assert any("contradict Dirichlet" in a and "Uncertain" in a for a in cgrf.verify(exact).advice) == is_wrong
    assert (cgrf.verify(rough).checks[0].deviation > 0.3) == is_wrong


@pytest.mark.parametrize(
    "conditions, weights, message",
    [
        ([Dirichlet(ROD.left, Uncertain(1.0, positive=True))], None, "not Gaussian"),
        ([cgrf.Robin(ROD.left, Uncertain(1.0), 1.0)], None, "Uncertain coefficient"),
        ([Dirichlet(ROD.left), Neumann(ROD.right)], TaperWeights(), "only Dirichlet"),
    ],
)
def test_refused(conditions, weights, message):
    with pytest.raises(ValueError, match=message):
        cgrf.ConstrainedKernel(rbf(), conditions, weights)


@pytest.mark.parametrize(
    "domain",
    [L_SHAPE, SQUARE, cgrf.Annulus([0, 0], 0.3, 1), cgrf.Ball([0, 0, 0], 1), cgrf.Product(ROD, DISK)],
    ids=repr,
)
@pytest.mark.quick_cases(2)
def test_the_taper_is_exact_and_has_derivatives(domain):
    model = toy_model(
        domain, matern(), [Dirichlet(domain.boundary, lambda x: x[..., 0] + x[..., 1] ** 2)], weights=TaperWeights()
    )
    assert_exact(model)
    x = domain.sample(20)
    step = torch.eye(x.shape[-1])[0] * 1e-6
    differences = (cgrf.posterior(model, x + step).mean - cgrf.posterior(model, x - step).mean) / 2e-6
    assert_close(cgrf.posterior(model, x, Partial(0)).mean, differences, 1e-5)


def test_the_taper_follows_its_formula_and_has_no_crease():
    strip = cgrf.Polygon([(0, 0), (4, 0), (4, 1), (0, 1)])
    kernel = cgrf.ConstrainedKernel(rbf(), [Dirichlet(strip.boundary)], TaperWeights(0.2))
    depths = torch.linspace(0, 1, 201)
    taper = kernel(torch.stack([2 + 0 * depths, depths], -1), diag=True).sqrt()
    assert_close(taper[:40], -(-depths[:40] / 0.2).expm1(), 0.005)
    assert taper.diff(2)[50:150].abs().max() < 0.005**2 * 10 and taper[100] < 1 - math.exp(-2.5)
