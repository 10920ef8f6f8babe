"""The conditions of all components together, each sorted by its order across the boundary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...conditions.base import BaseCondition, Normal, Term, normal_by_column
from ...geometry.space import Space
from ...support.indices import Coefficients, Components
from ...support.rows import per_row
from ...support.tensors import seeded
from ..boundary import Boundary, across, combinations_held, tangential

_LEAST_SHARE = 0.05
"""Of a condition's leading coefficients that must act across the boundary, beyond what the others there do."""
_ROUNDING = 1e-14


class _OnComponent(BaseCondition):
    """A condition in which plain u stands for one named component."""

    def __init__(self, condition: BaseCondition, component: int) -> None:
        super().__init__(condition.part)
        self.condition = condition
        self.component = component
        self.target_value = condition.target_value

    def terms(self, x: Tensor, normal: Normal) -> Iterator[Term]:
        for coefficient, derivative, component in self.condition.terms(x, normal):
            yield Term(coefficient, derivative, self.component if component is None else component)

    @property
    def is_fixed(self) -> bool:
        return self.condition.is_fixed

    def __repr__(self) -> str:
        return repr(self.condition)


def by_component(components: Components) -> dict[int, Coefficients]:
    return {component: coefficients for component, coefficients in components.items() if component is not None}


def normal_matrix(operators: Sequence[Components], normal: Normal, order: int, x: Tensor, outputs: int) -> Tensor:
    """What multiplies each component's normal derivative of some order in each condition, (n, conditions, outputs)."""
    rows = [
        torch.stack([across(components.get(j, {}), normal, order, x) for j in range(outputs)], -1)
        for components in operators
    ]
    return torch.stack(rows, -2)


def _leading_sizes(operators: Sequence[Components], order: int, x: Tensor, outputs: int) -> Tensor:
    """The size of all coefficients of some order, for each component in each condition, (n, conditions, outputs)."""
    squares = x.new_zeros(len(x), len(operators), outputs)
    for k, operator in enumerate(operators):
        for component, coefficients in by_component(operator).items():
            for index, coefficient in coefficients.items():
                if sum(index) == order:
                    squares[:, k, component] += per_row(coefficient, x).detach().square()
    return squares.sqrt()


def _without_units(matrix: Tensor, sizes: Tensor) -> Tensor:
    """A `normal_matrix`, with each component and each condition measured by its own `_leading_sizes`."""
    shares = sizes / sizes.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    of_components = shares.amax((0, 1))
    of_components[of_components < _ROUNDING] = 1.0
    of_conditions = (sizes / of_components).norm(dim=-1, keepdim=True)
    return matrix / of_components / of_conditions.clamp_min(1e-300)


def on_each_component(space: Space, conditions: Sequence[BaseCondition], outputs: int) -> list[BaseCondition]:
    """Conditions that name their components. One that names none is repeated for each."""
    explicit: list[BaseCondition] = []
    for condition in conditions:
        x, normals = condition.part.sample_with_normals(4, seeded())
        read = set(condition.components_at(x, normal_by_column(range(space.width), normals)))
        last_read = max(component or 0 for component in read)
        if max(last_read, condition.task or 0) >= outputs:
            raise ValueError(
                f"{condition} reads more components than the base kernel's {outputs} output(s). Wrap a "
                "multi-output base, such as MultitaskKernel, with one task for each component."
            )
        on_each = None in read and condition.task is None
        tasks = range(outputs) if on_each else [condition.task or 0]
        explicit += [_OnComponent(condition, task) for task in tasks]
    return explicit


class CoupledBoundary(Boundary):
    anchors_vertices = False

    def __init__(self, space: Space, conditions: Sequence[BaseCondition], outputs: int) -> None:
        self.outputs = outputs
        super().__init__(space, on_each_component(space, conditions, outputs))
        for shape, side in self.sides.items():
            for held in combinations_held(side.held):
                self._require_full_rank(shape, side.pieces[(side.held == held).all(-1)], held.nonzero()[:, 0].tolist())

    def _checked_order(self, condition: BaseCondition, shape: int) -> int:
        x, normal = self.probe(shape, condition.part.pieces[shape])
        components = condition.components_at(x, normal)
        if not all(
            per_row(c, x).isfinite().all() for coefficients in components.values() for c in coefficients.values()
        ):
            raise ValueError(f"The coefficients of {condition} must give one finite value for each point of its part.")
        return max((sum(index) for coefficients in components.values() for index in coefficients), default=0)

    def _varies(self, condition: BaseCondition) -> bool:
        return False  # its layers span all the columns anyway

    def _require_full_rank(self, shape: int, pieces: Tensor, numbers: list[int]) -> None:
        """The conditions of one order on one piece must each decide another mix of the normal derivatives."""
        x, normal = self.probe(shape, pieces, max(256, min(4 * len(pieces), 4096)))
        for order in {self.orders[k] for k in numbers}:
            of_order = [self.conditions[k] for k in numbers if self.orders[k] == order]
            operators = [condition.components_at(x, normal) for condition in of_order]
            sizes = _leading_sizes(operators, order, x, self.outputs)
            matrix = _without_units(normal_matrix(operators, normal, order, x, self.outputs), sizes)
            for condition, shares in zip(of_order, matrix.norm(dim=-1).unbind(-1)):
                if shares.min() < _LEAST_SHARE / 10 ** (self.outputs > 1):
                    raise tangential(condition)
            if len(of_order) > self.outputs or torch.linalg.svdvals(matrix).min() < 1e-4:
                names = " and ".join(dict.fromkeys(map(str, of_order)))
                raise ValueError(
                    f"{names} overlap, so they are dependent or contradictory: "
                    "they ask more of the derivatives across the boundary than those can give. Drop one."
                )
