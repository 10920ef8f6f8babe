"""Steps, kinks and narrow features: right, or failed by name."""

import math
import pickle

import pytest
import torch
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from benchmarks.equations import exercises, rough
from benchmarks.equations.equations import measure
from benchmarks.equations.problems import SQUARE, posed
from benchmarks.equations.rough import HEAT, WAVE, ends, tent, top_hat
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Partial, solve_pde

from ..helpers import assert_close
from .test_solve_pde import assert_solves

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
START = SQUARE.face(0, "lower")


@pytest.mark.parametrize(
    "name, point, value",
    [
        ("plucked_at_the_middle", (0.9, 0.5), -0.8),
        ("heat_from_a_tent", (0.05, 0.5), 0.4959),
        ("heat_from_a_top_hat", (0.05, 0.5), 0.2442),
        ("potential_of_a_top_hat", (0.5, 0.5), 0.0816),
        ("call_option", (1.0, 100.0), 10.45),
        ("gaussian_well", (0.5, 0.3), 0.087),
        ("tiny_heater", (0.5, 0.3), 0.087),
        ("laser_flash", (1.0, 1.0), 1.0),
        ("quench_for_an_hour", (60.0, 0.05), 612.4),
        ("allen_cahn", (0.0, 0.5), 0.0),
    ],
)
@pytest.mark.quick_cases(3)
def test_rough_problems_are_right_and_covered(name, point, value):
    solution = assert_solves(getattr(rough, name)(), 3e-3)
    assert solution(torch.tensor([point])).mean.item() == pytest.approx(value, rel=5e-3, abs=1e-9)
    assert cgrf.verify(solution.model).ok


def transport(is_ring):
    wrapped = lambda s: top_hat(s % 1 if is_ring else s)
    wall = cgrf.Periodic(SQUARE, 1) if is_ring else Dirichlet(SQUARE.face(1, "upper"))
    truth = lambda x: wrapped(x[..., 1] + 0.7 * x[..., 0]) * (-0.5 * x[..., 0]).exp()
    return posed(SQUARE, Partial(0) - 0.7 * Partial(1) + 0.5 * Identity(), [Dirichlet(START, truth), wall], truth)


def struck():
    """With free ends, so the string drifts."""
    k = math.pi * torch.arange(1, 3000)
    modes = lambda x: 2 * ((0.6 * k).sin() - (0.4 * k).sin()) / k**2 * (k * x[..., :1]).sin() * (k * x[..., 1:]).cos()
    conditions = [Dirichlet(START), Neumann(START, lambda x: -top_hat(x[..., 1])), Neumann(ends(SQUARE))]
    return posed(SQUARE, WAVE, conditions, lambda x: 0.2 * x[..., 0] + modes(x).sum(-1))


def tabulated():
    problem = rough.heat_from_a_tent()
    table = cgrf.Tabulated([(0, 0), (0, 0.5), (0, 1)], [0.0, 1.0, 0.0])
    problem.arguments["conditions"][0] = Dirichlet(problem.domain.face(0, "lower"), table)
    return problem


def faint_kink():
    """Too slight for the scan, in a box of three columns. The check along segments finds it."""
    box, k = cgrf.Box([0, 0, 0], [0.05, 1, 1]), rough.K[:200]
    start = lambda x: ((math.pi * x[..., 1]).sin() + 0.05 * tent(x[..., 1])) * (math.pi * x[..., 2]).sin()
    series = lambda x: (
        (0.05 * rough.TENT[:200] + (k < 4)) * (-(k**2) * x[..., :1]).exp() * (k * x[..., 1:2]).sin()
    ).sum(-1)
    truth = lambda x: series(x) * (-(math.pi**2) * x[..., 0]).exp() * (math.pi * x[..., 2]).sin()
    conditions = [
        Dirichlet(box.face(0, "lower"), start),
        Dirichlet(box.boundary.where(lambda x: (x[..., 0] - 0.025).abs() < 0.01)),
    ]
    return posed(box, Partial(0) - Laplacian(1, 2), conditions, truth)


def half_heated_disk():
    disk = cgrf.Disk([0, 0], 1)
    truth = lambda x: 0.5 + torch.atan2(2 * x[..., 1], 1 - x.square().sum(-1)) / math.pi
    return posed(disk, Laplacian(), [Dirichlet(disk.boundary, lambda x: (x[..., 1] > 0) * 1.0)], truth)


OTHERS = {
    "transport": lambda: transport(False),
    "transport round a ring": lambda: transport(True),
    "a step in a wave": lambda: rough.plucked_at_the_middle(top_hat),
    "a struck string": struck,
    "absorbing walls": lambda: rough.absorbed(lambda s: (1 - 5 * (s - 0.5).abs()).clamp_min(0)),
    "a table": tabulated,
    "a faint kink": faint_kink,
    "a disk": half_heated_disk,
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.quick_cases(1)
def test_others_of_their_kind(name):
    """A few points may fall within a cell of a travelling step."""
    problem = OTHERS[name]()
    solution, x = solve_pde(**problem.arguments), problem.domain.sample(500)
    belief, truth = solution(x), problem.truth(x)
    errors = (belief.mean - truth).abs()
    assert solution.ok and errors.quantile(0.98) < 0.01 * (truth.max() - truth.min())
    assert (errors <= 2 * belief.stddev + 1e-9).double().mean() > 0.9


@pytest.mark.slow
def test_a_smooth_wave_leaves_through_absorbing_walls():
    assert_solves(rough.absorbed(), 5e-3)


def test_a_rough_wave_in_a_varying_medium_fails_by_name():
    equation = Partial(0, 0) - (lambda x: 1 + x[..., 1]) * Partial(1, 1)
    with pytest.warns(UserWarning, match=r"kink along column 1 near \(.*, 0.5\)"):
        assert not solve_pde(equation, rough.plucked_at_the_middle().arguments["conditions"], points=100).ok


def test_a_point_load_that_the_points_miss_fails_by_name():
    rod = cgrf.Interval(0, 1)
    load = lambda x: 1e3 * ((x[..., 0] - 0.37).abs() < 5e-4)
    with pytest.warns(UserWarning, match=r"narrow feature near \(0.3[67]"):
        assert not solve_pde(Partial(0, 0, 0, 0), [Dirichlet(rod.boundary), Neumann(rod.boundary)], load, points=32).ok


@pytest.mark.parametrize(
    "rounded",
    [lambda s: (s.sin() ** 2 + s.cos() ** 2).exp(), lambda s: (s.float().exp() / s.float().expm1().add(1)).exp()],
)
def test_a_coefficient_that_is_constant_up_to_rounding_is_taken(rounded):
    rod = cgrf.Interval(0, 1)
    solution = solve_pde(
        -Partial(0) @ ((lambda x: rounded(x[..., 0])) * Partial(0)), [Dirichlet(rod.boundary)], 8 * math.e
    )
    assert_close(solution(torch.tensor([0.5])).mean, 1.0, 1e-5)


@pytest.mark.slow
def test_a_speed_is_learnt_from_a_plucked_string_and_the_result_pickles():
    problem, speed = rough.plucked_at_the_middle(), Parameter(torch.tensor(0.6))
    x = SQUARE.sample(40)
    data = x, problem.truth(x) + 0.01 * torch.randn(40)
    solution = solve_pde(Partial(0, 0) - speed * Partial(1, 1), problem.arguments["conditions"], data=data)
    ((_, value, error),) = solution.coefficients
    assert solution.ok and abs(value - 1) < 3 * error < 0.02
    twin = pickle.loads(pickle.dumps(solve_pde(HEAT, [Dirichlet(START, 1.0), Dirichlet(ends(SQUARE))])))
    assert twin(torch.tensor([[0.05, 0.5]])).mean.item() == pytest.approx(0.7723, abs=2e-4)
    assert_close(cgrf.sample_paths(twin.model, 2)(torch.tensor([[0.05, 0.0]])), 0.0)


@pytest.mark.parametrize("name", [make.__name__ for make in (*exercises.ROUGH, *exercises.SMOOTH)])
@pytest.mark.quick_cases(2)
def test_textbook_exercises(name):
    outcome = measure(getattr(exercises, name)())
    assert outcome.ok and outcome.coverage > 0.9 and outcome.error < 0.05


def test_the_band_covers_a_front_within_its_own_cell():
    problem, t = exercises.slug_in_a_river(), torch.linspace(100, 3500, 400)
    x = torch.stack([t, 400 + 0.8 * t + 3 * torch.randn(400)], -1)
    belief = cgrf.solve_pde(**problem.arguments)(x)
    assert ((belief.mean - problem.truth(x)).abs() < 1.96 * belief.stddev + 0.01).double().mean() > 0.95


@pytest.mark.parametrize("k", [45.0, 110.0])
def test_many_wavelengths_along_a_line(k):
    rod = cgrf.Interval(0, 1)
    solution = cgrf.solve_pde(
        cgrf.Laplacian() + k**2 * cgrf.Identity(), [cgrf.Dirichlet(rod.left), cgrf.Dirichlet(rod.right, 1.0)]
    )
    x = rod.sample(50)
    assert solution.ok
    assert_close(solution(x).mean, (k * x[:, 0]).sin() / math.sin(k), 1e-3)
