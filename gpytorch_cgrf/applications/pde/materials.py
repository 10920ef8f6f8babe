"""Coefficients that jump, which only an `Interface` can make sense of."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ...conditions.interface import Interface
from ...conditions.operators import Operator
from ...conditions.regions import Piecewise
from ...conditions.values import Value
from ...geometry.space import Space
from ...support.rows import per_row
from ...support.tensors import format_point, seeded

_CHORDS = 2000
_STEEPEST = 1e-4
"""A coefficient that changes by a twentieth of its range within this share of the domain counts as jumping."""
_ROUNDING = 1e-4
"""Of a coefficient's size. It is added to the range, so that rounding, in float32 too, is no jump."""


def _jump_in(function: Value, space: Space, interface: Interface | None) -> str | None:
    """Away from the borders of any regions."""
    low, high = space.sample(2 * _CHORDS, seeded()).chunk(2)

    def at(x: Tensor) -> Tensor:
        return per_row(function(x), x).detach()

    spread = at(low).max() - at(low).min() + _ROUNDING * at(low).abs().max()
    for _ in range(math.ceil(-math.log2(_STEEPEST))):  # halve each chord towards its larger change
        middle = (low + high) / 2
        is_first = ((at(middle) - at(low)).abs() > (at(high) - at(middle)).abs())[:, None]
        low, high = torch.where(is_first, low, middle), torch.where(is_first, middle, high)
    changes = (at(high) - at(low)).abs() * space.contains(low) * space.contains(high)
    if interface is not None:
        changes = changes * (interface.regions.label(low) == interface.regions.label(high))
    k = changes.argmax()
    if not changes[k] > 0.05 * spread > 0:
        return None
    return f"jumps from {float(at(low)[k]):.4g} to {float(at(high)[k]):.4g} near {format_point(low[k], 3)}"


def _is_leading(value: Value, operator: Operator, space: Space) -> bool:
    """Whether a value scales a second or higher derivative."""
    x = space.sample(8, seeded())
    source = value.source
    before = operator.components_at(x)
    try:
        value.source = 1.2345 * float(per_row(value(x), x).abs().mean()) + 1e-3
        after = operator.components_at(x)
    finally:
        value.source = source
    pairs = []
    for i, terms in before.items():
        pairs += [(coefficient, after[i].get(a, 0.0)) for a, coefficient in terms.items() if sum(a) > 1]
    return any(not torch.equal(per_row(first, x), per_row(second, x)) for first, second in pairs)


def check_materials(operators: Sequence[Operator], space: Space, interface: Interface | None) -> None:
    """Autograd sees no slope in a jump, so (k u')' would silently become k u'', which does not conserve the flux."""
    remedy = "Divide the domain with Regions, and add Interface(regions, conductivity) to the conditions."
    checked = set()
    for operator in operators:
        differentiated = {id(value) for value in operator.differentiated_values()}
        for value in operator.coefficient_values():
            if not value.is_function:
                continue
            is_differentiated = id(value) in differentiated
            if (id(value.source), is_differentiated) in checked or not (
                is_differentiated or _is_leading(value, operator, space)
            ):
                continue
            checked.add((id(value.source), is_differentiated))
            if isinstance(value.source, Piecewise) and interface is None:
                raise ValueError(f"The coefficient {value} differs between regions, but nothing joins them. {remedy}")
            jump = _jump_in(value, space, interface)
            if jump and is_differentiated:
                raise ValueError(f"The coefficient {value} {jump}, and the equation differentiates it. {remedy}")
            if jump:
                warnings.warn(
                    f"The coefficient {value} {jump}. As written, the slope is continuous there and the flux is not. "
                    f"If two materials meet there, that is not what you mean. {remedy}",
                    stacklevel=5,
                )
