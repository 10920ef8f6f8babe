"""What is an ordinary value of a parameter in a condition, in an operator or in the weights."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ...conditions.base import BaseCondition
from ...conditions.interface import Interface
from ...conditions.operators import Operator
from ...conditions.regions import within
from ...conditions.uncertain import uncertain_in
from ...conditions.values import Learnable, Value
from ...constructions.taper.weights import ProfiledTaper, TaperWeights
from ...constructions.weights import GaussianWeights
from ...kernels.constrained import ConstrainedKernel
from ...support.indices import Components
from ...support.rows import per_row
from .coordinates import Unit


def _strength(x: Tensor, components: Components, sizes: Tensor) -> Tensor:
    """The size of L u at each row, for a field of size 1 that changes over the domain."""
    terms = [(a, c) for coefficients in components.values() for a, c in coefficients.items()]
    return sum((per_row(c, x).detach().abs() / (sizes ** sizes.new_tensor(a)).prod() for a, c in terms), x[:, 0] * 0)


def _strength_of(condition: BaseCondition, sizes: Tensor) -> float:
    probe = next(condition.probes())
    strengths = _strength(*probe.stencil[0], sizes)
    return float(strengths.mean() if probe.rules is None else strengths.sum())


def _coefficients(values: Iterable[Value], strength: Callable[[], float]) -> Iterator[tuple[Tensor, Unit]]:
    """A first guess shows the size. One of zero takes the size at which its term matches the others."""
    sources = [inner.source for value in values for inner in within(value)]
    parameters = [source.value for source in sources if isinstance(source, Learnable)]
    for parameter in parameters:
        first = parameter.detach().clone()
        size = first.abs()
        if not size.all():
            without = strength()
            parameter.data.fill_(1.0)
            size = torch.full_like(first, without / ((strength() - without) or without or 1.0) or 1.0)
            parameter.data.copy_(first)
        yield parameter, Unit(size, first)


def units_of_conditions(kernel: ConstrainedKernel, sizes: Tensor, spread: float) -> Iterator[tuple[Tensor, Unit]]:
    """`sizes` are the columns', and `spread` is the field's."""
    for condition in kernel.conditions:
        strength = functools.partial(_strength_of, condition, sizes)
        for parameter, unit in _coefficients(condition.coefficient_values(), strength):
            yield (
                parameter,
                unit._replace(limits=(-12.0, 12.0), is_positive=True) if isinstance(condition, Interface) else unit,
            )
        error = uncertain_in(condition.target_value)
        if error is not None and error.stddev is None:
            yield error.raw_share, Unit(1.0, 0.0, "share", (-9.0, 6.0))
        source = (condition.target_value if error is None else error.value).source
        if not (isinstance(source, Learnable) or hasattr(source, "table")):
            continue
        for parameter in source.parameters():
            # A guess that is far larger than the field's variation may be off by as much.
            first = parameter.detach().clone()
            yield parameter, Unit(first.abs().clamp_min(10 * spread * strength()) / 10, first, "target")
    weights = kernel.weights
    if isinstance(weights, GaussianWeights):
        yield weights.raw_width, Unit(sizes.max(), 0.0, "width", (-9.0, 5.0), True)
    if isinstance(weights, TaperWeights) and weights.given_reach is None:
        yield weights.raw_reach, Unit(1.0, 0.0, "reach", (-8.0, 1.0))
    if isinstance(weights, ProfiledTaper):
        # Readings far from the shore cannot show that the profile is right, and tall bumps could hide a wrong value.
        lowest, tallest = 0.1 * spread, 0.5 * spread
        yield weights.raw_profile_variance, Unit(lowest**2, 0.0, "profile", (0.0, 2 * math.log(tallest / lowest)), True)


def units_of_operators(operators: Iterable[Operator], x: Tensor, sizes: Tensor) -> Iterator[tuple[Tensor, Unit]]:
    for operator in operators:

        def strength(operator: Operator = operator) -> float:
            return float(_strength(x[:16], operator.components_at(x[:16]), sizes).mean())

        yield from _coefficients(operator.coefficient_values(), strength)
