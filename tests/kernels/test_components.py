"""Operators and stencils that pick components of a vector field."""

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Component, Partial
from gpytorch_cgrf.derivatives.registry import Request, covariance_of
from gpytorch_cgrf.method import Correction, Field, Lemma1, Stage, theorem_1

from ..helpers import ExactModel, SparseModel, assert_close, rbf, train, train_sparse

SQUARE = cgrf.Box([0, 0], [1, 1])
CONDITIONS = [cgrf.Dirichlet(SQUARE.face(0, "lower"), task=0), cgrf.Dirichlet(SQUARE.face(1, "lower"), 1.0, task=1)]
DIVERGENCE = Partial(0) @ Component(0) + Component(1) @ (2.0 * Partial(1))


def exact():
    base, likelihood = gpytorch.kernels.MultitaskKernel(rbf(), 2), gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
    return ExactModel(SQUARE.sample(8), torch.randn(8, 2), base, CONDITIONS, likelihood=likelihood).eval()


def mixed():
    wrap = lambda strategy: gpytorch.variational.LMCVariationalStrategy(strategy, 2, 3)
    base = rbf(batch_shape=torch.Size([3]))
    model = SparseModel(SQUARE.sample(5).repeat(3, 1, 1), base, [cgrf.Dirichlet(SQUARE.face(0, "lower"))], wrap=wrap)
    train_sparse(model, gpytorch.likelihoods.MultitaskGaussianLikelihood(2), SQUARE.sample(9), torch.randn(9, 2), 3)
    return model


@pytest.mark.parametrize("make", [exact, mixed])
def test_a_divergence_agrees_with_finite_differences(make):
    model, x, step = make(), SQUARE.sample(3), 1e-4
    shifts = step * torch.tensor([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
    values = cgrf.posterior(model, (x[:, None] + shifts).flatten(0, 1))
    weights = torch.tensor([[1.0, 0], [-1, 0], [0, 2], [0, -2]]).flatten() / (2 * step)
    differences = torch.block_diag(*[weights] * 3)
    found = cgrf.posterior(model, x, DIVERGENCE)
    assert_close(found.mean, differences @ values.mean.flatten(), 1e-6)
    assert_close(found.covariance_matrix, differences @ values.covariance_matrix @ differences.T, 1e-5)
    assert_close(cgrf.posterior(model, x, DIVERGENCE).variance, found.covariance_matrix.diagonal())
    paths = cgrf.sample_paths(model, 2, num_features=16)
    assert_close(DIVERGENCE(paths)(x), paths((x[:, None] + shifts).flatten(0, 1)).flatten(1) @ differences.T, 1e-6)


def test_observing_a_divergence():
    x = torch.cat([cgrf.tag(SQUARE.sample(6), 0), cgrf.tag(SQUARE.sample(10), 1)])
    base, y = gpytorch.kernels.MultitaskKernel(rbf(), 2), torch.randn(16)
    model = ExactModel(x, y, base, CONDITIONS, operators=[Component(1), DIVERGENCE])
    train(model, 2)
    assert_close(cgrf.posterior(model, x[6:, :2] + 0.01, DIVERGENCE).mean, model(cgrf.tag(x[6:, :2] + 0.01, 1)).mean)
    assert cgrf.sample_paths(model, 3, num_features=8)(x[:, :2]).shape == (3, 16, 2)
    assert cgrf.verify(model).ok


class Shear(Stage):
    """u(x) - x0 other(0, x1)."""

    columns, conditions, expansion = frozenset([0]), (), 2.0

    def corrections(self, x):
        return [Correction(None, x * torch.tensor([0.0, 1.0]), {(0, 0): x[..., 0]}, component=1)]


def test_a_stage_reads_another_component():
    kernel, x, zero = gpytorch.kernels.MultitaskKernel(rbf(), 2), SQUARE.sample(4), (0, 0)
    feet, everything = x * torch.tensor([0.0, 1.0]), frozenset([0, 1])
    fields = [Field(lambda p: p.sum(-1), everything), Field(lambda p: p[..., 1].exp(), everything)]
    assert_close(theorem_1(Shear(), fields[0], True, fields).function(x), x.sum(-1) - x[:, 0] * x[:, 1].exp())

    between = {(s, t): covariance_of(kernel, Request([0, 1], (s or 0, t or 0))) for s in (None, 1) for t in (None, 1)}
    covar = Lemma1(between[None, None], [Shear()], [Shear()], everything, between)
    stencil = torch.zeros(4, 16)
    stencil[range(4), range(0, 8, 2)], stencil[range(4), range(9, 16, 2)] = 1.0, -x[:, 0]
    expected, rows = stencil @ kernel(torch.cat([x, feet])).to_dense() @ stencil.T, covar.encode(x, [zero])
    assert_close(covar.derivatives(rows, rows, False)(zero, zero), expected)
    assert_close(covar.variances(x)[:, 0], expected.diagonal())


@pytest.mark.parametrize(
    "message, make",
    [
        ("Only one", lambda: Component(0) + Partial(0)),
        ("one output", lambda: Component(0) @ Component(1)),
        (r"Component\(2\)", lambda: cgrf.posterior(exact(), SQUARE.sample(2), Component(2)).variance),
        ("tasks", lambda: Component(0)(lambda x: x.sum(-1))(SQUARE.sample(3))),
    ],
)
def test_refused(message, make):
    with pytest.raises(ValueError, match=message):
        make()
