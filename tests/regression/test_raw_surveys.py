"""`fit_field` on surveys as they come: gross errors, tracks, covariates, ridges, and what it doubts."""

import math
import pickle

import gpytorch
import numpy as np
import pytest
import torch
import xarray

import gpytorch_cgrf as cgrf
from benchmarks.surveys import lakes, meuse
from gpytorch_cgrf import Dirichlet, Neumann
from gpytorch_cgrf.applications.regression import field_model
from gpytorch_cgrf.applications.regression.tracks import TrackNoise
from gpytorch_cgrf.constructions.taper.weights import ProfiledTaper
from gpytorch_cgrf.inference.marginals import Marginals

from ..helpers import assert_close, assert_exact, shared_data, slope, toy_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROD, SQUARE, DISK = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), cgrf.Disk([0, 0], 1)
ENDS, RIM = [Dirichlet(ROD.boundary)], [Dirichlet(DISK.boundary)]


def bowl(x):
    return 1 - x.square().sum(-1)


def arch(count=100, noise=0.02):
    x = torch.rand(count)
    return x, (math.pi * x).sin() + noise * torch.randn(count)


def error(field, truth, at):
    return float((field(at).mean - truth(at)).square().mean().sqrt())


@pytest.mark.parametrize("wrong", [{7: -9999.0}, {7: -9999.0, 8: -9999.0, 9: -9999.0, 50: 1e30}, {3: 2.5, 40: -0.7}])
def test_gross_errors_are_left_out_and_named(wrong):
    x, y = arch()
    y[0] = torch.nan  # positions count in the input, dropped rows included
    y[list(wrong)] = torch.tensor(list(wrong.values()))
    field = cgrf.fit_field(x, y, ENDS)
    assert field.outliers.tolist() == list(wrong) and f"in rows {min(wrong)}" in repr(field)
    assert error(field, lambda at: (math.pi * at).sin(), torch.rand(200)) < 0.01


def test_robust_false_keeps_them():
    x, y = arch(40)
    y[7] = 30.0
    field = cgrf.fit_field(x, y, ENDS, robust=False)
    assert len(field.outliers) == 0 and len(field.points) == 40 and field.noise > 1


@pytest.mark.parametrize(
    "feature",
    [lambda x: 3.0 * (x > 0.6), lambda x: 3.0 * (-((x - 0.3) / 0.012).square()).exp()],
    ids=["a cliff", "a pit of three or four readings"],
)
def test_a_sharp_feature_that_its_neighbours_confirm_stays(feature):
    x = (torch.arange(120) + 0.5 * torch.rand(120)) / 120
    assert len(cgrf.fit_field(x, x + feature(x) + 0.02 * torch.randn(120)).outliers) == 0


@pytest.mark.slow
def test_spikes_among_many_readings_and_in_one_of_two_outputs():
    x = DISK.sample(2500)
    y = bowl(x) + 0.05 * torch.randn(2500)
    y[::500] += 1.0
    assert cgrf.fit_field(x, y, RIM).outliers.tolist() == [0, 500, 1000, 1500, 2000]
    x, y = arch(60)
    y = torch.stack([y, 1e3 * (x + 0.01 * torch.randn(60))], -1)
    y[5, 1] += 400
    assert cgrf.fit_field(x, y).outliers.tolist() == [5]


def test_the_readings_beside_a_confirmed_feature_stay():
    """Two spikes of this lake follow each other, so they pass for a pit."""
    lake = lakes.Lake(204, ("spikes",))
    assert cgrf.fit_field(lake.x, lake.y, [Dirichlet(lake.domain.boundary)]).outliers.tolist() == [53, 92]


def test_equal_readings_at_one_place_are_separate():
    sites = torch.linspace(0.1, 0.9, 9).repeat(40)
    counts = torch.poisson((math.pi * sites).sin())
    volume = cgrf.fit_field(sites, counts, ENDS).integral()
    assert abs(volume.mean - 2 / math.pi) < 3 * volume.stddev < 0.15
    x, y = torch.tensor([0.1, 0.9] + [0.5] * 16), torch.tensor([9.0, 4.0] + [1.0] * 16)
    field = cgrf.fit_field(x, y, noise=0.1)
    assert not len(field.outliers) and field(torch.tensor([0.5])).stddev.item() == pytest.approx(0.025, rel=0.02)


def test_the_noise_of_tracks_is_its_formula_and_its_draws_have_it():
    tracks = torch.tensor([[0.0, 0], [1, 0], [0, 1], [0, 3], [1, 1]])
    noise = TrackNoise(torch.full((5,), 0.1), torch.tensor([0.5, 2.0, 4.0]), tracks)
    assert_close(noise.to_dense()[0], [2.6, 0, 0.5 + 2 * math.exp(-1 / 4), 0.5 + 2 * math.exp(-3 / 4), 0])
    assert_close(noise.draw(100_000, torch.Generator().manual_seed(0)).T.cov(), noise.to_dense(), 0.02)


@pytest.mark.slow
def test_level_errors_of_tracks_are_noticed_and_with_groups_covered(monkeypatch):
    lake = lakes.Lake(100, ("levels",))
    shore, at = [Dirichlet(lake.domain.boundary)], lake.domain.sample(500)
    assert "Pass groups=" in repr(cgrf.fit_field(lake.x, lake.y, shore))
    assert "Pass groups=" not in repr(cgrf.fit_field(lake.x, lakes.Lake(100, ()).y, shore))
    field = cgrf.fit_field(lake.x, lake.y, shore, groups=[f"track {k}" for k in lake.tracks])
    belief, volume = field(at), field.integral()
    assert ((belief.mean - lake.depth(at)).abs() < 1.96 * belief.stddev).double().mean() > 0.85
    assert 0.25 < field.noise < 1 and "each group's offset" in repr(field)
    assert_exact(field.model)
    assert_close(pickle.loads(pickle.dumps(field))(at).mean, belief.mean)

    monkeypatch.setattr(field_model, "MOST_SOLVED_EXACTLY", 10)
    local = cgrf.fit_field(lake.x, lake.y, shore, groups=lake.tracks)
    assert_close(local(at).mean, belief.mean, 1e-3)
    assert local.integral().stddev.item() == pytest.approx(volume.stddev.item(), rel=0.05)
    assert_close(cgrf.sample_paths(local.model, 3)(lake.domain.boundary.sample(5)), 0.0, 1e-6)


def test_a_tapers_misfit_is_not_taken_for_an_offset_of_all_tracks():
    """With a rigid profile, each of these lakes is 0.4 m off all over, and none of it is covered."""
    scores = [lakes.score(seed, ("levels",)) for seed in (100, 101, 102)]
    assert all(score.error < 0.25 and score.covered > 0.9 and score.has_the_volume for score in scores)


def test_the_profiled_taper_is_exact_and_has_the_slopes_and_paths_of_its_covariance():
    model = toy_model(DISK, gpytorch.kernels.RBFKernel(), RIM, weights=ProfiledTaper())
    kernel = model.covar_module
    x = torch.tensor([[0.97, 0.0], [0.0, -0.9], [0.5, 0.5]])
    assert_close(kernel(DISK.boundary.sample(5), x).to_dense(), 0.0)

    step = torch.tensor([1e-6, 0.0])
    differences = (kernel(x + step, x).to_dense() - kernel(x - step, x).to_dense()) / 2e-6
    slopes = cgrf.OperatorKernel(kernel, [cgrf.Identity(), cgrf.Partial(0)])(cgrf.tag(x, 1), cgrf.tag(x, 0))
    assert_close(slopes.to_dense(), differences, 1e-5)

    with gpytorch.settings.prior_mode():
        draws = cgrf.sample_paths(model, 3000)(x).detach()
    assert_close(draws.var(0) / kernel(x, diag=True), 1.0, 0.1)


def rough(x):
    return (23 * x[..., 0]).sin() * (19 * x[..., 1]).cos()


def as_raster(function):
    axis = torch.linspace(0, 1, 300)
    values = function(torch.cartesian_prod(axis, axis)).reshape(300, 300).T.flip(0)
    return xarray.DataArray(values.numpy(), {"y": axis.flip(0).numpy(), "x": axis.numpy()})


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("form", ["table", "function", "numpy", "raster"])
def test_covariates_help_and_exact_conditions_stay_exact(form):
    def truth(x):
        return 5 + (20 * x[..., 0]).tanh() * (x[..., 1] + rough(x))

    x, at, wall = SQUARE.sample(90), SQUARE.sample(300), SQUARE.face(0, "lower")
    given = {"table": rough(x), "function": rough, "numpy": lambda p: rough(torch.tensor(p.numpy())).numpy()}
    covariates = given[form] if form in given else as_raster(rough)
    field = cgrf.fit_field(x, truth(x) + 0.02 * torch.randn(90), [Dirichlet(wall, 5.0)], covariates=covariates)

    def predict(points):
        return field(points, covariates=rough(points) if form == "table" else None)

    belief = predict(at)
    assert (belief.mean - truth(at)).square().mean().sqrt() < 0.06  # the covariate's own spread is 0.5
    assert ((belief.mean - truth(at)).abs() < 2 * belief.stddev).double().mean() > 0.8
    assert_close(predict(wall.sample(9)).mean, 5.0, 1e-9)
    assert_close(predict(wall.sample(9)).stddev, 0.0, 1e-6)
    if form == "table":
        with pytest.raises(ValueError, match="covariates=table"):
            field.integral()
        return
    assert abs(field.integral().mean - truth(SQUARE.sample(400_000)).mean()) < 0.02
    by_differences = slope(lambda points: field(points).mean, at[:5], torch.tensor([0.0, 1.0]), 1e-7)
    assert_close(field(at[:5], cgrf.Partial(1)).mean, by_differences, 1e-4)


@pytest.mark.slow
def test_covariates_keep_a_flux_exact_and_are_saved():
    x, wall = SQUARE.sample(60), SQUARE.face(0, "lower")
    field = cgrf.fit_field(x, rough(x) + x[:, 0] + 0.05 * torch.randn(60), [Neumann(wall, -1.0)], covariates=rough)
    at = wall.sample(6)
    assert_close(field(at, cgrf.Partial(0)).mean, 1.0, 1e-8)
    assert_close((field(at + torch.tensor([1e-8, 0])).mean - field(at).mean) / 1e-8, 1.0, 0.02)
    assert_close(pickle.loads(pickle.dumps(field))(x).mean, field(x).mean)
    assert_exact(field.model)


@pytest.mark.slow
def test_a_drift_on_the_meuse():
    shared_data("meuse")
    table = meuse.load()
    assert meuse.error(table, meuse.ours, "blocks") < 0.75 * meuse.error(table, meuse.without_drift, "blocks")


@pytest.mark.slow
def test_ridges_at_any_angle_are_as_easy_as_along_an_axis():
    x, noise = SQUARE.sample(120), 0.01 * torch.randn(120)
    at = 0.1 + 0.8 * SQUARE.sample(500)  # a ridge that only cuts a corner may hold no reading
    errors = []
    for across in ([1.0, 0.0], [0.5**0.5, 0.5**0.5]):

        def ridges(points, across=across):
            return (25 * points @ torch.tensor(across)).sin()

        field = cgrf.fit_field(x, ridges(x) + noise, domain=SQUARE)
        errors.append(error(field, ridges, at))
    assert "stretched" in repr(field) and errors[1] < 2.5 * errors[0] < 0.04
    assert_close(pickle.loads(pickle.dumps(field))(at).mean, field(at).mean)


@pytest.mark.slow
def test_two_length_scales_bridge_a_gap():
    def truth(x):
        return 10 * (3 * x).sin() + 0.3 * (150 * x).sin()

    x = torch.rand(500)
    x = x[(x - 0.5).abs() > 0.1]
    field = cgrf.fit_field(x, truth(x) + 0.02 * torch.randn(len(x)))
    assert "two scales" in repr(field) and error(field, truth, torch.linspace(0.4, 0.6, 50)) < 0.4


def test_marginals_against_draws():
    weights, means, deviations = torch.tensor([0.3, 0.7]), torch.tensor([-0.5, 1.0]), torch.tensor([1.0, 0.2])
    members = torch.multinomial(weights, 10**6, True)
    draws = means[members] + deviations[members] * torch.randn(10**6)
    for is_positive, values in ((False, draws), (True, draws.clamp_min(0))):
        marginals = Marginals(weights, means[:, None], deviations[:, None] ** 2, is_positive)
        assert_close(torch.cat(marginals.moments()), [values.mean(), values.var()], 3e-3)
        for q in (0.05, 0.5, 0.9):
            assert_close(marginals.quantile(q), values.quantile(q), 5e-3)


def test_a_positive_field_has_no_negative_band():
    x, at = torch.linspace(0.3, 0.95, 12), torch.linspace(0, 1, 50)
    y = (5 * x - 2).clamp_min(0) * (1 - x) + 0.03 * torch.randn(12)
    free, field = (cgrf.fit_field(x, y, ENDS, positive=positive) for positive in (False, True))
    assert free.quantile(at, 0.025).min() < -0.01
    assert_close(field.quantile(at, [0.025, 0.9]), free.quantile(at, [0.025, 0.9]).clamp_min(0))
    belief = field(at)
    assert belief.confidence_region()[0].min() == 0 == belief.mean[0].round(decimals=9) and belief.mean.min() >= 0
    assert_close(belief.covariance_matrix.diagonal(), belief.variance)
    assert field.integral().mean > free.integral().mean
    assert_close(field.integral(operator=-2 * cgrf.Identity()).mean, -2 * field.integral().mean)
    with pytest.raises(ValueError, match="fit it without positive"):
        field(at, cgrf.Partial(0))
    with pytest.raises(ValueError, match="between 0 and 1"):
        field.quantile(at, 95)
    with pytest.raises(ValueError, match="cannot meet"):
        cgrf.fit_field(x, y, [Dirichlet(ROD.left, -1.0)], positive=True)


@pytest.mark.slow
def test_the_report_gives_the_error_between_the_tracks():
    along, across = torch.linspace(0, 1, 150).repeat(5), torch.linspace(0.1, 0.9, 5).repeat_interleave(150)
    x, at = torch.stack([along, across], -1), SQUARE.sample(600)
    kernel = gpytorch.kernels.MaternKernel(1.5)
    kernel.lengthscale = 0.15
    values = torch.linalg.cholesky(
        kernel(torch.cat([x, at])).to_dense().detach() + 1e-4 * torch.eye(1350)
    ) @ torch.randn(1350)
    field = cgrf.fit_field(x, values[:750], domain=SQUARE)
    reported = float(repr(field).split("error on the map: ")[1].split(",")[0])
    assert 1 / 1.5 < reported / (field(at).mean - values[750:]).square().mean().sqrt() < 1.5
    assert "score" in repr(field)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("offset", [273.15, 10.0, 1.0])
@pytest.mark.parametrize("shape", ["rod", "disk"])
def test_a_contradicted_condition_is_named_at_any_size(offset, shape):
    if shape == "rod":
        report = repr(cgrf.fit_field(*arch(40), [Dirichlet(ROD.left), Dirichlet(ROD.right, offset)]))
        assert "contradict Dirichlet(Interval(0, 1).right" in report and ".left" not in report
    else:
        x = DISK.sample(80)
        assert "contradict" in repr(cgrf.fit_field(x, offset + bowl(x) + 0.02 * torch.randn(80), RIM))


@pytest.mark.parametrize("noise, is_named", [(2e-4, True), (0.02, False), (0.3, False), (2.0, False)])
def test_a_stated_noise_is_named_if_far_too_small_and_never_blames_a_condition(noise, is_named):
    report = repr(cgrf.fit_field(*arch(60), ENDS, noise=noise))
    assert ("is too small" in report) == is_named and "contradict" not in report


def test_a_region_that_leaves_the_domain_is_refused():
    field = cgrf.fit_field(*arch(20), ENDS)
    assert field.integral(cgrf.Interval(0, 0.5)).mean.item() == pytest.approx(1 / math.pi, abs=0.02)
    with pytest.raises(ValueError, match="leaves the field's domain"):
        field.integral(cgrf.Interval(0.5, 1.2))


@pytest.mark.parametrize(
    "message, options",
    [
        ("one label for each", {"groups": [0, 1]}),
        ("Row 1 of groups", {"groups": [0, None, 1, 1]}),
        ("a row for each", {"covariates": np.ones(3)}),
        ("same for all", {"covariates": np.ones(4)}),
    ],
)
def test_refused(message, options):
    with pytest.raises(ValueError, match=message):
        cgrf.fit_field([0.1, 0.2, 0.5, 0.7], [1.0, 2.0, 3.0, 1.0], **options)
