"""Layers, inclusions, cracks and radiating walls in `solve_pde`."""

import pickle

import pytest
import scipy.optimize
import torch
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from benchmarks.equations import materials
from benchmarks.equations.materials import SIGMA
from benchmarks.equations.problems import SQUARE
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Nonlinear, NormalDerivative, Partial, solve_pde

from ..helpers import assert_close, rbf
from .test_solve_pde import assert_solves

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROD = cgrf.Interval(0, 1)
HALVES = cgrf.Regions(ROD, cgrf.Interval(0.5, 1))


@pytest.mark.parametrize(
    "name, error",
    [
        ("three_layers", 1e-4),
        ("three_layers_in_time", 1e-3),
        ("conducting_disk", 1e-3),
        ("radiating_fin", 1e-5),
        ("insulating_ball", 1e-3),
        ("chip_on_a_board", 1e-3),
        ("cracked_plate", 2e-2),
    ],
)
@pytest.mark.quick_cases(2)
@pytest.mark.long_cases("ball")
def test_against_closed_forms_and_finite_elements(name, error):
    """The error is over the truth's deviation, which is under a third of its range."""
    assert cgrf.verify(assert_solves(getattr(materials, name)(), error).model).ok


def test_two_materials_under_a_flux():
    k = HALVES.piecewise(1.38, 400.0)
    conditions = [Dirichlet(ROD.left, 293.15), Neumann(ROD.right, 0.5), cgrf.Interface(HALVES, k)]
    solution = pickle.loads(pickle.dumps(solve_pde(Partial(0) @ (k * Partial(0)), conditions)))
    assert_close(solution(torch.tensor([0.5, 1.0])).mean, 293.15 + 100 / 1.38 + torch.tensor([0, 0.25]), 1e-6)
    assert_close(solution(torch.tensor([0.2, 0.5, 0.8]), k * Partial(0)).mean, 200.0, 1e-4)


def test_a_jump_without_an_interface_is_named():
    ends = [Dirichlet(ROD.left), Dirichlet(ROD.right, 1.0)]
    with pytest.warns(UserWarning, match="jumps from.*Interface"):
        solve_pde((lambda x: 1 + 9.0 * (x[..., 0] > 0.5)) * Laplacian(), ends)
    with pytest.raises(ValueError, match="nothing joins them.*Interface"):
        solve_pde(HALVES.piecewise(1.0, 10.0) * Laplacian(), ends)


def test_a_conductivity_and_a_contact_resistance_are_learnt():
    problem = materials.three_layers((0.7, Parameter(torch.tensor(0.1)), 1.4), Parameter(torch.tensor(0.5)))
    x = torch.cat([problem.domain.sample(58), torch.tensor([[0.1], [0.15]])])  # two sensors lie on the borders
    solution = solve_pde(**problem.arguments, data=(x, problem.truth(x) + 0.05 * torch.randn(60)))
    for (_, value, error), truth in zip(solution.coefficients, (0.04, materials.CONTACT), strict=True):
        assert solution.ok and abs(value - truth) < 3 * error < 0.3 * truth


def radiation(emissivity):
    return Nonlinear(
        lambda x, u, slope: 2.0 * slope + emissivity * SIGMA * (u**4 - 300.0**4), Identity(), NormalDerivative()
    )


def test_a_slab_radiates_and_its_emissivity_is_learnt():
    root = scipy.optimize.brentq(lambda u: 2 * (u - 900) + 0.8 * SIGMA * (u**4 - 300**4), 300, 900)
    conditions = lambda emissivity: [Dirichlet(ROD.left, 900.0), cgrf.Condition(radiation(emissivity), ROD.right)]
    assert_close(solve_pde(Laplacian(), conditions(0.8))(torch.ones(1)).mean, root, 1e-7)
    x = ROD.sample(30)
    data = x, 900 + (root - 900) * x[:, 0] + 0.5 * torch.randn(30)
    ((_, value, error),) = solve_pde(Laplacian(), conditions(Parameter(torch.tensor(0.4))), data=data).coefficients
    assert abs(value - 0.8) < 3 * error < 0.05
    with pytest.raises(ValueError, match="nonlinear.*not be Gaussian"):
        cgrf.ConstrainedKernel(rbf(), conditions(0.8))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plate", "disk", "in time"])
def test_a_radiating_wall_is_met_at_fresh_points(case):
    wall = cgrf.Disk([0, 0], 1).boundary if case == "disk" else SQUARE.face(1, "upper")
    others = [] if case == "disk" else [Dirichlet(SQUARE.face(0, "lower"), 700.0), Neumann(SQUARE.face(1, "lower"))]
    others += [Neumann(SQUARE.face(0, "upper"))] if case == "plate" else []
    equation = Partial(0) - Partial(1, 1) if case == "in time" else -Laplacian()
    solution, x = solve_pde(equation, [*others, cgrf.Condition(radiation(0.8), wall)], 500.0), wall.sample(200)
    u, normal = solution(x).mean, wall.normal(x)
    slope = sum(normal[:, k] * solution(x, Partial(k)).mean for k in (0, 1))
    assert solution.ok and ((2 * slope + 0.8 * SIGMA * (u**4 - 300.0**4)) / (2 * slope)).abs().max() < 1e-6
    if case == "disk":  # all the heat that is made leaves through the wall
        assert_close(slope, -250.0, 1e-3)


def test_a_pressure_drop_along_a_cell():
    solution = solve_pde(Identity() - Laplacian(), [cgrf.Periodic(ROD, 0, jump=2.0)])
    x = ROD.sample(9)
    assert_close(solution(x).mean, (x[:, 0] - 0.5).sinh() / torch.tensor(0.5).sinh(), 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: 1j * Identity(),
        lambda: Dirichlet(ROD.left, 1j),
        lambda: solve_pde(Laplacian(), [Dirichlet(ROD.boundary)], lambda x: 1j * x[..., 0]),
    ],
)
def test_complex_values_point_to_the_recipe(make):
    with pytest.raises(TypeError, match="Complex fields"):
        make()
