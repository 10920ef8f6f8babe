"""Two derivatives against finite differences, and grids against dense matrices, for each kind of target."""

import itertools

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.fast import choose

from ..helpers import L_SHAPE, ExactModel, Level, assert_close, matern, rbf, wave

SQUARE, HOOK = cgrf.Box([0, 0], [1, 1]), cgrf.Polygon(L_SHAPE)
GRID = torch.cartesian_prod(*[torch.linspace(0.05, 0.95, 7, dtype=torch.float64)] * 2)


class Step(Level):
    def forward(self, x):
        return self.level * (x.sum(-1) > 0.4)


PATHS = {
    "box": lambda: (SQUARE.face(0, "lower"), rbf([0.4, 0.6], ard_num_dims=2), SQUARE.sample(12)),
    "anchors": lambda: (HOOK.edges(0), matern(0.3, nu=4.5), HOOK.sample(12)),
    "grid": lambda: (SQUARE.face(0, "lower"), rbf([0.4, 0.6], ard_num_dims=2), GRID),
    "grid with gaps": lambda: (SQUARE.face(0, "lower"), rbf(0.4), GRID[torch.randperm(49)[:45]]),
}
CONDITIONS = {
    "value": cgrf.Dirichlet,
    "flux": cgrf.Neumann,
    "Robin": lambda part, value: cgrf.Robin(part, 1.0, 0.5, value),
}
TARGETS = {
    "number": lambda: 0.7,
    "parameter": lambda: torch.nn.Parameter(torch.tensor(0.7)),
    "function": lambda: wave,
    "module": Level,
    "learnt step": Step,
    "uncertain": lambda: cgrf.Uncertain(0.7),
}
OPERATORS = [cgrf.Identity(), cgrf.Partial(1), cgrf.Partial(0, 1), cgrf.Laplacian()]


def loss_of(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model.train()(*model.train_inputs), model.train_targets)


def gradient_of(value, model, **options):
    gradients = torch.autograd.grad(value, list(model.parameters()), materialize_grads=True, **options)
    return torch.nn.utils.parameters_to_vector(gradients)


@pytest.mark.parametrize("path, condition, target", list(itertools.product(PATHS, CONDITIONS, TARGETS)))
@pytest.mark.quick_cases(7)
def test_gradients_are_those_of_dense_matrices_and_of_finite_differences(path, condition, target, monkeypatch):
    part, base, x = PATHS[path]()
    model = ExactModel(x, wave(x), gpytorch.kernels.ScaleKernel(base), [CONDITIONS[condition](part, TARGETS[target]())])
    start = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    direction, unseen = torch.randn_like(start), HOOK.sample(3)

    def found():
        gradient = gradient_of(loss_of(model), model, create_graph=True)
        results = [loss_of(model), gradient_of(loss_of(model), model), gradient_of(gradient @ direction, model)]
        for belief in [model.eval()(unseen), *(cgrf.posterior(model, unseen, operator) for operator in OPERATORS)]:
            results += [belief.mean, belief.variance]
        return results

    def loss_at(vector):
        torch.nn.utils.vector_to_parameters(vector, model.parameters())
        return loss_of(model)

    with gpytorch.settings.max_cholesky_size(20):  # so that these few rows count as a grid
        assert (choose.grid_for(model.covar_module, x) is not None) == ("grid" in path and target != "uncertain")
        with gpytorch.settings.max_cholesky_size(20 if target != "uncertain" else 800):
            fast = found()
    monkeypatch.setattr(choose, "IS_ON", False)
    for ours, general in zip(fast, found()):
        assert_close(ours, general, 1e-6)
    for order, at in ((1, loss_at), (2, lambda vector: gradient_of(loss_at(vector), model))):
        differences = (at(start + 1e-4 * direction) - at(start - 1e-4 * direction)) / 2e-4
        assert_close(fast[1] @ direction if order == 1 else fast[2], differences, 1e-4)
