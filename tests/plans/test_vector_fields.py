"""Conditions that couple components, run along the boundary, or are of second order. Judged by finite differences."""

import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods

import gpytorch_cgrf as cgrf
from benchmarks.equations import vectors
from gpytorch_cgrf import Component, Condition, Dirichlet, Laplacian, LinearElasticity, NoPenetration, Partial, Traction
from gpytorch_cgrf.plotting import plot_field, plot_vectors
from tutorials.models import holes

from ..helpers import (
    L_SHAPE,
    ExactModel,
    SparseModel,
    assert_close,
    assert_exact,
    assert_psd,
    matern,
    rbf,
    slope,
    toy_model,
    train,
    train_sparse,
    wavy_curve,
)

SQUARE, DISK, HOOK = cgrf.Box([0, 0], [1, 1]), cgrf.Disk([0, 0], 1), cgrf.Polygon(L_SHAPE)
PLATE = cgrf.Polygon([(-2, -2), (2, -2), (2, 2), (-2, 2)], [cgrf.CurvedRegion(wavy_curve)])
SHAPES = {"box": SQUARE, "polygon": HOOK, "curved hole": PLATE, "ball": cgrf.Ball([0, 0, 0], 1)}
STEEL = LinearElasticity(2.0, 0.3, plane="stress")


def vector_model(domain, conditions, base=None):
    x = domain.sample(6)
    dim = x.shape[-1]
    base, likelihood = (
        kernels.MultitaskKernel(base or matern(0.7, nu=4.5), dim),
        likelihoods.MultitaskGaussianLikelihood(dim),
    )
    return ExactModel(x, torch.randn(6, dim), base, conditions, cgrf.AnchoredWeights(60), None, likelihood)


def rim_of(domain, part=None):
    """With points a thousandth from the corners."""
    near = {SQUARE: [[1e-3, 0], [1, 1 - 1e-3]], HOOK: [[0.5, 0.501], [0.501, 0.5], [1e-3, 1]]}.get(domain, [])
    x = torch.cat(
        [(part or domain.boundary).sample(8), torch.tensor(near).reshape(-1, domain.sample(1).shape[-1])][
            : 1 if part else 2
        ]
    )
    return x, domain.boundary.normal(x)


def fields(model):
    path = cgrf.sample_paths(model, 1, num_features=32)
    return [lambda x: model.eval()(x).mean, lambda x: path(x)[0]]


def gradient(field, x, step=1e-6):
    """(n, components, columns)."""
    steps = step * torch.eye(x.shape[-1])[:, None]
    with torch.no_grad():
        ahead, behind = field(torch.cat([x + steps, x - steps]).flatten(0, 1)).reshape(2, len(steps), len(x), -1)
    return (ahead - behind).permute(1, 2, 0) / (2 * step)


def stress(field, x, young=2.0, poisson=0.3):
    """Hooke's law, in plane stress or in space."""
    slopes = gradient(field, x)
    strain = (slopes + slopes.mT) / 2
    lame = poisson / (1 - poisson if x.shape[-1] == 2 else 1 - 2 * poisson)
    return (
        young
        / (1 + poisson)
        * (strain + lame * strain.diagonal(0, -2, -1).sum(-1)[:, None, None] * torch.eye(x.shape[-1]))
    )


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.quick_cases(1)
def test_traction(name):
    domain = SHAPES[name]
    material = LinearElasticity(2.0, 0.3) if name == "ball" else STEEL
    model = vector_model(domain, [Traction(domain.boundary, material, lambda x: -0.5 * domain.boundary.normal(x))])
    if name == "polygon":
        train(model, 1)
        assert_exact(model)
    x, normal = rim_of(domain)
    for field in fields(model):
        assert_close((stress(field, x) @ normal[..., None])[..., 0], -0.5 * normal, 1e-5)
    assert_psd(model.covar_module(torch.cat([x, domain.sample(5)])).to_dense())


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.quick_cases(2)
def test_no_penetration(name):
    domain = SHAPES[name]
    model = vector_model(domain, [NoPenetration(domain.boundary)])
    assert_exact(model)
    x, normal = rim_of(domain)
    for field in fields(model):
        assert_close((field(x) * normal).sum(-1), 0.0, 1e-9)
    assert model(x).variance.sum(-1)[:8].max() > 1e-3  # it is free along the wall


class NoShear(cgrf.BaseCondition):
    def terms(self, x, normal):
        n = [normal.get(column, 0.0) for column in (0, 1)]
        tangent = [-n[1], n[0]]
        return [cgrf.Term(tangent[i] * n[j] + tangent[j] * n[i], (j,), i) for i in (0, 1) for j in (0, 1)]


@pytest.mark.parametrize("domain", [SQUARE, HOOK, DISK], ids=repr)
@pytest.mark.slow
def test_a_slip_wall(domain):
    model = vector_model(domain, [NoPenetration(domain.boundary), NoShear(domain.boundary)])
    x, normal = rim_of(domain)
    tangent = normal.flip(-1) * torch.tensor([-1, 1])
    for field in fields(model):
        assert_close((field(x) * normal).sum(-1), 0.0, 1e-9)
        assert_close((tangent[:, None] @ stress(field, x) @ normal[..., None]), 0.0, 1e-5)


@pytest.mark.slow
def test_grips_beside_free_sides_with_a_learnt_material():
    poisson = torch.nn.Parameter(torch.tensor(0.2))
    grip, sides = SQUARE.face(0, "lower"), SQUARE.face(1, "lower") | SQUARE.face(1, "upper")
    pulled = Dirichlet(SQUARE.face(0, "upper"), 0.1, task=0)
    model = vector_model(
        SQUARE, [Dirichlet(grip), pulled, Traction(sides, LinearElasticity(2.0, poisson, plane="stress"))]
    )
    train(model, 2, lr=0.02)
    assert poisson.item() != 0.2
    model = pickle.loads(pickle.dumps(model))
    assert_exact(model)
    x = torch.tensor([[1e-3, 0.0], [0.5, 1.0], [0.999, 1.0]])
    assert_close(stress(lambda p: model(p).mean, x, poisson=poisson.item())[..., 1], 0.0, 1e-5)
    assert_close(model(grip.sample(4)).mean, 0.0, 1e-9)


def test_paths_have_the_covariance_between_components():
    model, x = vector_model(DISK, [NoPenetration(DISK.boundary)], rbf(0.7)), 0.999 * DISK.boundary.sample(3)
    with gpytorch.settings.prior_mode():
        draws, expected = cgrf.sample_paths(model, 4000)(x).flatten(1), model.covar_module(x).to_dense()
    assert_close(draws.mT.cov() / expected.max(), expected / expected.max(), 0.12)


def test_an_oblique_derivative_on_a_face():
    face = SQUARE.face(0, "lower")
    model = toy_model(
        SQUARE, matern(), [Condition(Partial(0) + 2.0 * Partial(1), face, 1.5), Dirichlet(SQUARE.face(1, "lower"))]
    )
    assert_exact(model)
    for field in fields(model):
        assert_close(slope(field, face.sample(8), torch.tensor([1.0, 2.0]), 1e-6), 1.5, 1e-5)


@pytest.mark.parametrize("domain", [DISK, HOOK], ids=repr)
@pytest.mark.slow
def test_a_simply_supported_plate(domain):
    model = toy_model(
        domain, matern(nu=4.5), [Dirichlet(domain.boundary), Condition(Laplacian(), domain.boundary, 1.0)]
    )
    assert_exact(model)
    x, field = domain.boundary.sample(8), lambda p: model.eval()(p).mean
    curvature = sum(slope(lambda p, a=axis: slope(field, p, a, 1e-4), x, axis, 1e-4) for axis in torch.eye(2))
    assert_close(field(x), 0.0, 1e-9)
    assert_close(curvature.median(), 1.0, 1e-3)


def test_a_variational_model_of_tagged_components():
    base, x = kernels.MultitaskKernel(matern(), 2), cgrf.tag(DISK.sample(40), torch.arange(40) % 2)
    model = SparseModel(x[:10], base, [NoPenetration(DISK.boundary)], operators=[Component(0), Component(1)])
    before, after = train_sparse(model, likelihoods.GaussianLikelihood(), x, x[:, 0] * x[:, 2], 3)
    assert after < before
    rim = DISK.boundary.sample(5)
    assert_close(sum(model(cgrf.tag(rim, i)).mean * rim[:, i] for i in (0, 1)), 0.0, 1e-9)
    assert_exact(model)


@pytest.mark.parametrize("plane", ["stress", "strain", None])
def test_stress_and_equilibrium_by_hookes_law(plane):
    dim, material = 3 if plane is None else 2, LinearElasticity(2.0, 0.3, plane)
    mixing, x = torch.randn(dim, dim), torch.rand(4, dim)
    field = lambda p: (p @ mixing).sin()
    constants = (2.0 / (1 - 0.3**2), 0.3 / 0.7) if plane == "strain" else (2.0, 0.3)
    expected = stress(field, x, *constants)
    for own in (material, LinearElasticity.from_stiffness(torch.nn.Parameter(material.stiffness()))):
        found = [[own.stress(i, j)(field) for j in range(dim)] for i in range(dim)]
        assert_close(torch.stack([torch.stack([f(x) for f in row], -1) for row in found], -2), expected, 1e-8)
        divergence = sum(slope(found[1][j], x, torch.eye(dim)[j]) for j in range(dim))
        assert_close(own.equilibrium[1](field)(x), divergence, 1e-8)
    assert_close(material.strain(0, 1)(field)(x), (gradient(field, x)[:, 0, 1] + gradient(field, x)[:, 1, 0]) / 2, 1e-8)


@pytest.mark.slow
def test_solve_pde_stretches_a_plate():
    loads = [Traction(SQUARE.face(0, "upper"), STEEL, [1.0, 0.0]), Traction(SQUARE.face(1, "upper"), STEEL)]
    rollers = SQUARE.face(0, "lower") | SQUARE.face(1, "lower")
    solution = cgrf.solve_pde(
        STEEL.equilibrium, [*loads, NoPenetration(rollers), NoShear(rollers)], points=40, kernel=rbf(2.0)
    )
    x = SQUARE.sample(9)
    assert_close(solution(x).mean, x * torch.tensor([0.5, -0.15]), 1e-3)
    assert_close(solution(x, STEEL.stress(0, 0)).mean, 1.0, 1e-2)
    arrows = plot_vectors(solution, SQUARE, resolution=4).collections[0]
    assert_close(torch.as_tensor(arrows.U), torch.as_tensor(arrows.X) / 2, 1e-3)
    assert_close(
        torch.as_tensor(
            plot_field(solution, SQUARE, operator=STEEL.stress(0, 0), resolution=5).images[0].get_array()[1:-1, 1:-1]
        ),
        1.0,
        1e-2,
    )


@pytest.mark.parametrize(
    "message, make",
    [
        ("MultitaskKernel", lambda: cgrf.ConstrainedKernel(rbf(), [NoPenetration(DISK.boundary)])),
        (
            "dependent or contradictory",
            lambda: vector_model(DISK, [Dirichlet(DISK.boundary), NoPenetration(DISK.boundary)]),
        ),
        ("tangential", lambda: vector_model(SQUARE, [Condition(Partial(1) @ Component(0), SQUARE.face(0, "lower"))])),
        ("does not combine", lambda: vector_model(DISK, [NoPenetration(DISK.boundary), cgrf.Integral(DISK)])),
        ("too rough", lambda: vector_model(DISK, [Traction(DISK.boundary, STEEL)], matern(nu=0.5))),
        ("pressure", lambda: Traction(DISK.boundary, STEEL, 3.0)),
        ('plane="stress"', lambda: Traction(DISK.boundary, LinearElasticity(1.0, 0.3))),
        ("Poisson", lambda: LinearElasticity(1.0, 0.5)),
        ("crosses", lambda: cgrf.Polygon(L_SHAPE, [cgrf.Disk([0.05, 0.5], 0.1)])),
    ],
)
def test_refused(message, make):
    with pytest.raises(ValueError, match=message):
        make()


def test_kirschs_plate_and_the_cylinder_are_what_they_claim():
    x, rim, material = holes.away_from_the_hole(9), holes.circle(9), LinearElasticity(1.0, 0.3, "stress")
    assert_close(torch.stack([force(holes.kirsch)(x) for force in material.equilibrium]), 0.0)
    assert_close(stress(holes.kirsch, rim, 1.0) @ rim[..., None], 0.0, 1e-8)
    assert_close(stress(holes.kirsch, rim, 1.0).diagonal(0, -2, -1).sum(-1), holes.kirsch_hoop_stress(rim), 1e-8)
    assert_close((holes.potential_flow(rim) * rim).sum(-1), 0.0)
    assert_close(gradient(holes.potential_flow, x).diagonal(0, -2, -1).sum(-1), 0.0, 1e-8)


@pytest.mark.slow
def test_the_stress_at_a_hole_from_readings_farther_out():
    plate, x, rim = holes.plate(), holes.away_from_the_hole(300), holes.circle(36)
    material, readings = LinearElasticity(1.0, 0.3, "stress"), holes.kirsch(x) + 0.02 * torch.randn(300, 2)
    solution = cgrf.solve_pde(
        material.equilibrium, [Traction(plate.hole(0), material)], data=(x, readings), kernel=matern(1.2, nu=4.5)
    )
    hoop = solution(rim, material.stress(0, 0) + material.stress(1, 1)).mean
    assert solution.ok and (hoop - holes.kirsch_hoop_stress(rim)).square().mean().sqrt() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name, peak", [("kirsch", 3.0), ("ellipse", 4.891)])
def test_the_stress_at_a_hole_is_resolved(name, peak):
    error, _, found, ok, _ = getattr(vectors, name)()
    assert ok == "yes" and float(error) < 0.04 and float(found.split()[0]) == pytest.approx(peak, rel=0.02)
