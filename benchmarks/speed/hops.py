"""How much of the package one kernel call passes through, which is what a reader has to follow."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import gpytorch
import torch

import gpytorch_cgrf as cgrf
from tutorials.models.report import print_table

PACKAGE = Path(cgrf.__file__).parent


class Trace(NamedTuple):
    files: set[str]
    functions: int
    depth: int
    """The most calls within the package that were open at once."""


def trace(task: Callable[[], Any]) -> Trace:
    called: set[tuple[str, str]] = set()
    depth = deepest = 0

    def note(frame: FrameType, event: str, argument: Any) -> None:
        nonlocal depth, deepest
        if not frame.f_code.co_filename.startswith(str(PACKAGE)):
            return
        if event == "call":
            called.add((frame.f_code.co_filename, frame.f_code.co_name))
            depth += 1
            deepest = max(deepest, depth)
        elif event == "return":
            depth -= 1

    sys.setprofile(note)
    try:
        task()
    finally:
        sys.setprofile(None)
    return Trace({Path(file).relative_to(PACKAGE).as_posix() for file, _ in called}, len(called), deepest)


def trace_of_a_call(domain: cgrf.Domain, base: gpytorch.kernels.Kernel, condition: Any, is_training: bool) -> Trace:
    """On 200 rows that the kernel has not seen, after one earlier call."""
    kernel = cgrf.ConstrainedKernel(gpytorch.kernels.ScaleKernel(base), [condition(domain.boundary)])
    kernel(domain.sample(50)).to_dense()
    x = domain.sample(200)
    with torch.set_grad_enabled(is_training):
        return trace(lambda: kernel(x).to_dense())


def main() -> None:
    polygon = cgrf.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    cases = {
        "a box, RBF": (cgrf.Box([0, 0], [1, 1]), gpytorch.kernels.RBFKernel, cgrf.Dirichlet),
        "a polygon, Matérn": (polygon, gpytorch.kernels.MaternKernel, cgrf.Dirichlet),
        "the same with a flux": (polygon, gpytorch.kernels.MaternKernel, cgrf.Neumann),
    }
    rows = []
    for name, (domain, base, condition) in cases.items():
        for purpose in ("training", "prediction"):
            found = trace_of_a_call(domain, base(), condition, purpose == "training")
            rows.append([name, purpose, str(len(found.files)), str(found.functions), str(found.depth)])
    print_table("The way of one kernel call", ["domain", "in", "files", "functions", "depth"], rows)
