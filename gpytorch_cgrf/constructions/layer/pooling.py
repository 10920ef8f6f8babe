"""One evaluation of the field for each row, however many pieces it blends."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ...method import Correction
from ...support.indices import Coefficients
from ...support.rows import columns_of, per_row, with_columns


def pooled(correction: Correction, weights: Tensor, columns: Sequence[int]) -> list[Correction]:
    """The field is read at the weighted mean of a row's feet, which on the boundary is the row itself.

    The targets stay at the feet, since they may mean nothing elsewhere. The feet differ only in `columns`.
    """
    assert correction.rows is not None
    rows, group, counts = correction.rows.unique_consecutive(return_inverse=True, return_counts=True)

    def summed(values: Tensor, dim: int = -1) -> Tensor:
        shape = list(values.shape)
        shape[dim] = len(rows)
        return values.new_zeros(shape).index_add(dim, group, values)

    masses = weights + 1e-30
    centres = summed(masses[:, None] * columns_of(correction.feet, columns), 0) / summed(masses)[:, None]
    points = with_columns(correction.feet[counts.cumsum(0) - counts], columns, centres)
    coefficients: Coefficients = {a: summed(per_row(c, correction.feet)) for a, c in correction.coefficients.items()}
    evaluation = Correction(rows, points, coefficients, (), frozenset(columns), correction.component)
    has_targets = not all(condition.target_value.is_zero for _, condition in correction.targets)
    return [evaluation, correction._replace(coefficients={}, component=None)] if has_targets else [evaluation]
