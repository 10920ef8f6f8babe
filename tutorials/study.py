"""Rerun one of the paper's studies at full size: print its table, and write its pictures to output/."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch

from .models import burgers, heat, measured, simulated
from .models.report import outside_data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["heat", "burgers", "simulated", "measured"])
    parser.add_argument("--data", type=Path, help="DIC results, for the measured study")
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    if arguments.name == "measured":
        try:
            specimen = measured.load(arguments.data or outside_data("tensile", "DIC3Dstereo.mat") or parser.exit(1))
        except ValueError as error:
            parser.exit(1, f"{error}\n")
        figures = measured.study(measured.on_design(specimen))
    else:
        figures = {"heat": heat, "burgers": burgers, "simulated": simulated}[arguments.name].study()
    Path("output").mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(f"output/{name}.png", dpi=110)
        print(f"Wrote output/{name}.png")


if __name__ == "__main__":
    main()
