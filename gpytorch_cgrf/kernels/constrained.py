"""The constrained covariance."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from torch import Tensor, nn

from ..calculus.autodiff import outside_inference_mode
from ..calculus.values import copied, distinct_modules
from ..conditions.base import BaseCondition
from ..conditions.nonlinear import NonlinearCondition
from ..constructions.corners.corners import without_corner_warnings
from ..constructions.weights import Weights
from ..derivatives.covariance import evaluate_forward, refuse_last_dim_is_batch
from ..derivatives.function import CovarianceFunction
from ..derivatives.registry import Request, builds, covariance_of, forward_covariance
from ..fast.base import Call
from ..fast.choose import first_answer
from ..geometry.projections import Projection
from ..plans.base import BoundField, Plan, Setting
from ..plans.choose import plans_for
from ..plans.covariance import ConstrainedCovariance
from ..saving import record
from ..support.migrated import renamed
from ..support.rows import as_points, per_row
from ..support.tensors import on_cpu, seeded
from .faithful import require_faithful
from .lineage import note_copy, note_random_twin
from .operator import OperatorKernel
from .wrapper import WrapperKernel

_WITHOUT_A_MODE = (Kernel, nn.ModuleList, Interval, Prior)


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

    _cached_plans: Sequence[Plan] | None = None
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
        for condition in (c for c in self.conditions if isinstance(c, NonlinearCondition)):
            raise ValueError(
                f"{condition} is nonlinear, so a field that met it would not be Gaussian. Use solve_pde, or linearise "
                "it into a Robin condition."
            )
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
        if named > outputs and (
            outputs > 1 or not all(_same_but_for_targets(by_task[0], of_task) for of_task in by_task)
        ):
            raise ValueError(
                f"A condition names task {named - 1}, but the base kernel has {outputs} output(s). For tasks with "
                "different conditions, wrap a multi-output base such as MultitaskKernel. A single-output base serves "
                "only tasks whose conditions differ in nothing but their values."
            )
        return by_task

    @outside_inference_mode
    def _make_plans(self) -> Sequence[Plan]:
        with torch.no_grad():
            covar = self.base_covariance((0, 0))
        by_task = self._conditions_by_task()
        with torch.no_grad(), on_cpu():
            self._check_targets()
            outputs = self.num_outputs_per_input(self.blank_row(), self.blank_row())
            return plans_for(Setting(self.space, self.conditions, by_task, self.weights, outputs, covar))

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
        kinds = [(_kind(m), getattr(m, "nu", None), m.active_dims is None or m.active_dims.tolist()) for m in kernels]
        modes = [m.training for m in modules if not isinstance(m, _WITHOUT_A_MODE)]
        return [kinds, _kind(self.weights)], modes

    @property
    def plans(self) -> Sequence[Plan]:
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

    def with_base(self, base_kernel: Kernel, plans: Sequence[Plan]) -> ConstrainedKernel:
        """A twin that shares its conditions, for a base kernel of the same structure. It skips the set-up."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self), _modules={**self._modules, "base_kernel": base_kernel}, _cached_plans=plans)
        twin._checked_for = twin._structure()
        return twin

    def plan_of(self, task: int) -> Plan:
        plans = self.plans
        return plans[task if len(plans) > 1 else 0]

    def bound_field(self, task: int, like: Tensor, shared: dict[Any, Any] | None = None) -> BoundField:
        output = task if self.num_outputs_per_input(like, like) > 1 else 0
        among_tasks = {} if shared is None else shared.setdefault(id(self), {})
        return self.plan_of(task).bind(self.base_covariance, output, like, among_tasks)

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
        if not args and not params.get("diag") and not params.get("last_dim_is_batch"):
            operator = first_answer("operator", Call(self, x1, x1 if x2 is None else x2, params=params))
            if operator is not None:
                return operator
        return super().__call__(x1, x2, *args, **params)

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> Any:
        arguments = (train_inputs, train_prior_dist, train_labels, likelihood)
        strategy = first_answer("prediction", Call(self, train_inputs[0], train_inputs[0]), *arguments)
        return strategy or super().prediction_strategy(*arguments)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = (as_points(x1),) * 2 if x1 is x2 else (as_points(x1), as_points(x2))
        refuse_last_dim_is_batch(self, params)
        call = Call(self, x1, x2, diag, params)

        def build(kernel: Kernel, request: Request) -> CovarianceFunction:
            return first_answer("covariance", call) or _constrained_covariance(self, request)

        result = first_answer("matrix", call, build)
        return evaluate_forward(self, x1, x2, diag, params, build) if result is None else result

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


def _kind(module: Any) -> type:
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
    given = tuple(equation.placed(first.space) for condition in given for equation in condition.equations())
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


def constrained_kernels(module: nn.Module) -> list[ConstrainedKernel]:
    return [child for child in module.modules() if isinstance(child, ConstrainedKernel)]
