"""Plane solids and plates, against finite elements and closed forms."""

import math
import pickle

import pytest
import torch

import gpytorch_cgrf as cgrf
from benchmarks.equations import structures
from benchmarks.equations.structures import BIHARMONIC, bent_rectangle
from gpytorch_cgrf import Condition, Dirichlet, Identity, Neumann, Partial, Traction
from gpytorch_cgrf.geometry.planar.triangulation import Triangulation

from ..helpers import assert_close
from .test_verdicts import SQUARE, failure_of, solved

STEEL = cgrf.LinearElasticity(2e11, 0.3, plane="stress")
LEFT, RIGHT, BOTTOM, TOP = (SQUARE.face(axis, side) for axis in range(2) for side in ("lower", "upper"))
SUPPORTED = [Dirichlet(SQUARE.boundary), Condition(cgrf.Laplacian(), SQUARE.boundary)]


def assert_agrees(belief, truth, tolerance):
    errors = (belief.mean - truth).abs()
    assert errors.max() < tolerance * truth.abs().max()
    assert (errors < 1.96 * belief.stddev).double().mean() > 0.8


def assert_in_band(belief, truth, rounding):
    assert belief.mean.item() == pytest.approx(truth, rel=0.01)
    assert abs(belief.mean.item() - truth) < 1.96 * belief.stddev.item() + rounding


@pytest.mark.parametrize(
    ("domain", "area", "moment"),
    [
        (cgrf.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]), 3, 3),
        (cgrf.Polygon([(0, 0), (1, 0), (0, 0.02)]), 0.01, 0.02 / 12),
        (cgrf.Annulus([0, 0], 1, 2), 3 * math.pi, 15 * math.pi / 4),
    ],
)
def test_the_triangles_cover_the_outline(domain, area, moment):
    (outline,) = domain.space.shapes
    triangulation = Triangulation(outline, outline.boundary, domain.sample(200))
    x, weights = triangulation.rule()
    assert weights.sum().item() == pytest.approx(area, rel=1e-4)
    assert (weights @ x[:, 0] ** 2).item() == pytest.approx(moment, rel=1e-4)
    wall = triangulation.wall()
    assert (wall.weights @ (wall.x * wall.normals).sum(-1)).item() == pytest.approx(2 * area, rel=1e-6)
    if not outline.is_flat:
        assert_close(wall.curvatures, 1 / (wall.x * wall.normals).sum(-1), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "place", "published", "rounding"),
    [(structures.cantilever, (100.0, 10.0), 0.489, 5e-4), (structures.cooks_membrane, (48.0, 52.0), 23.96, 5e-3)],
)
def test_a_clamp_beside_a_free_edge(make, place, published, rounding):
    problem = make()
    solution = solved(**problem.arguments)
    assert_in_band(solution(torch.tensor([place]), cgrf.Component(1)), published, rounding)
    x = problem.domain.sample(200)
    assert_agrees(solution(x), problem.truth(x), 1e-3)


@pytest.mark.slow
def test_the_elliptic_membrane_of_nafems():
    problem = structures.elliptic_membrane()
    solution = solved(**problem.arguments)
    x = problem.domain.sample(200)
    assert_agrees(solution(x), problem.truth(x), 1e-3)
    hoop = cgrf.LinearElasticity(210_000.0, 0.3, plane="stress").stress(1, 1)
    at_the_vertex = solution(torch.tensor([[2.0, 0.0]]), hoop)  # on chords the stress there is weakly singular
    assert abs(at_the_vertex.mean.item() - 92.7) < 1.96 * at_the_vertex.stddev.item() < 5
    near = torch.tensor([[2.01, 1e-4]])
    along, up = ((problem.truth(near + step) - problem.truth(near - step))[0] / 2e-6 for step in 1e-6 * torch.eye(2))
    assert_in_band(solution(near, hoop), 210_000 / 0.91 * (up[1] + 0.3 * along[0]).item(), 0.0)


def test_a_clamped_plate_and_its_moment():
    solution = solved(BIHARMONIC, [Dirichlet(SQUARE.boundary), Neumann(SQUARE.boundary)], 1.0, tolerance=2e-3)
    assert_in_band(solution(torch.tensor([[0.5, 0.5]])), 0.00126532, 5e-9)
    moment = solution(torch.tensor([[0.0, 0.5]]), Partial(0, 0))
    assert abs(moment.mean.item() - 0.05133) < min(1.96 * moment.stddev.item(), 0.002)
    assert cgrf.verify(solution.model).ok
    x = SQUARE.sample(20)
    assert_close(pickle.loads(pickle.dumps(solution))(x).stddev, solution(x).stddev, 1e-9)


@pytest.mark.parametrize("poisson", [0.0, 0.45])
def test_a_plates_free_edges_tell_poissons_ratio(poisson):
    conditions = [Dirichlet(LEFT), Neumann(LEFT)]
    for edge, n, t in ((RIGHT, 0, 1), (BOTTOM | TOP, 1, 0)):
        conditions.append(Condition(Partial(n, n) + poisson * Partial(t, t), edge))
        conditions.append(Condition(Partial(n, n, n) + (2 - poisson) * Partial(n, t, t), edge))
    x = SQUARE.sample(100)
    truth = bent_rectangle((1, 1), "l", poisson=poisson)(x)
    assert_agrees(solved(BIHARMONIC, conditions, 1.0, points=150)(x), truth, 2e-3)


def test_a_vibrating_plate_is_solved_off_resonance_and_refused_on_it():
    mode = lambda x: (math.pi * x).sin().prod(-1)
    eigenvalue = 4 * math.pi**4
    x = SQUARE.sample(100)
    beyond = solved(BIHARMONIC - 2 * eigenvalue * Identity(), SUPPORTED, mode, points=150)
    assert_agrees(beyond(x), -mode(x) / eigenvalue, 2e-3)
    assert "resonance" in failure_of(BIHARMONIC - eigenvalue * Identity(), SUPPORTED, 1.0, points=150)


def pulled_block(material, stress):
    """On rollers. One is written as a slope, and the other as a shear stress."""
    rollers = [Dirichlet(LEFT, task=0), Neumann(LEFT, task=1), Dirichlet(BOTTOM, task=1)]
    rollers.append(Condition(material.stress(0, 1), BOTTOM))
    return [*rollers, Traction(RIGHT, material, [stress, 0.0]), Traction(TOP, material)]


def test_a_block_on_rollers_stretches_evenly():
    solution = solved(STEEL.equilibrium, pulled_block(STEEL, 2e8), tolerance=1e-3)
    x = SQUARE.sample(50)
    assert_close(solution(x).mean, 1e-3 * x * torch.tensor([1, -0.3]), 1e-6)
    assert_close(solution(x, STEEL.stress(0, 0)).mean / 2e8, torch.ones(50), 1e-2)


@pytest.mark.slow
def test_youngs_modulus_is_learnt_from_displacements():
    material = cgrf.LinearElasticity(torch.nn.Parameter(torch.tensor(30.0)), 0.3, plane="stress")
    x = SQUARE.sample(30)
    readings = x * torch.tensor([1, -0.3]) / 70 + 1e-4 * torch.randn(30, 2)
    (young,) = solved(material.equilibrium, pulled_block(material, 1.0), data=(x, readings)).coefficients
    assert abs(young.value - 70) < 3 * young.standard_error < 1


def test_a_body_that_nothing_holds_is_named():
    sliding = [Dirichlet(BOTTOM, task=1), Condition(STEEL.stress(0, 1), BOTTOM), Traction(LEFT | RIGHT | TOP, STEEL)]
    assert "a shift or a turn" in failure_of(STEEL.equilibrium, sliding, [0.0, 1e5])


def test_too_few_points_do_not_pass_for_converged():
    assert "did not converge" in failure_of(**structures.cantilever().arguments, points=10)


def test_a_load_on_a_patch_is_integrated_or_refused():
    k = math.pi * torch.arange(1, 200)
    of_axis = 2 * ((0.4 * k).cos() - (0.6 * k).cos()) / k * (k / 2).sin()
    navier = (of_axis.outer(of_axis) / (k[:, None] ** 2 + k**2) ** 2).sum().item()
    patch = lambda x: 1.0 * ((x - 0.5).abs() < 0.1).all(-1)
    assert_in_band(solved(BIHARMONIC, SUPPORTED, patch, points=150)(torch.tensor([[0.5, 0.5]])), navier, 0.0)
    needle = lambda x: (-((x - 0.5) / 5e-4).square().sum(-1)).exp()
    assert "too narrow" in failure_of(BIHARMONIC, SUPPORTED, needle, points=150)


@pytest.mark.slow
def test_collocation_does_not_pass_a_singular_solid():
    """A coefficient that varies keeps the energy out. Collocation is then 8% off, with bands of 1%."""
    arguments = structures.cooks_membrane().arguments
    arguments["equation"] = [(lambda x: 1 + 1e-6 * x[..., 0]) * equation for equation in arguments["equation"]]
    assert "did not converge" in failure_of(**arguments)
