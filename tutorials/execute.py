"""Run notebooks by name, or all of them, and save them with their outputs."""

from __future__ import annotations

import os
import re
import sys
import time
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).resolve().parent
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


def execute(notebook: nbformat.NotebookNode, folder: Path = FOLDER) -> nbformat.NotebookNode:
    """Run a notebook in a folder, and return it with its outputs."""
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = nbclient.NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True)
    for cell in client.execute(cwd=folder, env=environment).cells:
        if "outputs" in cell:
            cell.outputs = [output for output in map(_tidied, cell.outputs) if output.get("text", True)]
    return notebook


def _tidied(output: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Without the blanks that a progress bar leaves, and without a warning's file and line of source."""
    if "text" in output:
        text = re.sub(r"\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output.text)
        output.text = text.strip() if output.name == "stderr" else text
    return output


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {path.stem for path in NOTEBOOKS}:
        sys.exit(f"No notebook {', '.join(unknown)}. Choose from {', '.join(path.stem for path in NOTEBOOKS)}.")
    for path in NOTEBOOKS:
        if path.stem in sys.argv[1:] or len(sys.argv) == 1:
            start = time.perf_counter()
            nbformat.write(execute(nbformat.read(path, 4)), path)
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
