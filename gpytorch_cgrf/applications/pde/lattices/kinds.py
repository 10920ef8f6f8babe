"""Reading from a problem what kind of equation it holds, which decides whether a lattice can serve."""

from __future__ import annotations

import torch
from torch import Tensor

from ....conditions.base import BaseCondition, order_of
from ....conditions.interface import Interface
from ....conditions.periodic import Periodic
from ....constructions.lattice.scheme import Layout, Start
from ....derivatives.covariance import rows_of
from ....derivatives.tiles import combined_rows
from ....geometry.domain import Part
from ....geometry.solid.triangles import triangles_of
from ....support.indices import Index, unit
from ....support.rows import per_row
from ....support.tensors import seeded
from ..problem import PdeProblem

_HAIR = 1e-7
"""How far inside a face an equation is looked at, in units of the column's size."""


def coefficients_at(problem: PdeProblem, x: Tensor, level: float = 1.0) -> dict[Index, Tensor]:
    """Of the one equation, linearised where all its operators are `level`. Terms that vanish are left out."""
    (equation,) = problem.equations
    slopes, _ = equation.tangent(x, [x.new_full((len(x),), level)] * len(equation.operators))
    rows = combined_rows([rows_of(operator, x) for operator in equation.operators], slopes)
    coefficients = {a: per_row(c, x).detach() for a, c in next(iter(rows.components.values())).items()}
    return {a: c for a, c in coefficients.items() if c.any() or not problem.is_linear}


def _is_plain(condition: BaseCondition) -> bool:
    if isinstance(condition, Interface):
        return condition.regions.are_boxes
    return isinstance(condition, Periodic) and condition.is_plain


def is_scalar_and_local(problem: PdeProblem) -> bool:
    """One field in at most three columns, with pointwise conditions of first order at most.

    Plainly periodic ones serve too, and an interface between boxes.
    """
    is_scalar = len(problem.equations) == problem.outputs == 1 and not problem.operators[0].named_components()
    if not is_scalar or problem.space.width > 3:
        return False
    if any(triangles_of(type(problem.space)([shape])) for shape in problem.space.shapes):
        return False
    return all(order_of(c) <= 1 if c.is_pointwise else _is_plain(c) for c in problem.conditions)


def on_face(problem: PdeProblem, column: int, end: int) -> list[BaseCondition]:
    """By rising order."""
    i = next(i for i, columns in enumerate(problem.space.columns) if column in columns)
    there = [c for c in problem.pointwise if i in c.part.pieces and end in c.part.pieces[i][:, 0]]
    return sorted(there, key=order_of)


def _conditions_held(problem: PdeProblem, i: int) -> tuple[Tensor, Tensor]:
    """All the pieces of a shape, and how many conditions each has."""
    shape = problem.space.shapes[i]
    pieces, held = shape.cut([shape.boundary, *(c.part.pieces[i] for c in problem.pointwise if i in c.part.pieces)])
    return pieces, held[:, 1:].sum(-1)


def _is_degenerate(problem: PdeProblem, column: int, end: int) -> bool:
    """Whether diffusion never reaches a face, as at a price of zero or on an axis of symmetry."""
    x = problem.space.sample(16, seeded())
    x[:, column] = torch.lerp(problem.lower[column], problem.upper[column], abs(end - _HAIR))
    first, second = (unit(x.shape[-1], column, order) for order in (1, 2))
    near = coefficients_at(problem, x)
    usual = coefficients_at(problem, problem.space.sample(16, seeded()))[second].abs().mean()
    across = near.get(second, x[:, 0] * 0).abs()
    drift = near.get(first, x[:, 0] * 0).abs() * _HAIR * problem.extents[column]
    return bool(((across < 1e-12 * usual) | (drift > 0.9 * across)).all())


def open_parts(problem: PdeProblem, layout: Layout) -> list[Part]:
    """The stretches of boundary that need a condition and have none. Each face is one of its own."""
    space = problem.space
    parts = []
    for i, (column, *_) in enumerate(space.columns):
        pieces, counts = _conditions_held(problem, i)
        if i not in space.axes:
            parts += [Part(space, {i: pieces[counts == 0]}, "the open boundary")] if (counts == 0).any() else []
        elif column not in layout.periodic:
            is_time = layout.start is not None and layout.start.column == column
            open_ends = [end for end in (0, 1) if not counts[end]]
            for end in open_ends:
                needs_condition = (column, end) == layout.start if is_time else not _is_degenerate(problem, column, end)
                if needs_condition:
                    name = f"the open {('lower', 'upper')[end]} face of column {column}"
                    parts.append(Part(space, {i: pieces[end : end + 1]}, name))
    return parts


def layout_of(problem: PdeProblem) -> Layout | None:
    """For a potential or a diffusion: second derivatives of one sign along all columns, but perhaps one of time."""
    if not is_scalar_and_local(problem):
        return None
    space = problem.space
    x = space.sample(64, seeded())
    coefficients = coefficients_at(problem, x)
    if not 1 <= max(map(sum, coefficients), default=0) <= 2:
        return None
    spatial = [c for c in range(space.width) if unit(space.width, c, 2) in coefficients]
    others = [c for c in range(space.width) if c not in spatial]
    faces = [space.columns[i][0] for i in space.axes]
    if len(others) > 1 or not set(others) <= set(faces):
        return None
    second_derivatives = [a for a in coefficients if sum(a) == 2]
    if others and any(a[others[0]] for a in second_derivatives):
        return None
    if any(isinstance(c, Periodic) and c.column in spatial and not c.order for c in problem.conditions):
        return None
    sign = _sign_of_diffusion(coefficients, spatial, x, problem.is_linear)
    if sign is None:
        return None
    start = None
    for time in others:
        rate = coefficients.get(unit(space.width, time))
        if rate is None or not ((rate > 0).all() or (rate < 0).all()):
            return None
        if time not in problem.periodic:
            start = Start(time, int(sign * rate[0] > 0) if spatial else int(not on_face(problem, time, 0)))
            if on_face(problem, time, 1 - start.end) or any(map(order_of, on_face(problem, *start))):
                return None
    if any((_conditions_held(problem, i)[1] > 1).any() for i in range(len(space.shapes))):
        return None
    if any(on_face(problem, column, end) for column in problem.periodic for end in (0, 1)):
        return None
    interface = problem.interface
    if interface is not None and any(interface.regions.planes(column) for column in (*others, *problem.periodic)):
        return None
    is_mixed = any(sum(a) == 2 and max(a) == 1 for a in coefficients)
    return Layout(space, problem.pointwise, problem.periodic, start, is_mixed, interface)


def _sign_of_diffusion(coefficients: dict[Index, Tensor], spatial: list[int], x: Tensor, is_linear: bool) -> int | None:
    """None unless the matrix of second derivatives is definite."""
    matrix = x.new_zeros(len(x), len(spatial), len(spatial))
    for j, first in enumerate(spatial):
        for k, second in enumerate(spatial):
            index = tuple((c == first) + (c == second) for c in range(x.shape[-1]))
            matrix[:, j, k] = coefficients.get(index, 0.0) / (1 + (j != k))
    scales = matrix.diagonal(dim1=1, dim2=2).abs().sqrt().clamp_min(1e-150)
    signs = torch.linalg.eigvalsh((matrix / scales[:, None] / scales[:, :, None]).nan_to_num()).sign()
    if not is_linear:  # such a diffusivity may vanish at the trial value
        signs = signs[signs != 0]
    return 1 if (signs > 0).all() else -1 if (signs < 0).all() else None


def has_a_level(problem: PdeProblem, layout: Layout) -> bool:
    """Whether anything keeps a constant from being added to the solution."""
    zero = (0,) * problem.space.width
    in_conditions = (components.get(None, {}) for c in problem.pointwise for _, components in next(c.probes()).stencil)
    x = problem.space.sample(64, seeded())
    return layout.start is not None or zero in coefficients_at(problem, x) or any(zero in c for c in in_conditions)


def is_cauchy(problem: PdeProblem) -> bool:
    """Whether a potential in several dimensions has two conditions on one stretch of boundary."""
    if not is_scalar_and_local(problem) or problem.space.width == 1:
        return False
    x = problem.space.sample(64, seeded())
    coefficients = coefficients_at(problem, x)
    is_potential = max(map(sum, coefficients), default=0) == 2 and _sign_of_diffusion(
        coefficients, list(range(x.shape[-1])), x, True
    )
    return bool(is_potential) and any(
        (_conditions_held(problem, i)[1] > 1).any() for i in range(len(problem.space.shapes))
    )


def runs_backwards(problem: PdeProblem) -> bool:
    """Whether a linear diffusion has its state given at the end of time, where it is smoothest."""
    if not (is_scalar_and_local(problem) and problem.is_linear) or problem.space.width == 1:
        return False
    width = problem.space.width
    x = problem.space.sample(64, seeded())
    coefficients = coefficients_at(problem, x)
    for time in (problem.space.columns[i][0] for i in problem.space.axes):
        is_first_order = [a for a in coefficients if a[time]] == [unit(width, time)] and problem.order == 2
        sign = _sign_of_diffusion(coefficients, [c for c in range(width) if c != time], x, True)
        if is_first_order and sign is not None:
            rates = sign * coefficients[unit(width, time)]
            is_one_way = (rates < 0).all() or (rates > 0).all()
            return bool(is_one_way and on_face(problem, time, int(rates[0] < 0)))
    return False
