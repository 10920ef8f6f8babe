"""Run benchmarks by name, or all of them, and print their tables: python -m benchmarks [name ...]"""

import argparse
import importlib
import os
import warnings

import torch

NAMES = (
    "steps",
    "box",
    "shapes",
    "operators",
    "variational",
    "growth",
    "priors",
    "gaps",
    "lake",
    "surveys",
    "solids",
    "equations",
    "unseen",
    "rough",
    "exercises",
    "calibration",
    "functions",
    "unseen_functions",
    "soil",
    "materials",
    "pde",
    "vectors",
    "open_hole",
    "tensile",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES))
    parser.add_argument("--threads", type=int, default=1, help="more than one gives steady times only on idle cores")
    arguments = parser.parse_args()
    names = arguments.names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(arguments.threads)
    warnings.filterwarnings("ignore", module="gpytorch|linear_operator|torch")
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # the memory profiler would log between the tables
    for name in names:
        torch.manual_seed(0)
        importlib.import_module(f"benchmarks.{name}").main()
