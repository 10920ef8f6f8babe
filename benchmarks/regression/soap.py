"""mgcv's soap-film smoother (Wood, Bravington and Hedley, 2008), where R has it: Debian's r-cran-mgcv."""

from __future__ import annotations

import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor


@functools.cache
def is_installed() -> bool:
    command = ["Rscript", "-e", "library(mgcv)"]
    found = shutil.which("Rscript") is not None and subprocess.run(command, capture_output=True).returncode == 0
    if not found:
        print("\nR with mgcv is absent, so the soap film is left out.")
    return found


def soap_film(
    rings: Sequence[Tensor],
    knots: Tensor,
    datasets: Sequence[tuple[Tensor, Tensor]],
    grid: Tensor,
    known: Callable[[Tensor], Tensor] | None,
) -> Tensor:
    """The mean and its standard error on a grid, (datasets, points, 2), by REML. `known` gives the boundary values."""
    columns = [[ring, torch.full((len(ring),), k), *([known(ring)] if known else [])] for k, ring in enumerate(rings)]
    tables = {
        "rings": ("v,w,ring,f" if known else "v,w,ring", torch.cat([torch.column_stack(own) for own in columns])),
        "knots": ("v,w", knots),
        "grid": ("v,w", grid),
        "data": ("v,w,y,set", torch.cat([torch.column_stack([x, y, 0 * y + k]) for k, (x, y) in enumerate(datasets)])),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (header, values) in tables.items():
            np.savetxt(Path(folder, f"{name}.csv"), values.numpy(), delimiter=",", header=header, comments="")
        subprocess.run(["Rscript", str(Path(__file__).with_suffix(".R")), folder], check=True)
        results = np.loadtxt(Path(folder, "results.csv"), delimiter=",", skiprows=1)
    return torch.from_numpy(results).reshape(len(datasets), len(grid), 2)
