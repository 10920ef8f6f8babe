"""One reader for the results of digital image correlation (DIC)."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from .headers import MILLIMETRES, PIXELS, Meaning, meaning_of
from .tables import Columns, read_table

_SUFFIXES = (".csv", ".txt", ".tsv", ".dat")


class Measurement(NamedTuple):
    """One row for each valid point in each frame. Positions are those before the deformation."""

    frames: np.ndarray
    positions: np.ndarray
    displacements: np.ndarray
    dropped: int
    """How many invalid points were left out."""

    @property
    def units(self) -> str:
        """Of the positions and the displacements: "mm", or "px" for an export that is not calibrated."""
        return "px" if isinstance(self, _InPixels) else "mm"

    def __repr__(self) -> str:
        size = f"{len(self.frames):,} points in {len(set(self.frames))} frame(s)"
        return f"{size}, in {self.units}; {self.dropped:,} invalid ones dropped"


class _InPixels(Measurement):
    pass


def read_dic(path: str | Path, columns: Mapping[str, str] | None = None, units: str | None = None) -> Measurement:
    """Read DuoDIC's .mat file; a long table with the columns frame, x, y, u and v; or a DIC program's export.

    A table is in mm, unless a unit follows a column's name, as in `x [m]` or `x_mm`. It may be in UTF-8, UTF-16 or a
    single-byte encoding, with commas, semicolons, tabs or spaces between its values, and with decimal commas. Title
    rows, empty rows, a row of units and a header behind `#` are fine. For anything unclear, the error names the line.

    In a folder, each file's name ends in its frame's number, and a last `_0` or `_1` is the camera. A .mat file must
    have MATLAB's format 7.3, and is rotated to the specimen's axes. MatchID's positions have the displacement taken
    off, so that all positions are those before the deformation.

    Invalid points are dropped and counted: those with a missing value, with a negative `sigma`, `ZNCC` or `MATCH`, or,
    in an export, filled with zeros.

    Args:
        path: One file, or a folder with a file for each frame, numbered in its name.
        columns: The file's own names for "x", "y", "u" and "v", and for "frame" if it has one.
        units: Those of columns whose header gives none, such as "m" or "px". By default, the program's own.
    """
    if columns is not None and set(columns) - {"frame"} != set("xyuv"):
        raise ValueError(f"`columns` must name x, y, u and v, and may name frame. It names {', '.join(columns)}.")
    path = Path(path)
    if not path.exists():
        raise ValueError(f"{path} does not exist. docs/data.md says where to get sample data.")
    if path.suffix.lower() == ".mat":
        rows, in_pixels = _duodic(path), (False,)
    else:
        files = [f for f in sorted(path.iterdir()) if f.suffix.lower() in _SUFFIXES] if path.is_dir() else [path]
        files = [file for file in files if file == path or not file.name.lower().startswith((".", "license", "readme"))]
        if not files:
            raise ValueError(f"{path} holds no export: no file ends in {', '.join(_SUFFIXES)}.")
        parts, in_pixels = zip(*(_export(file, len(files) == 1, columns, units) for file in files))
        if len(set(in_pixels)) > 1:
            raise ValueError(f"{path} mixes files in pixels with calibrated ones. Read them apart.")
        owners = dict[float, Path]()
        for file, part in zip(files, parts):
            for frame in np.unique(part[np.isfinite(part[:, 0]), 0]):
                if owners.setdefault(frame, file) != file:
                    raise ValueError(f"{owners[frame].name} and {file.name} both hold frame {frame:g}. Remove one.")
        rows = np.concatenate(parts)
    valid = np.isfinite(rows).all(1)
    if not valid.any():
        raise ValueError(f"All {len(rows)} points in {path.name} are invalid. Check the correlation and the export.")
    rows = rows[valid][np.argsort(rows[valid, 0], kind="stable")]
    kind = _InPixels if in_pixels[0] else Measurement
    return kind(rows[:, 0], rows[:, 1:3], rows[:, 3:], int((~valid).sum()))


def _export(path: Path, is_alone: bool, named: Mapping[str, str] | None, unit: str | None) -> tuple[np.ndarray, bool]:
    """Rows of frame, x, y, u and v, with NaN in the invalid ones, and whether they are in pixels."""
    meanings: list[Meaning] = []

    def recognise(header: list[str]) -> Columns | None:
        if meaning := meaning_of(header, named, unit):
            meanings.append(meaning)
        return meaning.columns if meaning else None

    expected = ", ".join(named.values()) if named else "the positions x and y and the displacements u and v"
    table = read_table(path, recognise, expected)
    (meaning,) = meanings
    in_pixels = set(meaning.units) <= set(PIXELS)
    if not in_pixels and not set(meaning.units) <= set(MILLIMETRES):
        raise ValueError(
            f"{path.name} has x, y, u and v in {', '.join(meaning.units)}. They must all be pixels, or all be among "
            f"{', '.join(MILLIMETRES)}. Name other columns in `columns`."
        )
    rows = np.stack([table[key] * MILLIMETRES.get(own, 1.0) for key, own in zip("xyuv", meaning.units)], -1)
    if meaning.is_deformed:
        rows[:, :2] -= rows[:, 2:]
    for quality in table.keys() - {"frame", *"xyuv"}:
        rows[~(table[quality] >= 0)] = np.nan
    if "frame" in table:
        return np.c_[table["frame"], rows], in_pixels
    rows[~rows.any(1)] = np.nan  # how the programs fill a lost point
    numbers = re.findall(r"\d+", re.sub(r"(?<=\d)_[01](?=\.)|vic-?[23]d", "", path.name.lower()))  # _0 is the camera
    if not numbers and not is_alone:
        raise ValueError(f"{path.name} has no frame number in its name. Rename it, as in frame_0010.csv, or remove it.")
    return np.c_[np.full(len(rows), float(numbers[-1]) if numbers else 0.0), rows], in_pixels


def _duodic(path: Path) -> np.ndarray:
    """From camera axes to the principal axes of the first frame, the longest first and along the pull."""
    try:
        with h5py.File(path) as file:
            points, moves = (
                np.stack([file[frame][()].T for frame in file[name][()].flat])
                for name in ("DIC3D/Points3D", "DIC3D/Disp/DispVec")
            )
    except (OSError, KeyError) as error:
        raise ValueError(f"{path.name} is not DuoDIC's DIC3D result. Save that from MATLAB with -v7.3.") from error
    first = points[0][np.isfinite(points[0]).all(1)]
    axes = np.linalg.svd(first - first.mean(0), full_matrices=False)[2][:2].T
    axes = axes * (1 if np.nanmean(moves[-1] @ axes[:, 0]) >= 0 else -1)
    positions = np.broadcast_to((points[0] - first.mean(0)) @ axes, (*moves.shape[:2], 2))
    frames = np.repeat(np.arange(len(moves)), moves.shape[1])
    return np.c_[frames, positions.reshape(-1, 2), (moves @ axes).reshape(-1, 2)]
