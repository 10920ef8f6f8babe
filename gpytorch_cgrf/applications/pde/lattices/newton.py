"""Newton's method on a lattice, one level of time after another."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ....conditions.equations import Equation
from ....constructions.lattice.marching import Factorised
from ....support.rows import per_row

_MOST_STEPS = 60
_SETTLED = 1e-5
"""A step this small, beside the field's range, leaves an error of about its square."""


class NonlinearRows(NamedTuple):
    rows: np.ndarray
    x: Tensor
    equation: Equation
    operators: list[csr_array]

    def within(self, block: slice) -> NonlinearRows:
        picked = slice(*np.searchsorted(self.rows, [block.start, block.stop]))
        return NonlinearRows(
            self.rows[picked] - block.start, self.x[picked], self.equation, [m[block] for m in self.operators]
        )

    def _values(self, field: np.ndarray) -> list[Tensor]:
        return [torch.from_numpy((matrix @ field)[self.rows]) for matrix in self.operators]

    def _spread(self, values: Tensor | float) -> np.ndarray:
        result = np.zeros(self.operators[0].shape[0])
        result[self.rows] = per_row(values, self.x).detach().numpy()
        return result

    def left_side(self, field: np.ndarray) -> np.ndarray:
        return self._spread(self.equation.left_side(self.x, self._values(field)))

    def even_root(self, right: np.ndarray) -> float:
        """About the constant field that meets these rows, such as the temperature round a radiating wall."""
        levels = np.geomspace(1e-6, 1e6, 97)
        misses = [(self.left_side(np.full(len(right), level)) - right)[self.rows].mean() for level in levels]
        crossings = np.flatnonzero(np.diff(np.sign(np.nan_to_num(misses))))
        return float(levels[crossings[-1] + 1]) if len(crossings) else 1.0

    def tangent(self, field: np.ndarray) -> csr_array:
        slopes, _ = self.equation.tangent(self.x, self._values(field))
        terms = [
            csr_array((m.data * np.repeat(self._spread(slope), np.diff(m.indptr)), m.indices, m.indptr), m.shape)
            for slope, m in zip(slopes, self.operators)
        ]
        return sum(terms[1:], terms[0])


def _settle(
    matrix: csr_array, right: np.ndarray, nonlinear: Sequence[NonlinearRows], block: slice, field: np.ndarray
) -> None:
    """Damped so that each step shortens the next, which is a test that no scaling of the rows can upset."""

    def residuals() -> np.ndarray:
        return (matrix @ field - right + sum(rows.left_side(field) for rows in nonlinear))[:, None]

    for _ in range(_MOST_STEPS):
        factors = Factorised(sum((rows.tangent(field) for rows in nonlinear), matrix)[:, block])
        before = field[block].copy()
        step = factors.solve(residuals())[:, 0]
        for share in 0.4 ** np.arange(12):
            field[block] = before - share * step
            following = factors.solve(residuals())[:, 0]
            if np.abs(following).max() <= _SETTLED * (np.ptp(field[block]) + 1e-4 * np.abs(field[block]).max()):
                field[block] -= following
                return
            if np.linalg.norm(following) < np.linalg.norm(step):
                break
        else:
            break
    raise np.linalg.LinAlgError("Newton's method did not converge.")


def newton(
    matrix: csr_array, right: np.ndarray, nonlinear: Sequence[NonlinearRows], levels: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    field = guess.copy()
    for start, stop in itertools.pairwise(levels):
        block = slice(start, stop)
        if start:
            field[block] = field[2 * start - stop : start]
        in_block = [rows.within(block) for rows in nonlinear]
        present = [rows for rows in in_block if len(rows.rows)]
        _settle(matrix[block], right[block], present, block, field)
    return field
