"""A target that steps or kinks leaves the field inside smooth."""

import copy

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf
from benchmarks.equations.rough import potential_of_a_top_hat, tent, top_hat

from ..helpers import assert_close, rbf, toy_model

SQUARE = cgrf.Box([0, 0], [1, 1])
BOTTOM = SQUARE.face(1, "lower")


def mean_of(conditions, weights=None):
    return cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), cgrf.ConstrainedKernel(rbf(0.7), conditions, weights))


@pytest.mark.parametrize("square", [SQUARE, cgrf.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])], ids=repr)
def test_a_top_hat_is_continued_by_its_harmonic_function(square):
    problem = potential_of_a_top_hat(square)
    (condition,) = problem.arguments["conditions"]
    mean, x, edge = mean_of([condition]), 0.05 + 0.9 * square.sample(200), square.boundary.sample(300)
    assert_close(mean(x), problem.truth(x), 3e-3)
    assert_close(copy.deepcopy(mean.kernel)(edge, diag=True), 0.0)
    assert_close(mean(edge), condition.target_at(edge))


@pytest.mark.parametrize("kind", [cgrf.Dirichlet, cgrf.Neumann])
@pytest.mark.parametrize("shape", [tent, top_hat])
@pytest.mark.quick_cases(2)
def test_no_step_or_kink_reaches_the_middle(kind, shape):
    conditions = [kind(BOTTOM, lambda x: shape(x[..., 0]))]
    line = torch.stack([torch.linspace(0.1, 0.9, 801), torch.full((801,), 0.3)], -1)
    assert mean_of(conditions)(line).diff(2).abs().max() < 1e-4
    report = cgrf.verify(toy_model(SQUARE, rbf(), conditions))
    assert report.ok and not report.advice


def test_a_learnt_step_has_the_right_gradient():
    class Step(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.height = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, x):
            return self.height * top_hat(x[..., 0])

    step, middle = Step(), torch.tensor([[0.5, 0.5]])
    mean = mean_of([cgrf.Dirichlet(BOTTOM, step), cgrf.Dirichlet(SQUARE.boundary.where(lambda x: x[..., 1] > 0.1))])
    mean(middle).backward()
    assert step.height.grad == pytest.approx(0.0816, abs=3e-4)


def test_where_it_cannot_be_smoothed_a_warning_and_verify_say_so():
    box = cgrf.Box([0] * 4, [1] * 4)
    with pytest.warns(UserWarning, match="step or a kink near"):
        model = toy_model(box, rbf(1.0), [cgrf.Dirichlet(box.face(1, "lower"), lambda x: tent(x[..., 0]))])
    assert "kink along column 0 near (0.5," in " ".join(cgrf.verify(model).advice)


def test_verify_fails_an_equation_whose_mean_has_a_kink():
    class Kinked(gpytorch.means.Mean):
        def forward(self, x):
            return tent(x[..., 0])

    model = cgrf.solve_pde(cgrf.Laplacian(), [cgrf.Dirichlet(SQUARE.boundary)], 1.0, points=20, kernel=rbf(1.0)).model
    assert cgrf.verify(model).ok
    model.mean_module.base_mean.base_mean = Kinked()
    assert [check.condition for check in cgrf.verify(model).checks if not check.ok and "kink" in check.condition]
