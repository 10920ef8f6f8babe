"""The paper's protocol for a measured tensile test."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.spatial import cKDTree
from torch import Tensor
from tqdm import tqdm

import gpytorch_cgrf as cgrf

from .dic import Measurement, read_dic
from .displacement import Displacement
from .report import print_table, with_error

VARIANCES = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
PAPER_FRAMES = range(100, 201, 10)


class Specimen(NamedTuple):
    """Rows of frame, position across and position along, with the axial displacement since the first frame."""

    x: Tensor
    u: Tensor
    conditions: list[cgrf.Condition]
    ends: tuple[Tensor, Tensor]
    """The same for the two ends, frame by frame: what the conditions know, as observations."""


def _tracked(data: Measurement, frames: Sequence[float], axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The first frame's points, and their displacement in each frame since then. A point is matched by position."""
    first = data.positions[data.frames == frames[0]]
    spacing = np.median(cKDTree(first).query(first, 2)[0][:, 1])
    moves = []
    for frame in frames:
        here = data.frames == frame
        distance, nearest = cKDTree(data.positions[here]).query(first)
        moves.append(np.where(distance <= spacing / 2, data.displacements[here, axis][nearest], np.nan))
    return first[:, [1 - axis, axis]], np.array(moves) - moves[0]


def interpolated(frames: Tensor, values: Tensor, x: Tensor) -> Tensor:
    t = x[..., 0].contiguous()
    after = torch.searchsorted(frames, t.detach()).clamp(1, len(frames) - 1)
    return torch.lerp(values[after - 1], values[after], (t - frames[after - 1]) / (frames[after] - frames[after - 1]))


def _specimen(
    frames: Sequence[float], points: np.ndarray, moves: np.ndarray, places: np.ndarray, values: np.ndarray
) -> Specimen:
    """`values`, (2, frames), is the displacement at the two `places` along the axis."""
    box, t = cgrf.Box([frames[0], -np.inf, places[0]], [frames[-1], np.inf, places[1]]), torch.tensor(frames).double()
    conditions: list[cgrf.Condition] = [
        cgrf.Dirichlet(box.face(2, side), functools.partial(interpolated, t, torch.from_numpy(own)))
        for side, own in zip(("lower", "upper"), values)
    ]
    x = torch.tensor([(frame, *point) for frame, point in itertools.product(frames, points)]).double()
    ends = torch.tensor([(frame, points[:, 0].mean(), place) for place, frame in itertools.product(places, frames)])
    u = torch.from_numpy(moves).flatten()
    return Specimen(x[u.isfinite()], u[u.isfinite()], conditions, (ends, torch.from_numpy(values).flatten()))


def with_known_grips(data: Measurement) -> Specimen:
    """The paper's own experiment: y is axial, -37.5 is fixed, and 35 moves 0.005 a frame from frame 100 on."""
    values = 0.005 * np.outer([0, 1], np.array(PAPER_FRAMES) - 100)
    return _specimen(PAPER_FRAMES, *_tracked(data, PAPER_FRAMES, 1), np.array([-37.5, 35.0]), values)


def with_extensometer(data: Measurement) -> Specimen:
    """For points that reach neither grip: estimate the end values from the two outer strips, and set those aside."""
    frames = np.unique(data.frames).tolist()
    if len(frames) < 2 or (data.frames == frames[0]).sum() < 10:
        raise ValueError("A tensile test needs at least two frames of ten points. Give a folder with a file for each.")
    points, moves = _tracked(data, frames, int(np.ptp(data.displacements[data.frames == frames[-1]], axis=0).argmax()))
    along = points[:, 1]
    reach = min(1.0, np.ptp(along) / 20)
    places = np.round(2 * np.array([along.min() + reach, along.max() - reach]) / reach) * reach / 2
    values = np.empty((2, len(frames)))
    for (end, place), (k, u) in itertools.product(enumerate(places), enumerate(moves)):
        strip = (np.abs(along - place) <= reach) & np.isfinite(u)
        if not strip.any():
            raise ValueError(f"Frame {frames[k]:g} has no valid point near the end at {place:g} mm. Leave it out.")
        is_wide = np.ptp(along[strip]) > reach / 4  # one row of points has no slope
        values[end, k] = np.polyfit(along[strip] - place, u[strip], 1)[1] if is_wide else u[strip].mean()
    inner = (along > places[0] + reach) & (along < places[1] - reach)
    specimen = _specimen(frames, points[inner], moves[:, inner], places, values)
    start = cgrf.Box([frames[0], -np.inf, places[0]], [frames[-1], np.inf, places[1]]).face(0, "lower")
    return specimen._replace(conditions=[cgrf.Dirichlet(start), *specimen.conditions])


def load(path: str | Path) -> Specimen:
    """A folder in the layout of the paper's data gets the paper's settings."""
    data = read_dic(path)
    print(data)
    if data.units != "mm":
        raise ValueError(f"{path} is in pixels, and this study needs lengths. Export calibrated results.")
    if Path(path).is_dir() and any(Path(path).glob("Poly-0100_0.*")) and set(PAPER_FRAMES) <= set(data.frames):
        return with_known_grips(data)
    return with_extensometer(data)


def on_design(specimen: Specimen, frames: int = len(PAPER_FRAMES)) -> Specimen:
    """The measured point within 1 mm of each node of a 9 × 27 grid, in some evenly spaced frames."""
    points, t = specimen.x[:, 1:].numpy(), specimen.x[:, 0].unique()
    axes = map(np.linspace, points.min(0), points.max(0), (9, 27))
    distance, nearest = cKDTree(points).query(list(itertools.product(*axes)))
    kept = torch.from_numpy(cKDTree(points[nearest[distance <= 1]]).query(points)[0] == 0)
    kept &= torch.isin(specimen.x[:, 0], t[torch.linspace(0, len(t) - 1, frames).round().long()])
    return specimen._replace(x=specimen.x[kept], u=specimen.u[kept])


def fit_pair(specimen: Specimen, variance: float, order: Tensor) -> list[tuple[Displacement, float]]:
    """The constrained and the unconstrained model with their test log MSPE, on a 50/25/25 split in this order."""
    training, validation, test = (
        (specimen.x[rows], specimen.u[rows]) for rows in order.tensor_split([len(order) // 2, 3 * len(order) // 4])
    )
    models = [Displacement(*training, conditions, [10.0] * 3, variance) for conditions in (specimen.conditions, [])]
    return [(model, model.validate(*validation, [(1, 50)] * 3).log_mspe(*test).item()) for model in models]


def study(specimen: Specimen, splits: int = 100) -> dict[str, Figure]:
    orders = [torch.randperm(len(specimen.u)) for _ in range(splits)]
    fits = tqdm(list(itertools.product(VARIANCES, orders)), desc="paired fits", disable=None)
    errors = np.reshape([[error for _, error in fit_pair(specimen, *fit)] for fit in fits], (len(VARIANCES), -1, 2))
    figure, ax = pyplot.subplots(figsize=(6, 3.4), layout="constrained")
    for k, label in enumerate(("constrained", "unconstrained")):
        own = errors[..., k]
        ax.errorbar(np.array(VARIANCES) * 1.3 ** (k - 0.5), own.mean(1), 2 * own.std(1, ddof=1), fmt="o", label=label)
    ax.set(xscale="log", xlabel="noise variance, mm²", ylabel="log MSPE ± 2 standard deviations")
    ax.legend()
    rows = [
        [f"{variance:.0e}", *(f"{e.mean():.2f} ({e.std(ddof=1):.2f})" for e in own.T), with_error(own @ [1, -1], 2)]
        for variance, own in zip(VARIANCES, errors)
    ]
    header = ["noise variance", "constrained: mean (deviation)", "unconstrained", "difference ± standard error"]
    print_table(f"Measured tensile test: log MSPE over {splits} splits of {len(specimen.u):,} points", header, rows)
    return {"measured": figure}
