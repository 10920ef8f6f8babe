"""Exactness on disks, curves, polygons and products."""

import json
import random

import gpytorch
import numpy as np
import pytest
import shapely
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Neumann, Polygon

from ..helpers import (
    KINDS,
    L_SHAPE,
    assert_close,
    assert_exact,
    assert_psd,
    half_disk_curve,
    matern,
    met_by_wave,
    random_polygon,
    rbf,
    shared_data,
    slope,
    star,
    toy_model,
    train,
    wave,
    wave_gradient,
    wavy_curve,
)

SLIT = [(0, 0), (1, 0), (1, 1), (0.5001, 1), (0.5001, 0.3), (0.5, 0.3), (0.5, 1), (0, 1)]
SHAPES = {
    "disk": lambda: cgrf.Disk([0.5, -0.5], 0.8),
    "annulus": lambda: cgrf.Annulus([0, 0], 0.3, 1),
    "star": lambda: Polygon(star()),
    "holed": lambda: Polygon(L_SHAPE, [[(0.1, 0.1), (0.3, 0.1), (0.2, 0.3)]]),
    "slit": lambda: Polygon(SLIT),
    "curve": lambda: cgrf.CurvedRegion(wavy_curve),
    "half disk": lambda: cgrf.CurvedRegion(half_disk_curve),
    "spline": lambda: cgrf.CurvedRegion.through(star(4, 0.35)),
    "cylinder": lambda: cgrf.Product(cgrf.Interval(0, 1), cgrf.Disk([0, 0], 1)).factors[1],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", [rbf, matern])
@pytest.mark.quick_cases(5)
def test_every_shape_and_condition(shape, kind, make):
    domain = SHAPES[shape]()
    model = toy_model(domain, make(), [met_by_wave(kind, domain.boundary)])
    train(model, 1)
    assert_exact(model)
    x = domain.boundary.sample(20)
    if kind == "Dirichlet":
        assert_close(model(x).mean, wave(x), 1e-9)
    elif kind == "Neumann" and shape != "slit":
        normal = domain.boundary.normal(x)
        assert_close(slope(lambda p: model(p).mean, x, normal, 1e-5), (wave_gradient(x) * normal).sum(-1), 1e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore:.*No smooth field")
@pytest.mark.quick_cases(1)
def test_random_polygons_with_holes_and_mixed_edges(seed):
    torch.manual_seed(seed)
    chance = random.Random(seed)
    exterior, holes = random_polygon(chance)
    domain = Polygon(exterior, holes)
    parts = [domain.edges(i) for i in range(len(exterior)) if chance.random() < 0.8] + [domain.hole(0)]
    model = toy_model(domain, (rbf, matern)[seed % 2](), [met_by_wave(chance.choice(KINDS), part) for part in parts])
    train(model, 1)
    assert_exact(model)
    x = torch.cat([exterior, domain.sample(10), torch.randn(10, 2)]).requires_grad_()
    matrix = model.covar_module(x).to_dense()
    assert_psd(matrix)
    assert torch.autograd.grad(matrix.sum() + model.mean_module(x).sum(), x)[0].isfinite().all()
    points = 3 * torch.rand(500, 2) - 1.5
    expected = shapely.contains_xy(shapely.Polygon(exterior, [hole.numpy() for hole in holes]), points.numpy())
    assert domain.contains(points).tolist() == expected.tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", ["star", "disk", "curve"])
@pytest.mark.quick_cases(2)
def test_the_field_is_continuous_inside(shape, kind):
    domain = SHAPES[shape]()
    model = toy_model(domain, matern(0.05), [met_by_wave(kind, domain.boundary)])
    paths = cgrf.sample_paths(model, 1, num_features=64)
    low = domain.boundary.sample(300)
    low, high = (low - 0.03 * torch.rand(300, 1) * domain.boundary.normal(low) + s for s in (0, 0.01))
    keep = domain.contains(low) & domain.contains(high)
    low, high = low[keep], high[keep]
    a, c = paths(torch.stack([low, high]))[0]
    for _ in range(16):  # bisection closes in on a jump, if there is one
        middle = (low + high) / 2
        b = paths(middle)[0]
        first = (a - b).abs() > (b - c).abs()
        low, high = torch.where(first[:, None], low, middle), torch.where(first[:, None], middle, high)
        a, c = torch.where(first, a, b), torch.where(first, b, c)
    assert (a - c).abs().max() < 5e-4


@pytest.mark.parametrize("weights", [None, cgrf.KernelWeights()])
def test_the_centre_of_a_disk_is_an_ordinary_point(weights):
    kernel = cgrf.ConstrainedKernel(matern(), [Dirichlet(cgrf.Disk([0, 0], 1).boundary)], weights)
    x = torch.tensor([[0.0, 0.0], [1e-200, 0.0], [0.5, 0.0]], requires_grad=True)
    assert_psd(matrix := kernel(x).to_dense())
    assert torch.autograd.grad(matrix.sum(), x)[0].isfinite().all()


@pytest.mark.filterwarnings("ignore:.*No smooth field")
def test_arcs_with_different_conditions_and_a_free_one():
    disk = cgrf.Disk([0, 0], 1)
    model = toy_model(
        disk, matern(), [Dirichlet(disk.arc(-1, 1), 1.0), Dirichlet(disk.arc(1, 2)), Neumann(disk.arc(2, 3))]
    )
    assert_exact(model)
    assert model.covar_module(torch.tensor([[-0.5, -(0.75**0.5)]]), diag=True) > 0.5


def test_time_by_shape_works_factor_by_factor():
    time, plate = cgrf.Product(cgrf.Interval(0, 1), Polygon(L_SHAPE)).factors
    base = rbf(active_dims=[0]) * matern(active_dims=[1, 2])
    model = toy_model(plate, base, [Dirichlet(time.left, wave), Dirichlet(plate.boundary, wave)])
    assert_exact(model)
    x = plate.sample(8)
    in_time = cgrf.ConstrainedKernel(rbf(), [Dirichlet(cgrf.Interval(0, 1).left)])(x[:, :1]).to_dense()
    in_space = cgrf.ConstrainedKernel(matern(), [Dirichlet(Polygon(L_SHAPE).boundary)])(x[:, 1:]).to_dense()
    kernel = cgrf.ConstrainedKernel(base, [Dirichlet(time.left), Dirichlet(plate.boundary)])
    assert_close(kernel(x).to_dense(), in_time * in_space)


def test_anchors_approach_the_conditioned_gp():
    domain, base = Polygon(star()), matern(0.4)
    x, rim = domain.sample(40), domain.boundary.sample(1500)
    cross = base(rim, x).to_dense()
    gram = base(rim).to_dense() + 1e-10 * torch.eye(1500)
    expected = base(x, diag=True) - (cross * torch.linalg.solve(gram, cross)).sum(0)
    kernels = (cgrf.ConstrainedKernel(base, [Dirichlet(domain.boundary)], cgrf.AnchoredWeights(m)) for m in (50, 200))
    few, many = ((kernel(x, diag=True) - expected).abs().max() for kernel in kernels)
    assert many < min(few / 2, 0.02 * expected.max())


def test_exactness_does_not_depend_on_the_anchors():
    domain = Polygon(L_SHAPE)
    conditions = [met_by_wave(kind, domain.edges(2 * i, 2 * i + 1)) for i, kind in enumerate(KINDS)]
    assert_exact(toy_model(domain, rbf(0.1), conditions, weights=cgrf.AnchoredWeights(3)))


def geojson(ring):
    return {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}}


@pytest.mark.parametrize(
    "make",
    [
        lambda: Polygon(np.array(L_SHAPE)[::-1]),
        lambda: Polygon([*L_SHAPE, L_SHAPE[0]]),
        lambda: Polygon([L_SHAPE[0], (0.5, 0), (0.5, 0), *L_SHAPE[1:]]),
        lambda: Polygon.from_geometry(shapely.Polygon(L_SHAPE)),
        lambda: Polygon.from_geometry(geojson(L_SHAPE)),
        lambda: Polygon.from_geometry(json.dumps(geojson(L_SHAPE))),
    ],
)
def test_outlines_as_people_bring_them(make):
    domain = make()
    assert_close(domain.boundary.normal(torch.tensor([[0.2, 0], [0.5, 0.7]])), [[0.0, -1.0], [1.0, 0.0]])
    assert domain.contains(torch.tensor([[0.2, 0.9], [0.7, 0.7]])).tolist() == [True, False]
    assert_exact(toy_model(domain, matern(), [cgrf.Robin(domain.boundary, 1, 1)]))


def test_edges_keep_the_users_numbers():
    clockwise = Polygon([(0, 0), (0, 1), (0, 1), (1, 1), (1, 0), (0, 0)])
    assert_close(clockwise.edges(2).sample(5)[:, 1], 1.0)


@pytest.mark.parametrize("origin, size", [((-7.6, 52.8), 0.5), ((5e5, 5e6), 300.0)])
@pytest.mark.parametrize("kind", [Dirichlet, Neumann])
def test_degrees_and_map_coordinates(origin, size, kind):
    domain = Polygon(torch.tensor(origin) + size * star())
    model = toy_model(domain, matern(0.3 * size), [kind(domain.boundary)])
    train(model, 1)
    assert_exact(model)


def test_ten_thousand_vertices():
    domain = Polygon(wavy_curve(torch.arange(10_000) / 10_000))
    assert_exact(toy_model(domain, matern(), [Dirichlet(domain.boundary, 1.0)]))


@pytest.mark.float32
@pytest.mark.parametrize("shape", ["star", "annulus", "curve"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick_cases(3)
def test_float32(shape, kind):
    domain = SHAPES[shape]()
    model = toy_model(domain, matern(), [met_by_wave(kind, domain.boundary)])
    train(model, 1)
    assert_exact(model)
    if kind == "Dirichlet":
        x = domain.boundary.sample(50)
        assert_close(model(x).mean, wave(x), 1e-5)


def test_a_measured_outline():
    outline, x = (torch.from_numpy(np.loadtxt(shared_data("shapes", f"star_{n}"))) for n in ("boundary", "train_X"))
    domain = Polygon(outline)
    model = toy_model(domain, matern(0.2), [Dirichlet(domain.boundary)])
    train(model, 2)
    assert_close(model(outline).mean, 0.0, 1e-9)
    assert model.covar_module(x, diag=True).median() > 0.01


def test_values_and_cooling_on_one_outline():
    disk = cgrf.Disk([0, 0], 1)
    conditions = [cgrf.Dirichlet(disk.boundary, 1.0), cgrf.Robin(disk.boundary, 3.0, 1.0, 5.0)]
    model, x = toy_model(disk, matern(0.2), conditions, weights=cgrf.AnchoredWeights(8)).eval(), disk.boundary.sample(9)
    assert_close(model(x).mean, 1.0, 1e-9)
    assert_close(slope(lambda p: model(p).mean, x, x, 1e-6), 2.0, 1e-4)


@pytest.mark.parametrize("held", [0, 1])
def test_a_vertex_has_the_value_of_its_dirichlet_edge(held):
    outline = cgrf.Polygon([(0, 0), (2, 0.5), (1, 2)])
    conditions = [cgrf.Dirichlet(outline.edges(held), 1.0), cgrf.Neumann(outline.edges(1 - held))]
    model = toy_model(outline, matern(0.2), conditions, weights=cgrf.AnchoredWeights(4))
    assert_close(model.mean_module(torch.tensor([[2.0, 0.5]])), 1.0, 1e-12)


@pytest.mark.float32
def test_float32_points_that_rounding_moved_off_an_outline():
    disk = cgrf.Disk([300, 300], 1)
    kernel = cgrf.ConstrainedKernel(matern(0.3), [cgrf.Dirichlet(disk.boundary, 1.0)])
    mean = cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel)
    assert_close(mean(disk.boundary.sample(50)), 1.0, 1e-6)
