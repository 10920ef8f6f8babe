"""Simulated lakes, sounded along eight tracks, with the faults of a raw survey. Each has ridges on its bed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from tutorials.models.report import print_table

SEEDS = range(300, 320)
FAULTS: dict[str, tuple[str, ...]] = {
    "clean": (),
    "spikes": ("spikes",),
    "level errors": ("levels",),
    "oblique ridges": ("oblique",),
}
FAULTS["all three"] = ("spikes", "levels", "oblique")
_ALONG_A_TRACK = 20


class Lake:
    """An ellipse of 1,000 by 700 m, and 10 m deep. The ridges run from north to south, unless they are oblique."""

    def __init__(self, seed: int, faults: tuple[str, ...]) -> None:
        chance = np.random.default_rng(seed)
        angles = torch.arange(120, dtype=torch.float64) * math.tau / 120
        self.axes = torch.tensor([500.0, 350.0], dtype=torch.float64)
        self.domain = cgrf.Polygon(self.axes * torch.stack([angles.cos(), angles.sin()], -1))
        self.phase, turn = chance.uniform(0, math.tau), chance.uniform(0.4, 1.2) * ("oblique" in faults)
        self.across = torch.tensor([math.cos(turn), math.sin(turn)], dtype=torch.float64) * math.tau / 220

        # Each track is a chord at a random angle, so that they cross.
        headings = (np.arange(8) + chance.random(8)) * math.pi / 8
        ends = np.stack([headings + 0.55 * (-1) ** np.arange(8), headings + math.pi - 0.55 * (-1) ** np.arange(8)])
        first, last = 0.95 * self.axes * torch.from_numpy(np.stack([np.cos(ends), np.sin(ends)], -1))
        shares = torch.linspace(0, 1, _ALONG_A_TRACK, dtype=torch.float64)[:, None]
        self.x = first[:, None].lerp(last[:, None], shares).flatten(0, 1)
        self.tracks = np.arange(8).repeat(_ALONG_A_TRACK)

        errors = 0.1 * chance.standard_normal(len(self.x))
        levels = 0.5 * chance.standard_normal(8)
        self.spikes = chance.choice(len(self.x), 4, replace=False)
        heights = chance.uniform(3, 15, 4) * chance.choice([-1, 1], 4)
        errors += levels[self.tracks] * ("levels" in faults)
        errors[self.spikes] += heights * ("spikes" in faults)
        self.y = self.depth(self.x) + torch.from_numpy(errors)

    def depth(self, x: Tensor) -> Tensor:
        bowl = (2 * (1 - (x / self.axes).square().sum(-1))).tanh()
        return bowl * (10 + 1.5 * (x @ self.across + self.phase).sin())


class Score(NamedTuple):
    error: float
    covered: float
    has_the_volume: bool
    outliers: float


def score(seed: int, faults: tuple[str, ...]) -> Score:
    lake = Lake(seed, faults)
    groups = lake.tracks if "levels" in faults else None
    field = cgrf.fit_field(lake.x, lake.y, [cgrf.Dirichlet(lake.domain.boundary)], groups=groups)
    at = lake.domain.sample(2000, generator=torch.Generator().manual_seed(seed))
    belief, volume = field(at), field.integral()
    misses = belief.mean - lake.depth(at)
    nodes, weights = lake.domain.space.shapes[0].quadrature(64)
    return Score(
        float(misses.square().mean().sqrt()),
        float((misses.abs() <= 1.96 * belief.stddev).double().mean()),
        bool((volume.mean - weights @ lake.depth(nodes)).abs() <= 1.96 * volume.stddev),
        len(field.outliers) / len(lake.x),
    )


def main() -> None:
    means = {name: Score(*np.mean([score(seed, faults) for seed in SEEDS], 0)) for name, faults in FAULTS.items()}
    rows = []
    for name, (error, covered, volumes, outliers) in means.items():
        ratio = error / means["clean"].error
        rows.append([name, f"{error:.3f}", f"{ratio:.2f}", f"{covered:.0%}", f"{volumes:.0%}", f"{outliers:.2%}"])
    header = ["survey", "RMSE", "over the clean one's", "field covered", "volumes covered", "called outliers"]
    print_table(f"Means of {len(SEEDS)} lakes", header, rows)
