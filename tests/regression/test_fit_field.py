"""`fit_field`, as a user meets it."""

import math
import pickle
import warnings

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_cgrf as cgrf
from benchmarks.equations import materials
from benchmarks.regression import surveys
from gpytorch_cgrf import Dirichlet, Uncertain, plotting
from gpytorch_cgrf.applications.regression.stacking import held_out
from tutorials.models.report import outside_data

from ..helpers import ExactModel, assert_close, assert_exact, matern

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROD, DISK = cgrf.Interval(0, 1), cgrf.Disk([0, 0], 1)
ENDS = [Dirichlet(ROD.boundary)]


def arch(count=30, noise=0.02):
    x = ROD.sample(count, generator=torch.Generator().manual_seed(0))[:, 0]
    return x, (math.pi * x).sin() + noise * torch.randn(count, generator=torch.Generator().manual_seed(1))


def test_a_bowl_from_a_data_frame_to_a_map_and_a_volume():
    x = DISK.sample(90)
    table = pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "depth": 1 - x.square().sum(-1) + 0.02 * torch.randn(90)})
    table.loc[3, "depth"] = np.nan
    field = cgrf.fit_field(table[["x", "y"]], table["depth"], [Dirichlet(DISK.boundary)])
    at, volume = DISK.sample(300), field.integral()
    assert ((field(at).mean - 1 + at.square().sum(-1)).abs() < 2 * field(at).stddev).double().mean() > 0.85
    assert abs(volume.mean - math.pi / 2) < 3 * volume.stddev < 0.05 and field.noise == pytest.approx(0.02, rel=0.3)
    assert_close(field(DISK.boundary.sample(20)).stddev, 0.0, 1e-6)
    assert isinstance(field.model, gpytorch.models.ExactGP) and isinstance(field, cgrf.Solution)
    assert_exact(field.model)
    assert "plain GP" in repr(field) and "1 readings with NaN" in repr(field)
    assert_close(pickle.loads(pickle.dumps(field))(at).mean, field(at).mean)
    plotting.plot_field(field, DISK, "std", resolution=12)
    with pytest.warns(UserWarning, match="far outside") as caught:
        field(3 + at), field(3 + at)
    assert len(caught) == 1


@pytest.mark.slow
def test_units_change_nothing_and_the_global_generator_is_left_alone():
    (x, y), rod, state = arch(), cgrf.Interval(5e6, 5e6 + 1e3), torch.get_rng_state()
    first, second = (
        cgrf.fit_field(x, y, ENDS),
        cgrf.fit_field(5e6 + 1e3 * x.numpy(), 1e-6 * y.numpy(), [Dirichlet(rod.boundary)]),
    )
    assert torch.equal(state, torch.get_rng_state())
    assert_close(1e6 * second(5e6 + 1e3 * x).mean, first(x).mean, 1e-5)
    assert_close(1e6 * second(5e6 + 1e3 * x).stddev, first(x).stddev, 1e-5)


def test_held_out_misses_are_those_of_refitting():
    x, y = arch(9)
    x = torch.cat([x, x[:1]])[:, None]
    model = ExactModel(x, torch.cat([y, y[:1] + 0.1]), matern(), ENDS)
    without = ExactModel(x[1:-1], y[1:], model.covar_module.base_kernel, ENDS)
    assert_close(held_out(model)[0].misses[0], y[0] - cgrf.posterior(without, x[:1]).mean[0])


@pytest.mark.slow
def test_a_wrong_exact_value_gets_advice_and_an_uncertain_one_is_inferred():
    x, y = arch(40)
    assert "contradict Dirichlet(Interval(0, 1).right" in repr(
        cgrf.fit_field(x, y + x, [Dirichlet(ROD.left), Dirichlet(ROD.right)])
    )
    end = Uncertain()
    field = cgrf.fit_field(x, y + x, [Dirichlet(ROD.left), Dirichlet(ROD.right, end)], noise=0.02)
    belief = field.of(end, torch.ones(1))
    assert (
        abs(belief.mean - 1) < 3 * belief.stddev < 0.3 and field(torch.zeros(1)).stddev < 1e-6 and field.noise == 0.02
    )


@pytest.mark.slow
def test_a_parameter_is_learnt_with_its_error():
    (x, y), level = arch(40), torch.nn.Parameter(torch.tensor(0.0))
    ((_, value, error),) = cgrf.fit_field(x, y + 5, [Dirichlet(ROD.boundary, level)]).coefficients
    assert abs(value - 5) < 3 * error < 0.2 and level.item() == pytest.approx(value)


@pytest.mark.slow
def test_several_outputs_in_their_own_units():
    x, y = arch(25)
    field = cgrf.fit_field(x, torch.stack([y, 1e3 * (x**2 + 0.01 * torch.randn(25))], -1), [Dirichlet(ROD.left)])
    assert_close(field(torch.tensor([0.0, 0.5])).mean / torch.tensor([1, 1e3]), torch.tensor([[0, 0], [1, 0.25]]), 0.03)
    assert field.noise.shape == field.integral().mean.shape == (2,)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1200, 2400])
def test_many_readings(count):
    x, y = arch(count, 0.1)
    field = cgrf.fit_field(x, y, ENDS, noise=torch.full((count,), 0.1))
    assert ("nearest neighbours" in repr(field)) == (count > 2000)
    assert (field(x).mean - (math.pi * x).sin()).abs().mean() < 0.008
    volume = field.integral()
    assert abs(volume.mean - 2 / math.pi) < 3 * volume.stddev and 0.7 < volume.stddev * count**0.5 / 0.1 < 1.1
    assert_close(field.model(torch.tensor([0.0, 0.5])).mean, torch.tensor([0.0, 1.0]), 0.02)
    assert_close(pickle.loads(pickle.dumps(field))(x[:5]).mean, field(x[:5]).mean)


def test_too_many_readings_are_refused():
    with pytest.raises(ValueError, match="limit of fit_field is 5,000,000"):
        cgrf.fit_field(torch.zeros(5_000_001), torch.zeros(5_000_001))


@pytest.mark.parametrize(
    "message, x, y",
    [
        ("far outside", [170.0, 171.0, 172.0], [1.0, 2.0, 3.0]),
        ("three positions", [0.1, 0.2], [1.0, 2.0]),
        ("all equal", [0.1, 0.2, 0.3], [1.0, 1.0, 1.0]),
        ("one position for each", [0.1, 0.2, 0.3], [1.0, 2.0]),
        ("column", [[0.1, 0.2]] * 3, [1.0, 2.0, 3.0]),
    ],
)
def test_refused(message, x, y):
    with pytest.raises(ValueError, match=message):
        cgrf.fit_field(x, y, ENDS)


def test_readings_just_outside_are_counted_and_fit_warns_of_far_ones():
    assert "1 of the readings lie just outside" in repr(
        cgrf.fit_field([0.2, 0.5, 0.7, 1.01], [1.0, 2.0, 1.5, 0.0], domain=ROD)
    )
    x, y = arch()
    with pytest.warns(UserWarning, match="far outside the domain"):
        cgrf.fit(ExactModel(170 + x[:, None], y, gpytorch.kernels.ScaleKernel(matern()), ENDS))


@pytest.mark.slow
@pytest.mark.parametrize("study", [materials.near_a_disk, materials.across_a_fault])
def test_a_border_that_is_known_lowers_the_error(study):
    plain, ours = study(150, 0)
    assert ours < 0.5 * plain


@pytest.mark.slow
def test_a_real_lake_beats_the_plain_gp():
    if (root := outside_data("surveys")) is None:
        pytest.skip("The surveys are absent. See docs/data.md.")
    survey = surveys.Survey.load(root / "rotoma")
    with warnings.catch_warnings(action="ignore"):
        methods = surveys.methods_for(survey, True)
        (plain, _), (ours, covered) = (survey.score(methods[name], "folds") for name in ("plain GP", "uncertain shore"))
    assert ours < 0.85 * plain and 0.88 < covered < 0.99


def test_the_noise_of_precise_readings_is_found():
    """It lies many decades below where the climbs start."""
    x = torch.rand(60, 2)
    y = (2 * x[:, 0]).sin() * (1 + x[:, 1]) + 1e-4 * torch.randn(60)
    assert cgrf.fit_field(x, y).noise == pytest.approx(1e-4, rel=0.3)
