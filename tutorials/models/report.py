"""Finding outside data, and printing tables."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np


def outside_data(*parts: str) -> Path | None:
    """A file or folder under CGRF_DATA, or None, with a notice, where it is absent."""
    path = Path(os.environ.get("CGRF_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")).joinpath(*parts)
    if not path.exists():
        print(f"\n{'/'.join(parts)} is absent. docs/data.md says where to get it.")
    return path if path.exists() else None


def with_error(values: Sequence[float] | np.ndarray, digits: int = 3) -> str:
    """The mean and its standard error."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f}"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, ready for the manual."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)
