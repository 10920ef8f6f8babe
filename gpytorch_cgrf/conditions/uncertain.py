"""Functions that are only roughly known."""

from __future__ import annotations

import copy
import math
import numbers
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..geometry.domain import Part
from ..saving.plain import Saved
from ..support.rows import Function, per_row
from .tabulated import Tabulated
from .values import Value, ValueLike

_FIRST_SHARE = 0.3
"""Where training starts: the error's deviation as a share of the field's."""
_errors = ContextVar[Mapping[str, Function]]("estimated errors")


@contextmanager
def with_errors(errors: Mapping[str, Function]) -> Iterator[None]:
    """Meanwhile each `Uncertain` whose `key` is listed includes that error. The object itself never changes."""
    token = _errors.set(errors)
    try:
        yield
    finally:
        _errors.reset(token)


def errors_now() -> Mapping[str, Function]:
    return _errors.get({})


class Uncertain(Saved, nn.Module):
    """A function that is only roughly known: `value` plus a Gaussian error.

    It stands as any condition's target. In `solve_pde` it also stands as the source or a coefficient, and
    ``solution.of(uncertain, x)`` gives what the readings say of it. Conditions that share one object share its error.

    Args:
        value: The best guess, in any form that a target may have.
        stddev: The error's deviation, in the value's units. By default it is learnt. Exact conditions nearby change it,
            and `verify` reports the result.
        kernel: The error's correlation, over all the domain's columns. By default, it is the field's own in a
            `ConstrainedKernel`, and is learnt in `solve_pde`.
        positive: Whether the error multiplies the value, as exp(error). Then `stddev` is that of the logarithm. It
            serves only in `solve_pde`.

    >>> shore = cgrf.Dirichlet(cgrf.Disk([0, 0], 1).boundary, cgrf.Uncertain(0.0, stddev=0.1))
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), [shore])
    >>> round(kernel(torch.tensor([[1.0, 0.0]]), diag=True).sqrt().item(), 4)
    0.1
    """

    def __init__(
        self, value: ValueLike = 0.0, stddev: float | None = None, kernel: Kernel | None = None, positive: bool = False
    ) -> None:
        super().__init__()
        if isinstance(value, Uncertain):
            raise TypeError("The value of Uncertain is itself Uncertain. Wrap it once.")
        if isinstance(stddev, Tensor) and stddev.numel() == 1 and not stddev.requires_grad:
            stddev = float(stddev)
        if stddev is not None and not (isinstance(stddev, numbers.Real) and 0 < stddev < math.inf):
            raise ValueError(
                f"stddev must be a positive number, or None to learn it, not {stddev!r}. For a value that is known "
                "exactly, leave out Uncertain."
            )
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a GPyTorch kernel or None, not {kernel!r}.")
        self.value = Value(value, "value of Uncertain")
        if positive and not self.value.is_function and not (torch.as_tensor(self.value(torch.zeros(1, 1))) > 0).all():
            raise ValueError(
                f"With positive=True the error multiplies the value, so give one above 0, not {self.value}."
            )
        self.stddev = None if stddev is None else float(stddev)
        self.kernel = kernel
        self.positive = bool(positive)
        self.key = uuid.uuid4().hex
        """It tells this function from others, in copies and pickles too."""
        self.__name__ = repr(self)
        self.value_module = self.value.source if isinstance(self.value.source, nn.Module) else None
        if stddev is None:
            self.raw_share = nn.Parameter(torch.tensor(_FIRST_SHARE).logit())

    def on(self, part: Part) -> Uncertain:
        """As the target of a condition there."""
        if not isinstance(self.value.source, Tabulated):
            return self
        twin = copy.copy(self)
        twin.value = Value(self.value.source.on(part), self.value.role)
        return twin

    def forward(self, x: Tensor) -> Tensor:
        value = per_row(self.value(x), x)
        error = errors_now().get(self.key)
        if error is None:
            return value
        return value * error(x).exp() if self.positive else value + error(x)

    def learnt_share(self) -> Tensor:
        """The error's variance over the unconstrained field's."""
        return self.raw_share.double().sigmoid().square()

    def recorded(self) -> list[Any]:
        return ["Uncertain", self.stddev, self.kernel is not None]

    def __repr__(self) -> str:
        return f"Uncertain({self.value}" + ("" if self.stddev is None else f", stddev={self.stddev:g}") + ")"


def uncertain_in(value: Value) -> Uncertain | None:
    return value.source if isinstance(value.source, Uncertain) else None
