"""Numeric text tables, as programs and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

Columns = dict[str, int]
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "nan(ind)", "-nan(ind)", "#num!"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_SEPARATORS = ",;\t| "


def _decoded(raw: bytes) -> str:
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if b"\0" in raw[:200]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # only ASCII and µ are ever read, so the exact code page does not matter
        return raw.decode("latin-1")


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    return [
        cell.strip().strip('"') for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def read_table(path: Path, recognise: Callable[[list[str]], Columns | None], expected: str) -> dict[str, np.ndarray]:
    """The columns that `recognise` picks from the first line that it takes for a header. A missing value is NaN."""
    text = unicodedata.normalize("NFKC", _decoded(path.read_bytes())).replace("\N{MINUS SIGN}", "-")
    lines = re.split(r"\r\n|\r|\n", re.sub("[\0\x1a\ufeff\u200b]", "", text))
    for start, line in enumerate(lines[:200]):
        for separator in _SEPARATORS:
            if len(line) < csv.field_size_limit() and (columns := recognise(header := _cells(line, separator))):
                rows = list(_numbers(path, lines, start + 1, separator, header, columns))
                if not rows:
                    raise ValueError(f"{path.name} has a header but no rows.")
                return dict(zip(columns, np.array(rows).T))
    raise ValueError(f"{path.name} has no header line that names {expected}. Export it as CSV, with those columns.")


def _numbers(
    path: Path, lines: list[str], start: int, separator: str, header: list[str], columns: Columns
) -> Iterator[list[float]]:
    marks, width = dict[str, str](), max(k for k, name in enumerate(header) if name) + 1
    for number, line in enumerate(lines[start:], start + 1):
        cells, place = _cells(line, separator), f"{path.name}, line {number}"
        if not any(cells) or cells == header or (line.startswith("#") and len(cells) < width):
            continue
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"{place}, has {len(cells)} field(s) and the header has {width}. Remove lines that are not data; "
                "with decimal commas, separate the fields by semicolons."
            )
        row = []
        for column in columns.values():
            cell = cells[column].lower()
            if cell not in _MISSING and not _NUMBER.fullmatch(cell):
                raise ValueError(
                    f"{place}: {cells[column]!r} under {header[column]!r} is not a number. Write plain numbers, "
                    "without units or thousands separators."
                )
            marks.update({mark: f"{cell} in line {number}" for mark in ".," if mark in cell})
            row.append(np.nan if cell in _MISSING else float(cell.replace(",", ".")))
        if len(marks) > 1:
            raise ValueError(
                f"{path.name} has both {marks['.']} and {marks[',']}, so its decimal mark is unclear. Save it with "
                "one decimal mark and no thousands separators."
            )
        yield row
