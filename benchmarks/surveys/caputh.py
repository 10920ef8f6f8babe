"""A raw sonar survey of Lake Caputh, in degrees and along tracks, with each day held out in turn."""

from __future__ import annotations

import re
import time
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import torch
from scipy.spatial import cKDTree

import gpytorch_cgrf as cgrf
from benchmarks import peers
from tutorials.models.report import outside_data, print_table


def load(folder: Path) -> tuple[cgrf.Polygon, Any]:
    """The lake, and the soundings in its CRS."""
    lake = cgrf.Polygon.from_geometry(folder / "waterbody.shp")
    table = pd.read_csv(folder / "soundings.csv", parse_dates=["time"])
    points = geopandas.points_from_xy(table.longitude, table.latitude, crs=4326)
    return lake, geopandas.GeoDataFrame(table, geometry=points).to_crs(lake.crs)


def fitted(lake: cgrf.Polygon, soundings: Any) -> cgrf.Solution:
    shore = cgrf.Dirichlet(lake.boundary, cgrf.Uncertain(0.0))
    return cgrf.fit_field(soundings, soundings.depth, [shore], groups=soundings.track)


def reported_at(field: cgrf.Solution, distances: np.ndarray) -> float:
    """The report's error for readings at these distances from the others."""
    errors, reaches = np.array(re.findall(r"^  (\S+) at \S+ to (\S+) from", repr(field), re.MULTILINE), dtype=float).T
    return float(np.sqrt(np.mean(errors[np.searchsorted(reaches[:-1], distances)] ** 2)))


def one_day(lake: cgrf.Polygon, train: Any, test: Any) -> list[str]:
    x, at = (torch.tensor(table.get_coordinates().to_numpy()) for table in (train, test))
    depths = torch.tensor(test.depth.to_numpy())
    start = time.perf_counter()
    field = fitted(lake, train)
    belief = field(test)
    seconds = time.perf_counter() - start
    misses = belief.mean - depths
    covered = (misses.abs() <= 1.96 * (belief.variance + torch.as_tensor(field.noise) ** 2).sqrt()).double().mean()
    triangles = peers.triangulation(x, torch.tensor(train.depth.to_numpy()), at)[0] - depths
    errors = [f"{some.square().mean().sqrt():.3f}" for some in (misses, triangles)]
    reported = reported_at(field, cKDTree(x).query(at)[0])
    return [
        f"{len(test):,}",
        *errors,
        f"{covered:.0%}",
        f"{reported:.2f}",
        f"{len(field.outliers)}",
        f"{seconds:.0f} s",
    ]


def main() -> None:
    if (folder := outside_data("caputh")) is None:
        return
    lake, soundings = load(folder)
    days = soundings.time.dt.date
    rows = [[day, *one_day(lake, soundings[days != day], soundings[days == day])] for day in days.unique()]
    header = ["day", "readings", "RMSE", "a triangulation's", "covered", "reported", "outliers", "time"]
    print_table("Each day from the other four", header, rows)

    rows = []
    for name, half in (("even", soundings.track % 2 == 0), ("odd", soundings.track % 2 == 1)):
        volume = fitted(lake, soundings[half]).integral()
        rows.append([name, f"{volume.mean:,.0f} ± {1.96 * volume.stddev:,.0f}"])
    print_table("The volume from half the tracks", ["tracks", "m³, with its 95% band"], rows)
