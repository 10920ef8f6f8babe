"""`fit`, the optimiser beneath it, and `verify`'s advice."""

import copy
import sys
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, priors

import gpytorch_cgrf as cgrf
from benchmarks.regression import gaps, lake
from gpytorch_cgrf.inference.fitting.optimiser import minimise
from gpytorch_cgrf.support import progress

from ..helpers import ExactModel, PlainModel, assert_exact, matern, rbf, shared_data, toy_model, train

SQUARE = cgrf.Box([0, 0], [1, 1])
FLOOR = [cgrf.Dirichlet(SQUARE.face(1, "lower"))]


def data(n=40, noise=0.05):
    x = SQUARE.sample(n)
    return x, (4 * x[:, 0]).cos() * (3 * x[:, 1]).sin() + noise * torch.randn(n)


def gpytorchs_objective(model):
    model.train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets).sum() * model.train_targets.shape[-1]


@pytest.mark.parametrize("is_known", [False, True])
@pytest.mark.slow
def test_units_do_not_matter(is_known):
    usual = lake.in_units(is_known)
    for change in ({"length": 1e-3, "value": 1e5}, {"length": 1e4, "origin": 5e6}):
        assert (lake.in_units(is_known, **change) - usual).abs().max() < 1e-3 * usual.std()


@pytest.mark.parametrize(
    "make",
    [
        lambda: kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2)),
        lambda: (
            kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1]))
            * kernels.ScaleKernel(kernels.RQKernel(active_dims=[0]))
        ),
        lambda: kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1])) + kernels.ScaleKernel(kernels.MaternKernel()),
    ],
)
@pytest.mark.quick_cases(1)
def test_units_do_not_matter_to_composite_kernels(make):
    (x, y), grid, found = data(), SQUARE.sample(30), []
    for length, value in ((1.0, 1.0), (1e4, 1e3)):
        cgrf.fit(model := PlainModel(length * x, value * (y + 50), make()))
        found.append(model(length * grid).mean / value)
    assert (found[0] - found[1]).abs().max() < 1e-3 * found[0].std()


def test_with_the_users_priors_it_finds_the_peak_of_gpytorchs_objective():
    base = kernels.ScaleKernel(
        rbf(lengthscale_prior=priors.GammaPrior(20, 100)), outputscale_prior=priors.GammaPrior(2, 1)
    )
    model = ExactModel(*data(), base, FLOOR)
    value = cgrf.fit(model)
    assert not model.training
    expected = gpytorchs_objective(model)
    assert value == pytest.approx(expected.item(), abs=1e-8)
    assert max(g.abs().max() for g in torch.autograd.grad(expected, list(model.parameters()))) < 1e-2


@pytest.mark.parametrize("fit", [cgrf.fit, cgrf.fit_pde])
def test_added_loss_terms_count(fit):
    model = ExactModel(*data(), kernels.ScaleKernel(rbf()), FLOOR)
    model.covar_module = kernels.InducingPointKernel(model.covar_module, SQUARE.sample(4), model.likelihood)
    assert fit(model) == pytest.approx(gpytorchs_objective(model).item(), abs=1e-6)


@pytest.mark.parametrize("fit", [cgrf.fit, cgrf.fit_pde])
@pytest.mark.parametrize("options", [{}, {"transform": None}])
def test_bounds_hold_and_fit_names_them(fit, options):
    likelihood = likelihoods.GaussianLikelihood(noise_constraint=constraints.GreaterThan(1e-2, **options))
    likelihood.noise = 0.5
    model = ExactModel(*data(noise=0.01), kernels.ScaleKernel(rbf()), FLOOR, likelihood=likelihood)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(model)
    assert 1e-2 <= likelihood.noise.item() < 1.02e-2
    assert any("noise at its lower bound of 0.01" in str(w.message) for w in caught) == (fit is cgrf.fit)


def test_it_says_when_the_noise_floor_or_a_missing_scale_is_in_the_way():
    x, y = data()
    with pytest.warns(UserWarning, match="lower bound of 0.0001.*noise_constraint"):
        cgrf.fit(PlainModel(x, 1e-3 * y, kernels.ScaleKernel(rbf())))
    with pytest.warns(UserWarning, match="ScaleKernel"):
        cgrf.fit(PlainModel(x, 1e3 * y, rbf()))


@pytest.mark.slow
def test_the_output_scale_does_not_collapse():
    region = gaps.ramsay()
    domain, vertices = region.domain(), region.rings[0]
    kernel = gaps.kernel_of(domain, False, cgrf.Tabulated(vertices, region.field(vertices)), cgrf.HarmonicWeights())
    grid = domain.sample(200)
    for seed in range(200, 204):
        found = gaps.predict(kernel, *gaps.readings(region, domain, 100, 1.0, seed), grid)
        assert gaps.score(found[None], region.field(grid))[1] > 0.8


@pytest.mark.float32
@pytest.mark.slow
def test_float32_frozen_parameters_batches_and_tasks():
    x, y = data(25)
    model = ExactModel(x, y, kernels.ScaleKernel(rbf(0.3)), FLOOR)
    model.covar_module.base_kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    cgrf.fit(model)
    assert model.covar_module.base_kernel.base_kernel.lengthscale.item() == pytest.approx(0.3)
    assert {t.dtype for t in (*model.parameters(), *model.train_inputs, model.train_targets)} == {torch.float32}
    assert_exact(model)

    both, two = torch.stack([y, 1000 * y + 300]), {"batch_shape": torch.Size([2])}
    base, mean = kernels.ScaleKernel(rbf(**two), **two), gpytorch.means.ConstantMean(**two)
    batched = PlainModel(x, both, base, likelihoods.GaussianLikelihood(**two), mean)
    mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
    tasks = PlainModel(x, both.T, kernels.MultitaskKernel(rbf(), 2), likelihoods.MultitaskGaussianLikelihood(2), mean)
    for model in (batched.double(), tasks.double()):
        with warnings.catch_warnings(action="ignore"):
            cgrf.fit(model)
            fitted = model(x.double()).mean
        assert ((fitted if model is batched else fitted.T) - both).std(-1).div(both.std(-1)).max() < 0.15


def test_the_optimiser_backs_away_from_failures():
    def loss(point):
        return None if point[0] > 1.02 else (float(50 * (point - 1) @ (point - 1)), 100 * (point - 1))

    found = minimise(loss, np.array([-9.0, 3.0]), np.full(2, -np.inf), np.full(2, np.inf), 100)
    assert found.point == pytest.approx([1, 1], abs=1e-4)


def test_a_fit_that_fails_leaves_the_model_as_it_was():
    class Broken(kernels.RBFKernel):
        def forward(self, x1, x2, **params):
            return -1e9 * super().forward(x1, x2, **params)

    model = PlainModel(*data(), Broken())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="cannot be computed"):
        cgrf.fit(model)
    assert model.training and all(torch.equal(value, before[key]) for key, value in model.state_dict().items())


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SILENT_FOR", 0.0)
    monkeypatch.setattr(progress, "_REDRAWN_EVERY", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for is_terminal in (False, True):
        monkeypatch.setattr("sys.stderr.isatty", lambda answer=is_terminal: answer)
        cgrf.fit(PlainModel(*data(10), kernels.ScaleKernel(rbf())))
        assert ("fit [#" in capsys.readouterr().err) == is_terminal


def advice(model):
    report = cgrf.verify(model)
    assert report.ok
    return " ".join(report.advice)


def test_advice_on_points_outside_and_short_lengthscales():
    x, y = data()
    assert advice(ExactModel(x, y, rbf(), FLOOR)) == ""
    assert "far below the data's spacing" in advice(ExactModel(x, y, rbf(0.005), FLOOR))
    x[3, 0] = 1.5
    assert "1 of the 40 training points lie outside" in advice(ExactModel(x, y, rbf(), FLOOR))


@pytest.mark.slow
def test_advice_on_gaps():
    domain = gaps.ramsay().domain()
    walls = [cgrf.Neumann(domain.boundary)]
    assert "GeodesicKernel" in advice(toy_model(domain, matern(1.0), walls))
    assert advice(toy_model(domain, cgrf.GeodesicKernel(matern(1.0), domain), walls)) == ""
    assert (
        advice(toy_model(domain, matern(1.0), [cgrf.Dirichlet(domain.boundary)], weights=cgrf.HarmonicWeights())) == ""
    )
    ring = cgrf.Annulus([0, 0], 0.3, 1)
    assert advice(toy_model(ring, matern(1.0), [cgrf.Neumann(ring.boundary)])) == ""


@pytest.mark.slow
def test_a_lake_in_metres():
    outline, table = (
        np.loadtxt(shared_data("lake", f"{n}.csv"), delimiter=",", skiprows=1) for n in ("outline", "soundings")
    )
    domain, table = cgrf.Polygon(outline), torch.from_numpy(table)
    conditions = [cgrf.Dirichlet(domain.boundary, torch.nn.Parameter(torch.tensor(0.0)))]
    model = ExactModel(table[:, :2], table[:, 2], kernels.ScaleKernel(kernels.MaternKernel()), conditions)
    train(model, 3)
    assert "fit(model)" in advice(model) and "1 of the 64" in advice(model)
    cgrf.fit(model)
    assert "fit(model)" not in advice(model)


def test_a_prior_with_broadcast_parameters():
    prior = gpytorch.priors.LogNormalPrior(torch.zeros(2), 1.0)
    x = torch.rand(12, 2)
    model = PlainModel(x, x.sum(-1).sin(), kernels.ScaleKernel(kernels.RBFKernel(2, lengthscale_prior=prior)))
    before = model.covar_module.base_kernel.lengthscale.clone()
    cgrf.fit_pde(model, restarts=0, steps=5)
    assert not torch.equal(model.covar_module.base_kernel.lengthscale, before)
    assert prior.scale.tolist() == [1.0, 1.0]
