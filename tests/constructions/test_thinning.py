"""The number of anchors follows the length-scale."""

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf

from ..helpers import KINDS, L_SHAPE, assert_close, assert_exact, matern, met_by_wave, toy_model

HOOK = cgrf.Polygon(L_SHAPE)


def anchors_in_use(kernel):
    return len(kernel.bound().field(0).apart[0].fixed.M)


def test_a_long_lengthscale_needs_fewer_unless_their_number_is_named():
    def counts(weights):
        conditions = [cgrf.Dirichlet(HOOK.boundary)]
        return [
            anchors_in_use(cgrf.ConstrainedKernel(matern(length), conditions, weights)) for length in (1, 0.1, 0.02)
        ]

    few, more, every = counts(None)
    assert few < 45 < more < 100 < every
    assert counts(cgrf.AnchoredWeights(150)) == [every] * 3


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_does_not_jump_where_an_anchor_goes(kind):
    model = toy_model(HOOK, matern(), [met_by_wave(kind, HOOK.boundary)])
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def at(length):
        model.covar_module.base_kernel.lengthscale = length
        value = mll(model(*model.train_inputs), model.train_targets)
        (slope,) = torch.autograd.grad(value, model.covar_module.base_kernel.raw_lengthscale)
        return anchors_in_use(model.covar_module), torch.stack([value, slope.sum()])

    short, long = 0.08, 0.5
    many = at(short)[0]
    while long - short > 1e-11:
        middle = (short + long) / 2
        short, long = (middle, long) if at(middle)[0] == many else (short, middle)
    assert at(long)[0] < many
    assert_close(at(long)[1], at(short)[1], 1e-6)
    assert_exact(model)


def test_the_gradient_sees_the_anchors_fade():
    kernel, x = cgrf.ConstrainedKernel(matern(), [cgrf.Dirichlet(HOOK.boundary)]), HOOK.sample(200)
    raw = kernel.base_kernel.raw_lengthscale

    def at(value):
        raw.data.fill_(value)
        return kernel(x, diag=True).log().mean()

    for value in torch.linspace(-3, -1, 15).tolist():
        (slope,) = torch.autograd.grad(at(value), raw)
        assert_close(slope, (at(value + 1e-5) - at(value - 1e-5)).item() / 2e-5, 1e-4)


def test_a_target_that_varies_faster_than_the_field_keeps_its_anchors():
    disk = cgrf.Disk([0, 0], 1)
    conditions = [cgrf.Dirichlet(disk.boundary, lambda x: (20 * x[..., 1].atan2(x[..., 0])).cos())]
    x = 0.9 * disk.boundary.sample(50)
    means = [
        toy_model(disk, matern(1.0), conditions, weights=w).mean_module(x) for w in (None, cgrf.AnchoredWeights(150))
    ]
    assert_close(*means, 0.01)
