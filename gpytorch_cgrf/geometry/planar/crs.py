"""Coordinate reference systems. They are kept as WKT, so that a saved outline does not need pyproj."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from torch import Tensor

from ...support.guards import from_extra


def pyproj() -> Any:
    return from_extra("pyproj", "maps", "A coordinate reference system")


def wkt_of(crs: Any) -> str | None:
    """From whatever pyproj takes, such as 4326 or "EPSG:25833"."""
    if crs is None:
        return None
    try:
        return pyproj().CRS.from_user_input(crs).to_wkt()
    except pyproj().exceptions.CRSError as error:
        raise ValueError(f'{crs!r} is no known CRS. Name one as in crs="EPSG:4326". ({error})') from None


def crs_of(wkt: str | None) -> Any:
    return None if wkt is None else pyproj().CRS.from_wkt(wkt)


def is_geographic(wkt: str | None) -> bool:
    return wkt is not None and crs_of(wkt).is_geographic


def is_same(first: str, second: str) -> bool:
    return first == second or crs_of(first).equals(crs_of(second), ignore_axis_order=True)


def transformed(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Points (n, 2), east before north. They stay as they are if either CRS is unknown."""
    if source is None or target is None or is_same(source, target):
        return points
    transformer = pyproj().Transformer.from_crs(crs_of(source), crs_of(target), always_xy=True)
    moved = np.stack(transformer.transform(*points.T), -1)
    return np.where(np.isnan(points), np.nan, moved)


def metres_per_unit(wkt: str, latitude: Tensor) -> tuple[Tensor, Tensor]:
    """To the east and to the north, for a geographic CRS."""
    crs = crs_of(wkt)
    radians, ellipsoid = crs.axis_info[0].unit_conversion_factor, crs.get_geod()
    angle = radians * latitude
    flattened = 1 - ellipsoid.es * angle.sin() ** 2
    across = ellipsoid.a / flattened.sqrt()
    along = across * (1 - ellipsoid.es) / flattened
    return radians * across * angle.cos(), radians * along


def warn_if_degrees(lower: Tensor, upper: Tensor) -> None:
    """For an outline without a CRS. One in degrees is small, and far from the origin for its size."""
    size = float((upper - lower).max())
    longitude, latitude = ((lower + upper) / 2).abs().tolist()
    if longitude <= 360 and latitude <= 90 and size < min(5.0, 0.15 * max(longitude, latitude)):
        warnings.warn(
            "This outline may be in degrees, and it has no CRS, so it is taken as a plane. If it is in degrees, make "
            'it with Polygon.from_geometry(outline, crs="EPSG:4326"). If not, crs= of its own silences this.',
            stacklevel=3,
        )
