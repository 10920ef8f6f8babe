"""Long Lake, in map metres as it comes; what other units do to `fit`; and what the harmonic and geodesic pieces
cost.
"""

from __future__ import annotations

from collections.abc import Callable

import gpytorch
import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import median_seconds, seconds, training_step
from benchmarks.regression.gaps import Map, inner_points, kernel_of, predict, ramsay, readings
from tutorials.models import horseshoe
from tutorials.models.report import outside_data, print_table


def arms(domain: cgrf.Domain) -> dict[str, Callable[[], gpytorch.kernels.Kernel]]:
    def shore() -> torch.nn.Parameter:
        return torch.nn.Parameter(torch.tensor(0.0))

    return {
        "plain GP": lambda: kernel_of(domain, False),
        "geodesic": lambda: kernel_of(domain, True),
        "harmonic, learnt shore depth": lambda: kernel_of(domain, False, shore(), cgrf.HarmonicWeights()),
        "anchored, learnt shore depth": lambda: kernel_of(domain, False, shore()),
    }


def lake() -> None:
    if (folder := outside_data("lake")) is None:
        return
    outline, table = (
        torch.from_numpy(np.loadtxt(folder / f"{n}.csv", delimiter=",", skiprows=1)) for n in ("outline", "soundings")
    )
    domain = cgrf.Polygon(outline)
    table = table[domain.contains(table[:, :2])]
    x, depth = table[:, :2], table[:, 2]
    rows = []
    for name, make in arms(domain).items():
        cells = []
        for folds in table[:, 3:].unbind(-1):
            held_out = torch.zeros(len(x), 2)
            for fold in folds.unique():
                is_test = folds == fold
                cgrf.fit(model := Map(x[~is_test], depth[~is_test], make()))
                with torch.no_grad():
                    belief = model.likelihood(model(x[is_test]))
                    held_out[is_test] = torch.stack([belief.mean, belief.stddev], -1)
            errors = held_out[:, 0] - depth
            cells.append(
                f"{errors.square().mean().sqrt():.3f} ({(errors.abs() < 1.96 * held_out[:, 1]).double().mean():.0%})"
            )
        rows.append([name, *cells])
    print_table("Long Lake: cross-validated RMSE in metres (coverage)", ["model", "random folds", "blocks"], rows)


def in_units(is_known: bool, length: float = 1.0, origin: float = 0.0, value: float = 1.0) -> Tensor:
    """Predictions on the horseshoe, fitted in other units and brought back."""
    region = ramsay()
    x, y = readings(region, region.domain(), 100, 0.1, 0)
    grid = inner_points(region.domain(), 500, 1)
    vertices = origin + length * region.rings[0]
    shore = cgrf.Tabulated(vertices, value * region.field(region.rings[0])) if is_known else None
    kernel = kernel_of(cgrf.Polygon(vertices), not is_known, shore, cgrf.HarmonicWeights())
    return predict(kernel, origin + length * x, value * y, origin + length * grid)[:, 0] / value


def units() -> None:
    changes = {
        "lengths x 1e-3": {"length": 1e-3},
        "lengths x 1e4": {"length": 1e4},
        "origin 5e6": {"origin": 5e6},
        "values x 1e5": {"value": 1e5},
    }
    rows = []
    for name, is_known in (("geodesic", False), ("harmonic", True)):
        usual = in_units(is_known)
        moves = [(in_units(is_known, **change) - usual).abs().max() / usual.std() for change in changes.values()]
        rows.append([name, *(f"{move:.0e}" for move in moves)])
    print_table("Other units: the largest change in a prediction, over their spread", ["model", *changes], rows)


def costs() -> None:
    def kernels(points: int) -> dict[str, Callable[[], gpytorch.kernels.Kernel]]:
        def domain() -> cgrf.Polygon:
            return cgrf.Polygon(horseshoe.outline(points))

        return {
            "harmonic": lambda: kernel_of(domain(), False, 1.0, cgrf.HarmonicWeights()),
            "geodesic": lambda: kernel_of(domain(), True),
        }

    region = ramsay()
    data = readings(region, region.domain(), 4000, 0.1, 0)
    made = {"plain": kernel_of(region.domain(), False), **{name: make() for name, make in kernels(20).items()}}
    steps = median_seconds({name: training_step(Map(*data, kernel)) for name, kernel in made.items()}, 40.0)
    rows = []
    for name in kernels(20):
        first, *more = (seconds(kernels(points)[name]) for points in (20, 200, 2000))
        rows.append(
            [name, f"{steps[name] / steps['plain']:.2f}", f"{first:.1f} s", *(f"{t / first:.1f}" for t in more)]
        )
    header = ["model", "step at n = 4,000 / unconstrained", "set-up, 118 vertices", "x 10 vertices", "x 100 vertices"]
    print_table("Costs on the horseshoe", header, rows)


def main() -> None:
    lake()
    units()
    costs()
