"""Real surveys: `fit_field` with its defaults, beside a plain GP and the soap film."""

from __future__ import annotations

import functools
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.regression import gaps, soap
from gpytorch_cgrf.support.tensors import farthest_first
from tutorials.models.report import outside_data, print_table

SPLITS = ("folds", "blocks", "25 readings")
Method = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the readings and some points to the mean there, and the deviation of a new reading."""


def table_in(path: Path) -> Tensor:
    return torch.from_numpy(np.loadtxt(path, delimiter=",", skiprows=1))


class Survey(NamedTuple):
    rings: list[Tensor]
    domain: cgrf.Polygon
    points: Tensor
    """x, y, value, fold and block."""

    @classmethod
    def load(cls, folder: Path) -> Survey:
        outline = table_in(folder / "outline.csv")
        rings = [outline[outline[:, 0] == k, 1:] for k in outline[:, 0].unique()]
        return cls(rings, cgrf.Polygon(rings[0], rings[1:]), table_in(folder / "points.csv"))

    def tests(self, split: str) -> Iterator[Tensor]:
        count = len(self.points)
        for k in range(3 if split == "folds" else 5):
            if split == "25 readings":
                yield ~torch.isin(
                    torch.arange(count), torch.from_numpy(np.random.default_rng(k).choice(count, 25, replace=False))
                )
            else:
                yield self.points[:, 3 if split == "folds" else 4] == k

    def score(self, method: Method, split: str) -> tuple[float, float]:
        """The RMSE and the coverage, over all the test points together."""
        x, y = self.points[:, :2], self.points[:, 2]
        results = [(*method(x[~test], y[~test], x[test]), y[test]) for test in self.tests(split)]
        mean, deviation, truth = map(torch.cat, zip(*results))
        misses = (mean - truth).abs()
        return float(misses.square().nanmean().sqrt()), float(
            (misses <= 1.96 * deviation).sum() / misses.isfinite().sum()
        )


def plain_model(x: Tensor, y: Tensor) -> gaps.Map:
    model = gaps.Map(x, y, gaps.kernel_of(cgrf.Box([0, 0], [1, 1]), False))
    cgrf.fit(model)
    return model


def plain(x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    model = plain_model(x, y)
    with torch.no_grad():
        belief = cgrf.posterior(model, at)
        return belief.mean, (belief.variance + model.likelihood.noise).sqrt()


def ours(options: dict[str, Any], x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    field = cgrf.fit_field(x, y, **options)
    belief = field(at)
    return belief.mean, (belief.variance + torch.as_tensor(field.noise) ** 2).sqrt()


def soap_film(survey: Survey, is_known: bool, x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """With 50 knots among the readings, or 10 among 25. It gives nothing close to the shore, and no band is kept."""
    size = float(np.ptp(survey.rings[0].numpy(), axis=0).max())
    depths = (cgrf.NearestProjection()(x, survey.domain.boundary) - x).norm(dim=-1) * survey.domain.contains(x) / size
    inner = x[depths > 0.015]
    knots = inner[farthest_first(inner, 50 if len(x) > 25 else 10)]
    known = (lambda ring: 0 * ring[:, 0]) if is_known else None
    scaled = lambda points: (points - survey.rings[0][0]) / size
    mean = soap.soap_film(
        list(map(scaled, survey.rings)),
        scaled(knots),
        [(scaled(x[depths > 0.006]), y[depths > 0.006])],
        scaled(at),
        known,
    )[0, :, 0]
    return mean, torch.full_like(mean, torch.nan)


def methods_for(survey: Survey, has_shore: bool) -> dict[str, Method]:
    shore = survey.domain.boundary
    methods: dict[str, Method] = {"plain GP": plain}
    if has_shore:
        methods["exact shore"] = functools.partial(ours, {"conditions": [cgrf.Dirichlet(shore)]})
        methods["uncertain shore"] = functools.partial(ours, {"conditions": [cgrf.Dirichlet(shore, cgrf.Uncertain())]})
        if soap.is_installed():
            methods["soap film"] = functools.partial(soap_film, survey, True)
    else:
        methods["domain alone"] = functools.partial(ours, {"domain": survey.domain})
    return methods


def errors(root: Path, names: tuple[str, ...] = ("rotoma", "south_glacier", "aral")) -> None:
    rows = []
    ratios: dict[str, list[float]] = {}
    for name in names:
        survey = Survey.load(root / name)
        scores = {
            label: [survey.score(method, split) for split in SPLITS]
            for label, method in methods_for(survey, name != "aral").items()
        }
        for label, of_method in scores.items():
            rows.append(
                [
                    name,
                    label,
                    *(f"{error:.3g}" + (f" ({covered:.0%})" if covered else "") for error, covered in of_method),
                ]
            )
            ratios.setdefault(label, []).extend(
                mine[0] / theirs[0] for mine, theirs in zip(of_method, scores["plain GP"])
            )
    print_table("RMSE (coverage of the 95% bands)", ["survey", "model", *SPLITS], rows)
    rows = [
        [label, f"{np.exp(np.log(of).mean()):.2f}", f"{max(of):.2f}"]
        for label, of in ratios.items()
        if label != "plain GP"
    ]
    print_table("Over the plain GP's error", ["model", "geometric mean", "worst"], rows)


def volume_and_cost(root: Path) -> None:
    rows = []
    for name in ("rotoma", "south_glacier"):
        survey, whole = Survey.load(root / name), table_in(root / name / "all.csv")
        shore = [cgrf.Dirichlet(survey.domain.boundary, cgrf.Uncertain())]
        clock = [time.perf_counter()]
        for task, table in (
            (plain_model, survey.points),
            (functools.partial(cgrf.fit_field, conditions=shore), survey.points),
        ):
            task(table[:, :2], table[:, 2])
            clock.append(time.perf_counter())
        volume = float(cgrf.fit_field(whole[:, :2], whole[:, 2], shore).integral().mean)
        first, second, third = np.diff([*clock, time.perf_counter()])
        samples = (whole[np.random.default_rng(k).choice(len(whole), 25, replace=False)] for k in range(10))
        volumes = [cgrf.fit_field(few[:, :2], few[:, 2], shore).integral() for few in samples]
        covered = sum(bool((belief.mean - volume).abs() <= 1.96 * belief.stddev) for belief in volumes)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append(
            [name, f"{second / first:.0f}", f"{third:.0f} s", f"{peak:.1f} GB", f"{volume:.3g}", f"{covered} of 10"]
        )
    header = [
        "survey",
        "400 readings / one plain fit",
        "all readings",
        "peak memory",
        "volume in m³",
        "covered from 25",
    ]
    print_table("Cost and volume, with an uncertain shore", header, rows)


def main() -> None:
    if (root := outside_data("surveys")) is not None:
        with warnings.catch_warnings(action="ignore"):
            errors(root)
            volume_and_cost(root)
