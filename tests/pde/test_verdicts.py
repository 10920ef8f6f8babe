"""`solve_pde` says ok only when it is, and otherwise names a cause that it has tested."""

import importlib.util
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Partial
from gpytorch_cgrf.inference.misfits import contradiction

from ..helpers import assert_close

ROD, SQUARE = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1])
ENDS = [Dirichlet(ROD.boundary)]
DIFFUSIVITY = 2 / math.pi**2


def failure_of(*problem, **options):
    with pytest.warns(UserWarning, match="solve_pde failed"):
        return cgrf.solve_pde(*problem, **options).failure


def solved(*problem, **options):
    solution = cgrf.solve_pde(*problem, **options)
    assert solution.ok, solution.failure
    return solution


def test_resonance_is_told_from_a_frequency_close_to_it():
    at_resonance = -Laplacian() - math.pi**2 * Identity()
    assert "not unique" in failure_of(at_resonance, ENDS)
    assert "driven at resonance" in failure_of(at_resonance, ENDS, 1.0)
    k = 0.999 * math.pi
    close = solved(-Laplacian() - k**2 * Identity(), ENDS, 1.0)
    assert close(torch.tensor([0.5])).mean.item() == pytest.approx((1 / math.cos(k / 2) - 1) / k**2, rel=1e-4)


@pytest.mark.slow
def test_a_square_without_a_solution_is_told_why():
    assert "no steady state" in failure_of(-Laplacian(), [Neumann(SQUARE.boundary)], 1.0)
    balanced = failure_of(-Laplacian(), [Neumann(SQUARE.boundary)], lambda x: (math.pi * x[..., 0]).cos())
    assert "any constant can be added" in balanced
    at_resonance = -Laplacian() - 2 * math.pi**2 * Identity()
    assert "driven at resonance" in failure_of(at_resonance, [Dirichlet(SQUARE.boundary)], 1.0, points=100)


@pytest.mark.slow
def test_an_insulated_island_is_named():
    pieces = cgrf.Polygon.from_geometry(
        shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(2, 0, 3, 1)]), crs=32633
    )
    held, insulated = (pieces.boundary.where(lambda x, s=s: s * (x[..., 0] - 1.5) > 0) for s in (-1, 1))
    failure = failure_of(Laplacian(), [Dirichlet(held, 1.0), Neumann(insulated)])
    assert "any constant can be added" in failure and "round (2." in failure


def cooling_bar(guess, count):
    """The README's problem, and its readings."""
    bar = cgrf.Box([0, 0], [0.5, 1])
    start = Dirichlet(bar.face(0, "lower"), lambda x: (math.pi * x[..., 1]).sin())
    ends = Dirichlet(bar.face(1, "lower") | bar.face(1, "upper"))
    x = bar.sample(count)
    y = (-2 * x[:, 0]).exp() * (math.pi * x[:, 1]).sin() + 0.01 * torch.randn(count)
    diffusivity = torch.nn.Parameter(torch.tensor(guess))
    return (Partial(0) - diffusivity * Partial(1, 1), [start, ends]), (x, y)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [1e-6, 1e4])
def test_a_guess_may_be_decades_off(guess):
    problem, data = cooling_bar(guess, 30)
    (found,) = solved(*problem, data=data).coefficients
    assert abs(found.value - DIFFUSIVITY) < 3 * found.standard_error < 0.02


def test_a_rate_is_found_nine_decades_from_its_guess():
    time, rate = cgrf.Interval(0, 2000), torch.nn.Parameter(torch.tensor(1.0))
    equation = cgrf.Nonlinear(lambda x, slope, u: slope + rate * 2e-6 / 7.8e8 * u**2, Partial(0), Identity())
    x = time.sample(40)
    y = 1000 / (1 + 2e-3 * x[:, 0]) + 5 * torch.randn(40)
    (found,) = solved(equation, [Dirichlet(time.left, 1000.0)], data=(x, y)).coefficients
    assert abs(found.value - 7.8e8) < 3 * found.standard_error < 0.03 * 7.8e8


def load_on_a_string(x, y, **options):
    return cgrf.solve_pde(-Laplacian(), ENDS, torch.nn.Parameter(torch.tensor(1.0)), (x, y), **options)


def test_one_reading_needs_its_noise():
    x, y = torch.tensor([0.5]), torch.tensor([1.0])
    with pytest.warns(UserWarning, match="no more readings than unknowns"):
        assert load_on_a_string(x, y).coefficients[0].standard_error == math.inf
    (found,) = load_on_a_string(x, y, noise=0.01).coefficients
    assert (found.value, found.standard_error) == pytest.approx((8, 0.08), rel=1e-2)


def test_copies_masks_and_labels_change_nothing():
    x = torch.linspace(0.05, 0.95, 20)
    y = 4 * x * (1 - x) + 0.01 * torch.randn(20)
    (once,) = load_on_a_string(x, y).coefficients
    table = pd.DataFrame({"x": x, "y": y})
    masked = np.ma.masked_equal(np.append(y, 3.0), 3.0)
    for data in (x.repeat(10), y.repeat(10)), (table.x, table.y[::-1]), (np.append(x, 0.5), masked):
        solution = load_on_a_string(*data)
        assert solution.ok and solution.coefficients[0][1:] == pytest.approx(once[1:], rel=1e-4)


def test_a_code_is_left_out_of_an_unknown_source():
    x, source = torch.linspace(0.05, 0.95, 30), cgrf.Uncertain()
    y = (math.pi * x).sin() + 0.002 * torch.randn(30)
    y[7] = -9999
    solution = solved(-Laplacian(), ENDS, source, (x, y))
    assert solution.outliers.tolist() == [7] and "in rows 7" in repr(solution)
    assert solution.of(source, torch.tensor([0.5])).mean.item() == pytest.approx(math.pi**2, rel=0.05)


def test_a_lone_peak_that_the_equation_explains_stays():
    x = torch.cat([torch.tensor([0.005]), torch.linspace(0.3, 1, 20)])
    y = (-40 * x).exp() + 1e-3 * torch.randn(21)
    solution = solved(Partial(0) + 40 * Identity(), [Dirichlet(ROD.left, 1.0)], data=(x, y))
    assert not len(solution.outliers)


def test_readings_on_held_walls_cannot_give_a_source():
    x = SQUARE.boundary.sample(20)
    with pytest.raises(ValueError, match="already gives the value"):
        cgrf.solve_pde(-Laplacian(), [Dirichlet(SQUARE.boundary)], cgrf.Uncertain(), (x, 0.01 * torch.randn(20)))


def test_a_solution_refuses_a_function_that_has_changed():
    height = 1.0
    late = solved(Laplacian(), [Dirichlet(ROD.boundary, lambda x: height + 0 * x[..., 0])])
    bound = solved(Laplacian(), [Dirichlet(ROD.boundary, lambda x, h=height: h + 0 * x[..., 0])], lambda x: 0 * height)
    height = 2.0
    for ask in (late, lambda x: late.quantile(x, 0.5), lambda x: late.integral()):
        with pytest.raises(RuntimeError, match="has changed since"):
            ask(ROD.sample(2))
    assert_close(bound(ROD.sample(2)).mean, 1.0, 1e-6)
    copy = pickle.loads(pickle.dumps(solved(Laplacian(), [Dirichlet(cgrf.Interval(0, 1).boundary, first_column)])))
    assert_close(copy(torch.tensor([0.3])).mean, 0.3, 1e-6)


def first_column(x):
    return x[..., 0]


def two_layers():
    layers = cgrf.Regions(ROD, cgrf.Interval(0.5, 1))
    return layers, [Dirichlet(ROD.boundary), cgrf.Interface(layers, layers.piecewise(1.0, 10.0))]


def test_materials_that_the_equation_and_the_interface_disagree_on():
    layers, conditions = two_layers()
    conductivity = layers.piecewise(1.0, 10.0)
    agreeing = solved(-1 * conductivity * Laplacian(), conditions, 1.0)
    assert agreeing(torch.tensor([0.5])).mean.item() == pytest.approx(0.25 / 11, rel=1e-4)
    assert "Interface's conductivity" not in repr(agreeing)
    assert "Interface's conductivity" in repr(solved(-layers.piecewise(1.0, 3.0) / 2 * Laplacian(), conditions, 1.0))

    def with_temperature(x, u, curvature):
        return -torch.where(x[..., 0] < 0.5, 1 + u, 10.0) * curvature

    with pytest.raises(ValueError, match="depends on u differently"):
        cgrf.solve_pde(cgrf.Nonlinear(with_temperature, Identity(), Laplacian()), conditions, 1.0)


def test_slips_get_clear_errors():
    with pytest.raises(ValueError, match="Use torch operations"):
        cgrf.solve_pde(cgrf.Nonlinear(lambda x, u, bend: bend + np.exp(u), Identity(), Laplacian()), ENDS)
    with pytest.raises(ValueError, match="Every coefficient .* is zero"):
        cgrf.solve_pde(0 * Laplacian(), ENDS, 1.0)


def test_the_model_takes_plain_points():
    solution = solved(-Laplacian(), ENDS, 8.0)
    assert_close(solution.model(torch.tensor([0.25, 0.5])).mean, torch.tensor([0.75, 1.0]), 1e-4)


def test_a_moved_module_can_be_looked_for():
    assert importlib.util.find_spec("gpytorch_cgrf.pde.solve") is not None


def test_a_piece_that_a_cut_parts_from_the_rest_is_named():
    plate = cgrf.Polygon([(0, 0), (2, 0), (2, 1), (0, 1)], cuts=[[(1, 0), (1, 1)]])
    held, insulated = plate.boundary.where(lambda x: x[..., 0] == 0), plate.boundary.where(lambda x: x[..., 0] > 0)
    failure = failure_of(Laplacian(), [Dirichlet(held, 1.0), Neumann(insulated)])
    assert "any constant can be added" in failure and "round (1." in failure


@pytest.mark.slow
def test_a_piezoelectric_rod_in_si_units():
    rod, slope = cgrf.Interval(0, 0.01), Partial(0)
    moduli = torch.tensor([[1.57e11, 15], [15, -8.5e-9]])
    sources, at_end = torch.tensor([1e8, 2e-2]), torch.tensor([1e6, 1e-4])
    fluxes = [slope @ (a * cgrf.Component(0) + b * cgrf.Component(1)) for a, b in moduli.tolist()]
    ends = [Dirichlet(rod.left), *(cgrf.Condition(f, rod.right, g) for f, g in zip(fluxes, at_end.tolist()))]
    x = rod.sample(20)
    belief = solved([slope @ flux for flux in fluxes], ends, sources.tolist())(x)
    truth = torch.linalg.solve(moduli, ((at_end - 0.01 * sources) * x + sources * x**2 / 2).T).T
    errors = (belief.mean - truth).abs()
    assert (errors.amax(0) < 1e-5 * truth.abs().amax(0)).all()
    assert (errors < 1.96 * belief.stddev).all()


def test_a_root_may_reach_zero_but_not_pass_it():
    equation = cgrf.Nonlinear(lambda x, curvature, u: curvature - 12 * u.sqrt(), Partial(0, 0), Identity())
    x = ROD.sample(20)
    assert_close(solved(equation, [Dirichlet(ROD.left), Dirichlet(ROD.right, 1.0)])(x).mean, x[:, 0] ** 4, 1e-5)
    with pytest.raises(ValueError, match="NaN or infinite"):
        cgrf.solve_pde(equation, [Dirichlet(ROD.boundary, -1.0)])


def test_a_long_epidemic_is_sent_to_an_integrator():
    days, healthy, ill = cgrf.Interval(0, 160), cgrf.Component(0), cgrf.Component(1)
    equations = [
        cgrf.Nonlinear(lambda x, rate, s, i: rate + 3e-4 * s * i, Partial(0) @ healthy, healthy, ill),
        cgrf.Nonlinear(lambda x, rate, s, i: rate - 3e-4 * s * i + 0.1 * i, Partial(0) @ ill, healthy, ill),
    ]
    with pytest.warns(UserWarning, match="ODE integrator"):
        solution = cgrf.solve_pde(equations, [Dirichlet(days.left, 999.0, task=0), Dirichlet(days.left, 1.0, task=1)])
    assert len(solution.points) <= 128


def test_the_bands_hold_motzs_singular_field():
    """The series' coefficients are fitted to the three far sides. The first is published as 401.1624537."""
    orders = torch.arange(30) + 0.5
    modes = lambda z: z[:, None] ** orders
    slopes = lambda z: orders * z[:, None] ** (orders - 1)
    s = torch.linspace(0, 1, 200)
    sides = torch.cat([modes(1 + 1j * s).real, slopes(2 * s - 1 + 1j).imag, slopes(-1 + 1j * s).real])
    series = torch.linalg.lstsq(sides, 500.0 * (torch.arange(600) < 200)[:, None], driver="gelsd").solution[:, 0]
    assert series[0].item() == pytest.approx(401.1624537, abs=1e-6)

    plate = cgrf.Polygon([(-1, 0), (0, 0), (1, 0), (1, 1), (-1, 1)])
    where = plate.boundary.where
    conditions = [
        Dirichlet(where(lambda x: (x[..., 1] == 0) & (x[..., 0] < 0))),
        Dirichlet(where(lambda x: x[..., 0] == 1), 500.0),
        Neumann(where(lambda x: (x[..., 0] < 1) & ((x[..., 1] > 0) | (x[..., 0] > 0)))),
    ]
    x = plate.sample(300)
    belief = solved(Laplacian(), conditions)(x)
    errors = (belief.mean - modes(torch.view_as_complex(x)).real @ series).abs()
    assert (errors < 1.96 * belief.stddev).double().mean() > 0.9
    assert belief.stddev.median() < 0.01


@pytest.mark.slow
def test_two_coefficients_are_covered_over_many_draws():
    """One draw may leave the whole field outside its band, as that of Dalton's advection and diffusion does."""
    box = cgrf.Box([0, 0], [1, 1])
    start = Dirichlet(box.face(1, "lower"), lambda x: x[..., 0].exp() * (math.tau * x[..., 0]).sin())
    conditions = [start, Dirichlet(box.face(0, "lower") | box.face(0, "upper"))]
    equation = lambda speed, diffusion: Partial(1) + speed * Partial(0) - diffusion * Partial(0, 0)
    truth, x, checks = solved(equation(0.05, 0.025), conditions), box.sample(25), box.sample(100)
    covered = []
    for _ in range(15):
        guesses = (torch.nn.Parameter(torch.tensor(0.03)) for _ in range(2))
        readings = truth(x).mean.detach() + 0.015 * torch.randn(25)
        belief = cgrf.solve_pde(equation(*guesses), conditions, data=(x, readings))(checks)
        covered.append((belief.mean - truth(checks).mean).abs() < 1.96 * belief.stddev)
    assert torch.cat(covered).double().mean() > 0.88


def test_more_components_raise_no_more_false_alarms():
    generator = torch.Generator().manual_seed(0)
    x, stated = torch.rand(4, 1, generator=generator), torch.ones(4)
    draws = torch.randn(1000, 4, 4, generator=generator)
    alarms = [any(contradiction(x, m, stated, 0 * stated, torch.ones(1), 4) for m in draw) for draw in draws]
    assert 2 < sum(alarms) < 20


def test_a_column_is_solved_just_below_its_buckling_load():
    pinned = [*ENDS, cgrf.Condition(Partial(0, 0), ROD.boundary)]
    column = lambda share: Partial(0, 0, 0, 0) + share * math.pi**2 * Partial(0, 0)
    assert "buckling load" in failure_of(column(1.0), pinned)
    middle = solved(column(0.99), pinned, lambda x: (math.pi * x[..., 0]).sin())(torch.tensor([0.5]))
    assert middle.mean.item() == pytest.approx(100 / math.pi**4, rel=1e-4)


def test_conditions_at_the_wrong_end_are_named():
    assert "more conditions than" in failure_of(Partial(0) + Identity(), [Dirichlet(ROD.boundary, 1.0)])
    sides = Dirichlet(SQUARE.face(1, "lower") | SQUARE.face(1, "upper"))
    for end, diffusivity in (("upper", 0.1), ("lower", -0.1)):
        state = Dirichlet(SQUARE.face(0, end), lambda x: (math.pi * x[..., 1]).sin())
        assert "the end that it runs to" in failure_of(Partial(0) - diffusivity * Partial(1, 1), [state, sides])


def test_a_beam_that_is_stiff_in_shear_is_not_at_resonance():
    beam, deflection, turn = cgrf.Interval(0, 2), cgrf.Component(0), cgrf.Component(1)
    shear, moment = 8e8 * (Partial(0) @ deflection - turn), 5e6 * Partial(0) @ turn
    ends = [Dirichlet(beam.left), cgrf.Condition(shear, beam.right, 1e4), cgrf.Condition(moment, beam.right)]
    solution = solved([Partial(0) @ shear, Partial(0) @ moment + shear], ends)
    tip = pickle.loads(pickle.dumps(solution))(torch.tensor([2.0])).mean[0, 0]
    assert tip.item() == pytest.approx(1e4 * (2 / 8e8 + 2**3 / (3 * 5e6)), rel=1e-5)


@pytest.mark.parametrize("outflow, cause", [(0.0, "There is no steady state"), (1.0, "any constant can be added")])
def test_the_fluxes_through_a_small_hole_are_weighed(outflow, cause):
    pond = cgrf.Annulus([0, 0], 1, 80)
    walls = [Neumann(pond.inner, 0.2), Neumann(pond.outer, -0.2 * outflow / 80)]
    assert cause in failure_of(Laplacian(), walls)


@pytest.mark.slow
def test_a_well_between_the_nodes_is_not_overlooked():
    aquifer = cgrf.Annulus([0, 0], 1, 3000)
    rain = lambda x: 1e-10 * (x[..., 0] > 0).double()
    with warnings.catch_warnings(action="ignore"):
        solution = cgrf.solve_pde(-Laplacian(), [Dirichlet(aquifer.inner, 1.0), Dirichlet(aquifer.outer)], rain)
    head = solution(torch.tensor([[0.0, 10.0]])).mean.item()
    assert not solution.ok or head == pytest.approx(1 - math.log(10) / math.log(3000), abs=0.01)
