"""Solids: how good the prior is, what it costs, and steady heat in four parts against scikit-fem."""

from __future__ import annotations

import functools
import warnings
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import shapely
import torch
import trimesh
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import Model, base_kernel, median_seconds, observations, seconds, training_step
from tutorials.models import parts
from tutorials.models.report import outside_data, print_table

READINGS, NOISE = 100, 0.01
SENSORS, SENSOR_NOISE, DRAWS = 30, 0.5, 3
SOURCE = 0.1


@torch.no_grad()
def expected_errors(path: Path) -> None:
    """If the truth is the base GP conditioned on 4,000 surface points, each prior's RMSE has a closed form."""
    solid, base = cgrf.Solid.from_file(path), base_kernel("Matérn", 3, 0.8).base_kernel
    x, rim = solid.sample(READINGS + 2000), solid.boundary.sample(4000)
    cross = base(rim, x).to_dense()
    truth = base(x).to_dense() - cross.mT @ torch.linalg.solve(base(rim).to_dense() + 1e-9 * torch.eye(4000), cross)

    def error(prior: Tensor) -> float:
        seen = prior[:READINGS, :READINGS] + NOISE**2 * torch.eye(READINGS)
        gains = torch.linalg.solve(seen, prior[:READINGS, READINGS:]).mT
        misses = torch.cat([-gains, torch.eye(len(gains))], -1)
        return float(((misses @ truth * misses).sum(-1) + NOISE**2 * gains.square().sum(-1)).mean().sqrt())

    priors = {
        "unconstrained": base,
        "anchored (the default)": cgrf.ConstrainedKernel(base, [cgrf.Dirichlet(solid.boundary)]),
    }
    rows = [[name, f"{error(kernel(x).to_dense()) / error(truth):.3f}"] for name, kernel in priors.items()]
    print_table("Expected RMSE over that of the GP conditioned on 4,000 points", ["prior", "ratio"], rows)


def costs(path: Path) -> None:
    """Set-up runs from the triangles to the first evaluation, which finds each row's triangles."""
    coarse = trimesh.load_mesh(path)
    meshes = [coarse, coarse.subdivide().subdivide()]
    meshes.append(meshes[1].subdivide().subdivide())
    data = observations(cgrf.Solid(coarse), 4000)
    models = {"plain": Model(*data, base_kernel("Matérn", 3, 0.8))}

    def set_up(name: str, mesh: trimesh.Trimesh, kind: Any) -> None:
        models[name] = Model(*data, base_kernel("Matérn", 3, 0.8), [kind(cgrf.Solid(mesh).boundary)])
        models[name].covar_module(data[0], diag=True)

    cases: dict[str, Any] = {f"{len(m.faces):,} | Dirichlet": (m, cgrf.Dirichlet) for m in meshes}
    cases[f"{len(coarse.faces):,} | Neumann"] = (coarse, cgrf.Neumann)
    set_ups = {name: seconds(functools.partial(set_up, name, *case)) for name, case in cases.items()}
    steps = median_seconds({name: training_step(model) for name, model in models.items()})
    rows = [[*name.split(" | "), f"{set_ups[name]:.1f} s", f"{steps[name] / steps['plain']:.2f}"] for name in cases]
    print_table("Costs at n = 4,000", ["triangles", "condition", "set-up", "step / unconstrained"], rows)


def heat_sink() -> shapely.Polygon:
    return shapely.union_all([shapely.box(0, 0, 80, 10), *(shapely.box(x, 0, x + 8, 45) for x in (0, 24, 48, 72))])


def angle_bracket() -> shapely.Polygon:
    outline = shapely.Polygon([(0, 0), (70, 0), (70, 10), (30, 10), (12, 28), (12, 80), (0, 80)])
    return outline - shapely.Point(13, 14).buffer(5, 5)


def twin_housing() -> shapely.Polygon:
    bores = shapely.MultiPoint([(25, 22), (65, 22)]).buffer(11, 6)
    return shapely.Polygon([(0, 0), (90, 0), (90, 30), (78, 44), (12, 44), (0, 30)]) - bores


def heat(profile: shapely.Polygon) -> list[list[str]]:
    """The part also heats itself evenly, which only the equation knows."""
    solid = cgrf.Solid(*parts.surface(parts.tetrahedra(profile)))
    truth = parts.Temperature(parts.tetrahedra(profile, 2.0), SOURCE)
    conditions = parts.conditions_on(solid)
    checks = solid.sample(500)
    expected = truth(checks)
    scores: dict[str, list[list[float]]] = {}

    @torch.no_grad()
    def score(name: str, belief: Any) -> None:
        misses = (belief.mean - expected).abs()
        scores.setdefault(name, []).append(
            [misses.square().mean().sqrt(), (misses < 1.96 * belief.stddev).double().mean()]
        )

    for _ in range(DRAWS):
        x = solid.sample(SENSORS)
        y = truth(x) + SENSOR_NOISE * torch.randn(SENSORS)
        arms = {
            "unconstrained": ([], None),
            "conditions, anchored": (conditions, None),
            "conditions, harmonic": (conditions, cgrf.HarmonicWeights()),
        }
        for name, (own, weights) in arms.items():
            model = Model(x, y, gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel()), own, weights=weights)
            cgrf.fit(model)
            score(name, cgrf.posterior(model, checks))
    # With nothing left to learn, its field does not depend on the readings, so one draw is enough.
    solution = cgrf.solve_pde(-cgrf.Laplacian(), conditions, SOURCE, data=(x, y))
    score("with the equation" + ("" if solution.ok else ", not ok"), solution(checks))
    return [[name, *map(str.format, ("{:.2f}", "{:.0%}"), np.mean(own, 0))] for name, own in scores.items()]


def main() -> None:
    warnings.filterwarnings("ignore", ".*No smooth field|solve_pde failed|fit left")
    if path := outside_data("meshes", "featuretype.STL"):
        expected_errors(path)
        costs(path)
    profiles = {
        "bearing block": parts.bearing_block(),
        "heat sink": heat_sink(),
        "angle bracket": angle_bracket(),
        "twin housing": twin_housing(),
    }
    torch.manual_seed(0)  # so that this table does not depend on whether the mesh is there
    rows = [[name, *row] for name, profile in profiles.items() for row in heat(profile)]
    print_table("Steady heat from 30 sensors", ["part", "model", "RMSE in K", "coverage"], rows)
