"""Reading polygons and lines from GeoJSON and WKT."""

from __future__ import annotations

import codecs
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...support.guards import from_extra

_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_WKT = re.compile(r"(?:SRID=\d+;)?\s*([A-Z]+(?:\s+[ZM]+)?\s*(?:\(.*\)|EMPTY))", re.IGNORECASE | re.DOTALL)


def read_polygons(source: Any) -> list[list[Any]]:
    """For each piece its rings, the exterior first."""
    polygons = _of_kind("Polygon", _parsed(source))
    if not polygons:
        raise ValueError("The geometry is empty. Give at least one Polygon with coordinates.")
    return [[_without_heights(ring) for ring in rings] for rings in polygons]


def _without_heights(line: Any) -> list[Any]:
    return [position[:2] for position in line]


def read_lines(source: Any) -> list[Any]:
    if isinstance(source, list | tuple):
        lines = []
        for member in source:
            is_a_line = hasattr(member, "__len__") and not _is_map(member)
            lines += [member] if is_a_line else read_lines(member)
        return lines
    return [_without_heights(line) for line in _of_kind("LineString", _parsed(source))]


def _is_map(source: Any) -> bool:
    return isinstance(source, str | bytes | Mapping) or hasattr(source, "__geo_interface__")


def _parsed(source: Any) -> Any:
    if isinstance(source, os.PathLike):
        return _from_text(_decoded(Path(source).read_bytes()), str(source))
    if isinstance(source, bytes):
        return _from_text(_decoded(source), "The text")
    if isinstance(source, str):
        text = source.lstrip("\ufeff \t\r\n").rstrip()
        is_text = text.startswith("{") or _WKT.fullmatch(text)
        return _from_text(source, "The text") if is_text and not os.path.isfile(source) else _parsed(Path(source))
    return getattr(source, "__geo_interface__", source)


def _decoded(raw: bytes) -> str:
    """Only names can hold letters beyond ASCII, and they are not read, so a legacy code page does no harm."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    return raw.decode(json.detect_encoding(raw), errors="replace")


def _from_text(text: str, name: str) -> Any:
    text = text.lstrip("\ufeff").strip()
    if text.startswith("{"):
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            raise ValueError(f"{name} is not valid GeoJSON: {error}.") from None
    if not (match := _WKT.fullmatch(text)):
        raise ValueError(
            f"{name} is neither GeoJSON nor WKT. Read other formats, such as shapefiles, with geopandas, and pass the "
            "result."
        )
    shapely = from_extra("shapely", "maps", "Reading WKT")
    try:
        return shapely.from_wkt(match[1]).__geo_interface__
    except shapely.errors.ShapelyError as error:
        raise ValueError(f"{name} is not valid WKT for one geometry: {error}.") from None


def _of_kind(wanted: str, geometry: Any) -> list[Any]:
    """The coordinates of each Polygon, or of each LineString."""
    if not isinstance(geometry, Mapping):
        raise TypeError(
            f"Expected GeoJSON, WKT, a path or an object with __geo_interface__, but got {type(geometry).__name__}."
        )
    kind = geometry.get("type")
    if kind == "Feature":
        return [] if geometry.get("geometry") is None else _of_kind(wanted, geometry["geometry"])
    if kind in _MEMBERS:
        return [rings for member in geometry.get(_MEMBERS[kind], []) for rings in _of_kind(wanted, member)]
    if kind not in (wanted, f"Multi{wanted}"):
        raise ValueError(
            f"Expected {wanted} or Multi{wanted} geometries, but got a {kind}. Drop it, or pass lines as cuts=."
        )
    coordinates = geometry.get("coordinates", ())
    members = [coordinates] if kind == wanted else coordinates
    return [member for member in members if len(member)]
