"""One reader for the results of digital image correlation (DIC)."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from .tables import Columns, read_table

_NAMES = {
    "frame": ("frame",),
    "x": ("x", "coor.x"),
    "y": ("y", "coor.y"),
    "u": ("u", "x-displacement", "disp.horizontal displacement u"),
    "v": ("v", "y-displacement", "disp.vertical displacement v"),
    "sigma": ("sigma",),
}
_MILLIMETRES = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "\N{GREEK SMALL LETTER MU}m": 1e-3, "in": 25.4}
_HEADING = re.compile(r"(.*?)(?:\s*[\[(]\s*(.*?)\s*[\])].*|_(mm|cm|m|um|px))?", re.IGNORECASE)
_SUFFIXES = (".csv", ".txt", ".tsv", ".dat")


class Measurement(NamedTuple):
    """One row for each valid point in each frame, in mm."""

    frames: np.ndarray
    positions: np.ndarray
    displacements: np.ndarray
    dropped: int
    """How many invalid points were left out."""

    def __repr__(self) -> str:
        return f"{len(self.frames):,} points in {len(set(self.frames))} frame(s); {self.dropped:,} invalid ones dropped"


def read_dic(path: str | Path) -> Measurement:
    """Read DuoDIC's .mat file; a long table with the columns frame, x, y, u and v; or Vic-3D, MatchID or DaVis
    exports: one file, or a folder with a file for each frame, numbered in its name.
    """
    path = Path(path)
    if not path.exists():
        raise ValueError(f"{path} does not exist. docs/data.md says where to get sample data.")
    if path.suffix.lower() == ".mat":
        rows = _duodic(path)
    else:
        files = [f for f in sorted(path.iterdir()) if f.suffix.lower() in _SUFFIXES] if path.is_dir() else [path]
        files = [file for file in files if file == path or not file.name.lower().startswith((".", "license", "readme"))]
        if not files:
            raise ValueError(f"{path} holds no export: no file ends in {', '.join(_SUFFIXES)}.")
        parts, owners = [_export(file, len(files) == 1) for file in files], dict[float, Path]()
        for file, part in zip(files, parts):
            for frame in np.unique(part[np.isfinite(part[:, 0]), 0]):
                if owners.setdefault(frame, file) != file:
                    raise ValueError(f"{owners[frame].name} and {file.name} both hold frame {frame:g}. Remove one.")
        rows = np.concatenate(parts)
    valid = np.isfinite(rows).all(1)
    if not valid.any():
        raise ValueError(f"All {len(rows)} points in {path.name} are invalid. Check the correlation and the export.")
    rows = rows[valid][np.argsort(rows[valid, 0], kind="stable")]
    return Measurement(rows[:, 0], rows[:, 1:3], rows[:, 3:], int((~valid).sum()))


def _export(path: Path, is_alone: bool) -> np.ndarray:
    """Rows of frame, x, y, u and v, with NaN in the invalid ones."""
    scales: dict[str, float] = {}

    def recognise(header: list[str]) -> Columns | None:
        headings = [(m[1], (m[2] or m[3] or "").lower()) if (m := _HEADING.fullmatch(h)) else (h, "") for h in header]
        found = {key: [k for k, (h, _) in enumerate(headings) if h.lower() in names] for key, names in _NAMES.items()}
        if not all(found[key] for key in "xyuv"):
            return None
        for key in "xyuv":
            # Vic-3D writes millimetres in capitals and pixels in lower case, often without units.
            is_vic = len(found[key]) > 1 or bool(found["sigma"])
            found[key] = [k for k in found[key] if not is_vic or headings[k][0].isupper() or headings[k][1]]
            found[key] = [k for k in found[key] if headings[k][1] in _MILLIMETRES]
            if len(found[key]) != 1:
                raise ValueError(
                    f"{path.name} has {len(found[key])} columns for {key} in a unit of length, and needs one. "
                    f"Export calibrated results, not pixels, or name the column '{key.upper()} [mm]'."
                )
            scales[key] = _MILLIMETRES[headings[found[key][0]][1]]
        return {key: columns[0] for key, columns in found.items() if columns}

    table = read_table(path, recognise, "the positions x and y and the displacements u and v")
    rows = np.stack([table[key] * scales[key] for key in "xyuv"], -1)
    if "sigma" in table:
        rows[~(table["sigma"] >= 0)] = np.nan
    if "frame" in table:
        return np.c_[table["frame"], rows]
    rows[~rows.any(1)] = np.nan  # how the programs fill a lost point
    numbers = re.findall(r"\d+", re.sub(r"(?<=\d)_[01](?=\.)|vic-?[23]d", "", path.name.lower()))  # _0 is the camera
    if not numbers and not is_alone:
        raise ValueError(f"{path.name} has no frame number in its name. Rename it, as in frame_0010.csv, or remove it.")
    return np.c_[np.full(len(rows), float(numbers[-1]) if numbers else 0.0), rows]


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
