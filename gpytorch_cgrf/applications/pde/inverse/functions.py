"""An `Uncertain` in a problem: its error is a spline, with a Gaussian prior on the values at the nodes."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ....conditions.regions import within
from ....conditions.uncertain import Uncertain, uncertain_in
from ....constructions.lattice.spline import Nodes, Spline, design
from ....geometry.domain import Part
from ....saving.plain import Saved
from ....support.rows import per_row
from ....support.tensors import seeded
from ..problem import PdeProblem

_NODES = {1: 100, 2: 24, 3: 9}
"""Along each column, by the number of columns. The bands take one solve for each node."""


class Place(NamedTuple):
    name: str
    part: Part | None = None
    is_coefficient: bool = False


def places_of(problem: PdeProblem) -> Iterator[tuple[Uncertain, Place]]:
    values = [(v, Place("the source")) for v in problem.sources]
    values += [(v, Place("the coefficient", None, True)) for op in problem.operators for v in op.coefficient_values()]
    for condition in problem.conditions:
        part = condition.part if condition.is_pointwise else None
        values.append((condition.target_value, Place(f"the value on {condition.part}", part)))
        values += [
            (v, Place(f"the coefficient on {condition.part}", part, True)) for v in condition.coefficient_values()
        ]
    for value, place in values:
        for inner in within(value):
            if uncertain := uncertain_in(inner):
                yield uncertain, place


def _varying_columns(problem: PdeProblem, place: Place) -> set[int]:
    """On a single face, or a straight edge along an axis, one column is constant."""
    if place.part is None:
        return set(range(problem.space.width))
    x = place.part.sample_with_normals(256, seeded())[0]
    return set(((x.amax(0) - x.amin(0)) > 1e-9 * problem.extents).nonzero()[:, 0].tolist())


class UnknownFunction(Saved):
    def __init__(self, problem: PdeProblem, uncertain: Uncertain, places: list[Place]) -> None:
        self.uncertain = uncertain
        self.name = " and ".join(dict.fromkeys(place.name for place in places))
        self.is_coefficient = any(place.is_coefficient for place in places)
        part = places[0].part
        self.samples = (
            problem.space.sample(200, seeded()) if part is None else part.sample_with_normals(200, seeded())[0]
        )
        """Points where it matters."""
        varying = set().union(*(_varying_columns(problem, place) for place in places))
        if len(places) > 1:
            varying |= set(range(problem.space.width)) if len({str(p.part) for p in places}) > 1 else set()
        self.columns = sorted(varying)
        self.axes = []
        for column in self.columns:
            low, high = float(problem.lower[column]), float(problem.upper[column])
            places_along = np.linspace(low, high, _NODES[len(self.columns)] + (column in problem.periodic))
            self.axes.append(
                Nodes(places_along[:-1], high - low) if column in problem.periodic else Nodes(places_along)
            )
        orders = problem.derivatives_at(self.samples)
        self.runs_in_time = any(max(a[column] for a in orders) < 2 for column in self.columns)
        self.sizes = problem.extents[self.columns]
        shape_of = {column: i for i, columns in enumerate(problem.space.columns) for column in columns}
        self.shapes = [shape_of[column] for column in self.columns]
        differentiated: list[Uncertain | None] = []
        for operator in problem.operators:
            for value in operator.differentiated_values():
                differentiated += map(uncertain_in, within(value))
        self.is_differentiated = any(other is not None and other.key == uncertain.key for other in differentiated)
        self.level = float(per_row(uncertain.value(self.samples), self.samples).abs().mean())
        if uncertain.positive and not (per_row(uncertain.value(self.samples), self.samples) > 0).all():
            raise ValueError(f"{uncertain} is positive, so its value must be above 0 everywhere.")

    def __len__(self) -> int:
        return math.prod(map(len, self.axes))

    def nodes(self) -> Tensor:
        x = self.samples[:1].repeat(len(self), 1)
        for column, places in zip(self.columns, np.meshgrid(*(a.places for a in self.axes), indexing="ij")):
            x[:, column] = torch.from_numpy(places.ravel())
        return x

    def error(self, values: np.ndarray) -> FunctionError:
        return FunctionError(Spline.through(self.axes, values), self.columns)

    def design(self, x: Tensor, slope_along: int | None = None) -> scipy.sparse.csr_array:
        return design(self.axes, x[:, self.columns], slope_along)

    def given_correlation(self) -> Tensor | None:
        if self.uncertain.kernel is None:
            return None
        matrix = copy.deepcopy(self.uncertain.kernel).double()(self.nodes()).to_dense().detach()
        return matrix / matrix.diagonal().mean()


class FunctionError:
    def __init__(self, spline: Spline, columns: list[int]) -> None:
        self.spline = spline
        self.columns = columns

    def __call__(self, x: Tensor) -> Tensor:
        return self.spline(x[..., self.columns])


def functions_of(problem: PdeProblem) -> list[UnknownFunction]:
    by_key: dict[str, tuple[Uncertain, list[Place]]] = {}
    for uncertain, place in places_of(problem):
        by_key.setdefault(uncertain.key, (uncertain, []))[1].append(place)
    return [UnknownFunction(problem, *entry) for entry in by_key.values()]
