"""Solving a scheme's equations, one level of time after another. A steady problem has one level."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array

_LEAST_BLOCK = 2000
"""Levels are joined into blocks of about this many rows, since each block has a cost in Python."""

_MOST_REFINEMENTS = 4
_REFINED = 1e-5
"""A correction this small, beside the field's range, leaves about its square."""
_ROUNDING = 2e-15
"""Of the sum of a row's sizes. A row whose own sum is smaller holds derivatives only."""


class Factorised:
    """The LU factors of a matrix whose rows are first scaled alike."""

    def __init__(self, matrix: csr_array) -> None:
        self.scales = 1 / abs(matrix).max(1).toarray().reshape(-1, 1).clip(1e-300)
        scaled = scipy.sparse.csc_array(matrix.multiply(self.scales))
        if not np.isfinite(scaled.data).all():
            raise np.linalg.LinAlgError("The matrix holds NaN or infinity.")
        try:
            # The pattern is nearly symmetric, and an ordering for that halves the fill.
            self.factors = scipy.sparse.linalg.splu(scaled, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(self, right: np.ndarray, is_transposed: bool = False) -> np.ndarray:
        """For right-hand sides in columns."""
        return (
            self.scales * self.factors.solve(right, "T") if is_transposed else self.factors.solve(self.scales * right)
        )


class Marching:
    """A matrix that is lower triangular by levels."""

    def __init__(self, matrix: csr_array, levels: np.ndarray) -> None:
        joined = max(1, _LEAST_BLOCK // int(levels[1])) if levels[1] < _LEAST_BLOCK / 8 else 1
        self.blocks = [slice(*ends) for ends in itertools.pairwise(np.union1d(levels[::joined], levels[-1:]))]
        self.matrix = matrix
        self.strips = [matrix[block] for block in self.blocks]
        self.factors = [Factorised(strip[:, block]) for strip, block in zip(self.strips, self.blocks)]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """A single field is refined, since rounding in short cells can add up to a false flux."""
        result = self._marched(right)
        if right.ndim > 1:
            return result
        for _ in range(_MOST_REFINEMENTS):
            change = self._marched(right - self._times(result))
            result += change
            if np.abs(change).max() <= _REFINED * np.ptp(result):
                break
        return result

    def _times(self, field: np.ndarray) -> np.ndarray:
        """The product, from differences between neighbours, so that a derivative of a constant is exactly zero."""
        matrix = self.matrix
        rows = np.repeat(np.arange(len(field)), np.diff(matrix.indptr))
        sums, sizes, varying = (
            np.bincount(rows, terms, len(field))
            for terms in (matrix.data, np.abs(matrix.data), matrix.data * (field[matrix.indices] - field[rows]))
        )
        return varying + np.where(np.abs(sums) < _ROUNDING * sizes, 0.0, sums) * field

    def _marched(self, right: np.ndarray) -> np.ndarray:
        columns = right.reshape(len(right), -1)
        result = np.zeros(columns.shape)
        for block, strip, factors in zip(self.blocks, self.strips, self.factors):
            result[block] = factors.solve(columns[block] - strip @ result)
        return result.reshape(right.shape)

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        columns = right.reshape(len(right), -1)
        result = np.zeros(columns.shape)
        transposed = csr_array(self.matrix.T)
        for block, factors in zip(self.blocks[::-1], self.factors[::-1]):
            result[block] = factors.solve(columns[block] - transposed[block] @ result, True)
        return result.reshape(right.shape)
