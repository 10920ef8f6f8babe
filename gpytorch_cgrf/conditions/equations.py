"""Equations: a function of some linear operators of the field."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..saving.plain import Saved, saved_record
from ..support.autodiff import released
from ..support.guards import require_real
from ..support.indices import Coefficient, total
from .operators import Operator, as_operator

_USE_TORCH = (
    "The function of Nonlinear must be differentiable by its values. Use torch operations, such as torch.exp(u) in "
    "place of numpy.exp(u)."
)


class Nonlinear(Saved):
    """The left-hand side ``function(x, *values)``, where ``values[i]`` is ``operators[i]`` of u at x.

    Args:
        function: It maps points (n, d) and one tensor (n,) for each operator to (n,), row by row, with torch
            operations. Parameters that it uses are learnt from `data`.
        *operators: The linear operators of u that it needs.

    >>> burgers = cgrf.Nonlinear(
    ...     lambda x, linear, u, slope: linear + u * slope,
    ...     cgrf.Partial(0) - 0.02 * cgrf.Partial(1, 1), cgrf.Identity(), cgrf.Partial(1),
    ... )
    """

    def __init__(self, function: Callable[..., Tensor], *operators: Operator) -> None:
        if not callable(function) or isinstance(function, Operator) or not operators:
            raise TypeError(
                "Nonlinear takes a function (x, *values), and then one or more operators such as Identity()."
            )
        self.function = function
        self.operators = tuple(map(as_operator, operators))

    def users_functions(self) -> list[tuple[object, Any]]:
        return [(self, self.function)]

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Nonlinear({name}, {', '.join(map(repr, self.operators))})"


@saved_record
class Equation(NamedTuple):
    """Without a function, it is its one operator."""

    operators: Sequence[Operator]
    function: Callable[..., Tensor] | None = None

    def left_side(self, x: Tensor, values: Sequence[Tensor]) -> Tensor:
        if self.function is None:
            return values[0]
        try:
            result = self.function(x, *values)
        except RuntimeError as error:
            if "numpy" not in str(error):
                raise
            raise ValueError(_USE_TORCH) from error
        require_real(result, "result of Nonlinear")
        if isinstance(result, np.ndarray):
            raise ValueError(_USE_TORCH)
        if not isinstance(result, Tensor) or result.shape != x.shape[:-1]:
            raise ValueError(
                f"The function of Nonlinear must return one value for each point, shape {tuple(x.shape[:-1])}, but "
                f"returned {tuple(getattr(result, 'shape', ()))}."
            )
        return result

    def tangent(self, x: Tensor, values: Sequence[Tensor]) -> tuple[list[Coefficient], Coefficient]:
        """Slopes and an offset, such that the left side is about offset + sum_i slopes[i] v_i near `values`."""
        if self.function is None:
            return [1.0], 0.0
        keeps_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            tracked = [value.detach().requires_grad_() for value in values]
            result = self.left_side(x, tracked)
            if not result.requires_grad:
                raise ValueError(_USE_TORCH)
            slopes = torch.autograd.grad(result.sum(), tracked, create_graph=keeps_graph, materialize_grads=True)
        return list(slopes), released(result) - total(slope * value.detach() for slope, value in zip(slopes, values))


def as_equations(given: Any) -> list[Equation]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed:
        raise ValueError("There is no equation. Give an operator, a Nonlinear, or a list of them.")
    return [
        Equation(e.operators, e.function) if isinstance(e, Nonlinear) else Equation([as_operator(e)]) for e in listed
    ]
