"""Reading polygons and lines from maps: GeoJSON, WKT, GIS files, tables of rings and shapely or geopandas objects."""

from __future__ import annotations

import codecs
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...support.guards import from_extra
from ...support.tables import is_pandas
from .crs import transformed, wkt_of
from .ring_tables import rings_in

_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_WKT = re.compile(r"(?:SRID=(\d+);)?\s*([A-Z]+(?:\s+[ZM]+)?\s*(?:\(.*\)|EMPTY))", re.IGNORECASE | re.DOTALL)
_GIS_FILES = (".shp", ".gpkg", ".zip", ".fgb", ".gml", ".kml", ".gdb")
_LINES = ("LineString", "LinearRing")


class _Source(NamedTuple):
    geometry: Any
    """As GeoJSON has it."""
    crs: Any = None


def read_polygons(source: Any) -> tuple[list[list[Any]], Any]:
    """For each piece its rings, the exterior first; and the source's CRS, if it has one."""
    geometry, crs = _parsed(source)
    members = list(_members(geometry))
    if not members:
        raise ValueError("The geometry is empty. Give at least one Polygon with coordinates.")
    if all(kind in _LINES for kind, _ in members):
        return _nested(_closed([_without_heights(line) for _, line in members])), crs
    _require_kind(members, ("Polygon",), "Drop it, or pass lines as cuts=.")
    return [[_without_heights(ring) for ring in rings] for _, rings in members], crs


def read_lines(source: Any, crs: str | None) -> list[Any]:
    """In this CRS, if they have another."""
    if isinstance(source, list | tuple):
        lines = []
        for member in source:
            is_a_line = hasattr(member, "__len__") and not _is_map(member)
            lines += [member] if is_a_line else read_lines(member, crs)
        return lines
    geometry, own_crs = _parsed(source)
    members = list(_members(geometry))
    _require_kind(members, _LINES, "Cuts must be lines.")
    own_crs = None if crs is None else wkt_of(own_crs)
    return [transformed(np.array(_without_heights(line), dtype=float), own_crs, crs) for _, line in members]


def _without_heights(line: Any) -> list[Any]:
    return [position[:2] for position in line]


def _is_map(source: Any) -> bool:
    return isinstance(source, str | bytes | Mapping) or hasattr(source, "__geo_interface__")


def _closed(lines: list[Any]) -> list[Any]:
    """A shoreline may come in stretches, which are joined."""

    def is_closed(line: Any) -> bool:
        return len(line) > 3 and tuple(line[0]) == tuple(line[-1])

    if all(map(is_closed, lines)):
        return lines
    shapely = from_extra("shapely", "maps", "An outline of several lines")
    joined = [list(line.coords) for line in shapely.get_parts(shapely.line_merge(shapely.MultiLineString(lines)))]
    for line in joined:
        if not is_closed(line):
            raise ValueError(
                f"A LineString of the outline is not closed: it runs from {line[0]} to {line[-1]}. Close it, or pass "
                "it as cuts=."
            )
    return joined


def _nested(rings: list[Any]) -> list[list[Any]]:
    """Pieces from bare rings. One that lies inside an odd number of others is a hole."""
    if len(rings) == 1:
        return [rings]
    shapely = from_extra("shapely", "maps", "An outline of several rings")
    filled = [shapely.Polygon(ring) for ring in rings]
    inner, _ = shapely.STRtree(filled).query(filled, predicate="within")
    is_hole = np.bincount(inner, minlength=len(rings)) % 2 == 0  # each lies within itself
    first, *others = (ring for ring, hole in zip(rings, is_hole) if not hole)
    return [[first, *(ring for ring, hole in zip(rings, is_hole) if hole)], *([ring] for ring in others)]


def _parsed(source: Any) -> _Source:
    if isinstance(source, os.PathLike):
        path = Path(source)
        if path.suffix.lower() in _GIS_FILES:
            return _from_gis_file(path)
        return _from_text(_decoded(path.read_bytes()), str(source))
    if isinstance(source, bytes):
        return _from_text(_decoded(source), "The text")
    if isinstance(source, str):
        text = source.lstrip("\ufeff \t\r\n").rstrip()
        is_text = text.startswith("{") or _WKT.fullmatch(text)
        return _from_text(source, "The text") if is_text and not os.path.isfile(source) else _parsed(Path(source))
    if hasattr(source, "geometry") and hasattr(source, "crs"):  # geopandas
        return _Source(_collection(source.geometry), source.crs)
    if is_pandas(source):
        return _from_text(source.to_csv(index=False), "The data frame")
    if isinstance(source, list | tuple) and source and all(hasattr(part, "__geo_interface__") for part in source):
        return _Source(_collection(source))
    return _from_geojson(getattr(source, "__geo_interface__", source))


def _collection(geometries: Any) -> dict[str, Any]:
    present = [geometry for geometry in geometries if geometry is not None and not getattr(geometry, "is_empty", False)]
    return {"type": "GeometryCollection", "geometries": [geometry.__geo_interface__ for geometry in present]}


def _from_geojson(geometry: Any) -> _Source:
    """GeoJSON is meant to be in degrees, but often is not. So only a CRS that it names counts."""
    named = (geometry.get("crs") or {}) if isinstance(geometry, Mapping) else {}
    return _Source(geometry, named.get("properties", {}).get("name"))


def _from_gis_file(path: Path) -> _Source:
    pyogrio = from_extra("pyogrio", "maps", f"Reading a {path.suffix} file")
    shapely = from_extra("shapely", "maps", f"Reading a {path.suffix} file")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        layers = [name for name, kind in pyogrio.list_layers(path) if kind and "Point" not in kind]
        if len(layers) != 1:
            raise ValueError(
                f"{path} has {len(layers)} layers of polygons or lines, {layers}, and one is needed. Pass "
                "geopandas.read_file(path, layer=...)."
            )
        about, _, geometries, _ = pyogrio.raw.read(path, layer=layers[0], columns=[], force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise ValueError(f"{path} cannot be read: {error} A shapefile needs its .shx file beside it.") from None
    return _Source(_collection(shapely.from_wkb(geometries)), about["crs"])


def _decoded(raw: bytes) -> str:
    """Only names can hold letters beyond ASCII, and they are not read, so a legacy code page does no harm."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    return raw.decode(json.detect_encoding(raw), errors="replace")


def _from_text(text: str, name: str) -> _Source:
    text = text.lstrip("\ufeff")
    if text.strip().startswith("{"):
        try:
            return _from_geojson(json.loads(text))
        except json.JSONDecodeError as error:
            raise ValueError(f"{name} is not valid GeoJSON: {error}.") from None
    if match := _WKT.fullmatch(text.strip()):
        shapely = from_extra("shapely", "maps", "Reading WKT")
        try:
            return _Source(shapely.from_wkt(match[2]).__geo_interface__, int(match[1] or 0) or None)
        except shapely.errors.ShapelyError as error:
            raise ValueError(f"{name} is not valid WKT for one geometry: {error}.") from None
    if (rings := rings_in(text, name)) is None:
        raise ValueError(
            f"{name} is neither GeoJSON nor WKT, nor a table with the columns x and y, and perhaps ring. Read other "
            "formats with geopandas, and pass the result."
        )
    return _Source({"type": "MultiPolygon", "coordinates": _nested(rings) if rings else []})


def _members(geometry: Any) -> Iterator[tuple[str, Any]]:
    """The kind and the coordinates of each single geometry that is not empty."""
    if not isinstance(geometry, Mapping):
        raise TypeError(
            f"Expected GeoJSON, WKT, a path or an object with __geo_interface__, but got {type(geometry).__name__}."
        )
    kind = str(geometry.get("type"))
    if kind == "Feature":
        yield from () if geometry.get("geometry") is None else _members(geometry["geometry"])
    elif kind in _MEMBERS:
        for member in geometry.get(_MEMBERS[kind], []):
            yield from _members(member)
    else:
        coordinates = geometry.get("coordinates", ())
        singles = coordinates if kind.startswith("Multi") else [coordinates]
        yield from ((kind.removeprefix("Multi"), single) for single in singles if len(single) and np.size(single[0]))


def _require_kind(members: list[tuple[str, Any]], wanted: tuple[str, ...], remedy: str) -> None:
    for kind, _ in members:
        if kind not in wanted:
            raise ValueError(f"Expected {wanted[0]} or Multi{wanted[0]} geometries, but got a {kind}. {remedy}")
