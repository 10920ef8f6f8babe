"""Fit a GP with and without its boundary conditions: to built-in data, or to a measured tensile test."""

from __future__ import annotations

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.plotting import plot_domain, plot_field

from .models import measured
from .models.regression import Regression, fit
from .models.report import print_table

SIZES, SPLITS = (15, 30, 100), 10


def temperature(x: Tensor) -> Tensor:
    across, up = x.unbind(-1)
    return 20 + 10 * (torch.pi * across / 2).cos() * (torch.pi * up / 2).sin() * (1 + (2 * up).sin() * across**2)


def rmse(model: Regression, x: Tensor, y: Tensor) -> float:
    with torch.no_grad():
        return float((cgrf.posterior(model, x).mean - y).square().mean().sqrt())


def heated_plate() -> Figure:
    plate = cgrf.Box([0, 0], [1, 2])
    held = plate.face(0, "upper") | plate.face(1, "lower") | plate.face(1, "upper")
    insulated = plate.face(0, "lower")
    conditions = [cgrf.Dirichlet(held, 20.0), cgrf.Neumann(insulated)]
    x = plate.sample(15)
    test = plate.sample(2000)
    y = temperature(x) + 0.2 * torch.randn(len(x))
    models = {"unconstrained": Regression(x, y), "constrained": Regression(x, y, conditions)}
    rows = []
    for name, model in models.items():
        cgrf.fit(model)
        with torch.no_grad():
            value = (cgrf.posterior(model, held.sample(500)).mean - 20).abs().max()
            flux = cgrf.posterior(model, insulated.sample(500), cgrf.Partial(0)).mean.abs().max()
        rows.append([name, f"{rmse(model, test, temperature(test)):.2f}", f"{value:.0e}", f"{flux:.0e}"])
    header = ["model", "RMSE", "largest residual of u = 20", "of du/dn = 0"]
    print_table("A plate held at 20 degrees on three sides and insulated on the left, 15 readings", header, rows)
    return plate_picture(plate, conditions, models, [row[1] for row in rows])


def plate_picture(plate: cgrf.Box, conditions: list[Any], models: dict[str, Regression], scores: list[str]) -> Figure:
    figure, (first, *panels) = pyplot.subplots(1, 5, figsize=(12, 4), layout="constrained")
    plot_field(temperature, plate, ax=first)
    plot_domain(plate, conditions, ax=first, legend=False)
    first.set_title("true temperature (°C)\nand the readings")
    inside = dict[str, Any](color="white", ha="center", va="center", fontsize="small")
    first.text(0.06, 1, "insulated", rotation=90, **inside | {"color": "black"})
    first.text(0.93, 1, "held at 20 °C", rotation=90, **inside)
    for height in (0.07, 1.93):
        first.text(0.5, height, "held at 20 °C", **inside)
    for k, (name, model) in enumerate(models.items()):

        def error(points: Tensor, model: Regression = model) -> Tensor:
            return cgrf.posterior(model, points).mean - temperature(points)

        plot_field(error, plate, ax=panels[k], colorbar=bool(k), cmap="RdBu_r", vmin=-2, vmax=2)
        plot_field(model, plate, "std", ax=panels[2 + k], colorbar=bool(k), cmap="Greys", vmin=0, vmax=2)
        panels[k].set_title(f"{name}:\nerror (K), RMSE {scores[k]}")
        panels[2 + k].set_title(f"{name}:\nstandard deviation (K)")
    for ax in (first, *panels):
        ax.plot(*model.train_inputs[0].mT, "o", color="white", markeredgecolor="black", markersize=4)
        ax.set(xlabel="x", ylabel="y", xticks=[0, 1], yticks=[0, 1, 2])
        ax.label_outer()
    return figure


def tensile_test(path: Path) -> Figure:
    specimen = measured.load(path)
    (x, u, conditions, ends), errors = specimen, dict[tuple[str, int], list[float]]()
    for size, split in tqdm(list(itertools.product(SIZES, range(SPLITS))), desc="splits"):
        order = torch.randperm(len(u), generator=torch.Generator().manual_seed(split))
        seen, unseen = order[:size], order[size : size + 2000]
        models = {
            "unconstrained": Regression(x[seen], u[seen]),
            "with the end values as data": Regression(torch.cat([x[seen], ends[0]]), torch.cat([u[seen], ends[1]])),
            "constrained": Regression(x[seen], u[seen], conditions),
        }
        for name, model in models.items():
            errors.setdefault((name, size), []).append(rmse(fit(model), x[unseen], u[unseen]))
    with torch.no_grad():
        residuals = {name: (cgrf.posterior(m, ends[0]).mean - ends[1]).abs().max() for name, m in models.items()}
        last = x[:, 0] == x[:, 0].max()
        smooth = cgrf.posterior(models["constrained"], x[last]).mean
    rows = [[name, *(f"{np.median(errors[name, n]):.4f}" for n in SIZES), f"{residuals[name]:.0e}"] for name in models]
    header = ["model", *(f"{size} points" for size in SIZES), "largest residual at the ends"]
    print_table(f"Held-out RMSE in mm, median of {SPLITS} random splits", header, rows)
    if len(conditions) == 3:
        print("\nThe end values are estimates from the two outer strips, which are kept out of training and testing.")
    figure, panels = pyplot.subplots(2, figsize=(9, 4.4), sharex=True, layout="constrained")
    for ax, values, title in zip(
        panels, (smooth, u[last] - smooth), ("smoothed from 100 points", "measured less that")
    ):
        style = {} if ax is panels[0] else {"cmap": "coolwarm", "vmin": -values.abs().max(), "vmax": values.abs().max()}
        figure.colorbar(ax.scatter(x[last, 2], x[last, 1], c=values, s=45, marker="s", **style), label="mm")
        ax.set(title=f"Displacement in the last frame, {title}", ylabel="across, mm")
    panels[1].set_xlabel("along, mm")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="DIC results: a table, a folder of exports, or a .mat file")
    path = parser.parse_args().data
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", category=gpytorch.utils.warnings.NumericalWarning)
    try:
        figure = tensile_test(path) if path else heated_plate()
    except ValueError as error:
        parser.exit(1, f"{error}\n")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/demo.png", dpi=100)
    print("\nWrote output/demo.png")


if __name__ == "__main__":
    main()
