"""Covariates, as a user gives them: a function of the points, a raster, or a table with a row for each point."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ...geometry.planar.crs import is_same, wkt_of
from ...saving.plain import Saved
from ...support.modules import call_in_float64
from ...support.tables import column_names, in_columns, numbers_of, table_of

_AXES = ("x", "lon", "longitude", "easting"), ("y", "lat", "latitude", "northing")
_CELLS_FILLED = 2.0
"""A raster's mask is jagged, so cells this close to its data take the nearest value."""


class Covariates(Saved):
    """`function` is None for a table."""

    def __init__(self, given: Any, crs: str | None) -> None:
        self.names = column_names(given)
        self.function: Any = given if callable(given) else None
        if hasattr(given, "coords") and len(given.dims) > 1 and (axes := _axes_of(given)):
            self.function = Raster(given, axes, crs)

    def users_functions(self) -> list[tuple[object, Any]]:
        return [("The argument covariates=", self.function)]

    def at(self, points: Tensor, table: Any = None) -> Tensor:
        """Their values, (n, k), with NaN where they are missing."""
        if self.function is None and table is None:
            raise ValueError(
                "The field was fitted to a table of covariates, so it is known only where you give theirs: call "
                "field(x, covariates=table). For a raster or an integral, fit it to a function or a raster instead."
            )
        if table is None:
            table = call_in_float64(self.function, points)
        if not isinstance(table, Tensor):
            table = torch.from_numpy(table_of(in_columns(self.names, table, "covariates"), "covariates"))
        if table.shape[:1] != points.shape[:1] or table.dim() > 2:
            raise ValueError(
                f"The covariates must have a row for each of the {len(points)} points, but have shape "
                f"{tuple(table.shape)}."
            )
        return table.to(points).reshape(len(points), -1)


def _axes_of(raster: Any) -> list[str] | None:
    """The names of its dimensions to the east and to the north."""
    found = [[dim for dim in raster.dims if str(dim).lower() in names] for names in _AXES]
    return [dims[0] for dims in found] if all(found) else None


class Raster(Saved):
    """The layers of an xarray DataArray or Dataset, interpolated bilinearly."""

    def __init__(self, raster: Any, axes: list[str], crs: str | None) -> None:
        references = [coordinate.attrs.get("crs_wkt") for coordinate in raster.coords.values()]
        own_crs = wkt_of(next(filter(None, references), None))
        if crs is not None and own_crs is not None and not is_same(crs, own_crs):
            raise ValueError(
                "The raster of covariates has another CRS than the survey. Use .rio.reproject(outline.crs)."
            )
        raster = raster.sortby(axes)
        self.axes = [torch.from_numpy(numbers_of(raster[axis])) for axis in axes]
        if min(map(len, self.axes)) < 2:
            raise ValueError("The raster of covariates needs at least two cells along each axis.")
        variables = raster.data_vars.values() if hasattr(raster, "data_vars") else [raster]
        layers = []
        for variable in variables:
            if set(axes) <= set(variable.dims):
                values = numbers_of(variable.transpose(..., *axes))
                values[values == variable.attrs.get("_FillValue", np.nan)] = np.nan
                layers += [_filled(layer) for layer in values.reshape(-1, *values.shape[-2:])]
        self.values = torch.from_numpy(np.stack(layers, -1))

    def __call__(self, points: Tensor) -> Tensor:
        if points.shape[-1] != 2:
            raise ValueError(
                "A raster of covariates serves a plane survey only. Pass a function of the points instead."
            )
        cells, shares = [], []
        for axis, along in zip(self.axes, points.unbind(-1)):
            cell = (torch.searchsorted(axis, along.detach().contiguous()) - 1).clamp(0, len(axis) - 2)
            share = (along - axis[cell]) / (axis[cell + 1] - axis[cell])
            is_beyond = (share - 0.5).abs() > 0.5 + _CELLS_FILLED
            cells.append(cell)
            shares.append(share.clamp(0, 1).masked_fill(is_beyond, torch.nan)[:, None])
        i, j = cells
        south, north = (self.values[i, row].lerp(self.values[i + 1, row], shares[0]) for row in (j, j + 1))
        return south.lerp(north, shares[1])


def _filled(layer: np.ndarray) -> np.ndarray:
    distances, nearest = scipy.ndimage.distance_transform_edt(np.isnan(layer), return_indices=True)
    return np.where(distances <= _CELLS_FILLED + 1, layer[tuple(nearest)], np.nan)
