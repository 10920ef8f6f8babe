"""The fast ways against the general one, and their derivatives against finite differences."""

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.derivatives.registry import Request, covariance_of
from gpytorch_cgrf.derivatives.tiles import contract
from gpytorch_cgrf.fast import choose, linearised
from gpytorch_cgrf.fast.thin_products import DenseCovariance

from ..helpers import assert_close, matern, rbf, star, toy_model

STAR, CUBE = cgrf.Polygon(star()), cgrf.Box([0] * 3, [1, 2, 1])
RING = cgrf.Annulus([0, 0], 0.4, 1)
FACES = [
    cgrf.Dirichlet(CUBE.face(0, "lower"), 2.0),
    cgrf.Neumann(CUBE.face(1, "upper")),
    cgrf.Robin(CUBE.face(0, "upper"), 1.0, 0.5, 1.0),
]
CASES = {
    "star": (STAR, lambda: matern(0.2), [cgrf.Dirichlet(STAR.boundary, 0.5)], 30),
    "star in tiles": (STAR, lambda: matern([0.1, 0.2], nu=1.5, ard_num_dims=2), [cgrf.Dirichlet(STAR.boundary)], 400),
    "smoother": (STAR, lambda: matern(0.1, nu=3.5), [cgrf.Dirichlet(STAR.boundary)], 30),
    "ring": (RING, lambda: rbf(0.07), [cgrf.Dirichlet(RING.inner, 1.0), cgrf.Dirichlet(RING.outer, -1.0)], 30),
    "anchored box": (CUBE, matern, [cgrf.Dirichlet(CUBE.face(0, "lower") | CUBE.face(1, "lower"), 1.0)], 30),
    "flux": (STAR, lambda: matern(0.2), [cgrf.Neumann(STAR.boundary, 0.5)], 30),
    "flux in tiles": (STAR, lambda: matern([0.1, 0.2], nu=1.5, ard_num_dims=2), [cgrf.Neumann(STAR.boundary, 1)], 400),
    "mixed": (RING, lambda: rbf(0.07), [cgrf.Dirichlet(RING.inner, 1.0), cgrf.Robin(RING.outer, 2.0, 0.3, 1.0)], 30),
    "uncertain": (STAR, lambda: matern(0.2), [cgrf.Dirichlet(STAR.boundary, cgrf.Uncertain(0.5))], 400),
    "uncertain flux": (RING, lambda: matern(0.2), [cgrf.Robin(RING.outer, 1.0, 1.0, cgrf.Uncertain())], 30),
    "box": (CUBE, lambda: rbf([0.4, 0.6, 0.5], ard_num_dims=3), FACES, 30),
    "box in tiles": (CUBE, lambda: rbf([0.4, 0.6, 0.5], ard_num_dims=3), FACES, 400),
    "box, one length-scale": (CUBE, rbf, FACES, 30),
}


def reading(name):
    """A model, and a random mix of its prior's moments."""
    domain, base, conditions, n = CASES[name]
    model = toy_model(domain, kernels.ScaleKernel(base()), conditions, n)
    model.mean_module.base_mean.constant = 0.3
    (x,), mix = model.train_inputs, torch.randn(n + 1, n) / n
    return model, lambda: (torch.cat([model.mean_module(x)[None], model.covar_module(x).to_dense()]) * mix).sum()


def flat_gradient(value, model, **options):
    parameters = [*model.covar_module.parameters(), *model.mean_module.parameters()]
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, parameters, materialize_grads=True, **options)])


@pytest.mark.parametrize("name", CASES)
def test_values_and_two_derivatives_are_those_of_the_general_way(name, monkeypatch):
    model, read = reading(name)
    calls, apply = [], linearised._WithKnownSlopes.apply
    monkeypatch.setattr(linearised._WithKnownSlopes, "apply", lambda *args: calls.append(1) or apply(*args))

    def found():
        curved = flat_gradient(read().square(), model, create_graph=True).square().sum()
        return read(), flat_gradient(read(), model), flat_gradient(curved, model)

    fast, taken = found(), len(calls)
    assert taken == 6
    monkeypatch.setattr(choose, "IS_ON", False)
    for ours, general in zip(fast, found()):
        assert_close(ours, general, 1e-7)
    assert len(calls) == taken


def test_a_constant_under_insulation_is_what_the_theorem_makes_of_it():
    x = STAR.sample(20)
    for condition in (cgrf.Neumann(STAR.boundary), cgrf.Robin(STAR.boundary, 0.0, 1.0)):
        model = toy_model(STAR, matern(0.2), [condition])
        model.mean_module.constant = 0.3
        assert_close(model.mean_module(x), 0.3, 1e-12)


@pytest.mark.parametrize("name", ["star", "box"])
def test_the_gradient_is_that_of_finite_differences_and_nothing_goes_stale(name):
    model, read = reading(name)
    parameters = [*model.covar_module.parameters(), *model.mean_module.parameters()]
    start = torch.nn.utils.parameters_to_vector(parameters).detach()
    gradient = flat_gradient(read(), model)

    def at(vector):
        torch.nn.utils.vector_to_parameters(vector, parameters)
        return read().item()

    assert_close(
        gradient, [(at(start + step) - at(start - step)) / 2e-5 for step in 1e-5 * torch.eye(len(start))], 1e-6
    )


def test_the_mean_and_the_kernel_share_no_graph():
    model, _ = reading("star")
    mean, covariance = model.mean_module(*model.train_inputs), model.covar_module(*model.train_inputs).to_dense()
    mean.sum().backward()
    covariance.sum().backward()
    assert model.covar_module.base_kernel.raw_outputscale.grad > 0


@pytest.mark.parametrize("diag", [False, True])
@pytest.mark.parametrize("base", [lambda: matern([0.4, 0.6, 0.5], nu=1.5, ard_num_dims=3), rbf, kernels.RQKernel])
def test_first_derivatives_are_summed_as_they_are_one_by_one(base, diag):
    x = torch.rand(6, 3)
    derivatives = covariance_of(kernels.ScaleKernel(base()), Request(range(3))).derivatives(x, x, diag)
    left = {(0, 0, 0): 2.0, (1, 0, 0): torch.randn(6), (0, 0, 1): torch.randn(6)}
    right = {(0, 1, 0): -1.0, (0, 0, 1): torch.randn(6), (0, 0, 0): torch.randn(6)}
    assert_close(derivatives.contracted(left, right), contract(derivatives.entry, left, right, diag))


@pytest.mark.parametrize("as_rows", [False, True])
def test_conjugate_gradients_get_the_same_products(as_rows, monkeypatch):
    monkeypatch.setattr("gpytorch_cgrf.fast.thin_products._rows_are_faster", lambda: as_rows)
    model, _ = reading("star")
    matrix, columns = model.covar_module(*model.train_inputs, STAR.sample(600)).evaluate_kernel(), torch.randn(600, 11)
    assert isinstance(matrix, DenseCovariance) and gpytorch.settings.lazily_evaluate_kernels.on()
    assert_close(matrix @ columns, matrix.to_dense() @ columns)
