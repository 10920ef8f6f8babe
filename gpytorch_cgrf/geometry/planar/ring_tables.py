"""Reading an outline from a table of its vertices: a column for x, one for y, and perhaps one that names the ring."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence

_HEADINGS = {
    "x": r"x|e|east(ing)?|lon(g|gitude)?|lng",
    "y": r"y|n|north(ing)?|lat(itude)?",
    "ring": r"ring|part|loop|contour|polygon",
}
_WITH_A_UNIT = r"(?:{})(?:[\W_].*)?"
_Line = tuple[int, list[str]]


def rings_in(text: str, name: str) -> list[list[tuple[float, float]]] | None:
    """The rings in the order of their first rows, or None if the text is no such table."""
    for delimiter in ("\t", ";", ",", "|", " "):
        lines = _split(text, delimiter)
        for place, (_, cells) in enumerate(lines):
            if columns := _named_columns(cells):
                if delimiter == ",":
                    _require_unambiguous(lines[place + 1 :], columns, name)
                return _rings(lines[place + 1 :], columns, cells, name)
        widths = {len(cells) for _, cells in lines}
        if widths == {2} and all(_number(cell) is not None for cell in lines[0][1]):
            return _rings(lines, {"x": 0, "y": 1}, ["", ""], name)
    return None


def _split(text: str, delimiter: str) -> list[_Line]:
    """The lines that hold anything, with their numbers."""
    reader = csv.reader(text.splitlines(), delimiter=delimiter, skipinitialspace=True)
    lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(number, cells) for number, cells in lines if any(cells)]


def _named_columns(cells: Sequence[str]) -> dict[str, int] | None:
    columns = {}
    for role, pattern in _HEADINGS.items():
        is_it = [bool(re.fullmatch(_WITH_A_UNIT.format(pattern), cell.lstrip("# "), re.IGNORECASE)) for cell in cells]
        if sum(is_it) > 1 and role != "ring":
            return None
        if any(is_it):
            columns[role] = is_it.index(True)
    return columns if {"x", "y"} <= columns.keys() else None


def _require_unambiguous(lines: Sequence[_Line], columns: dict[str, int], name: str) -> None:
    for number, cells in lines:
        for cell in (cells[k] for k in columns.values() if k < len(cells)):
            if re.fullmatch(r"[-+]?\d{1,3},\d{3}", cell):
                raise ValueError(
                    f"Line {number} of {name} has {cell!r}, whose comma may mark thousands or decimals. Save the "
                    "numbers with a decimal point and no thousands separator."
                )


def _number(cell: str) -> float | None:
    """A comma that survives the splitting is a decimal one."""
    text = cell.replace("\N{MINUS SIGN}", "-")
    return float(text.replace(",", ".")) if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text) else None


def _rings(
    lines: Sequence[_Line], columns: dict[str, int], header: list[str], name: str
) -> list[list[tuple[float, float]]]:
    rings: dict[object, list[tuple[float, float]]] = {}
    for number, cells in lines:
        if cells == header or cells[0].startswith("#"):
            continue
        is_whole = max(columns.values()) < len(cells) and not any(cells[len(header) :])
        x, y = (_number(cells[columns[role]]) if is_whole else None for role in "xy")
        label = cells[columns["ring"]] if is_whole and "ring" in columns else "0"
        if x is None or y is None or not label:
            raise ValueError(
                f"Line {number} of {name} is not a vertex: {cells}. Give each its ring and two plain numbers, with no "
                "thousands separators, or delete the line."
            )
        ring = _number(label)
        rings.setdefault(label if ring is None else ring, []).append((x, y))
    return list(rings.values())
