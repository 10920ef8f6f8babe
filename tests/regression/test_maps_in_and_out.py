"""From GIS files and data frames to a raster that GDAL reads."""

import datetime
import math
import pickle

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import torch
import xarray

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Polygon, plotting
from gpytorch_cgrf.support.tables import numbers_of

from ..helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UTM, CENTRE, RADIUS = "EPSG:32635", (500_000.0, 7_210_000.0), 100.0  # at 65°N, on the central meridian
POND = shapely.Point(CENTRE).buffer(RADIUS, 12)
ISLAND = shapely.Polygon([(0, 0), (40, 0), (40, 30), (0, 30)], [[(10, 10), (20, 10), (20, 20)]])


def depth(points):
    return 2 * (1 - ((points.x - CENTRE[0]) ** 2 + (points.y - CENTRE[1]) ** 2) / RADIUS**2)


def soundings(count=40):
    x = Polygon.from_geometry(POND).sample(count).numpy()
    points = geopandas.GeoSeries.from_xy(*x.T, crs=UTM)
    return geopandas.GeoDataFrame({"depth": depth(points) + 0.01 * torch.randn(count).numpy()}, geometry=points)


def rows_of(polygon):
    return [(k, *point) for k, ring in enumerate([polygon.exterior, *polygon.interiors]) for point in ring.coords]


def test_every_source_gives_the_same_outline(tmp_path):
    frame = geopandas.GeoDataFrame(geometry=[None, shapely.Polygon(), shapely.force_3d(ISLAND, 5)], crs=UTM)
    suffixes = ("shp", "gpkg", "geojson")
    for suffix in suffixes:
        frame[2:].to_file(tmp_path / f"lake.{suffix}")
    table = pd.DataFrame(rows_of(ISLAND), columns=["ring", "x", "y"])
    table.to_csv(tmp_path / "lake.csv", index=False)
    swapped = table[["y", "ring", "x"]].set_axis(["Northing (m)", "Ring", "Easting (m)"], axis=1)
    (tmp_path / "swapped.csv").write_text("Lake;;\n\n" + swapped.to_csv(index=False, sep=";", decimal=","), "utf-16")
    stretches = shapely.MultiLineString([[(0, 0), (40, 0), (40, 30)], [(0, 0), (0, 30), (40, 30)], ISLAND.interiors[0]])

    with_a_crs = [
        frame,
        frame.geometry,
        f"SRID=32635;{ISLAND.wkt}",
        *(tmp_path / f"lake.{suffix}" for suffix in suffixes),
    ]
    without = [ISLAND, ISLAND.boundary, stretches, table, str(tmp_path / "lake.csv"), tmp_path / "swapped.csv"]
    for source, crs in [(source, UTM) for source in with_a_crs] + [(source, None) for source in without]:
        lake = Polygon.from_geometry(source)
        assert (lake.area, lake.bounds, lake.crs) == (pytest.approx(1150), (0, 0, 40, 30), crs)
    assert pickle.loads(pickle.dumps(Polygon.from_geometry(frame, crs=3067))).crs.to_epsg() == 3067
    assert Polygon.from_geometry(obj=ISLAND.exterior).area == pytest.approx(1200)


def test_a_cut_may_have_heights_and_another_crs():
    line = shapely.LineString([(CENTRE[0] - 50, CENTRE[1], 3), (CENTRE[0] + 50, CENTRE[1], 4)])
    for cuts in ([line], [np.array(line.coords)], geopandas.GeoSeries([line], crs=UTM).to_crs(4326)):
        assert_close(
            Polygon.from_geometry(POND, cuts, UTM).cut(0).sample(9, dtype=torch.float64)[:, 1] - CENTRE[1], 0, 1e-3
        )


@pytest.mark.parametrize(
    "message, source, options",
    [
        ("empty", shapely.Polygon(), {}),
        ("empty", geopandas.GeoSeries([]), {}),
        ("not closed", shapely.LineString([(0, 0), (1, 0), (1, 1)]), {}),
        ("got a Point", shapely.Point(0, 0), {}),
        ("no known CRS", ISLAND, {"crs": "EPSG:1"}),
        ("not the degrees", POND, {"crs": 4326}),
        ("thousands or decimals", b'x,y\n0,0\n"1,000",0\n1,1', {}),
        ("Line 3 of", b"x,y\n0,0\n1,n/a\n1,1", {}),
    ],
)
def test_refused(message, source, options):
    with pytest.raises(ValueError, match=message):
        Polygon.from_geometry(source, **options)


def test_an_outline_that_may_be_in_degrees_gets_a_warning():
    with pytest.warns(UserWarning, match="crs="):
        pond = Polygon.from_geometry(geopandas.GeoSeries([POND], crs=UTM).to_crs(4326)[0])
    with pytest.warns(UserWarning, match="crs="):
        cgrf.fit_field(pond.sample(4), [1.0, 2.0, 3.0, 1.5], domain=pond)


def test_degrees_give_what_metres_give_and_gdal_finds_the_raster(tmp_path):
    readings, at = soundings(), soundings(30)
    outline = geopandas.GeoSeries([POND], crs=UTM)
    flat, pond = Polygon.from_geometry(outline), Polygon.from_geometry(outline.to_crs(4326))
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline.to_crs(4326)[0])[0])
    assert pond.area == pytest.approx(area, rel=1e-6)
    metres = cgrf.fit_field(readings.to_crs(4326), readings.depth, [Dirichlet(flat.boundary)])
    degrees = cgrf.fit_field(readings.geometry, readings.depth, [Dirichlet(pond.boundary)])
    assert_close(degrees(at).mean, metres(at).mean, 2e-3)
    assert_close(degrees(at.to_crs(4326).get_coordinates()).mean, degrees(at).mean)
    assert_close(degrees(at, cgrf.Partial(0)).mean, metres(at, cgrf.Partial(0)).mean, 1e-4)
    assert degrees.integral().mean.item() == pytest.approx(math.pi * RADIUS**2, rel=0.02)
    flows = [
        field.integral(lake.boundary, cgrf.NormalDerivative()).mean for field, lake in ((degrees, pond), (metres, flat))
    ]
    assert_close(*flows, 0.02)
    assert_close(degrees(pond.boundary.sample(9)).mean, 0.0, 1e-8)
    assert_close(pickle.loads(pickle.dumps(degrees))(at).mean, degrees(at).mean)
    plotting.plot_field(degrees, pond, "draw", resolution=8)

    for field, lake in ((degrees, pond), (metres, flat)):
        raster = field.raster(5)
        assert raster["mean"].count() == pytest.approx(math.pi * RADIUS**2 / 25, rel=0.02)
        raster.rio.to_raster(tmp_path / "map.tif")
        raster.to_netcdf(tmp_path / "map.nc")
        with xarray.open_dataset(tmp_path / "map.nc", decode_coords="all") as back:
            assert back.rio.crs == lake.crs and back["upper"].equals(raster["upper"])
        with rasterio.open(tmp_path / "map.tif") as image:
            cell = 12, 25
            point = torch.tensor([image.xy(*cell)])
            expected = [field(point).mean, field(point).stddev, *field.quantile(point, [0.025, 0.975])]
            assert image.crs == lake.crs and np.isnan(image.read(1)[0, 0])
            assert_close(torch.tensor(image.read()[:, *cell]), torch.cat(expected), 1e-7)
    with pytest.raises(ValueError, match="limit is 25,000,000"):
        degrees.raster(1e-4)


@pytest.mark.slow
def test_a_large_region_in_degrees_with_a_function_as_its_value():
    sea = Polygon.from_geometry(shapely.box(20, 60, 26, 66), crs=4326)
    x = sea.sample(30)
    field = cgrf.fit_field(x, x[:, 1] + 1e-3 * torch.randn(30), [Dirichlet(sea.boundary, lambda p: p[..., 1])])
    assert_close(field(shore := sea.boundary.sample(9)).mean, shore[:, 1], 1e-9)
    geod = pyproj.Geod(ellps="WGS84")
    strips = [shapely.box(20, low, 26, low + 0.1).segmentize(0.05) for low in np.arange(60, 65.95, 0.1)]
    volume = sum(strip.centroid.y * abs(geod.geometry_area_perimeter(strip)[0]) for strip in strips)
    assert field.integral().mean.item() == pytest.approx(volume, rel=1e-4)


def test_data_frames_are_matched_by_name_and_index():
    table = pd.DataFrame(torch.rand(25, 2).numpy(), columns=["a", "b"], index=np.arange(25) * 3)
    values = 10 * table.a + 0.01 * torch.randn(25).numpy()
    field = cgrf.fit_field(table, values.sort_values())
    assert field(pd.DataFrame({"b": [0.1], "note": ["text"], "a": [0.9]})).mean.item() == pytest.approx(9, abs=0.1)
    with pytest.raises(ValueError, match="lacks the column 'b'"):
        field(pd.DataFrame({"a": [0.1], "c": [0.9]}))
    with pytest.raises(ValueError, match="index of y does not match"):
        cgrf.fit_field(table, values.set_axis(table.index + 1))


@pytest.mark.parametrize(
    "values, expected",
    [
        (np.ma.masked_equal([1, -9999], -9999), [1, np.nan]),
        (pd.Series([1, pd.NA], dtype="Int64"), [1, np.nan]),
        ([1.0, pd.NA, None, pd.NaT], [1, np.nan, np.nan, np.nan]),
        (np.array(["1970-01-02", "NaT"], dtype="datetime64[D]"), [86400, np.nan]),
        (np.array(["1970-01-02"], dtype="datetime64[ns]"), [86400]),
        (pd.Series(pd.to_datetime(["1970-01-02T01:00+01:00", None])), [86400, np.nan]),
        ([datetime.date(1970, 1, 2), datetime.datetime(1970, 1, 2)], [86400, 86400]),
        (pd.DataFrame({"t": pd.to_timedelta(["1min", None]), "x": [True, False]}), [[60, 1], [np.nan, 0]]),
    ],
)
def test_what_is_missing_and_dates(values, expected):
    np.testing.assert_array_equal(numbers_of(values), expected)


def test_a_masked_reading_is_dropped_and_dates_are_times():
    days = np.arange("2020-01-01", "2020-01-21", dtype="datetime64[D]")
    levels = np.ma.masked_equal(np.where(np.arange(20) == 4, -9999, np.sqrt(np.arange(20) + 1) - 1), -9999)
    start = Dirichlet(cgrf.Interval(days[0], pd.Timestamp("2020-02-01")).left)
    field = cgrf.fit_field(days, levels, [start], robust=False)
    assert "1 readings with NaN" in repr(field)
    assert field(pd.Series(days[8:9]).astype("datetime64[ns]")).mean.item() == pytest.approx(2, abs=0.01)
