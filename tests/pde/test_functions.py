"""Unknown functions, against references that share nothing with the package."""

import math
import pickle

import gpytorch
import pytest
import torch
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from benchmarks.equations.problems import SQUARE
from benchmarks.inverse import functions, soil
from gpytorch_cgrf import (
    Component,
    Dirichlet,
    Identity,
    Laplacian,
    Neumann,
    NormalDerivative,
    Partial,
    Uncertain,
    solve_pde,
)
from tutorials.models.report import outside_data

from ..helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROD = cgrf.Interval(0, 1)


@pytest.mark.parametrize("name", ["beck", "cauchy"])
def test_one_draw_is_near_its_reference(name):
    ours, theirs, _, ok, _ = functions.measure(getattr(functions, name)(torch.Generator().manual_seed(0)))
    assert ok and ours < 1.5 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beck", "darcy", "two_bumps", "cauchy", "beck_left_open", "cauchy_left_open"])
def test_each_is_near_its_reference_and_covered(name):
    problems = (getattr(functions, name)(torch.Generator().manual_seed(seed)) for seed in range(8))
    ours, theirs, covered, ok, _ = torch.tensor([functions.measure(problem) for problem in problems]).mean(0)
    assert ok >= 0.75 and ours < (1.3 if name.endswith("left_open") else 1.15) * theirs and covered > 0.8


def loaded_rod(length=1.0, size=1.0, **options):
    rod, generator = cgrf.Interval(0, length), torch.Generator().manual_seed(0)
    x, source = rod.sample(30, generator=generator), Uncertain(**options)
    y = size * ((math.pi * x[:, 0] / length).sin() + 0.002 * torch.randn(30, generator=generator))
    return solve_pde(-Laplacian(), [Dirichlet(rod.boundary)], source, (x, y)), source


def test_units_change_nothing_and_the_result_pickles():
    x = ROD.sample(9)
    (first, source), (second, other) = loaded_rod(), loaded_rod(1e3, 1e-5)
    here, there = first.of(source, x), pickle.loads(pickle.dumps(second)).of(other, 1e3 * x)
    assert ((here.mean - math.pi**2 * (math.pi * x[:, 0]).sin()).abs() < 3 * here.stddev).all()
    assert_close(there.mean * 1e11, here.mean, 1e-3)
    assert_close(there.stddev * 1e11, here.stddev, 1e-3)
    assert cgrf.verify(first.model).ok and source(x).abs().max() == 0
    flow = first.integral(ROD.boundary, NormalDerivative())
    assert abs(flow.mean + 2 * math.pi) < 3 * flow.stddev < 0.5
    with pytest.raises(ValueError, match="no Uncertain of this problem"):
        first.of(Uncertain(), x)


def test_a_stated_prior_without_readings_gives_the_closed_form():
    """A constant error of the source, of deviation 2, moves u by 2 x (1 - x) / 2."""
    flat = gpytorch.kernels.RBFKernel()
    flat.lengthscale = 1e3
    source, x = Uncertain(8.0, stddev=2.0, kernel=flat), ROD.sample(9)
    solution = solve_pde(-Laplacian(), [Dirichlet(ROD.boundary)], source)
    assert_close(solution(x).mean, 4 * x[:, 0] * (1 - x[:, 0]), 1e-4)
    assert_close(solution(x).stddev, x[:, 0] * (1 - x[:, 0]), 1e-3)
    assert_close(solution.of(source, x).stddev, 2.0, 1e-3)
    assert "cannot inform the source" in repr(solution)


def test_a_wall_that_the_readings_precede_keeps_its_prior():
    late, x = Uncertain(0.0, stddev=0.5), SQUARE.sample(20) * torch.tensor([0.01, 0.2])
    conditions = [
        Dirichlet(SQUARE.face(0, "lower")),
        Dirichlet(SQUARE.face(1, "lower")),
        Dirichlet(SQUARE.face(1, "upper"), late),
    ]
    solution = solve_pde(Partial(0) - Partial(1, 1), conditions, data=(x, 0.01 * torch.randn(20)))
    assert "cannot inform the value on" in repr(solution)
    assert_close(solution.of(late, torch.tensor([[0.5, 1.0]])).stddev, 0.5, 0.03)


@pytest.mark.slow
def test_a_number_beside_a_function():
    x, rate, wall = SQUARE.sample(80), Parameter(torch.tensor(1.0)), Uncertain()
    truth = lambda x: (2 * x[..., 0]).sin() * (3 * x[..., 1]).sinh() / 10
    conditions = [
        Dirichlet(SQUARE.boundary.where(lambda x: x[..., 1] < 0.9), truth),
        Dirichlet(SQUARE.face(1, "upper"), wall),
    ]
    solution = solve_pde(rate * Identity() - Laplacian(), conditions, data=(x, truth(x) + 0.002 * torch.randn(80)))
    ((_, value, error),) = solution.coefficients
    top = SQUARE.face(1, "upper").sample(20)
    assert solution.ok and abs(value - 5) < 3 * error < 1 and rate.item() == value
    assert (solution.of(wall, top).mean - truth(top)).abs().mean() < 0.01


@pytest.mark.parametrize("unit", [1.0, 1e4])
@pytest.mark.quick_cases(1)
def test_one_component_is_read_and_the_other_has_its_own_scale(unit):
    """An oscillator whose first velocity is unknown."""
    time = cgrf.Interval(0, 6)
    equations = [Partial(0) @ Component(0) - Component(1) / unit, Partial(0) @ Component(1) / unit + Component(0)]
    t = time.sample(20)
    values = torch.cat([t.sin() + 0.01 * torch.randn(20, 1), t * math.nan], -1)
    solution = solve_pde(equations, [Dirichlet(time.left, 0.0, task=0)], data=(t, values))
    belief = solution(t, Component(1))
    assert solution.ok and ((belief.mean - unit * t[:, 0].cos()).abs() < 3 * belief.stddev).all()
    assert belief.stddev.max() < 0.02 * unit


def clamped_beam(load, deflection, noise):
    x = ROD.sample(30)
    data = x, deflection(x[:, 0]) + noise * torch.randn(30)
    return solve_pde(Partial(0, 0, 0, 0), [Dirichlet(ROD.boundary), Neumann(ROD.boundary)], load, data)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", range(6))
def test_an_even_load_on_a_beam_is_found(seed):
    torch.manual_seed(seed)
    x, load = ROD.sample(5, generator=torch.Generator().manual_seed(0)), Uncertain(1.0)
    solution = clamped_beam(load, lambda x: (x * (1 - x)) ** 2 / 8, 1e-5)
    middle = solution.of(load, torch.tensor([0.5]))
    assert solution.ok and abs(middle.mean - 3) < 3 * middle.stddev < 1.5
    assert_close(solution.model(cgrf.tag(x, 0)).mean, solution(x).mean, 1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", range(3))
def test_a_load_far_from_its_first_guess_is_found(seed):
    torch.manual_seed(seed)
    x, load, k = ROD.sample(200), Uncertain(), 4 * math.pi
    solution = clamped_beam(load, lambda x: 1 - (k * x).cos(), 0.002)
    belief, truth = solution.of(load, x), -(k**4) * (k * x[:, 0]).cos()
    misses = (belief.mean - truth).abs()
    assert solution.ok and misses.median() < 0.1 * k**4 and (misses < 1.96 * belief.stddev).double().mean() > 0.85


def test_a_load_beyond_its_stated_doubt_is_not_called_solved():
    with pytest.warns(UserWarning, match="contradict|resolve"):
        assert not clamped_beam(Uncertain(1.0, stddev=0.01), lambda x: (x * (1 - x)) ** 2 / 8, 1e-5).ok


def test_an_unsupported_place_is_refused_by_name():
    with pytest.raises(ValueError, match="cannot stand as the coefficient"):
        solve_pde(Uncertain(1.0) * Partial(0, 0, 0, 0), [Dirichlet(ROD.boundary), Neumann(ROD.boundary)], 1.0)


def test_exact_cauchy_data_are_called_ill_posed():
    bottom, sides = SQUARE.face(1, "lower"), SQUARE.face(0, "lower") | SQUARE.face(0, "upper")
    conditions = [Dirichlet(bottom, lambda x: (math.pi * x[..., 0]).cos()), Neumann(bottom), Neumann(sides)]
    with pytest.warns(UserWarning, match="ill-posed"):
        assert not solve_pde(Laplacian(), conditions, points=64).ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:solve_pde failed. The readings contradict")
def test_measured_soil_gives_a_finite_diffusivity():
    if (folder := outside_data("soil")) is None:
        pytest.skip("The soil temperatures are absent. See docs/data.md.")
    ((_, value, error),) = soil.solve(*soil.load(folder), is_doubted=False).coefficients
    assert 12 < value < 25 and 0.1 < error < 5
