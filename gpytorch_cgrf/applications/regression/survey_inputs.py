"""From a user's points to a model's rows: the positions, in metres if they were degrees, and then the covariates."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...conditions.operators import Operator
from ...geometry.domain import Domain, Part
from ...geometry.planar.crs import is_geographic, transformed, warn_if_degrees, wkt_of
from ...geometry.planar.edges import Edges
from ...geometry.space import Space
from ...inference.inputs import Inputs
from ...support.autodiff import partials
from ...support.differences import Differentiable
from ...support.indices import Coefficients, Components, Index, accumulate, leibniz, times, unit
from ...support.tables import column_names, table_of
from ...support.tensors import format_point
from .covariates import Covariates
from .ground import Ground


def _is_geometry(x: Any) -> bool:
    return hasattr(x, "geometry") and hasattr(x, "crs")


class SurveyInputs(Inputs):
    """`x` are the readings' positions, as the user gave them. `settle` completes it, once those are checked."""

    ground: Ground | None = None
    covariates: Covariates | None = None

    def __init__(self, x: Any, space: Space | None, covariates: Any) -> None:
        super().__init__(None if _is_geometry(x) else column_names(x))
        self.space = space
        self.east = 0
        """The column of the map's first axis."""
        if space is not None:
            self._take_crs_of(space)
        elif _is_geometry(x):
            self.crs = wkt_of(x.crs)
        if covariates is not None:
            self.covariates = Covariates(covariates, self.crs)

    def _take_crs_of(self, space: Space) -> None:
        for shape, columns in zip(space.shapes, space.columns):
            if shape.crs is not None:
                self.crs, self.east = shape.crs, columns[0]
            elif isinstance(shape, Edges):
                warn_if_degrees(shape.lower, shape.upper)

    def positions(self, x: Any) -> Tensor:
        """In the outline's coordinates, with NaN where they are missing."""
        if not _is_geometry(x):
            return torch.from_numpy(table_of(x, "x"))
        is_there = ~(x.geometry.isna() | x.geometry.is_empty).to_numpy()
        present = x.geometry[is_there]
        if kinds := set(present.geom_type) - {"Point"}:
            raise ValueError(f"The readings must be Points, but there is a {kinds.pop()}. Use .explode() or .centroid.")
        points = np.full((len(x), 2), np.nan)
        points[is_there] = np.stack([present.x, present.y], -1)
        return torch.from_numpy(transformed(points, wkt_of(x.crs), self.crs))

    def settle(self, points: Tensor, covariates: Tensor | None) -> None:
        """Choose the plane, and the covariates' units, for these readings."""
        self.width = points.shape[-1]
        if self.crs is not None and is_geographic(self.crs):
            bounds = (points.amin(0), points.amax(0)) if self.space is None else self.space.bounds
            self.ground = Ground(self.crs, self.east, *bounds)
        if covariates is not None:
            self.centres, self.spreads = covariates.mean(0), covariates.std(0)
            if not (is_varied := self.spreads > 1e-12 * self.centres.abs()).all():
                raise ValueError(f"Covariate {int(is_varied.byte().argmin())} is the same for all readings. Drop it.")

    def joined(self, points: Tensor, covariates: Tensor | None) -> Tensor:
        positions = points if self.ground is None else self.ground.to_metres(points)
        return positions if covariates is None else torch.cat([positions, self.standardised(covariates)], -1)

    def standardised(self, covariates: Tensor) -> Tensor:
        if covariates.shape[-1] != len(self.centres):
            raise ValueError(f"The fit had {len(self.centres)} covariate(s), but these are {covariates.shape[-1]}.")
        return (covariates - self.centres) / self.spreads

    def users_points(self, rows: Tensor) -> Tensor:
        positions = rows[..., : self.width]
        return positions if self.ground is None else self.ground.to_degrees(positions)

    def points(self, x: Any, width: int) -> Tensor:
        return super().points(self.positions(x) if _is_geometry(x) else x, width)

    def rows(self, points: Tensor, covariates: Any = None) -> Tensor:
        if self.covariates is None:
            return self.joined(super().rows(points, covariates), None)
        values = self.covariates.at(points, covariates)
        if not (is_known := values.isfinite().all(-1)).all():
            raise ValueError(
                f"The covariates are missing at {int((~is_known).sum())} of the points, the first at "
                f"{format_point(points[~is_known][0], 7)}. Fill them in there, or leave those points out."
            )
        return self.joined(points, values)

    def is_known(self, points: Tensor) -> Tensor:
        return super().is_known(points) if self.covariates is None else self.covariates.at(points).isfinite().all(-1)

    def operator(self, operator: Operator) -> Operator:
        return operator if self.ground is None and self.covariates is None else _OnRows(operator, self)

    def region(self, region: Domain | Part | None) -> Domain | Part | None:
        if self.ground is None or region is None:
            return region
        return self.ground.region(region, self.ground.space(region.space))

    def nodes(self, nodes: Tensor, normals: Tensor | None) -> tuple[Tensor, Tensor | float]:
        rows = nodes if self.covariates is None else self.rows(self.users_points(nodes))
        return rows, 1.0 if self.ground is None else self.ground.stretch(nodes, normals)

    def in_units(self, metres: float) -> tuple[float, float]:
        if self.ground is None:
            return super().in_units(metres)
        east, north = (metres / self.ground.scales).tolist()
        return east, north


class _OnRows(Operator):
    """A user's operator. Its coefficients see the user's coordinates, and the covariates move with the position."""

    def __init__(self, operator: Operator, inputs: SurveyInputs) -> None:
        self.operator = operator
        self.inputs = inputs

    def named_components(self) -> frozenset[int]:
        return self.operator.named_components()

    def expand(self, x: Tensor) -> Components:
        components = self.operator.expand(self.inputs.users_points(x))
        return {component: self._total(coefficients, x) for component, coefficients in components.items()}

    def _total(self, coefficients: Coefficients, x: Tensor) -> Coefficients:
        """The field is linear in the covariates z, so Leibniz's rule adds D^rest z times D^share of its slope by z."""
        count = x.shape[-1] - self.inputs.width
        result = Coefficients()
        for a, coefficient in coefficients.items():
            accumulate(result, (*a, *[0] * count), coefficient)
            for multiplicity, share, rest in leibniz(a):
                if not any(rest):
                    continue
                for k in range(count):
                    slope = self._derivative(k, x[..., : self.inputs.width], rest)
                    accumulate(result, (*share, *unit(count, k)), times(multiplicity * coefficient, slope))
        return result

    def _derivative(self, k: int, positions: Tensor, index: Index) -> Tensor:
        covariates = self.inputs.covariates
        if covariates is None or covariates.function is None:
            raise ValueError("A table of covariates has no derivatives. Fit the field to a function or a raster.")

        def covariate(moved: Tensor) -> Tensor:
            return self.inputs.standardised(covariates.at(self.inputs.users_points(moved)))[:, k]

        return partials(functools.partial(Differentiable("covariates"), covariate), positions, [index])[index]
