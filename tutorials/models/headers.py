"""What the columns of each DIC program's export mean."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "\N{GREEK SMALL LETTER MU}m": 1e-3, "in": 25.4}
PIXELS = ("px", "pixel", "pixels")
_HEADING = re.compile(r"(.*?)(?:[_ ](mm|cm|m|um|px))?(?:\s*[\[(]\s*(.*?)\s*[\])].*)?", re.IGNORECASE | re.DOTALL)
_QUALITIES = ("sigma", "zncc", "match", "r1r2 zncc", "r1t1 zncc", "r1t2 zncc")
"""Each is negative where a point was lost."""


class Program(NamedTuple):
    names: tuple[str, ...]
    """Of x, y, u and v."""
    unit: str = "mm"
    """Where the header gives none."""
    is_deformed: bool = False
    """Whether its positions have the displacement added."""
    mark: str = ""
    """Another column that it must have."""


# The first that fits is taken, so calibrated columns come before pixels.
PROGRAMS = {
    "MatchID": Program(
        ("coor.x", "coor.y", "disp.horizontal displacement u", "disp.vertical displacement v"), is_deformed=True
    ),
    "Vic-2D": Program(("x_c", "y_c", "u_c", "v_c")),
    "OpenCorr, stereo": Program(("ref_x", "ref_y", "u", "v")),
    "OpenCorr": Program(("x", "y", "u", "v"), "px", mark="zncc"),
    "Aramis": Program(("x_undef", "y_undef", "u", "v")),
    "DICe": Program(("coordinate_x", "coordinate_y", "displacement_x", "displacement_y"), "px"),
    "DaVis": Program(("x", "y", "x-displacement", "y-displacement")),
    "a plain table, or Vic-3D": Program(("x", "y", "u", "v")),
}


class Heading(NamedTuple):
    name: str
    unit: str


class Meaning(NamedTuple):
    columns: dict[str, int]
    """Of x, y, u and v, and of the frame and the qualities if there are any."""
    units: list[str]
    is_deformed: bool


def _spelt(name: str) -> str:
    """Without its case and what stands between its words, which a spreadsheet or a script may have changed."""
    return re.sub(r"[\s_.-]+", "", name.lower())


def meaning_of(header: list[str], named: Mapping[str, str] | None, unit: str | None) -> Meaning | None:
    """None if this is no header. `named` and `unit` are the user's own."""
    headings = [Heading(m[1], (m[3] or m[2] or "").lower()) for m in map(_HEADING.fullmatch, header) if m]
    names = [_spelt(heading.name) for heading in headings]
    others = {name: names.index(_spelt(name)) for name in ("frame", *_QUALITIES) if _spelt(name) in names}
    if named is not None:
        matches = {key: [k for k, h in enumerate(headings) if own in (h.name, header[k])] for key, own in named.items()}
        if not all(matches.values()):
            return None
        columns = {key: _only(key, found) for key, found in matches.items()}
        is_deformed = names[columns["x"]] == _spelt(PROGRAMS["MatchID"].names[0])
        return Meaning(others | columns, [headings[columns[key]].unit or unit or "mm" for key in "xyuv"], is_deformed)
    for program in PROGRAMS.values():
        if {*map(_spelt, program.names), program.mark} <= {*names, ""}:
            columns = {key: _calibrated(key, name, headings) for key, name in zip("xyuv", program.names)}
            units = [
                headings[k].unit or unit or _unit_of(headings[k].name, headings, program) for k in columns.values()
            ]
            return Meaning(others | columns, units, program.is_deformed)
    return None


def _calibrated(key: str, name: str, headings: list[Heading]) -> int:
    """Vic-3D names its columns in millimetres and in pixels alike, but for the letter case."""
    names = [_spelt(heading.name) for heading in headings]
    found = [k for k, own in enumerate(names) if own == _spelt(name)]
    # Only the calibrated columns have a third component, and that survives a change of case.
    triple, place = ("xyz", "xy".find(key)) if key in "xy" else ("uvw", "uv".find(key))
    is_case_kept = all(heading.name == "sigma" for heading in headings if heading.name.lower() == "sigma")
    for preferred in (
        [k for k in found if headings[k].unit in MILLIMETRES],
        [k for k in found if names[k - place : k - place + 3] == list(triple)],
        [k for k in found if is_case_kept and headings[k].name.isupper()],
    ):
        if len(preferred) == 1:
            return preferred[0]
    return _only(key, found)


def _unit_of(name: str, headings: list[Heading], program: Program) -> str:
    """Vic writes pixels in lower case, and `sigma` marks its files."""
    written = {heading.name.lower(): heading.name for heading in reversed(headings)}
    if program.names != ("x", "y", "u", "v") or program.mark or "sigma" not in written or "z" in written:
        return program.unit
    if written["sigma"] != "sigma":
        raise ValueError("The letter case was changed, so it no longer tells millimetres from pixels. Give `units`.")
    return "mm" if name.isupper() else "px"


def _only(key: str, found: list[int]) -> int:
    if len(found) > 1:
        raise ValueError(
            f"{len(found)} columns could be {key}. Name the right ones in `columns`, or remove the others."
        )
    return found[0]
