"""Log zinc on the Meuse's flood plain, with a drift in the root of the distance to the river and in the elevation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy

import gpytorch_cgrf as cgrf
from tutorials.models.report import outside_data, print_table


def load() -> Any:
    folder = outside_data("meuse")
    if folder is None:
        return None
    table = pd.read_csv(folder / "points.csv")
    table = table.assign(value=np.log(table.zinc), river=np.sqrt(table.dist))
    fold = np.random.default_rng(0).permutation(len(table)) % 5
    _, block = scipy.cluster.vq.kmeans2(table[["x", "y"]].to_numpy(), 5, minit="++", seed=0)
    return table.assign(random=fold, blocks=block)


def ours(train: Any, test: Any) -> np.ndarray:
    field = cgrf.fit_field(train[["x", "y"]], train.value, covariates=train[["river", "elev"]])
    return field(test, covariates=test).mean.numpy()


def without_drift(train: Any, test: Any) -> np.ndarray:
    return cgrf.fit_field(train[["x", "y"]], train.value)(test).mean.numpy()


def universal_kriging(train: Any, test: Any) -> np.ndarray:
    from pykrige.uk import UniversalKriging

    drifts = [[table[name].to_numpy() for name in ("river", "elev")] for table in (train, test)]
    options = {"variogram_model": "exponential", "drift_terms": ["specified"], "specified_drift": drifts[0]}
    model = UniversalKriging(train.x, train.y, train.value, **options)
    return np.asarray(model.execute("points", test.x, test.y, specified_drift_arrays=drifts[1])[0])


def error(table: Any, method: Callable[[Any, Any], np.ndarray], split: str) -> float:
    misses = [method(table.drop(test.index), test) - test.value for _, test in table.groupby(split)]
    return float(np.sqrt(np.mean(np.concatenate(misses) ** 2)))


def main() -> None:
    if (table := load()) is None:
        return
    methods = {"fit_field": ours, "PyKrige, with the same drift": universal_kriging, "no drift": without_drift}
    rows = [
        [name, *(f"{error(table, way, split):.3f}" for split in ("random", "blocks"))] for name, way in methods.items()
    ]
    print_table("RMSE over five folds", ["method", "random", "blocks"], rows)
