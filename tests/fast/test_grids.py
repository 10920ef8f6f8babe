"""Kronecker structure against dense algebra."""

import contextlib
import copy
import io
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels
from linear_operator.operators import KroneckerProductLinearOperator

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.derivatives import tiles
from gpytorch_cgrf.fast.grid import posterior, system
from gpytorch_cgrf.fast.grid.operators import MaskedGrid
from gpytorch_cgrf.support.grids import grid_of

from ..helpers import ExactModel, assert_close, assert_exact, matern, rbf, star, wave

TIME, STAR = cgrf.Product(cgrf.Interval(0, 1), cgrf.Polygon(star())).factors
CUBE = cgrf.Box([0] * 3, [1] * 3)
STRUCTURED, DENSE = (lambda size=size: gpytorch.settings.max_cholesky_size(size) for size in (10, 10_000))


def frames(count=7, points=40):
    t, x = torch.linspace(0, 1, count), STAR.sample(points)
    return torch.cat([t.repeat_interleave(points)[:, None], x[:, 1:].repeat(count, 1)], -1)


def in_frames(x, space=matern):
    base = kernels.ScaleKernel(rbf(0.3, active_dims=[0]) * space(0.3, active_dims=[1, 2]))
    return x, base, [cgrf.Dirichlet(TIME.left, wave), cgrf.Dirichlet(STAR.boundary, wave)]


def on_a_lattice(x):
    conditions = [cgrf.Dirichlet(CUBE.face(0, "lower"), 1.0), cgrf.Neumann(CUBE.face(2, "upper"))]
    return x, kernels.ScaleKernel(rbf([0.3, 0.4, 0.5], ard_num_dims=3)), conditions


def lattice():
    return torch.cartesian_prod(torch.rand(5), torch.rand(6), torch.rand(7))


def without(x, share):
    return x[torch.randperm(len(x))[round(share * len(x)) :]]


CASES = {
    "frames": lambda: in_frames(frames()),
    "frames, a fifth lost": lambda: in_frames(without(frames(), 0.2)),
    "low rank": lambda: in_frames(frames(3, 420), rbf),
    "low rank, some lost": lambda: in_frames(without(frames(3, 420), 0.02), rbf),
    "lattice": lambda: on_a_lattice(lattice()[:, [2, 0, 1]]),
    "lattice, shuffled": lambda: on_a_lattice(without(lattice(), 0.0)),
    "frames of scattered points, with an RBF kernel": lambda: on_a_lattice(frames()),
}


def model_of(name, **options):
    x, base, conditions = CASES[name]()
    model = ExactModel(x, wave(x) + 0.2 * torch.randn(len(x)), base, conditions, **options)
    if not options:
        model.likelihood.noise = 0.03
    return model


def loss_and_gradient(model):
    loss = -gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(
        model(*model.train_inputs), model.train_targets
    )
    return torch.cat([loss[None], *(g.flatten() for g in torch.autograd.grad(loss, list(model.parameters())))])


def both_ways(measure, tolerance=1e-8):
    with STRUCTURED():
        ours = measure()
    with DENSE():
        assert_close(ours, measure(), tolerance)


def moments(belief):
    return torch.cat([belief.mean[None], belief.lazy_covariance_matrix.diagonal()[None], belief.covariance_matrix])


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_its_gradient(name):
    model = model_of(name)
    with STRUCTURED():
        matrix = model.covar_module(*model.train_inputs).evaluate_kernel()
    assert isinstance(matrix, MaskedGrid if "lost" in name or "shuffled" in name else KroneckerProductLinearOperator)
    assert_close(matrix.to_dense(), model.covar_module.forward(*model.train_inputs * 2), 1e-9)
    both_ways(lambda: loss_and_gradient(model))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("is_direct", [True, False])
@torch.no_grad()
@pytest.mark.quick_cases(2)
def test_predictions_and_posteriors(name, is_direct, monkeypatch):
    monkeypatch.setattr(system, "_MOST_GAP_ENTRIES", system._MOST_GAP_ENTRIES if is_direct else -1)
    model, x = model_of(name), torch.cat([STAR.sample(6), frames(3, 3)])
    both_ways(lambda: moments(model.train().eval()(x)))
    operator = cgrf.Partial(1) + wave * cgrf.Partial(0)
    both_ways(lambda: moments(cgrf.posterior(model, x, operator)), 1e-7)


def test_many_missing_rows_give_a_close_estimate(monkeypatch):
    monkeypatch.setattr(system, "_MOST_GAP_ENTRIES", 0)
    model = model_of("frames, a fifth lost")
    both_ways(lambda: loss_and_gradient(model), 3e-3)
    monkeypatch.setattr(system, "_PROBES", 2000)
    both_ways(lambda: loss_and_gradient(model), 2e-4)


@pytest.mark.parametrize("by_posterior", [False, True])
def test_gradients_by_the_test_points_and_the_hyperparameters(by_posterior):
    model, x = model_of("frames, a fifth lost"), STAR.sample(4).requires_grad_()

    def gradients():
        with gpytorch.settings.detach_test_caches(False):
            belief = cgrf.posterior(model, x) if by_posterior else model.train().eval()(x)
            found = torch.autograd.grad((belief.mean + 10 * belief.variance).sum(), [x, *model.parameters()])
        return torch.cat([g.flatten() for g in found])

    both_ways(gradients, 1e-6)


def test_too_many_variances_refuse_their_gradient(monkeypatch):
    monkeypatch.setattr(posterior, "_MOST_WITH_GRADIENTS", 0)
    with STRUCTURED(), pytest.raises(RuntimeError, match="fewer at a time"):
        cgrf.posterior(model_of("frames"), STAR.sample(3)).variance.sum().backward()


@torch.no_grad()
@pytest.mark.filterwarnings("ignore:The input matches|You have passed data")
def test_the_training_rows_a_batch_and_uneven_noise():
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.01 + 0.1 * torch.rand(280))
    for model in (model_of("frames"), model_of("frames", likelihood=likelihood)):
        for x in (*model.train_inputs, STAR.sample(6).view(2, 3, 3)):
            both_ways(lambda m=model, x=x: (b := m.train().eval()(x)).mean + b.lazy_covariance_matrix.diagonal())
            both_ways(lambda m=model, x=x: (b := cgrf.posterior(m, x)).mean + b.lazy_covariance_matrix.diagonal())


def test_lost_readings_may_be_nan():
    model, x = model_of("frames"), STAR.sample(5)
    is_lost = torch.rand(280) < 0.1
    dropped = copy.deepcopy(model)
    dropped.set_train_data(model.train_inputs[0][~is_lost], model.train_targets[~is_lost], strict=False)
    model.train_targets[is_lost] = torch.nan
    expected = moments(dropped.eval()(x))
    with STRUCTURED(), gpytorch.settings.observation_nan_policy("mask"), torch.no_grad():
        assert_close(moments(model.eval()(x)), expected, 1e-8)
        assert_close(moments(cgrf.posterior(model, x)), expected, 1e-8)


def test_fit_ends_where_the_dense_fit_does():
    model = model_of("lattice")
    model.train_targets[:5] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        both_ways(lambda: torch.tensor(cgrf.fit(copy.deepcopy(model))), 1e-6)


@pytest.mark.parametrize("name", ["frames, a fifth lost", "lattice"])
def test_paths_are_the_dense_ones_and_can_be_saved(name):
    model, x = model_of(name), torch.cat([frames(4, 5), frames(4, 5)])

    def drawn():
        paths = cgrf.sample_paths(model, 3, num_features=64, generator=torch.Generator().manual_seed(1))
        torch.save(paths, file := io.BytesIO())
        paths = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        return torch.cat([paths(x[:20]), paths(x), cgrf.Partial(1)(paths)(x)], -1)

    both_ways(drawn, 1e-7)


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.inference_mode])
@pytest.mark.float32
def test_float32_saving_and_fantasies(mode):
    model, x = model_of("frames, a fifth lost").eval(), STAR.sample(5)
    with mode():
        both_ways(lambda: model.train().eval()(x).variance, 1e-4)
    with STRUCTURED(), torch.no_grad():
        before = model.train().eval()(x).mean
        torch.save(model, file := io.BytesIO())
        assert_close(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(x).mean, before, 1e-6)
        assert (model.get_fantasy_model(x[:1], before[:1] + 1)(x).mean - before)[0] > 1e-3


@pytest.mark.slow
def test_nothing_dense_is_made_for_a_record_that_would_need_three_gigabytes(monkeypatch):
    x, base, conditions = in_frames(without(frames(100, 200), 0.001))
    model = ExactModel(x, wave(x), base, conditions)
    sizes, assemble = [], tiles._block
    monkeypatch.setattr(
        tiles,
        "_block",
        lambda covar, a, b, diag: sizes.append(a.size * (1 if diag else b.size)) or assemble(covar, a, b, diag),
    )
    assert loss_and_gradient(model).isfinite().all()
    with torch.no_grad():
        assert (model.eval()(frames(20, 50)).variance >= 0).all() and cgrf.posterior(model, x).variance.max() < 0.1
    assert_close(cgrf.sample_paths(model, 2, num_features=32)(x).mean(0), wave(x), 0.5)
    assert_exact(model)
    assert sum(sizes) < len(x) ** 2 / 30


@pytest.mark.slow
def test_with_botorchs_settings_the_loop_warns_before_it_fills_the_memory_and_the_rest_keeps_the_structure():
    x, base, conditions = in_frames(frames(100, 101))
    model = ExactModel(x, wave(x) + 0.1 * torch.randn(len(x)), base, conditions)
    with gpytorch.settings.fast_computations(False, False, False), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*whole matrix")
        with pytest.raises(UserWarning, match="10,100 rows.*BoTorch"):
            loss_and_gradient(model)
        cgrf.fit(model)
        assert_close(model(x[::500]).mean, wave(x[::500]), 0.05)


def test_which_rows_count_as_a_grid():
    axes = [frozenset([c]) for c in range(3)]
    assert grid_of(lattice(), axes).shape == (5, 6, 7)
    assert grid_of(frames(), axes).blocks == [{0}, {1, 2}]
    assert grid_of(torch.rand(300, 3), axes) is None
    assert grid_of(without(frames(), 0.4), axes) is None
    assert grid_of(torch.cat([lattice()] + [torch.zeros(2, 3)]), axes) is None


def test_the_mean_of_frames_is_that_of_each_row():
    x, base, conditions = in_frames(frames(9, 40))
    for own in (conditions, [cgrf.Dirichlet(TIME.left, 1.0), cgrf.Dirichlet(STAR.boundary, 1.0)]):
        mean = ExactModel(x, x[:, 0], base, own).mean_module
        assert_close(mean(x), torch.cat([mean(rows) for rows in x.split(100)]), 1e-9)


def test_the_standard_loop_is_exact_with_masked_readings():
    square = cgrf.Box([0, 0], [1, 1])
    x = torch.cartesian_prod(*[torch.linspace(0.02, 0.98, 30)] * 2)
    y = (3 * x).sin().prod(-1) + 0.1 * torch.randn(900)
    y[torch.randperm(900)[:20]] = torch.nan
    base = gpytorch.kernels.RBFKernel(ard_num_dims=2)
    model = ExactModel(x, y, base, [cgrf.Dirichlet(square.boundary)]).train()
    with gpytorch.settings.observation_nan_policy("mask"):
        loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    belief, kept = model.likelihood(model(x)), y.isfinite()
    dense = torch.distributions.MultivariateNormal(belief.mean[kept], belief.covariance_matrix[kept][:, kept])
    for value, other in zip(
        *((total, *torch.autograd.grad(total, base.raw_lengthscale)) for total in (loss, dense.log_prob(y[kept]) / 900))
    ):
        assert_close(value, other, 1e-7)
