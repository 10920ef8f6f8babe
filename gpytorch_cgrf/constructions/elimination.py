"""Two conditions of first order on one part, such as Neumann and Robin, fix the value there as well as the flux."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from torch import Tensor

from ..conditions.base import BaseCondition, Normal, Term
from ..conditions.classical import Neumann, Robin
from ..conditions.values import Value
from ..support.indices import Coefficient
from ..support.rows import per_row
from ..support.tensors import seeded
from .boundary import across


class _Eliminated(BaseCondition):
    """One condition, less the multiple of another that cancels its derivative."""

    def __init__(self, condition: BaseCondition, other: BaseCondition) -> None:
        self.pair = (condition, other)
        super().__init__(condition.part, task=condition.task)
        if not all(member.target_value.is_zero for member in self.pair):
            self.target_value = Value(self._target, condition.target_value.role)

    def _parts(self, x: Tensor) -> tuple[Tensor, Coefficient]:
        """The multiple, and what is left of the coefficient of u. Neither depends on the normal's direction."""
        normal = {self.space.columns[next(iter(self.part.pieces))][0]: 1.0}
        first, second = (member.coefficients_at(x, normal) for member in self.pair)
        multiple = across(first, normal, 1, x) / across(second, normal, 1, x)
        zero = (0,) * x.shape[-1]
        return multiple, first.get(zero, 0.0) - multiple * second.get(zero, 0.0)

    def _target(self, x: Tensor) -> Tensor:
        return self.pair[0].target_at(x) - self._parts(x)[0] * self.pair[1].target_at(x)

    def terms(self, x: Tensor, normal: Normal) -> list[Term]:
        return [Term(self._parts(x)[1])]

    def sources(self) -> Iterator[Any]:
        return (source for member in self.pair for source in member.sources())

    def __repr__(self) -> str:
        return f"{self.pair[0]} with {self.pair[1]}"


def by_order(conditions: Sequence[BaseCondition], left_alone: Sequence[int] = ()) -> list[BaseCondition]:
    """Equivalent conditions, with one of each such pair made a Dirichlet condition. Some shapes may be left alone."""
    equivalent = list(conditions)
    fluxes = [k for k, c in enumerate(equivalent) if type(c) in (Neumann, Robin) and c.projection is None]
    by_part: dict[Hashable, list[int]] = {}
    for k in fluxes:
        if not set(equivalent[k].part.pieces) <= set(left_alone):
            pieces = tuple((i, ends.numpy().tobytes()) for i, ends in equivalent[k].part.pieces.items())
            by_part.setdefault(pieces, []).append(k)
    pairs = [numbers for numbers in by_part.values() if len(numbers) == 2]
    for k, m in pairs:
        if type(equivalent[k]) is Neumann:  # a flux that is kept holds to its own rounding, and not to the value's
            k, m = m, k
        eliminated = _Eliminated(equivalent[k], equivalent[m])
        x = eliminated.part.sample_with_normals(32, seeded())[0]
        level = per_row(eliminated.terms(x, {})[0].coefficient, x)
        if (
            level.isfinite().all()
            and level.abs().min() > 0
            and across(equivalent[k].coefficients_at(x, {0: 1.0}), {0: 1.0}, 1, x).all()
        ):
            equivalent[k] = eliminated
    return equivalent
