"""The constrained covariance."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor, nn

from ..calculus.autodiff import outside_inference_mode
from ..calculus.grids import Grid, grid_of
from ..calculus.values import copied, distinct_modules
from ..conditions.base import BaseCondition, NeedsCoupling
from ..constructions.anchored.weights import AnchoredWeights
from ..constructions.corners.corners import without_corner_warnings
from ..constructions.coupled.plan import CoupledField, CoupledPlan, coupled_plans
from ..constructions.covariance import ConstrainedCovariance
from ..constructions.field import ConstrainedField
from ..constructions.plan import Plan, make_plans
from ..constructions.weights import Weights
from ..derivatives.covariance import evaluate_forward, refuse_last_dim_is_batch, result_dtype, same_rows
from ..derivatives.function import CovarianceFunction
from ..derivatives.registry import Request, builds, covariance_of, forward_covariance
from ..geometry.projections import Projection
from ..saving import record
from ..support.migrated import renamed
from ..support.rows import as_points, per_row
from ..support.tensors import seeded
from .dense import DenseCovariance
from .faithful import require_faithful
from .grid.operators import MaskedGrid, NoisyGrid, WholeGrid
from .grid.prediction import GridPrediction
from .grid.separable import Separable
from .lineage import note_copy, note_random_twin
from .operator import OperatorKernel
from .sharing import SliceMemo
from .shortcuts import Shortcuts
from .wrapper import WrapperKernel

_WITHOUT_A_MODE = (Kernel, nn.ModuleList, Interval, Prior)
_NOT_FOR_GRIDS = ("diag", "last_dim_is_batch", "is_deferred")
_ALWAYS_A_GRID_FROM = 10_000
"""Rows. Below, a grid is dense like any other rows if GPyTorch's ``max_cholesky_size`` asks for a Cholesky factor."""


class ConstrainedKernel(WrapperKernel):
    """The covariance of a field that meets linear conditions exactly (Lemma 1 of the paper). Pair it with
    `ConstrainedMean`, which carries the targets.

    The field is u(x) - sum_j w_j(x) (L_j u)(f_j(x)), for a base field u, projections f_j and weights w_j.

    Args:
        base_kernel: Any GPyTorch kernel, with one output or several. If its `active_dims` pick as many columns as the
            domain has, out of more, the domain lies in those columns.
        conditions: Conditions on one domain.
        weights: None picks the construction, and ``repr(kernel)`` says which. Otherwise a family such as
            `PolynomialWeights`, or your own map from points (..., n, d) to (..., n, conditions).

    >>> ends = [cgrf.Dirichlet(cgrf.Interval(0, 1).boundary)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), ends)
    >>> kernel(torch.tensor([0.0, 0.5, 1.0]), diag=True).detach().round(decimals=4)
    tensor([0.0000, 0.1216, 0.0000])
    """

    _cached_plans: Sequence[Plan | CoupledPlan] | None = None
    _checked_for: tuple[list[Any], list[bool]] | None = None
    _is_loaded = False
    """Whether it comes from a pickle, and was checked when it was first made."""

    def __init__(
        self,
        base_kernel: Kernel,
        conditions: Iterable[BaseCondition],
        weights: Weights | Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(base_kernel)
        self.conditions = checked_conditions(conditions)
        if any(isinstance(module, ConstrainedKernel | OperatorKernel) for module in base_kernel.modules()):
            raise ValueError(
                "The base kernel holds a ConstrainedKernel or an OperatorKernel. Give all conditions to one "
                "ConstrainedKernel, and put OperatorKernel around it."
            )
        if weights is not None and (not callable(weights) or isinstance(weights, type)):
            raise TypeError(f"weights must be None, a family such as KernelWeights(), or a function, not {weights!r}.")
        self.weights = weights
        sources = [s for c in self.conditions for s in c.sources() if not isinstance(s, Projection)]
        self.condition_modules = distinct_modules(sources, already_in=self)
        self.space = self.conditions[0].space
        self.input_dims = _domain_dims(base_kernel, self.space.width)
        self._set_up(self._structure())

    def blank_row(self) -> Tensor:
        return next(self.parameters(), torch.empty(0)).new_zeros(1, self.space.width, dtype=torch.float64)

    def base_covariance(self, tasks: tuple[int, int]) -> CovarianceFunction:
        build = covariance_of if self.input_dims is None else forward_covariance
        return build(self.base_kernel, Request(range(self.space.width), tasks))

    def _conditions_by_task(self) -> list[list[BaseCondition]]:
        outputs = self.num_outputs_per_input(self.blank_row(), self.blank_row())
        named = max(c.task or 0 for c in self.conditions) + 1
        by_task = [[c for c in self.conditions if c.task in (None, t)] for t in range(max(outputs, named))]
        if named > outputs and (outputs > 1 or not all(_same_but_for_targets(by_task[0], own) for own in by_task)):
            raise ValueError(
                f"A condition names task {named - 1}, but the base kernel has {outputs} output(s). For tasks with "
                "different conditions, wrap a multi-output base such as MultitaskKernel. A single-output base serves "
                "only tasks whose conditions differ in nothing but their values."
            )
        return by_task

    @outside_inference_mode
    def _make_plans(self) -> Sequence[Plan | CoupledPlan]:
        covar = self.base_covariance((0, 0))
        by_task = self._conditions_by_task()
        with torch.no_grad(), torch.device("cpu"):
            self._check_targets()
            try:
                return make_plans(self.space, by_task, self.weights, covar)
            except NeedsCoupling:
                weights = self.weights.stands_for() if isinstance(self.weights, Weights) else self.weights
                if not isinstance(weights, AnchoredWeights | None) or any(c.projection for c in self.conditions):
                    raise
            outputs = self.num_outputs_per_input(self.blank_row(), self.blank_row())
            return coupled_plans(self.space, self.conditions, weights or AnchoredWeights(), outputs, covar)

    def _check_targets(self) -> None:
        for condition in self.conditions:
            if condition.is_pointwise:
                x = condition.part.sample_with_normals(13, seeded())[0]
                for value in (condition.target_value, *condition.coefficient_values()):
                    value.inspect(x, self.space.bounds)
                values = condition.target_at(x)
            elif len(condition.part.points):
                x = condition.part.points
                values = condition.target_at(x)
            else:
                x = self.space.sample(1, seeded())
                values = condition.target_value(x)
            batch = per_row(values, x).shape[:-1]
            if len(batch) > len(self.batch_shape) or any(
                a not in (1, b) for a, b in zip(batch[::-1], self.batch_shape[::-1])
            ):
                raise ValueError(
                    f"The value of {condition} has the wrong shape: it has batch shape {tuple(batch)}, and the base "
                    f"kernel has {tuple(self.batch_shape)}. Give one number, or a function from (..., n, d) to "
                    "(..., n); for a value for each task, repeat the condition with task=."
                )

    @outside_inference_mode
    def _check(self) -> None:
        """Run each construction once, so that a set-up that cannot work is refused now and not in training."""
        projections = [condition.projection for condition in self.conditions]
        learnt = distinct_modules([*projections, None if isinstance(self.weights, Weights) else self.weights])
        with torch.no_grad():
            for task in range(len(self.plans)):
                self.bound_field(task, self.blank_row()).check(learnt)

    def _structure(self) -> tuple[list[Any], list[bool]]:
        """What the plans depend on, and the modes of any networks, on which it depends whether rows are independent."""
        modules = list(self.base_kernel.modules())
        kernels = [m for m in modules if isinstance(m, Kernel)]
        kinds = [
            (_own_class(m), getattr(m, "nu", None), m.active_dims is None or m.active_dims.tolist()) for m in kernels
        ]
        modes = [m.training for m in modules if not isinstance(m, _WITHOUT_A_MODE)]
        return [kinds, _own_class(self.weights)], modes

    @property
    def plans(self) -> Sequence[Plan | CoupledPlan]:
        """Made again if a part of the base kernel, or the weights, have been replaced."""
        structure = self._structure()
        if self._cached_plans is None or self._checked_for != structure:
            self._set_up(structure)
        assert self._cached_plans is not None
        return self._cached_plans

    def _set_up(self, structure: tuple[list[Any], list[bool]]) -> None:
        before = (self._cached_plans, self._checked_for, self.input_dims)
        is_new = self._cached_plans is None or self._checked_for is None or self._checked_for[0] != structure[0]
        try:
            if is_new:
                self.input_dims = _domain_dims(self.base_kernel, self.space.width)
            if not self._is_loaded:
                require_faithful(self.base_kernel, self.space, self.input_dims is not None, self.blank_row())
            if is_new:
                with without_corner_warnings() if self._is_loaded or before[0] else contextlib.nullcontext():
                    self._cached_plans = self._make_plans()
            self._checked_for = structure
            if is_new and not self._is_loaded:
                self._check()
        except BaseException:
            self._cached_plans, self._checked_for, self.input_dims = before
            raise
        self._is_loaded = False

    def to_random_module(self) -> gpytorch.Module:
        twin = super().to_random_module()
        if isinstance(self.weights, nn.Module) and list(self.weights.parameters()):
            twin._cached_plans = None  # they hold the weights from before the copy
        note_random_twin(self, twin)
        return twin

    def with_base(self, base_kernel: Kernel, plans: Sequence[Plan | CoupledPlan]) -> ConstrainedKernel:
        """A twin that shares its conditions, for a base kernel of the same structure. It skips the set-up."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self), _modules={**self._modules, "base_kernel": base_kernel}, _cached_plans=plans)
        twin._checked_for = twin._structure()
        return twin

    def bound_field(
        self, task: int, like: Tensor, shared: dict[Any, Any] | None = None
    ) -> ConstrainedField | CoupledField:
        own = task if self.num_outputs_per_input(like, like) > 1 else 0
        plans = self.plans
        plan = plans[task if len(plans) > 1 else 0]
        if isinstance(plan, CoupledPlan):
            return plan.bind(self.base_covariance, like, {} if shared is None else shared.setdefault(id(self), {}))
        return ConstrainedField(plan, self.base_covariance((own, own)), like)

    def domain_columns(self, width: int) -> list[int]:
        if self.input_dims is None and width == self.space.width:
            return list(range(width))
        if self.input_dims is not None and width > max(self.input_dims):
            return self.input_dims
        if self.input_dims is not None:
            raise ValueError(
                f"The inputs have {width} column(s), but the base kernel's active_dims put the domain in columns "
                f"{self.input_dims}, so column {max(self.input_dims)} is missing. Pass it, or change active_dims."
            )
        raise ValueError(
            f"The inputs have {width} column(s), but the conditions need {self.space.width}: the domain has "
            f"{self.space.width} dimension(s). Pass shape (..., n, d), or pick the domain's columns with the base "
            "kernel's active_dims. Tagged rows need OperatorKernel and OperatorMean."
        )

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Any:
        for x in (x1, x2):
            if x is not None:  # evaluation is lazy, and its errors would surface far from here
                self.domain_columns(as_points(x).shape[-1])
        if (x2 is None or x2 is x1) and gpytorch.settings.lazily_evaluate_kernels.on() and len(self.plans) == 1:
            params.setdefault("slice_memo", SliceMemo(x1.shape[-2 if x1.dim() > 1 else 0]))
        is_due = gpytorch.settings.lazily_evaluate_kernels.off() and not any([*args, *map(params.get, _NOT_FOR_GRIDS)])
        if is_due and (structured := self._on_a_grid(x1, x1 if x2 is None else x2)) is not None:
            return structured
        result = super().__call__(x1, x2, *args, **params)
        return DenseCovariance(result.tensor) if type(result) is DenseLinearOperator else result

    def grid_of(self, x: Tensor) -> Grid | None:
        """The grid that many rows make up, if the covariance is a product over its blocks."""
        is_small = x.dim() != 2 or len(x) <= min(gpytorch.settings.max_cholesky_size.value(), _ALWAYS_A_GRID_FROM)
        if is_small or self.input_dims is not None or self.batch_shape or self.num_outputs_per_input(x, x) > 1:
            return None
        return grid_of(x, self.plans[0].factor_columns)

    def separable(self, x: Tensor, grid: Grid | None = None) -> Separable:
        """For rows that make up a grid."""
        field = self.bound_field(0, self.blank_row())
        grid = grid or grid_of(x, self.plans[0].factor_columns)
        assert isinstance(field, ConstrainedField) and grid is not None
        return Separable(field, grid, x)

    @outside_inference_mode
    def _on_a_grid(self, x1: Tensor, x2: Tensor) -> LinearOperator | None:
        if x1.dim() != 2 or (grid := self.grid_of(x2)) is None:
            return None
        if x1.shape != x2.shape or not same_rows(x1, x2):
            # GPyTorch evaluates the covariance with the test points before `GridPrediction` gets to see it.
            return LazyEvaluatedKernelTensor(x1, x2, self, is_deferred=True)
        whole = WholeGrid(*self.separable(x2, grid).factors(result_dtype(self, x2)))
        return whole if grid.is_whole_and_in_order else MaskedGrid(whole, grid.places)

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> Any:
        covariance = train_prior_dist.lazy_covariance_matrix
        is_plain = (
            covariance.kernel is self and train_labels.dim() == 1 and covariance.x1.shape == train_inputs[0].shape
        )
        if is_plain and torch.equal(covariance.x1, train_inputs[0]) and self.grid_of(covariance.x1) is not None:
            strategy = GridPrediction(train_inputs, train_prior_dist, train_labels, likelihood)
            if isinstance(strategy.lik_train_train_covar.evaluate_kernel(), NoisyGrid):
                return strategy
        return super().prediction_strategy(train_inputs, train_prior_dist, train_labels, likelihood)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = (as_points(x1),) * 2 if x1 is x2 else (as_points(x1), as_points(x2))
        refuse_last_dim_is_batch(self, params)
        shortcuts = Shortcuts(self.base_kernel, self.plans, x1)
        if x1 is x2 and not diag and (result := shortcuts.training_matrix(x1)) is not None:
            return result
        memo = params.get("slice_memo")
        build = functools.partial(_values_covariance, shortcuts)
        if memo is None or not memo.serves(x1, x2):
            return evaluate_forward(self, x1, x2, diag, params, build)
        result = evaluate_forward(self, x1, x2, diag, params, memo.remembering(build))
        memo.forget_after_backward(result)
        return result

    def extra_repr(self) -> str:
        constructions = " | ".join(dict.fromkeys(plan.describe() for plan in self.plans))
        return "\n".join([f"construction: {constructions}", *map(repr, self.conditions)])

    def get_extra_state(self) -> Tensor:
        return record.write(self.conditions, self.weights, self.input_dims)

    def set_extra_state(self, state: Tensor) -> None:
        record.require_same(state, self.conditions, self.weights, self.input_dims)

    def __getstate__(self) -> dict[str, Any]:
        # Plans are rebuilt on loading, so that their classes are no part of the saved format.
        unsaved = {"_cached_plans": None, "_checked_for": None}
        return {**super().__getstate__(), **unsaved, "_format": record.FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        record.require_format(state["_format"])
        super().__setstate__({**renamed(state), "_is_loaded": True})

    def __deepcopy__(self, memo: dict[int, Any]) -> ConstrainedKernel:
        twin = copied(self, memo)
        note_copy(self, twin)
        return twin


def _own_class(module: Any) -> type:
    """Pyro's copies get a new subclass each time."""
    return type(module).__bases__[1] if isinstance(module, RandomModuleMixin) else type(module)


def _domain_dims(base_kernel: Kernel, width: int) -> list[int] | None:
    """The input columns that the domain lies in, if the kernel's active_dims pick them out of more."""
    active = [] if base_kernel.active_dims is None else base_kernel.active_dims.tolist()
    return active if len(active) == width and (max(active) >= len(active) or active == sorted(active)) else None


def checked_conditions(conditions: Iterable[BaseCondition]) -> tuple[BaseCondition, ...]:
    """All on one space. Conditions at `Points` are placed on that of the others."""
    given = (conditions,) if isinstance(conditions, BaseCondition) else tuple(conditions)
    if not given:
        raise ValueError("There are no conditions. Give at least one, or use the base kernel as it is.")
    for condition in given:
        if not isinstance(condition, BaseCondition):
            raise TypeError(f"Expected conditions such as Dirichlet(part), but got {condition!r}.")
        if not hasattr(condition, "target_value"):
            raise TypeError(f"{type(condition).__name__}.__init__ must call super().__init__(part, value).")
    first = next((condition for condition in given if not len(condition.part.points)), given[0])
    given = tuple(own.placed(first.space) for condition in given for own in condition.equations())
    for condition in given:
        if not condition.space.same_as(first.space):
            raise ValueError(
                f"{first} and {condition} lie on different domains. Take all parts from one domain; for a Product, "
                "take them from its factors."
            )
    return given


def _same_but_for_targets(first: list[BaseCondition], second: list[BaseCondition]) -> bool:
    def key(condition: BaseCondition) -> str:
        shared = [
            id(v.source if v.tensor is None else v.tensor) for v in condition.coefficient_values() if not v.is_number
        ]
        unlisted = None if condition.lists_coefficients else id(condition)
        return str((record.left_hand_side(condition), shared, unlisted))

    return sorted(map(key, first)) == sorted(map(key, second))


@builds(ConstrainedKernel)
def _constrained_covariance(kernel: ConstrainedKernel, request: Request) -> CovarianceFunction:
    dims = [request.dims[i] for i in kernel.domain_columns(len(request.dims))]
    if not request.constrained:
        return covariance_of(kernel.base_kernel, request._replace(latent=False))
    (s, t) = request.tasks
    like = kernel.blank_row()
    left = kernel.bound_field(s, like, request.shared)
    if s == t:
        return ConstrainedCovariance(left, left, left.base, dims)
    return ConstrainedCovariance(
        left, kernel.bound_field(t, like, request.shared), kernel.base_covariance((s, t)), dims
    )


def _values_covariance(shortcuts: Shortcuts, kernel: ConstrainedKernel, request: Request) -> CovarianceFunction:
    return shortcuts.stacked() or _constrained_covariance(kernel, request)


def constrained_kernels(module: nn.Module) -> list[ConstrainedKernel]:
    return [child for child in module.modules() if isinstance(child, ConstrainedKernel)]
