"""Numeric text tables, as programs and spreadsheets save them."""

from __future__ import annotations

import codecs
import io
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

Columns = dict[str, int]
_MISSING = ["", "nan", "-nan", "na", "n/a", "null", "none", "-", "nan(ind)", "-nan(ind)"]
_SPREADSHEET_ERROR = r"#(?:n/a|div/0!|num!|value!|ref!|name\?|null!|spill!|calc!)"
_SEPARATORS = [",", ";", "\t", "|", " "]
_UNIT = re.compile(r"[\[(]?\s*([mcu\N{GREEK SMALL LETTER MU}]?m|in|px|pixels?)\s*[\])]?", re.IGNORECASE)


_NO_UNIT = re.compile(r"-|[\[(]\s*[-1]?\s*[\])]")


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


def _cells(lines: pd.Series, separator: str) -> pd.DataFrame:
    """Text, by line number and column. The cells that a short line lacks are NaN."""
    lines = lines.str.strip() if separator == " " else lines
    cells = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        names=range(lines.str.count(re.escape(separator)).max() + 1),
        dtype=str,
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        engine="python",
    )
    return cells.set_axis(lines.index).apply(lambda column: column.str.strip().str.strip('"'))


def _names(line: str, separator: str) -> list[str]:
    try:
        return _cells(pd.Series([line.lstrip("#% ")]), separator).iloc[0].dropna().tolist()
    except ValueError:  # a title with a stray quote
        return []


def _header(lines: pd.Series, separator: str) -> tuple[list[str], int]:
    """The first line's names, with the units of the second if it holds those, and how many lines that takes."""
    names, below = _names(lines.iloc[0], separator), _names(lines.iloc[-1], separator) if len(lines) > 1 else []
    has_numbers = any(re.match(r"[+-]?[.,]?\d", cell) for cell in below if cell != "1")
    if has_numbers or not any(_UNIT.fullmatch(cell) or _NO_UNIT.fullmatch(cell) for cell in below):
        return names, 1
    below = ["" if _NO_UNIT.fullmatch(cell) else cell for cell in below]
    units = [unit.strip("[]() ") for unit in below] + [""] * len(names)
    return [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units)], 2


def read_table(path: Path, recognise: Callable[[list[str]], Columns | None], expected: str) -> dict[str, np.ndarray]:
    """The columns that `recognise` picks from the first line that it takes for a header. A missing value is NaN."""
    text = unicodedata.normalize("NFKC", _decoded(path.read_bytes())).replace("\N{MINUS SIGN}", "-")
    lines = pd.Series(re.split(r"\r\n|\r|\n", re.sub("[\0\x1a\ufeff\u200b]", "", text)), dtype=object)
    lines.index += 1
    lines = lines[~lines.str.fullmatch(r"[\s,;|#\"]*")]
    for start, line in enumerate(lines.iloc[:200]):
        for separator in (s for s in _SEPARATORS if s in line and re.search("[a-df-zA-DF-Z]", line)):
            header, height = _header(lines.iloc[start : start + 2], separator)
            if columns := recognise(header):
                body = lines.iloc[start + height :]
                is_comment = body.str.match("#") & ~body.str.match(_SPREADSHEET_ERROR, case=False)
                body = body[~is_comment & ~body.isin(lines.iloc[start : start + height])]
                if len(body) and _is_of_units(body.iloc[0], separator):
                    raise ValueError(f"{path.name} has a row of units that does not follow its header. Move it there.")
                if body.empty:
                    raise ValueError(f"{path.name} has a header but no rows.")
                return _numbers(path, _rows(path, body, separator, header), header, columns)
    raise ValueError(
        f"{path.name} has no header line that names {expected}. Export it as CSV with those columns, or name them "
        "in `columns`."
    )


def _is_of_units(line: str, separator: str) -> bool:
    cells = _names(line, separator)
    return any(map(_UNIT.fullmatch, cells)) and not any(
        re.match(r"[+-]?[.,]?\d", cell) for cell in cells if cell != "1"
    )


def _rows(path: Path, body: pd.Series, separator: str, header: list[str]) -> pd.DataFrame:
    try:
        cells = _cells(body, separator)
    except ValueError as error:
        raise ValueError(f"{path.name} has a quote that is not closed on its line. Remove it.") from error
    width, counts = max(k for k, name in enumerate(header) if name) + 1, cells.notna().sum(axis=1)
    is_ragged = (counts < width) | cells.iloc[:, width:].fillna("").ne("").any(axis=1)
    if is_ragged.any():
        line = is_ragged.idxmax()
        raise ValueError(
            f"{path.name}, line {line}, has {counts[line]} field(s) and the header has {width}. Remove lines that are "
            "not data; with decimal commas, separate the fields by semicolons."
        )
    return cells


def _numbers(path: Path, cells: pd.DataFrame, header: list[str], columns: Columns) -> dict[str, np.ndarray]:
    found, marks = {}, dict[str, str]()
    for key, column in columns.items():
        text = cells[column].str.lower()
        numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        if (is_wrong := numbers.isna() & ~text.isin(_MISSING) & ~text.str.fullmatch(_SPREADSHEET_ERROR)).any():
            line = is_wrong.idxmax()
            raise ValueError(
                f"{path.name}, line {line}: {cells[column][line]!r} under {header[column]!r} is not a number. Write "
                "plain numbers, without units or thousands separators."
            )
        for mark in ".,":
            if (has_mark := text.str.contains(mark, regex=False)).any():
                marks[mark] = f"{text[has_mark.idxmax()]} in line {has_mark.idxmax()}"
        found[key] = numbers.to_numpy(float)
    if len(marks) > 1:
        raise ValueError(
            f"{path.name} has both {marks['.']} and {marks[',']}, so its decimal mark is unclear. Save it with one "
            "decimal mark and no thousands separators."
        )
    return found
