"""The outward derivative, whose direction comes from the part that it is used on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from .indices import Coefficient, Components, unit
from .operators import Operator

_normal = ContextVar[Mapping[int, Coefficient] | None]("outward normal", default=None)


@contextmanager
def with_normal(normal: Mapping[int, Coefficient]) -> Iterator[None]:
    """For operators that are expanded meanwhile: the normal's components by column."""
    token = _normal.set(normal)
    try:
        yield
    finally:
        _normal.reset(token)


class NormalDerivative(Operator):
    """du/dn, with n the outward normal. It serves in a `Condition`, and in a result's ``integral`` over a part.

    >>> rod = cgrf.Interval(0, 1)
    >>> cgrf.Condition(50.0 * cgrf.NormalDerivative() + cgrf.Identity(), rod.left)
    Condition((50 * NormalDerivative() + Identity()), Interval(0, 1).left, value=0)
    """

    @property
    def differentiates(self) -> bool:
        return True

    def expand(self, x: Tensor) -> Components:
        normal = _normal.get()
        if normal is None:
            raise ValueError(
                "NormalDerivative needs a part to give it a normal: use it in a Condition, or in integral(part, ...). "
                "At other points, combine Partial with part.normal(x)."
            )
        return {None: {unit(x.shape[-1], column): share for column, share in normal.items()}}

    def __repr__(self) -> str:
        return "NormalDerivative()"
