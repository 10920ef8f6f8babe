"""Outlines as maps hold them, parts picked by a predicate, and tabulated values."""

import json
import math
import pickle

import gpytorch
import pytest
import shapely
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Polygon, Tabulated
from tutorials.models import horseshoe

from ..helpers import KINDS, assert_close, assert_exact, matern, met_by_wave, rbf, toy_model, train, wavy_curve

CORNERS = [(0, 0), (4, 0), (4, 4), (0, 4)]
NESTED = shapely.union_all(
    [shapely.box(-k, -k, k, k).difference(shapely.box(-k + 1, -k + 1, k - 1, k - 1)) for k in (5, 3)]
    + [shapely.box(-1, -1, 1, 1), shapely.box(5, 5, 6, 6)]
)
GEOMETRIES = {
    "islands in lakes in islands": NESTED,
    "a hole on an edge": shapely.Polygon(CORNERS, [[(2, 0), (3, 1), (1, 1)]]),
    "holes at a vertex": shapely.Polygon(CORNERS, [[(0, 0), (2, 1), (1, 2)], [(2, 1), (3, 1), (3, 2)]]),
}


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick_cases(2)
def test_outlines_with_pieces_and_touching_rings(name, kind):
    domain, x = Polygon.from_geometry(GEOMETRIES[name]), 13 * torch.rand(3000, 2) - 6
    assert domain.contains(x).tolist() == shapely.contains_xy(GEOMETRIES[name], x.numpy()).tolist()
    rim = domain.boundary.sample(200)
    assert not shapely.contains_xy(GEOMETRIES[name], (rim + 1e-6 * domain.boundary.normal(rim)).numpy()).any()
    assert_exact(toy_model(domain, matern(2.0), [met_by_wave(kind, domain.boundary)]))


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.slow
def test_harmonic_and_geodesic_on_them(name):
    domain = Polygon.from_geometry(GEOMETRIES[name])
    base, linear = cgrf.GeodesicKernel(matern(2.0), domain), lambda x: x[..., 0] - 2 * x[..., 1]
    model = toy_model(domain, base, [Dirichlet(domain.boundary, linear)], weights=cgrf.HarmonicWeights())
    assert_exact(model)
    assert_close(model.mean_module(x := domain.sample(200)), linear(x), 1e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("form", ["wkt", "geojson"])
def test_text_and_files(form, encoding, tmp_path):
    features = [
        {"type": "Feature", "properties": {"name": "Île"}, "geometry": g.__geo_interface__} for g in NESTED.geoms
    ]
    text = (
        NESTED.wkt
        if form == "wkt"
        else json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)
    )
    (path := tmp_path / f"polygon (1).{form}").write_text(text + "\r\n", encoding=encoding)
    x = 13 * torch.rand(300, 2) - 6
    for source in (text, path, str(path)):
        assert Polygon.from_geometry(source).contains(x).tolist() == shapely.contains_xy(NESTED, x.numpy()).tolist()


def pieces(*boxes):
    return {
        "type": "MultiPolygon",
        "coordinates": [shapely.box(*box).__geo_interface__["coordinates"] for box in boxes],
    }


@pytest.mark.parametrize(
    "message, make",
    [
        ("union_all", lambda: Polygon.from_geometry(pieces((0, 0, 1, 1), (1, 0, 2, 1)))),
        ("inside another piece", lambda: Polygon.from_geometry(pieces((0, 0, 3, 3), (1, 1, 2, 2)))),
        ("Hole 0.*outside", lambda: Polygon(CORNERS, [[(1, 0), (2, -1), (3, 0), (2, 1)]])),
        (
            "Hole 1.*inside another hole",
            lambda: Polygon(CORNERS, [[(1, 1), (3, 1), (2, 3)], [(2, 1.5), (2.1, 2), (1.9, 2)]]),
        ),
        ("LineString", lambda: Polygon.from_geometry("LINESTRING (0 0, 1 1)")),
        ("not valid WKT", lambda: Polygon.from_geometry("POLYGON ((0 0, 1 1, oops))")),
        ("empty", lambda: Polygon.from_geometry("POLYGON EMPTY")),
        ("true nowhere", lambda: Polygon(CORNERS).boundary.where(lambda x: x[..., 0] > 9)),
        ("booleans", lambda: Polygon(CORNERS).boundary.where(lambda x: x[..., 0])),
        ("cannot be cut", lambda: cgrf.Ball([0, 0, 0], 1).boundary.where(lambda x: x[..., 0] > -0.5)),
        ("does not lie on", lambda: Dirichlet(Polygon(CORNERS).edges(0), Tabulated(CORNERS, [1, 2, 3, 4]))),
        ("two different", lambda: Dirichlet(Polygon(CORNERS).boundary, Tabulated([*CORNERS, (0, 0)], range(5)))),
        ("no point on the stretch", lambda: Dirichlet(Polygon(CORNERS).edges(0, 2), Tabulated([(1, 0)], [1]))),
        ("Value 1.*NaN", lambda: Tabulated([(0, 0), (1, 0)], [0, math.nan])),
    ],
)
def test_refused(message, make):
    with pytest.raises(ValueError, match=message):
        make()


def test_many_edges_agree_with_shapely():
    vertices = wavy_curve(torch.arange(5000) / 5000) * (1 + 0.01 * torch.randn(5000, 1))
    domain, theirs, x = Polygon(vertices), shapely.Polygon(vertices), 3 * torch.rand(3000, 2) - 1.5
    assert domain.contains(x).tolist() == shapely.contains_xy(theirs, x.numpy()).tolist()
    assert domain.contains(torch.cat([vertices, domain.boundary.sample(500)])).all()
    gaps = (cgrf.NearestProjection()(x[:300], domain.boundary) - x[:300]).norm(dim=-1)
    assert_close(gaps, shapely.distance(theirs.exterior, shapely.points(x[:300].numpy())))


def test_where_picks_edges_and_faces_and_cuts_curves():
    assert_close(Polygon(CORNERS).boundary.where(lambda x: x[..., 1] < 1).sample(20)[:, 1], 0.0)
    assert_close(cgrf.Box([0] * 3, [1] * 3).boundary.where(lambda x: x[..., 2] > 0.9).sample(20)[:, 2], 1.0)
    disk = cgrf.Disk([0, 0], 1)
    cap, rest = disk.boundary.where(lambda x: x[..., 0] > 0.5), disk.boundary.where(lambda x: x[..., 0].numpy() <= 0.5)
    ends = cgrf.NearestProjection()(torch.tensor([[0.0, 1.0], [0.0, -1.0]]), cap)
    assert_close(ends, [[0.5, 0.75**0.5], [0.5, -(0.75**0.5)]])
    assert_exact(toy_model(disk, matern(), [Dirichlet(cap), cgrf.Neumann(rest)]))


def on_boundary(condition, x):
    return cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), cgrf.ConstrainedKernel(matern(), [condition]))(x)


@pytest.mark.filterwarnings("ignore:.*No smooth field")
@pytest.mark.parametrize("domain", [Polygon(CORNERS), cgrf.Box([0, 0], [4, 4])], ids=repr)
def test_tabulated_is_linear_in_length_and_goes_round_corners(domain):
    gauges = Tabulated([(0, 2), (3, 0), (4, 3.01)], [10.0, 0.0, 8.02])
    x = torch.tensor([[4.0, 0.0], [0.0, 0.0], [3.0, 0.0], [4.0, 3.01]])
    assert_close(on_boundary(Dirichlet(domain.boundary, gauges), x), [2.0, 6.0, 0.0, 8.02], 1e-8)


def test_an_open_stretch_through_the_first_vertex():
    part, x = Polygon(CORNERS).edges(3, 0), torch.tensor([[0.0, 0.0], [0.0, 3.0], [4.0, 0.0]])
    assert_close(on_boundary(Dirichlet(part, Tabulated([(0, 1), (3, 0)], [4.0, 8.0])), x), [5.0, 4.0, 8.0], 1e-8)


def test_tabulated_does_not_jump_a_gap():
    vertices = torch.cat([horseshoe.outline(), horseshoe.outline()[:1]])
    x = torch.tensor([[1.5, 0.1], [1.5, -0.1]])
    condition = Dirichlet(Polygon(vertices).boundary, Tabulated(vertices, horseshoe.field(vertices)))
    assert_close(on_boundary(condition, x), horseshoe.field(x), 1e-8)


@pytest.mark.slow
def test_tabulated_on_a_surface_and_through_time():
    for part in (
        cgrf.Ball([0, 0, 0], 1).boundary,
        cgrf.Product(cgrf.Interval(0, 1), cgrf.Disk([0, 0], 1)).factors[1].boundary,
    ):
        gauges, x, truth = part.sample(400), part.sample(30), lambda p: (p[..., 0] + 2 * p[..., 2]).sin()
        condition = Dirichlet(part, Tabulated(gauges, truth(gauges)))
        assert_close(on_boundary(condition, gauges[:9]), truth(gauges[:9]), 1e-7)
        assert_close(on_boundary(condition, x), truth(x), 0.03)


def test_tabulated_values_are_learnt_and_saved():
    domain, values = Polygon(CORNERS), torch.nn.Parameter(torch.zeros(4))
    model = toy_model(domain, rbf(2.0), [Dirichlet(domain.boundary, Tabulated(CORNERS, values))])
    train(model, 2)
    assert values.abs().min() > 0
    twin = pickle.loads(pickle.dumps(model))
    assert_close(twin(torch.tensor(CORNERS).double()).mean, values, 1e-8)
    moved = toy_model(domain, rbf(), [Dirichlet(domain.boundary, Tabulated(CORNERS[::-1], values))])
    with pytest.raises(RuntimeError, match="differ in value"):
        moved.load_state_dict(model.state_dict())


def test_a_feature_without_geometry_and_a_byte_order_mark_are_passed_over():
    square = {"type": "Polygon", "coordinates": [[(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]]}
    features = [{"type": "Feature", "geometry": geometry} for geometry in (None, square)]
    for source in ({"type": "FeatureCollection", "features": features}, "\ufeffPOLYGON ((0 0, 1 0, 1 1, 0 1, 0 0))"):
        assert repr(cgrf.Polygon.from_geometry(source)) == "Polygon(4 edges)"
