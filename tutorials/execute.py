"""Run notebooks by name, or all of them, and save them with their outputs."""

from __future__ import annotations

import os
import re
import sys
import time
from pathlib import Path

import nbclient
import nbformat

NOTEBOOKS = sorted(Path(__file__).resolve().parent.glob("*.ipynb"))


def execute(path: Path, quick: bool = False) -> nbformat.NotebookNode:
    """`quick` sets CGRF_QUICK, which makes a notebook use its reduced size."""
    environment = {name: value for name, value in os.environ.items() if name not in ("MPLBACKEND", "CGRF_QUICK")}
    client = nbclient.NotebookClient(nbformat.read(path, 4), timeout=900, record_timing=False, coalesce_streams=True)
    notebook = client.execute(cwd=path.parent, env=environment | ({"CGRF_QUICK": "1"} if quick else {}))
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ()) if "text" in output):
        output.text = re.sub(r"^\S+\.py:\d+: ", "", output.text, flags=re.MULTILINE)  # a warning names a local file
    return notebook


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {path.stem for path in NOTEBOOKS}:
        sys.exit(f"No notebook {', '.join(unknown)}. Choose from {', '.join(path.stem for path in NOTEBOOKS)}.")
    for path in NOTEBOOKS:
        if path.stem in sys.argv[1:] or len(sys.argv) == 1:
            start = time.perf_counter()
            nbformat.write(execute(path), path)
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
