"""A field on a grid of cells, as xarray holds it."""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..geometry.planar.crs import crs_of
from ..support.guards import from_extra

MOST_CELLS = 25_000_000


def centres_of_cells(lower: Tensor, upper: Tensor, steps: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """From west to east, and from north to south as images run. The cells' edges lie on multiples of the steps."""
    counted = []
    for low, high, step in zip(lower.tolist(), upper.tolist(), steps):
        counted.append(range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)))
    if (count := len(counted[0]) * len(counted[1])) > MOST_CELLS:
        raise ValueError(
            f"That spacing gives {count:,} cells, and the limit is {MOST_CELLS:,}. It is in the outline's units, or "
            "in metres if those are degrees. Take a larger one."
        )
    x, y = ((np.array(cells) + 0.5) * step for cells, step in zip(counted, steps))
    return x, y[::-1]


def dataset_of(
    layers: Mapping[str, np.ndarray], x: np.ndarray, y: np.ndarray, steps: tuple[float, float], wkt: str | None
) -> Any:
    """Each layer is (y, x), or (output, y, x). The CRS is recorded after the CF conventions, which GDAL reads."""
    xarray = from_extra("xarray", "maps", "A raster")
    with contextlib.suppress(ImportError):
        importlib.import_module("rioxarray")  # it adds .rio to every dataset
    variables = {name: (("output", "y", "x")[-values.ndim :], values) for name, values in layers.items()}
    placing = (x[0] - steps[0] / 2, steps[0], 0.0, y[0] + steps[1] / 2, 0.0, -steps[1])
    reference = {"GeoTransform": " ".join(str(float(number)) for number in placing)}
    axes = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    if wkt is not None:
        reference |= crs_of(wkt).to_cf() | {"spatial_ref": wkt}
        axes |= {axis["axis"]: axis for axis in crs_of(wkt).cs_to_cf()}
    coordinates = {"x": ("x", x, axes["X"]), "y": ("y", y, axes["Y"]), "spatial_ref": ((), 0, reference)}
    dataset = xarray.Dataset(variables, coordinates)
    for layer in dataset.data_vars.values():
        layer.encoding.update(grid_mapping="spatial_ref", _FillValue=np.nan)
    return dataset
