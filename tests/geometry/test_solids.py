"""Conditions on solids, judged by trimesh's own geometry, level sets and finite elements."""

import copy
import io
import math

import gpytorch
import pytest
import torch
import trimesh

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.method import Lemma1
from tutorials.models import parts

from ..helpers import (
    KINDS,
    ExactModel,
    assert_close,
    assert_exact,
    assert_psd,
    matern,
    met_by_wave,
    shared_data,
    slope,
    toy_model,
    train,
    wave,
    wave_gradient,
)
from ..shape_case import ShapeCase

CLOSED = ["featuretype.STL", "plate_holes.STL", "octagonal_pocket.ply", "torus.STL", "7_8ths_cube.stl", "multibody.stl"]
pytestmark = pytest.mark.filterwarnings("ignore:.*No smooth field")


def notched(splits=0):
    """The unit cube without its upper corner."""
    cubes = [trimesh.creation.box(bounds=[c, c + 0.5]) for c in torch.cartesian_prod(*[torch.tensor([0, 0.5])] * 3)[:7]]
    walls = torch.tensor(trimesh.util.concatenate(cubes).triangles)
    middles = (walls.amin(1) + walls.amax(1)) / 2
    walls = walls[(torch.cdist(middles, middles) < 1e-6).sum(-1) == 2]  # an inner wall has four triangles
    mesh = trimesh.Trimesh(**trimesh.triangles.to_kwargs(walls.numpy()))
    for _ in range(splits):
        mesh = mesh.subdivide()
    return mesh


class TestNotchedCube(ShapeCase):
    """From -1 to 1, like the other shapes."""

    lower, upper = [-1.1] * 3, [1.1] * 3

    def domain(self):
        return cgrf.Solid(2 * notched().vertices - 1, notched().faces)

    def level(self, x):
        return torch.maximum(x.abs().amax(-1) - 1, x.amin(-1))


def on_surface(mesh, count):
    points, faces = trimesh.sample.sample_surface(mesh, count, seed=0)
    return torch.tensor(points), torch.tensor(mesh.face_normals[faces])


def read(name):
    path = shared_data("meshes", name)
    mesh = trimesh.load_mesh(path)
    mesh.fix_normals(multibody=True)
    return cgrf.Solid.from_file(path), mesh, float(mesh.extents.max())


@pytest.mark.parametrize("name", CLOSED)
@pytest.mark.slow
def test_each_kind_of_condition_holds_along_trimeshs_normals(name, coarse_harmonics):
    solid, mesh, size = read(name)
    low, high = torch.tensor(mesh.triangles_center[:, 0]).quantile(torch.tensor([0.3, 0.7])).add(1e-9).tolist()
    thirds = [solid.boundary.where(lambda x, k=k: (x[:, 0] > low).long() + (x[:, 0] > high) == k) for k in range(3)]
    target = lambda x: wave(x / size)
    conditions = [
        cgrf.Dirichlet(thirds[0], target),
        cgrf.Neumann(thirds[1], 1 / size),
        cgrf.Robin(thirds[2], 1.0, size, 2),
    ]
    model = toy_model(solid, matern(0.3 * size), conditions, weights=cgrf.AnchoredWeights(150))
    # Every triangle counts alike, so that slivers are tried too.
    widths = torch.tensor(mesh.area_faces / mesh.edges_unique_length[mesh.faces_unique_edges].max(-1))
    faces = (widths > 1e-6 * size).nonzero()[:, 0]  # differences cannot resolve a narrower one
    faces = faces[torch.randperm(len(faces))[:150]].numpy()
    x, normals = torch.tensor(mesh.triangles_center[faces]), torch.tensor(mesh.face_normals[faces])
    widths = widths[faces, None].clamp_max(1e-3 * size)
    path = cgrf.sample_paths(model, 1, num_features=32)
    values, fluxes = path(x)[0], slope(path, x, widths * normals, 1e-3)[0] * size / widths[:, 0]
    kinds = (x[:, 0] > low).long() + (x[:, 0] > high)
    residuals = torch.stack([1e5 * (values - target(x)), fluxes - 1, values + fluxes - 2]).gather(0, kinds[None])
    assert len(kinds.unique()) == 3
    assert_close(residuals, 0.0, 1e-3)


@pytest.mark.parametrize("name", CLOSED)
def test_the_volume_and_the_inside_are_trimeshs(name):
    solid, mesh, size = read(name)
    assert solid.space.shapes[0].quadrature(4)[1].sum().item() == pytest.approx(mesh.volume, rel=1e-9)
    x, normals = on_surface(mesh, 300)
    assert solid.contains(x).all() and solid.contains(x - 1e-9 * size * normals).all()
    assert not solid.contains(x + 1e-9 * size * normals).any()


@pytest.mark.slow
def test_traction_holds_by_finite_differences():
    mesh, material = notched(1), cgrf.LinearElasticity(2.0, 0.25)
    solid = cgrf.Solid(mesh)
    pull = torch.tensor([0.1, 0.0, -0.3])
    conditions = [
        cgrf.Dirichlet(solid.boundary.where(lambda x: x[:, 2] == 0)),
        cgrf.Traction(solid.boundary.where(lambda x: x[:, 2] > 0), material, pull),
    ]
    kernel = cgrf.ConstrainedKernel(gpytorch.kernels.MultitaskKernel(matern(), 3), conditions, cgrf.AnchoredWeights(60))
    mean = cgrf.ConstrainedMean(gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), 3), kernel)
    x, normals = on_surface(mesh, 30)
    field = lambda p: mean(p) + kernel(p, torch.tensor([[0.3, 0.3, 0.4]])).to_dense().sum(-1).view(-1, 3)
    is_base = x[:, 2] == 0
    with torch.no_grad():
        assert_close(field(x[is_base]), 0.0)
        # From just inside, since beside a held face the field has a kink on the surface itself.
        inner = (x - 3e-8 * normals)[~is_base]
        nudges = 1e-8 * torch.cat([torch.eye(3), -torch.eye(3)])
        ahead, behind = field((inner + nudges[:, None]).flatten(0, 1)).view(2, 3, -1, 3)
        gradient = ((ahead - behind) / 2e-8).movedim(0, -1)
    # Both of Lamé's constants are 0.8.
    stress = 0.8 * (gradient + gradient.mT + gradient.diagonal(0, 1, 2).sum(-1)[:, None, None] * torch.eye(3))
    assert_close((stress @ normals[~is_base, :, None])[..., 0], pull, 1e-5)


def steepest(function, solid, starts, directions, length):
    """The largest slope along some segments, at each of five zooms into their steepest stretch. A jump grows."""
    found = []
    for _ in range(5):
        x = starts[:, None] + length * torch.linspace(0, 1, 17)[:, None] * directions[:, None]
        inside = solid.contains(x)
        steps = function(x.flatten(0, 1)).view(len(x), -1).diff().abs() * (inside[:, 1:] & inside[:, :-1])
        starts, length = x[range(len(x)), steps.argmax(-1)], length / 16
        found.append(float(steps.max()) / length)
    return found


@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
@pytest.mark.quick_cases(1)
def test_the_field_is_continuous_where_the_nearest_point_jumps(kind):
    """Round the edges of a cone with 200 slivers at its tip, and with so few anchors that the layer does the work."""
    solid = cgrf.Solid(trimesh.creation.cone(1, 1, 200))
    model = toy_model(solid, matern(), [met_by_wave(kind, solid.boundary)], weights=cgrf.AnchoredWeights(5))
    starts = torch.tensor([[0.0, 0.0, 0.95], [0.93, 0.0, 0.025], [0.0, 0.0, 0.02]]).repeat(6, 1)
    directions = torch.nn.functional.normalize(torch.randn(18, 3))
    slopes = steepest(model.mean_module, solid, starts - 0.02 * directions, directions, 0.04)
    assert slopes[-1] < 2 * slopes[2]


@torch.no_grad()
def test_the_layer_does_not_follow_the_triangles():
    x = torch.tensor([0.23, 0.31, 0.0]) + torch.linspace(0, 0.08, 30)[:, None] * torch.tensor([0.0, 0.0, 1.0])
    means, points = [], []
    for splits in (0, 4):
        conditions = [cgrf.Dirichlet(cgrf.Solid(notched(splits)).boundary, 1.0)]
        kernel = cgrf.ConstrainedKernel(matern(1e-3), conditions, cgrf.AnchoredWeights(5))
        means.append(cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel)(x))
        layers = kernel.plans[0].constructions[0].layers
        taps = Lemma1(kernel.bound().base((0, 0)), layers, layers, frozenset(range(3))).encode(x, [(0, 0, 0)])
        points.append(sum(len(tap.points) for tap in taps))
    assert means[0][5] > 0.2 and means[0][-1] == 0
    assert means[1].sum() == pytest.approx(
        means[0].sum().item(), rel=0.1
    )  # the layer's thickness, with edges 16 times shorter
    assert max(points) <= 2 * len(x)


@torch.no_grad()
def test_values_hold_at_every_vertex_and_beside_a_flux():
    mesh = trimesh.creation.cone(1, 1, 40)
    solid, x = cgrf.Solid(mesh), torch.tensor(mesh.vertices)
    is_held = lambda x: (x[:, 2] > 0) & (x[:, 0] > 0.65)
    conditions = [
        cgrf.Dirichlet(solid.boundary.where(is_held), wave),
        cgrf.Neumann(solid.boundary.where(lambda x: ~is_held(x))),
    ]
    model = toy_model(solid, matern(), conditions)
    held = x[mesh.faces[is_held(torch.tensor(mesh.triangles_center)).numpy()].flatten().tolist()]
    assert_close(model.mean_module(held), wave(held))
    assert_close(model.covar_module(held, diag=True), 0.0)
    assert_psd(model.covar_module(torch.cat([x, torch.randn(30, 3)])).to_dense())


def test_derivatives_inside_the_layer_are_those_of_the_field():
    mesh = trimesh.creation.icosphere(2)
    solid = cgrf.Solid(mesh)
    model = toy_model(solid, matern(nu=3.5), [met_by_wave("Robin", solid.boundary)], weights=cgrf.AnchoredWeights(30))
    x, normals = on_surface(mesh, 20)
    x = x - 0.03 * torch.rand(20, 1) * normals
    with torch.no_grad():
        expected = slope(lambda p: cgrf.posterior(model, p).mean, x, torch.eye(3)[1], 1e-6)
        assert_close(cgrf.posterior(model, x, cgrf.Partial(1)).mean, expected, 1e-6)


def test_a_table_at_the_vertices_is_linear_on_each_triangle():
    mesh = trimesh.creation.icosphere(5)  # more vertices than a scattered table may have
    solid, values = cgrf.Solid(mesh), torch.randn(len(mesh.vertices))
    model = toy_model(solid, matern(), [cgrf.Dirichlet(solid.boundary, cgrf.Tabulated(mesh.vertices, values))])
    faces, shares = torch.tensor(mesh.faces[::200]), torch.tensor([0.2, 0.3, 0.5])
    assert_close(model.mean_module(shares @ torch.tensor(mesh.vertices)[faces]), values[faces] @ shares, 1e-8)


def test_a_scattered_table_follows_a_smooth_target():
    solid = cgrf.Solid(notched())
    gauges, x = solid.boundary.sample(300), solid.boundary.sample(50)
    model = toy_model(solid, matern(), [cgrf.Dirichlet(solid.boundary, cgrf.Tabulated(gauges, wave(gauges)))])
    assert_close(model.mean_module(x), wave(x), 0.02)


def test_the_rules_integrate_a_wave_over_a_box():
    shape = cgrf.Solid(trimesh.creation.box(bounds=[[0, 0, 0], [3, 2, 1]])).space.shapes[0]
    nodes, weights = shape.quadrature(12)
    assert (nodes.cos().prod(-1) @ weights).item() == pytest.approx(math.sin(3) * math.sin(2) * math.sin(1), abs=6e-3)
    nodes, weights = shape.boundary_quadrature(shape.boundary, 36)
    assert (nodes[:, 0].square() @ weights).item() == pytest.approx(9 * 6 + 9 * 2, rel=2e-3)


@pytest.mark.float32
def test_it_trains_in_float32_and_is_saved():
    solid = cgrf.Solid(notched())
    conditions = [cgrf.Dirichlet(solid.boundary, 2.0)]
    model = toy_model(solid, matern(), conditions, weights=cgrf.AnchoredWeights(60))
    losses = train(model)
    assert losses[-1] < losses[0]
    assert_exact(model)
    torch.save(model, file := io.BytesIO())
    x = solid.sample(50)
    for twin in (copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert torch.equal(twin(x).mean, model(x).mean)
    other = cgrf.Solid(notched(1))
    with pytest.raises(RuntimeError, match="other geometry"):
        toy_model(other, matern(), [cgrf.Dirichlet(other.boundary, 2.0)]).load_state_dict(model.state_dict())


def test_a_batch_of_inputs_is_each_of_them():
    solid = cgrf.Solid(notched())
    kernel = cgrf.ConstrainedKernel(matern(), [met_by_wave("Robin", solid.boundary)], cgrf.AnchoredWeights(20))
    mean, x = cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel), solid.sample(60).view(3, 20, 3)
    assert_close(kernel(x).to_dense(), torch.stack([kernel(own).to_dense() for own in x]))
    assert_close(mean(x), torch.stack([mean(own) for own in x]))


def harmonic(x):
    return x[..., 0].exp() * x[..., 1].cos() + x[..., 0] * x[..., 2]


@pytest.mark.parametrize(
    "domain", [cgrf.Ball([0, 0, 0], 1), cgrf.Box([0, 0, 0], [1, 2, 0.5]), cgrf.Solid(notched())], ids=repr
)
@pytest.mark.slow
def test_harmonic_weights_carry_a_harmonic_function_inwards(domain):
    is_held = lambda x: x[..., 2] == 0
    if isinstance(domain, cgrf.Ball):
        conditions = [cgrf.Dirichlet(domain.boundary, harmonic)]
    else:
        cooled = domain.boundary.where(lambda x: ~is_held(x))
        target = lambda x: harmonic(x) + 0.5 * slope(harmonic, x, cooled.normal(x).detach())
        conditions = [cgrf.Dirichlet(domain.boundary.where(is_held), harmonic), cgrf.Robin(cooled, 1.0, 0.5, target)]
    model = toy_model(domain, matern(0.8), conditions, weights=cgrf.HarmonicWeights())
    x = domain.sample(200)
    assert_close(model.mean_module(x), harmonic(x), 5e-3)
    assert_exact(model)
    # What is removed from a smooth field is harmonic, so a harmonic one has nothing left.
    linear = cgrf.ConstrainedKernel(gpytorch.kernels.LinearKernel(), conditions, cgrf.HarmonicWeights())
    assert linear(x, diag=True).max() < 1e-3


@pytest.mark.slow
def test_the_prior_mean_of_a_cooled_part_is_that_of_finite_elements():
    mesh = parts.tetrahedra(parts.bearing_block())
    solid = cgrf.Solid(*parts.surface(mesh))
    x = solid.sample(200)
    model = ExactModel(x, x[:, 0], matern(30.0), parts.conditions_on(solid))
    assert (model.mean_module(x) - parts.Temperature(mesh)(x)).square().mean().sqrt() < 0.01 * (parts.HOT - parts.AIR)


@pytest.mark.slow
def test_solve_pde_in_a_solid_matches_a_closed_form():
    solid = cgrf.Solid(notched())
    source = lambda x: 3 * (x.sum(-1) + 0.3).sin()
    solution = cgrf.solve_pde(-cgrf.Laplacian(), [cgrf.Dirichlet(solid.boundary, wave)], source, points=200)
    x = solid.sample(200)
    assert solution.ok
    assert_close(solution(x).mean, wave(x), 2e-3)
    assert_close(solution(x, cgrf.Partial(0)).mean.median(), wave_gradient(x)[:, 0].median(), 0.02)
