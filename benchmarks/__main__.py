"""Run benchmarks by name, or all of them, and print their tables: python -m benchmarks [name ...]"""

import argparse
import importlib
import warnings

import torch

NAMES = ("box", "shapes", "operators", "variational", "priors", "poisson", "pde")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    torch.set_default_dtype(torch.float64)
    warnings.filterwarnings("ignore", module="gpytorch|linear_operator|torch")
    for name in names:
        torch.manual_seed(0)
        importlib.import_module(f"benchmarks.{name}").main()
