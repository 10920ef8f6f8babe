"""The field, given readings on a grid."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...derivatives.tiles import Rows, diagonal, matrix
from ...support.chunks import chunks, end_to_end, rows_at_once, spans
from ...support.indices import Index, total
from .linearised import linearised
from .separable import Separable
from .system import System

_MOST_WITH_GRADIENTS = 1 << 25
"""Rows times places, up to which variances keep their graph."""


class GridPosterior:
    def __init__(self, separable: Separable, system: System) -> None:
        self.separable = separable
        self.system = system
        self.prior = separable.field.covariance_in(frozenset().union(*separable.grid.blocks))

    def effect(self, rows: Rows, coefficients: Tensor) -> Tensor:
        """Cov(rows, readings) times each row of coefficients, (k, n)."""
        return self.separable.cross_times(rows, self.system.table(coefficients))

    def covariance(self, left: Rows, right: Rows | None, diag: bool) -> Tensor:
        """`right=None` means the left rows again."""
        is_large = len(left.x) * len(self.system.places) > _MOST_WITH_GRADIENTS
        if (
            diag
            and right is None
            and left.coefficients
            and self.system.is_direct
            and (is_large or not torch.is_grad_enabled())
        ):
            with torch.no_grad():
                variances = (self.separable.variances(left) - self._explained(left)).clamp_min(0)
            sources = [t for t in (*self.system.inputs, left.x, *left.coefficients.values()) if isinstance(t, Tensor)]
            return linearised(variances, _too_large, _too_large, *sources)

        first, second = (rows and rows._replace(x=self.separable.prepare(rows.x)) for rows in (left, right))
        assert first is not None
        result = (diagonal if diag else matrix)(self.prior, first, second, (), torch.float64)
        if not (left.coefficients and (right or left).coefficients):
            return result

        def explained() -> Iterator[Tensor]:
            for span in spans(len(left.x), rows_at_once(math.prod(self.system.shape))):
                cross = self._cross(left.sliced(span))
                solved = self.system.solve(cross)
                if diag:
                    yield (solved * (cross if right is None else self._cross(right.sliced(span)))).sum(-1)
                else:
                    yield self.effect(right or left, solved)

        return result - end_to_end(explained(), len(left.x), 0)

    def _cross(self, rows: Rows) -> Tensor:
        return self.separable.dense(rows)[:, self.system.places]

    def _explained(self, rows: Rows) -> Tensor:
        """The variance that the readings remove, by the eigenvectors: far cheaper than a solve for each row."""

        def products(a: Index, b: Index, axis: int, x: Tensor) -> Tensor:
            first = self.separable.factor(a, axis, x) @ self.system.vectors[axis]
            return first * (first if a == b else self.separable.factor(b, axis, x) @ self.system.vectors[axis])

        weights = self.system.totals.reciprocal()[None]
        result = total(
            c * d * self.separable.summed(weights, rows.x, functools.partial(products, a, b))[0]
            for (a, c), (b, d) in itertools.product(rows.coefficients.items(), repeat=2)
        )
        if len(self.system.missing):
            for gaps in chunks(self.system.gaps[0], len(rows.x)):
                result = result - self.separable.cross_times(rows, gaps).square().sum(0)
        return result


def _too_large(*tensors: Tensor) -> Any:
    raise RuntimeError("So many variances on a grid keep no graph. To differentiate them, ask for fewer at a time.")
