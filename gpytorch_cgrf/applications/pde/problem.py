"""The user's problem, checked and in float64."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...conditions.base import BaseCondition, checked_conditions
from ...conditions.equations import Equation, as_equations
from ...conditions.interface import Interface, interface_among
from ...conditions.operators import Component, Identity, Operator
from ...conditions.periodic import Periodic
from ...conditions.values import Value
from ...derivatives.tiles import Rows
from ...inference.gross_errors import rows_without_copies, wild_values
from ...inference.misfits import checked_noise
from ...saving.plain import Saved, saved_record
from ...support.indices import Components, Index
from ...support.rows import as_points, per_row
from ...support.tables import in_rows_of, numbers_of
from ...support.tensors import constant, format_point, seeded
from .materials import check_materials


@saved_record
class Observed(NamedTuple):
    """Rows that say equation(u)(x) = values."""

    equation: Equation
    x: Tensor
    values: Tensor
    noise: int | None = None
    """The number of its noise variance, if it has one."""
    deviations: Tensor | None = None
    """Of each row's noise, if it was stated."""


class PdeProblem(Saved):
    """`readings` are the data, and `measured` the rows of a source that is given by its values.

    Absurd readings are set aside as `wild`, and `outliers` are their positions. Those in `trusted` never are.
    """

    outliers = np.zeros(0, dtype=np.int64)

    def __init__(
        self, equation: Any, conditions: Any, source: Any, data: Any, noise: Any = None, trusted: Sequence[int] = ()
    ) -> None:
        self.trusted = trusted
        self.equations = as_equations(equation)
        self.conditions = checked_conditions(conditions)
        self.space = self.conditions[0].space
        if not all(shape.is_bounded for shape in self.space.shapes):
            raise ValueError("solve_pde needs a bounded domain. Give every column, time too, finite bounds.")
        self.lower, self.upper = self.space.bounds
        self.extents = constant(self.space.sizes)
        self.operators = [operator for equation in self.equations for operator in equation.operators]
        self.is_linear = all(equation.function is None for equation in self.equations)
        self.outputs = self._count_outputs()
        self.components: list[Operator] = (
            [Identity()] if self.outputs == 1 else list(map(Component, range(self.outputs)))
        )
        """The operators that read each output."""

        if data is None and noise is not None:
            raise ValueError("noise= is the deviation of the readings' noise, so it needs data= too.")
        self.readings = (
            [] if data is None else self._rows("data", data, [Equation([c]) for c in self.components], noise)
        )
        is_measured = isinstance(source, tuple | list) and len(source) == 2 and _holds_points(source[0])
        self.has_source_at_points = is_measured
        self.measured = self._rows("source", source, self.equations) if is_measured else []
        self.sources = [] if is_measured else self._sources(source)
        if is_measured and all(len(g.x) > 2 and g.values.min() == g.values.max() for g in self.measured):
            # Under any prior of its own, a source that is read without scatter is that constant.
            self.sources = [Value(float(group.values[0]), "source") for group in self.measured]
            self.measured = []
        self._require_terms()
        check_materials(self.operators, self.space, self.interface)

    @property
    def interface(self) -> Interface | None:
        return interface_among(self.conditions)

    @property
    def pointwise(self) -> list[BaseCondition]:
        return [condition for condition in self.conditions if condition.is_pointwise]

    @property
    def periodic(self) -> set[int]:
        """The columns that wrap round."""
        return {condition.column for condition in self.conditions if isinstance(condition, Periodic)}

    @property
    def is_initial_value(self) -> bool:
        """Whether it is an ODE whose conditions all lie at one end."""
        if self.space.width > 1 or len(self.pointwise) < len(self.conditions):
            return False
        return len(torch.cat([condition.part.pieces[0][:, 0] for condition in self.conditions]).unique()) == 1

    @property
    def order(self) -> int:
        """Of the highest derivative in the equations."""
        return max(map(sum, self.derivatives_at(self.space.sample(4, seeded()))))

    def derivatives_at(self, x: Tensor) -> list[Index]:
        """Those that the equations take of any component at some points."""
        indices: list[Index] = []
        for operator in self.operators:
            for coefficients in operator.components_at(x).values():
                indices += coefficients
        return indices

    @torch.no_grad()
    def _require_terms(self) -> None:
        x = self.space.sample(256, seeded())
        for equation in self.equations:
            coefficients = [c for op in equation.operators for of in op.components_at(x).values() for c in of.values()]
            if equation.function is None and not any(per_row(c, x).any() for c in coefficients):
                raise ValueError(
                    f"Every coefficient of {equation.operators[0]} is zero, so it says nothing of u. Check them, and "
                    "start a Parameter that scales the whole equation from a value other than zero."
                )

    def _count_outputs(self) -> int:
        named = [operator.named_components() for operator in self.operators]
        outputs = 1 + max(max(components, default=0) for components in named)
        if (outputs > 1 or len(self.equations) > 1) and not all(named):
            raise ValueError("In a list of equations, every operator must pick its outputs with Component.")
        if not all(named):
            return 1
        last_task = max(condition.task or 0 for condition in self.conditions)
        return max(outputs, last_task + 1)

    def _table(self, name: str, pair: Any, columns: int) -> tuple[Tensor, Tensor]:
        """The points (n, d) and the values (n, columns) of a pair, checked."""
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{name} must be a pair (x, values), not {type(pair).__name__}.")
        x = as_points(torch.from_numpy(numbers_of(pair[0])), self.space.width, f"The points of {name}")
        values = torch.from_numpy(numbers_of(in_rows_of(pair[0], pair[1], f"the values of {name}")))
        if x.dim() != 2 or not len(x) or values.shape[:1] != x.shape[:1] or values.numel() != len(x) * columns:
            shape = f"({len(x)},)" if columns == 1 else f"({len(x)}, {columns})"
            raise ValueError(f"The values of {name} must have shape {shape}, but have shape {tuple(values.shape)}.")
        values = values.reshape(len(x), -1)
        if values.isinf().any() or values.isnan().all():
            raise ValueError(f"The values of {name} contain infinity, or nothing but NaN. Drop those rows.")
        if name == "source" and values.isnan().any():
            raise ValueError("The values of source contain NaN. Drop those rows.")
        self.require_inside(x, name)
        return x, values

    def _screened(self, x: Tensor, values: Tensor, learns_noise: bool) -> Tensor:
        """The readings, with NaN for the wild ones, and for copies that would make the noise look smaller."""
        is_wild = torch.zeros(len(x), dtype=torch.bool)
        for column in values.T:
            is_read = ~column.isnan()
            is_wild[is_read] |= wild_values((x[is_read] / self.extents).numpy(), column[is_read, None])
        is_wild[list(self.trusted)] = False
        self.outliers = is_wild.nonzero()[:, 0].numpy()
        self.wild = x[is_wild], values[is_wild]

        is_used = ~is_wild
        if learns_noise:
            is_used &= torch.isin(torch.arange(len(x)), rows_without_copies(x, values))
        return values.masked_fill(~is_used[:, None], torch.nan)

    def _rows(self, name: str, pair: Any, equations: Sequence[Equation], noise: Any = None) -> list[Observed]:
        x, values = self._table(name, pair, len(equations))
        deviations = checked_noise(in_rows_of(pair[0], noise, "noise"), values)
        if name == "data":
            values = self._screened(x, values, deviations is None)
        first = 0 if name == "data" else self.outputs
        observed = []
        for k, equation in enumerate(equations):
            is_read = ~values[:, k].isnan()
            if is_read.any():
                stated = None if deviations is None else deviations[is_read, k]
                observed.append(Observed(equation, x[is_read], values[is_read, k], first + k, stated))
        return observed

    def require_inside(self, x: Tensor, name: str) -> None:
        shapes = zip(self.space.shapes, self.space.columns)
        outside = ~torch.stack([shape.contains(x[:, columns], 1e-6 * shape.size) for shape, columns in shapes]).all(0)
        if outside.any():
            raise ValueError(
                f"{int(outside.sum())} points of {name} lie outside the domain, the first at "
                f"{format_point(x[outside][0])}. Drop them with domain.contains(x)."
            )

    def _sources(self, source: Any) -> list[Value]:
        count = len(self.equations)
        if isinstance(source, tuple | list):
            if len(source) != count:
                raise ValueError(f"There are {count} equation(s), but {len(source)} sources.")
            return [Value(of_equation, "source") for of_equation in source]
        if count > 1 and callable(source):
            return [Value(_SourceOfEquation(source, k), "source") for k in range(count)]
        return [Value(source, "source")] * count

    def collocated(self, x: Tensor) -> list[Observed]:
        """Every equation at some points."""
        observed = [
            Observed(equation, x, per_row(source(x), x)) for equation, source in zip(self.equations, self.sources)
        ]
        for rows in observed:
            if not rows.values.isfinite().all():
                raise ValueError(f"The source is NaN or infinite at {format_point(x[~rows.values.isfinite()][0])}.")
        return observed

    def walls(self) -> tuple[Rows, Tensor] | None:
        """Every pointwise condition at some of its probes, as one set of rows, and their targets."""
        probed: list[tuple[Tensor, Components, Tensor]] = []
        for condition in self.pointwise:
            for probe in condition.probes():
                ((x, components),) = probe.stencil
                tasks = range(self.outputs) if condition.task is None else [condition.task]
                is_on_each = self.outputs > 1 and None in components
                on_each: list[Components] = [{task: components[None]} for task in tasks] if is_on_each else [components]
                probed += [(x, operator, per_row(probe.target, x)) for operator in on_each]
        if not probed:
            return None
        kept = slice(None, None, 1 + len(probed) // 2 * 2)
        merged = Components()
        terms = []
        for _, operator, _ in probed:
            terms += [(component, index) for component in operator for index in operator[component]]
        for component, index in dict.fromkeys(terms):
            parts = [per_row(operator.get(component, {}).get(index, 0.0), x) for x, operator, _ in probed]
            merged.setdefault(component, {})[index] = torch.cat(parts)[kept]
        return Rows.of(torch.cat([x for x, _, _ in probed])[kept], merged), torch.cat([g for _, _, g in probed])[kept]


def _holds_points(value: Any) -> bool:
    """Whether a pair starts with points, and not with the source of the first of two equations."""
    return isinstance(value, list | tuple) or (getattr(value, "ndim", 0) > 0 and not isinstance(value, nn.Parameter))


class _SourceOfEquation(Saved):
    """One column of a function that gives the sources of all the equations."""

    def __init__(self, function: Callable[[Tensor], Tensor], equation: int) -> None:
        self.function = function
        self.equation = equation

    def __call__(self, x: Tensor) -> Tensor:
        values = self.function(x)
        if values.shape[:-1] != x.shape[:-1]:
            raise ValueError("With several equations, the source must map points (n, d) to (n, equations).")
        return values[..., self.equation]
