"""Run benchmarks by name, or all of them, and print their tables: python -m benchmarks [name ...]"""

import argparse
import importlib
import os
import warnings

import torch

SUBJECTS = {
    "speed": ("interfaces", "box", "shapes", "operators", "growth", "hops", "features", "scale", "maps"),
    "regression": ("dimensions", "emulators", "averaging", "priors", "gaps", "lake", "surveys", "solids", "tensile"),
    "surveys": ("whole", "caputh", "meuse", "lakes"),
    "equations": ("equations", "unseen", "rough", "exercises", "materials", "structures", "pde", "vectors"),
    "verdicts": ("verdicts",),
    "inverse": ("calibration", "functions", "unseen_functions", "soil", "open_hole"),
}
NAMES = {name: subject for subject, names in SUBJECTS.items() for name in names}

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
        importlib.import_module(f"benchmarks.{NAMES[name]}.{name}").main()
