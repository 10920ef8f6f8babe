"""Published test functions of emulation, with two faces known, with the lower faces, and with all.

The formulas and ranges are those in Surjanovic and Bingham's Virtual Library of Simulation Experiments. The first six
showed that the BoTorch model needs an output scale. The last three played no part in any default.
"""

from __future__ import annotations

import functools
import math
import operator
import statistics
from typing import Any

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.regression.dimensions import FITS, Function, cube, score
from tutorials.models.report import print_table

SEEDS = range(3)


def borehole(x: Tensor) -> Tensor:
    radius, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = x.unbind(-1)
    spread = (reach / radius).log()
    resistance = 1 + 2 * length * upper_flow / (spread * radius**2 * conductivity) + upper_flow / lower_flow
    return math.tau * upper_flow * (upper_head - lower_head) / (spread * resistance)


def circuit(x: Tensor) -> Tensor:
    base_1, base_2, feedback, collector_1, collector_2, gain = x.unbind(-1)
    bias = 12 * base_2 / (base_1 + base_2)
    load = gain * (collector_2 + 9)
    return ((bias + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector_1) / (load + feedback)


def piston(x: Tensor) -> Tensor:
    mass, area, first_volume, spring, pressure, ambient, filling = x.unbind(-1)
    force = pressure * area + 19.62 * mass - spring * first_volume / area
    energy = pressure * first_volume * ambient / filling
    volume = area / (2 * spring) * ((force**2 + 4 * spring * energy).sqrt() - force)
    return math.tau * (mass / (spring + area**2 * energy / volume**2)).sqrt()


def wing(x: Tensor) -> Tensor:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.unbind(-1)
    cosine = sweep.deg2rad().cos()
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * shape * pressure**0.006 * (load * gross) ** 0.49 + area * paint


def friedman(x: Tensor) -> Tensor:
    a, b, c, d, e = x.unbind(-1)
    return 10 * (torch.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def dette_pepelyshev(x: Tensor) -> Tensor:
    a, b, c = x[..., :3].unbind(-1)
    curved = 4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2 + 16 * (c + 1).sqrt() * (2 * c - 1) ** 2
    return curved + (torch.arange(4, 9) * x[..., 2:].cumsum(-1)[..., 1:].log1p()).sum(-1)


def park(x: Tensor) -> Tensor:
    a, b, c, d = x.unbind(-1)
    return 2 / 3 * (a + b).exp() - d * c.sin() + c


def robot_arm(x: Tensor) -> Tensor:
    angles, lengths = x[..., :4].cumsum(-1), x[..., 4:]
    return torch.hypot((lengths * angles.cos()).sum(-1), (lengths * angles.sin()).sum(-1))


def gramacy_lee(x: Tensor) -> Tensor:
    a, b, c, d = x[..., :4].unbind(-1)  # the other two do nothing
    return ((0.9 * (a + 0.48)) ** 10).sin().exp() + b * c + d


RANGES: dict[Function, tuple[list[float], list[float]]] = {
    friedman: ([0] * 5, [1] * 5),
    circuit: ([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
    piston: ([30, 0.005, 0.002, 1000, 90000, 290, 340], [60, 0.02, 0.01, 5000, 110000, 296, 360]),
    borehole: ([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]),
    dette_pepelyshev: ([0] * 8, [1] * 8),
    wing: (
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
    ),
    park: ([0] * 4, [1] * 4),
    gramacy_lee: ([0] * 6, [1] * 6),
    robot_arm: ([0] * 8, [math.tau] * 4 + [1] * 4),
}


def on_unit_cube(simulator: Function) -> Function:
    """The simulator with its inputs and its output scaled, as GPyTorch's first values expect."""
    lower, upper = torch.tensor(RANGES[simulator], dtype=torch.float64)
    typical = simulator(torch.lerp(lower, upper, torch.quasirandom.SobolEngine(len(lower)).draw(256).double()))
    mean, spread = float(typical.mean()), float(typical.std())
    return lambda x: (simulator(torch.lerp(lower, upper, x)) - mean) / spread


def known_faces(width: int) -> dict[str, Any]:
    box = cube(width)
    lower = [box.face(axis, "lower") for axis in range(width)]
    return {"two faces": lower[0] | lower[1], "lower faces": functools.reduce(operator.or_, lower), "all": box.boundary}


def main() -> None:
    for name in ("BoTorch", "Adam, Matérn 5/2"):
        rows = []
        for simulator, (lower, _) in RANGES.items():
            function, width = on_unit_cube(simulator), len(lower)
            row = [f"{simulator.__name__}, {width}-D"]
            for conditions in ([], *([cgrf.Dirichlet(part, function)] for part in known_faces(width).values())):
                if simulator is wing and name != "BoTorch" and len(row) == 4:
                    row.append("not run")  # each of the 100 steps would call it at six million points
                    continue
                errors, covered = zip(*(score(FITS[name], function, width, conditions, seed) for seed in SEEDS))
                row.append(f"{statistics.mean(errors):.1e} ({statistics.mean(covered):.0%})")
            rows.append(row)
        print_table(f"{name}: the error, and the share covered", ["function", "plain", *known_faces(2)], rows)
