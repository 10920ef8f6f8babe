"""The priors to choose among: a smoothness, a construction, and length-scales."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch import kernels, means
from gpytorch.kernels import Kernel
from torch import Tensor

from ...constructions.boundary import Boundary
from ...constructions.corners.blends import is_cooling
from ...constructions.harmonic.construction import HarmonicWeights
from ...constructions.plans.base import Plan
from ...constructions.plans.coupled import CoupledPlan, mixes_components_or_shapes
from ...derivatives.covariance import OutputCovariance
from ...derivatives.tiles import Rows
from ...geometry.planar.plane import plane_of
from ...geometry.solid.triangles import triangles_of
from ...geometry.space import Space
from ...kernels.constrained import ConstrainedKernel
from ...kernels.matern import HalfIntegerMaternKernel
from ...means import ConstrainedMean
from ...method import Field
from ...saving.plain import Saved
from ...support.autodiff import apply_components, partials
from ...support.cache import PointCache
from ...support.guards import without_setup_warnings
from ...support.indices import times, total
from ...support.modules import on_log_scale
from ...support.rows import Function, per_row
from ...support.tensors import seeded
from .fronts import diffusion_of
from .polar import LogPolar, LogPolarKernel
from .problem import PdeProblem
from .round_a_ball import RoundABall
from .round_a_hole import RoundAHole
from .weights import PdeAnchors, PdeDefault, PdeEnds


def product_kernel(space: Space, nu: float, log_lengths: np.ndarray, polar: LogPolar | None = None) -> Kernel:
    """One factor of unit variance for each shape, with its length-scale in units of that shape's size."""
    factors = []
    for shape, columns, log_length in zip(space.shapes, space.columns, log_lengths):
        options = {"active_dims": None if polar else columns, "lengthscale_constraint": on_log_scale()}
        factor = kernels.RBFKernel(**options) if nu == math.inf else HalfIntegerMaternKernel(nu, **options)
        factor.double().raw_lengthscale.data.fill_(log_length + math.log(shape.size))
        factors.append(factor)
    return LogPolarKernel(factors[0], polar) if polar else kernels.ProductKernel(*factors)


class Family(Saved):
    """A kind of prior, set up once. `nu` is a Matérn order, infinite for RBF, or None for the user's kernel."""

    sizes: Tensor | None = None
    polar: LogPolar | None = None

    def __init__(
        self, problem: PdeProblem, nu: float | None, weights: Any, users_kernel: Kernel | None, polar: LogPolar | None
    ) -> None:
        self.problem = problem
        self.nu = nu
        self.weights = weights
        self.users_kernel = users_kernel
        self.polar = polar
        self.count = 0 if users_kernel is not None else 1 if polar else len(problem.space.shapes)
        """How many length-scales it has: one for each shape, or one for all of its polar coordinates."""
        self.set_up()

    def set_up(self) -> None:
        """Again whenever an unknown that it depends on has moved."""
        if isinstance(self.weights, PdeDefault):
            self.weights = PdeDefault(diffusion_of(self.problem))
        with without_setup_warnings():  # disagreeing corners are the solver's business
            self.kernel = ConstrainedKernel.with_all_anchors(
                self.base(np.zeros(self.count)), self.problem.conditions, self.weights
            )
        self.walls = self.problem.walls()
        self.relaxed_plans: Sequence[Plan] = [plan.relaxed() for plan in self.kernel.plans]
        self.thickness = max(plan.thickness for plan in self.kernel.plans)
        # A lift already holds the level, and neither it nor a harmonic mean depends on the length-scales.
        is_lifted = [plan.is_lifted for plan in self.kernel.plans]
        self.levels = []
        for plan, lifted in zip(self.kernel.plans, is_lifted):
            self.levels.append(0.0 if lifted or isinstance(plan, CoupledPlan) else _level(plan.boundary))
        self.is_homogeneous = all(c.target_value.is_zero and c.is_fixed for c in self.problem.conditions)
        self.has_fronts = any(is_lifted) and getattr(self.weights, "diffusion", None) is not None
        is_fixed = (all(is_lifted) or isinstance(self.weights, HarmonicWeights)) and all(
            c.is_pointwise for c in self.problem.conditions
        )
        is_learnt = any(parameter.requires_grad for parameter in self.kernel.condition_modules.parameters())
        self.means = PointCache() if is_fixed and not is_learnt else None

    def __copy__(self) -> Family:
        twin = object.__new__(Family)
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # Only the search needs these, and plans are no part of the saved format.
        return {**super().__getstate__(), "relaxed_plans": ()}

    @property
    def stretch(self) -> float:
        """How much longer its length-scales are than those of an RBF kernel that does as well."""
        return 1.0 if self.nu in (None, math.inf) else 2.5

    def with_order(self, nu: float | None) -> Family:
        """A smoother one. It factorises alike, so the set-up serves it too."""
        twin = copy.copy(self)
        twin.nu = nu
        return twin

    def base(self, log_lengths: np.ndarray, sizes: Tensor | None = None) -> Kernel:
        """The length-scales are in units of each shape's size. `sizes` are the components' deviations, or all are 1."""
        sizes = self.sizes if sizes is None else sizes
        space = self.problem.space
        if self.users_kernel is not None:
            kernel = copy.deepcopy(self.users_kernel).double().requires_grad_(False)
        else:
            kernel = product_kernel(space, self.nu or 0, log_lengths, self.polar)
        if self.problem.outputs == 1 or kernel.num_outputs_per_input(*[self.problem.lower[None]] * 2) > 1:
            return kernel
        with torch.random.fork_rng([]):  # it draws its first values from the global generator
            tasks = kernels.MultitaskKernel(kernel, self.problem.outputs).double()
        tasks.task_covar_module.register_constraint("raw_var", on_log_scale())
        tasks.task_covar_module.covar_factor.data.zero_()
        tasks.task_covar_module.raw_var.data[:] = 0.0 if sizes is None else 2 * sizes.log()
        tasks.task_covar_module.requires_grad_(False)
        return tasks

    def __str__(self) -> str:
        smoothness = (
            "the given kernel" if self.nu is None else "RBF" if self.nu == math.inf else f"Matérn {2 * self.nu:g}/2"
        )
        return f"{smoothness}{' in log-polar coordinates' if self.polar else ''}, {self.kernel.plans[0].describe()}"


def _level(boundary: Boundary) -> float:
    """The mean level that the conditions ask for, so that an offset such as 293 K costs the kernel nothing."""
    levels = []
    for k, condition in enumerate(boundary.conditions):
        if boundary.orders[k] == 0 or is_cooling(boundary, k):
            x, normal = boundary.probe(*next(iter(condition.part.pieces.items())))
            levels.append(per_row(condition.target_at(x) / condition.coefficients_at(x, normal)[(0,) * x.shape[-1]], x))
    return float(torch.cat(levels).detach().mean()) if levels else 0.0


class Prior(Saved):
    """A family at some length-scales. Relaxed, it goes without thin layers, and is the same outside them."""

    not_saved = ("covariance", "_fields")

    is_relaxed = False

    def __init__(self, family: Family, base: Kernel, is_relaxed: bool) -> None:
        self.family = family
        self.base = base
        self.is_relaxed = is_relaxed
        self.cache = family.means if is_relaxed else None
        self.kernel = family.kernel.with_base(base, family.relaxed_plans if is_relaxed else family.kernel.plans)
        levels = [means.ConstantMean().double().requires_grad_(False) for _ in family.levels]
        for mean, level in zip(levels, family.levels):
            mean.raw_constant.data.fill_(level)
        self.mean_module = ConstrainedMean(
            levels[0] if len(levels) == 1 else means.MultitaskMean(levels, len(levels)), self.kernel
        )

    @functools.cached_property
    def covariance(self) -> OutputCovariance:
        return OutputCovariance(self.kernel, self.family.problem.lower[None])

    @functools.cached_property
    def _fields(self) -> list[Function]:
        """Each task's mean. The module would solve for its anchors again at every call."""
        bound = self.kernel.bound()
        levels = [Field(functools.partial(per_row, level), frozenset()) for level in self.family.levels]
        return [bound.field(task).mean(levels.__getitem__, task).function for task in range(len(levels))]

    def mean(self, rows: Rows) -> Tensor:
        has_tasks = self.covariance.outputs > 1
        if self.family.is_homogeneous and (rows.picked or not has_tasks):
            return torch.zeros_like(rows.x[:, 0])
        is_searching = self.is_relaxed and not torch.is_grad_enabled()
        function: Function = functools.partial(_stacked, self._fields) if is_searching else self.mean_module
        if self.cache is None or has_tasks or rows.picked:
            return apply_components(rows.components, function, rows.x, has_tasks)
        indices = tuple(rows.coefficients)
        known = self.cache(indices, rows.x, lambda x: partials(function, x, indices))
        return per_row(total(times(c, known[a]) for a, c in rows.coefficients.items()), rows.x)


def _stacked(fields: Sequence[Function], x: Tensor) -> Tensor:
    values = [per_row(field(x), x) for field in fields]
    return torch.stack(values, -1) if len(values) > 1 else values[0]


def families_for(problem: PdeProblem, users_kernel: Kernel | None, is_often_set_up: bool = False) -> list[Family]:
    """Those that can serve, the smoothest first. If none can, the refusal of the first.

    The harmonic construction is slow to set up, so a box goes without it if that must be done at every step.
    """
    on_box = len(problem.space.axes) == problem.space.width
    constructions: list[Any] = [PdeDefault() if on_box and users_kernel is None else PdeAnchors()]
    if problem.space.width == 1 and any(map(mixes_components_or_shapes, problem.pointwise)):
        constructions = [PdeEnds()]
    is_plane = plane_of(problem.space) is not None
    suits_harmonic = is_plane and (not on_box or (_is_elliptic(problem) and not is_often_set_up))
    if problem.interface is None and (triangles_of(problem.space) or suits_harmonic):
        constructions.insert(on_box, HarmonicWeights())
    orders = [None] if users_kernel is not None else [math.inf, problem.order + 5.5, problem.order + 2.5]
    hole = RoundAHole.of(problem) if problem.outputs > 1 and users_kernel is None else None
    families = []
    refusals = []
    for weights in constructions:
        try:
            roughest = Family(problem, orders[-1], weights, users_kernel, hole)
        except ValueError as refusal:
            refusals.append(refusal)
        else:
            families += [roughest.with_order(nu) for nu in orders]
    if not families and not isinstance(constructions[0], PdeDefault):  # such as Periodic beside an outline
        return [Family(problem, nu, PdeDefault(), users_kernel, hole) for nu in orders]
    if not families:
        raise refusals[0]
    if users_kernel is None and (ball := RoundABall.of(problem)):
        families.insert(0, Family(problem, math.inf, families[0].weights, None, ball))
    return families


def _is_elliptic(problem: PdeProblem) -> bool:
    """Whether the operators hold second derivatives along both columns, of one sign."""
    x = problem.space.sample(4, seeded())
    owns = [coefficients for operator in problem.operators for coefficients in operator.components_at(x).values()]
    along = [total(per_row(coefficients.get(a, 0.0), x) for coefficients in owns) for a in ((2, 0), (0, 2))]
    return bool((along[0] * along[1] > 0).all())
