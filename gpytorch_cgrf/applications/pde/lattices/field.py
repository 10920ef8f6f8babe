"""A lattice's solution as a Gaussian field that meets the conditions exactly."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ....conditions.base import BaseCondition
from ....conditions.interface import interface_among
from ....conditions.operators import Identity
from ....conditions.uncertain import Uncertain
from ....constructions.borders.layer import BorderLayer
from ....constructions.coupled.boundary import CoupledBoundary
from ....constructions.coupled.layer import CoupledLayer
from ....constructions.lattice.spline import Spline
from ....derivatives.covariance import OutputCovariance
from ....derivatives.tiles import Rows
from ....geometry.space import Space
from ....inference.posterior import Process
from ....inference.result import FittedField
from ....kernels.constrained import ConstrainedKernel
from ....kernels.operator import OperatorKernel
from ....means import ConstrainedMean, OperatorMean
from ....method import Field, Stage, theorem_1
from ....saving.plain import Saved
from ....support.autodiff import apply_components, outside_inference_mode
from ....support.modules import on_log_scale
from ....support.rows import Function, as_points
from ....support.tensors import on_cpu, seeded
from ..inverse.functions import UnknownFunction
from ..priors import product_kernel
from ..problem import PdeProblem
from ..unknowns import State, Unknowns
from .settled import as_linear
from .sides import onto_one_side

_LAYER = 1e-4
"""The thickness of the layers that make the spline exact, in units of each shape's size."""
_SAFETY = 1.5
"""Times the difference from the coarse lattice, which is the error of a first-order scheme and thrice a second's."""


def _layers(problem: PdeProblem, conditions: Sequence[BaseCondition]) -> list[Stage]:
    layers: list[Stage] = []
    space = problem.space
    walls = [condition for condition in conditions if condition.is_pointwise]
    if walls:
        boundary = CoupledBoundary(space, walls, 1)
        widths = {
            i: space.shapes[i].layer_thickness(side.pieces, _LAYER * space.shapes[i].size, 1.0)
            for i, side in boundary.sides.items()
        }
        layers += [CoupledLayer(boundary, widths, order) for order in sorted(set(boundary.orders))]
    interface = interface_among(conditions)
    return layers if interface is None else [*layers, BorderLayer(interface, problem.pointwise, 1, _LAYER)]


def _through(layers: Sequence[Stage], function: Function, x: Tensor, with_targets: bool) -> Tensor:
    field = Field(function, frozenset(range(x.shape[-1])))
    for layer in layers:
        field = theorem_1(layer, field, with_targets, [field])
    return field.function(x)


def _graph_for(rows: Rows) -> torch.set_grad_enabled:
    """The layers use autograd, and would leave a graph that nobody asked for."""
    return torch.set_grad_enabled(torch.is_grad_enabled() and rows.x.requires_grad)


def _product(first: Tensor, second: Tensor, diag: bool) -> Tensor:
    """Of two sets of directions, (directions, n)."""
    return (first * second).sum(0) if diag else first.mT @ second


class LatticeField(FittedField):
    """Its covariance is a sum over directions, each a field: the difference from a coarser lattice, the change with
    each number, and the changes with the functions. A small Gaussian process covers the places where those vanish.
    """

    not_saved = ("_exact",)

    smear: Tensor | None = None
    """One cell across the fronts, if steps stay sharp. Both lattices agree in the middle of a step, so their
    difference is also read that far to each side."""

    def __init__(self, problem: PdeProblem, unknowns: Unknowns, fine: Spline, coarse: Spline, method: str) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.state: State = unknowns.state()
        self.fine = fine
        self.method = method
        self.others: list[tuple[float, Spline]] = [(_SAFETY, coarse)]
        """Solutions whose differences from the fine one, times a factor, are directions."""
        self.changes: list[Spline] = []
        self.function_directions = np.zeros((len(self.state.errors), 0))
        x = problem.space.sample(2000, seeded())
        values, gaps = fine(x), (fine(x) - coarse(x)).abs()
        self.worst = x[gaps.argmax()]
        spread = float(values.std() + 1e-3 * values.abs().mean() + 1e-150)
        self.relative_error = float(gaps.mean()) / spread
        base = product_kernel(problem.space, 4.5, np.full(len(problem.space.shapes), math.log(0.1)))
        homogeneous = ConstrainedKernel.with_all_anchors(
            base, [as_linear(condition, fine).with_target(0.0) for condition in problem.conditions]
        )
        self.kernel = gpytorch.kernels.ScaleKernel(homogeneous, outputscale_constraint=on_log_scale()).double()
        self.kernel.raw_outputscale.data.fill_(2 * math.log(float(gaps.quantile(0.75)) + 1e-9 * spread))
        for parameter in (self.kernel.raw_outputscale, *base.parameters()):
            parameter.requires_grad_(False)

    @functools.cached_property
    def _exact(self) -> tuple[list[Stage], list[Stage]]:
        """The layers of all conditions, and of those that hold no unknown."""
        linear = [as_linear(condition, self.fine) for condition in self.problem.conditions]
        known = [c for c, twin in zip(self.problem.conditions, linear) if c is twin and not self.unknowns.enter(c)]
        with torch.no_grad(), on_cpu():
            return _layers(self.problem, linear), _layers(self.problem, known)

    @property
    def space(self) -> Space:
        return self.problem.space

    def field(self, x: Tensor) -> Tensor:
        with self.unknowns.at(self.state):
            return _through(self._exact[0], lambda points: self.fine(self._sided(points)), x, True)

    def _sided(self, x: Tensor) -> Tensor:
        return onto_one_side(self.problem, self.fine.axes, x)

    def _directions(self, x: Tensor) -> Tensor:
        x = self._sided(x)
        fine = self.fine(x)
        differences = torch.stack([factor * (other(x) - fine) for factor, other in self.others])
        if self.smear is not None:
            beside = torch.stack([(x + sign * self.smear).clamp(*self.space.bounds) for sign in (-1, 1)])
            gaps = [_SAFETY * (self.others[0][1](points) - self.fine(points)) for points in beside]
            differences = torch.cat([differences, torch.stack(gaps)])
        return torch.cat([differences, *(changes(x) for changes in self.changes)])

    def cost_of_a_row(self) -> int:
        return 200 + self.function_directions.shape[1]

    def mean(self, rows: Rows) -> Tensor:
        with _graph_for(rows):
            return apply_components(rows.components, self.field, rows.x, False)

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        directions = functools.partial(_through, self._exact[1], self._directions, with_targets=False)
        with self.unknowns.at(self.state), _graph_for(left):
            sides = [
                apply_components(rows.components, directions, rows.x, False) for rows in filter(None, (left, right))
            ]
            return _product(sides[0], sides[-1], diag) + OutputCovariance(self.kernel, left.x)(left, right, diag)

    def process_of(self, uncertain: Uncertain) -> Process | None:
        for function, directions in zip(self.unknowns.functions, self.unknowns.split(self.function_directions)):
            if function.uncertain.key == uncertain.key:
                return _OfFunction(self, function, directions)
        return None

    def estimated(self) -> Any:
        return self.unknowns.at(self.state)

    def points(self) -> Tensor:
        """A sample of the nodes, which may be a million."""
        steps = [max(1, round(len(nodes) / 2000 ** (1 / self.space.width))) for nodes in self.fine.axes]
        places = (torch.from_numpy(nodes.places[::step]) for nodes, step in zip(self.fine.axes, steps))
        x = torch.cartesian_prod(*places).reshape(-1, self.space.width)
        return x[self.space.contains(x)]

    def model(self) -> gpytorch.models.ExactGP:
        return LatticeModel(self)

    def describe(self) -> list[str]:
        nodes = " x ".join(str(len(nodes)) for nodes in self.fine.axes)
        return [
            f"{self.method} on {nodes} nodes",
            f"mean difference from a lattice half as fine: {self.relative_error:.1e} of the field's spread",
        ]


class _OfFunction(Process):
    dtype = torch.float64
    num_tasks: int | None = None

    def __init__(self, solved: LatticeField, function: UnknownFunction, directions: np.ndarray) -> None:
        self.solved = solved
        self.uncertain = function.uncertain
        self.directions = function.error(directions)

    def cost_of_a_row(self) -> int:
        return self.solved.cost_of_a_row()

    def mean(self, rows: Rows) -> Tensor:
        with self.solved.estimated(), _graph_for(rows):
            return self.uncertain(rows.x)

    def covariance(self, left: Rows, right: Rows | None, diag: bool = False) -> Tensor:
        sides = [
            self.directions(r.x) * (self.mean(r) if self.uncertain.positive else 1) for r in filter(None, (left, right))
        ]
        return _product(sides[0], sides[-1], diag)


class _SolvedMean(ConstrainedMean):
    """The kernel knows the conditions without their targets, so this tells `verify` what they were."""

    def __init__(self, solved: LatticeField) -> None:
        super().__init__(gpytorch.means.ZeroMean(), solved.kernel)
        self.solved = solved
        self.stated_conditions = []
        for given in solved.problem.conditions:
            condition = as_linear(given, solved.fine)
            if condition.is_pointwise and solved.unknowns.enter(given):
                condition = condition.with_target(_Estimated(solved, condition))
            self.stated_conditions.append(condition)

    @outside_inference_mode
    def forward(self, x: Tensor) -> Tensor:
        return self.solved.field(as_points(x).double())


class _Estimated(Saved):
    def __init__(self, solved: LatticeField, condition: BaseCondition) -> None:
        self.solved = solved
        self.condition = condition
        self.__name__ = f"the estimate of {condition.target_value}"

    def __call__(self, x: Tensor) -> Any:
        with self.solved.estimated():
            return self.condition.target_at(x)


class LatticeModel(Saved, gpytorch.models.ExactGP):
    """It has no training data, since its mean is the solution already. Tag 0 is u."""

    def __init__(self, solved: LatticeField) -> None:
        super().__init__(None, None, gpytorch.likelihoods.GaussianLikelihood().double())
        self.covar_module = OperatorKernel(solved.kernel, [Identity()])
        self.mean_module = OperatorMean(_SolvedMean(solved), [Identity()])
        self.eval()

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))
