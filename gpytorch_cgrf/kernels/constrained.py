"""The constrained covariance."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor, nn

from ..conditions.base import BaseCondition, checked_conditions
from ..conditions.values import Learnable
from ..constructions.choose import Chooser, default_weights
from ..constructions.plans.base import BaseOfTasks, Plan, Setting
from ..constructions.weights import Weights
from ..derivatives.covariance import refuse_last_dim_is_batch, same_rows
from ..derivatives.function import CovarianceFunction
from ..derivatives.registry import Request, builds, covariance_of, forward_covariance, is_stock
from ..fast import choose as fast
from ..geometry.projections import Projection
from ..saving import record
from ..support.autodiff import ordinary_tensors, outside_inference_mode
from ..support.forwarding import let_forward
from ..support.guards import is_transformed, without_setup_warnings
from ..support.modules import copied, distinct_modules, require_same_device
from ..support.rows import as_points, width_of
from ..support.tensors import on_cpu
from ..support.transforms import as_one_operation
from .bound import BoundKernel, Snapshot
from .calls import Kept
from .checks import are_alike, conditions_by_task, require_constrainable, require_faithful, require_matching_targets
from .collapse import is_sum_over_columns, require_some_variance, warn_if_far_below_the_data, warn_if_too_small_to_train
from .lazy import JointMatrix, JointRows, KeptPrediction
from .lineage import note_copy, note_random_twin
from .operator import OperatorKernel
from .strategies import warn_if_inexact
from .wrapper import WrapperKernel

_WITHOUT_A_MODE = (nn.ModuleList, Interval, Prior)


class _Structure(NamedTuple):
    """What a kernel's set-up depends on."""

    kinds: list[Any]
    """Of the weights and of each part of the base kernel, and `normalize`. The plans depend on these."""
    modes: list[bool]
    """Whether each network in the base kernel is in training mode, where it may mix the rows."""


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
        normalize: Whether to scale the covariance so that its variance equals the base kernel's, on average over the
            domain. Each axis that is held takes away most of the variance, so use this from about four dimensions on.
            The default construction may then differ.

    >>> ends = [cgrf.Dirichlet(cgrf.Interval(0, 1).boundary)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), ends)
    >>> kernel(torch.tensor([0.0, 0.5, 1.0]), diag=True).detach().round(decimals=4)
    tensor([0.0000, 0.1216, 0.0000])
    """

    not_saved = (
        "_cached_plans",
        "_checked_for",
        "_kept",
        "_looks_for_a_model",
        "has_like_tasks",
        "has_warned_of_collapse",
    )
    normalize = False
    is_adaptive = True
    """Whether the default anchors follow the length-scale. They do not in a model from before format 4."""
    has_like_tasks = False
    """Whether its tasks' conditions differ in nothing but their targets."""
    has_warned_of_collapse = False
    _looks_for_a_model = 20
    """How many more calls look for a variational model that would spoil the conditions. A user may try a few first."""
    _cached_plans: Sequence[Plan] | None = None
    _checked_for: _Structure | None = None
    _is_loaded = False
    """Whether it comes from a pickle, and was checked when it was first made."""

    def __init__(
        self,
        base_kernel: Kernel,
        conditions: Iterable[BaseCondition],
        weights: Weights | Callable[[Tensor], Tensor] | None = None,
        *,
        normalize: bool = False,
    ) -> None:
        super().__init__(base_kernel)
        self.normalize = bool(normalize)
        self.conditions = checked_conditions(conditions)
        require_constrainable(self.conditions, weights)
        if any(isinstance(module, ConstrainedKernel | OperatorKernel) for module in base_kernel.modules()):
            raise ValueError(
                "The base kernel holds a ConstrainedKernel or an OperatorKernel. Give all conditions to one "
                "ConstrainedKernel, and put OperatorKernel around it."
            )
        self.weights = weights
        sources = []
        for condition in self.conditions:
            sources += [source for source in condition.sources() if not isinstance(source, Projection)]
        self.condition_modules = distinct_modules(sources, already_in=self)
        self.space = self.conditions[0].space
        self.input_dims = _domain_dims(base_kernel, self.space.width)
        if is_sum_over_columns(self):  # each of its anchors tells about a whole line through the domain
            self.is_adaptive = False
        if weights is None and self.space.width > 3:
            self.weights = default_weights(self._setting())
        self._set_up(self._structure())
        require_some_variance(self)
        let_forward(base_kernel)
        self._checked_for = self._structure()  # that changed a class, but not what it computes

    @classmethod
    def with_all_anchors(cls, *arguments: Any) -> ConstrainedKernel:
        """For an equation, whose high derivatives would feel what fewer anchors leave to the layer."""
        kernel = cls.__new__(cls)
        kernel.is_adaptive = False
        ConstrainedKernel.__init__(kernel, *arguments)
        return kernel

    # A call.

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Any:
        for x in (x1, x2):
            if x is not None:  # evaluation is lazy, and its errors would surface far from here
                require_same_device(self, x)
                self.domain_columns(width_of(x))
        if self._looks_for_a_model and not is_transformed():
            self._looks_for_a_model = 0 if warn_if_inexact(self.conditions) else self._looks_for_a_model - 1
        if not (args or params.get("diag") or params.get("last_dim_is_batch") or is_transformed()):
            operator = fast.operator(self, x1, x1 if x2 is None else x2, params)
            if operator is not None:
                return operator
            is_joint = (x2 is None or x2 is x1) and x1.dim() > 1 and self.active_dims is None
            is_joint &= type(self).__call__ is ConstrainedKernel.__call__
            if is_joint and gpytorch.settings.lazily_evaluate_kernels.on():
                return JointMatrix(x1, x1, self, **{**params, "joint_rows": JointRows(x1)})
        result = super().__call__(x1, x2, *args, **params)
        return fast.as_operator(result.tensor) if type(result) is DenseLinearOperator else result

    def evaluated(self, x1: Tensor, x2: Tensor, params: dict[str, Any]) -> LinearOperator:
        """What a `JointMatrix` between these rows stands for."""
        if not is_transformed() and (operator := fast.operator(self, x1, x2, params)) is not None:
            return operator
        return fast.as_operator(self.forward(x1, x2, **params))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        refuse_last_dim_is_batch(self, params)
        if is_transformed():
            return as_one_operation(functools.partial(self._forward, diag=diag), [self], x1, x2)
        if not diag and (operator := fast.with_features(self, x1, x2)) is not None:
            return operator
        matrix = self._of_slices(x1, x2, diag, params.get("joint_rows"))
        if matrix is None:
            matrix = self._forward(x1, x2, diag)
        if self.training and not diag and not self.has_warned_of_collapse:
            warn_if_too_small_to_train(self, x1, x2, matrix)
        return matrix

    @outside_inference_mode
    def _forward(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        is_symmetric = same_rows(x1, x2)
        bound = self.bound()
        if not (is_symmetric or self.training or bound.has_graph):
            self.kept.predict_from(as_points(x2))
        left = self.kept.known(bound, as_points(x1))
        return bound.matrix(self, left, None if is_symmetric else self.kept.known(bound, as_points(x2)), diag)

    def _of_slices(self, x1: Tensor, x2: Tensor, diag: bool, joint: JointRows | None) -> Tensor | None:
        """From what the whole model call shares. None unless both are runs of its rows."""
        if joint is None or joint.is_alone or (diag and x1 is joint.x):
            return None
        left, right = joint.span_of(x1), joint.span_of(x2)
        if left is None or right is None:
            return None
        with ordinary_tensors():
            call = joint.call_of(self)
            matrix = call.bound.matrix(self, call.rows(*left), None if left == right else call.rows(*right), diag)
        return call.watched(matrix)

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> Any:
        arguments = (train_inputs, train_prior_dist, train_labels, likelihood)
        if not self.has_warned_of_collapse:
            warn_if_far_below_the_data(self, train_prior_dist, train_labels)
        strategy = fast.prediction(self, *arguments)
        if strategy is None:
            self.kept.predict_from(train_prior_dist.lazy_covariance_matrix.x1)
        return strategy or KeptPrediction(*arguments)

    # The kernel at its current parameters.

    @property
    def kept(self) -> Kept:
        return self.__dict__.get("_kept") or self.__dict__.setdefault("_kept", Kept())

    def _clear_cache(self) -> None:
        """GPyTorch calls it on a change of mode, and on loading. It only frees memory: nothing kept can go stale."""
        self.__dict__.pop("_kept", None)

    def snapshot(self) -> Snapshot:
        return Snapshot(self, self.normalize, self.is_adaptive, vars(self).get("weights"))

    def bound(self) -> BoundKernel:
        return self.kept.bind(self)

    def depends_on_tensors_alone(self, modules: Iterable[nn.Module]) -> bool:
        """Whether nothing but its parameters and buffers can change the covariance. `modules` are its own."""
        for condition in self.conditions:
            values = condition.coefficient_values()
            is_listed = condition.lists_coefficients and all(
                v.is_number or isinstance(v.source, Learnable) for v in values
            )
            if not is_listed or not isinstance(condition.projection, Projection | None):
                return False
        kernels = (module for module in modules if isinstance(module, Kernel))
        return isinstance(self.weights, Weights | None) and all(map(is_stock, kernels))

    def base_builder(self) -> BaseOfTasks:
        """k0 between two outputs, as a function of the domain's columns."""
        build = covariance_of if self.input_dims is None else forward_covariance
        base_kernel, request = self.base_kernel, Request(range(self.space.width), bounds=self.bounds_by(None))
        return lambda tasks: build(base_kernel, request._replace(tasks=tasks))

    def bounds_by(self, dims: Sequence[int] | None) -> dict[int, tuple[float, float]]:
        """The domain's bounds, by the input columns that it lies in. None means its own columns."""
        lower, upper = self.space.bounds
        return dict(zip(dims or range(self.space.width), zip(lower.tolist(), upper.tolist())))

    def blank_row(self) -> Tensor:
        """A row of zeros with the domain's width, in float64 and on the kernel's device."""
        return next(self.parameters(), torch.empty(0)).new_zeros(1, self.space.width, dtype=torch.float64)

    def domain_columns(self, width: int) -> list[int]:
        """The columns that the domain lies in, among inputs of this width."""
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

    # The choice of projections and weights.

    @property
    def plans(self) -> Sequence[Plan]:
        """One for each task. They are made again if a part of the base kernel, or the weights, have been replaced."""
        structure = self._structure()
        if self._cached_plans is None or self._checked_for != structure:
            self._set_up(structure)
        assert self._cached_plans is not None
        return self._cached_plans

    def plan_of(self, task: int) -> Plan:
        plans = self.plans
        return plans[task if len(plans) > 1 else 0]

    def _structure(self) -> _Structure:
        kinds: list[Any] = [_kind(self.weights), self.normalize, self.is_adaptive]
        modes = []
        for module in self.base_kernel.modules():
            if isinstance(module, Kernel):
                active_dims = None if module.active_dims is None else module.active_dims.tolist()
                kinds.append((_kind(module), vars(module).get("nu"), active_dims))
            elif not isinstance(module, _WITHOUT_A_MODE):
                modes.append(module.training)
        return _Structure(kinds, modes)

    def _set_up(self, structure: _Structure) -> None:
        """Check the base kernel, and make the plans if they are out of date. After an error, all is as it was."""
        before = (self._cached_plans, self._checked_for, self.input_dims, self.has_like_tasks)
        is_first = self._cached_plans is None
        needs_plans = is_first or self._checked_for is None or self._checked_for.kinds != structure.kinds
        has_warned = self._is_loaded or not is_first
        try:
            if needs_plans:
                self.input_dims = _domain_dims(self.base_kernel, self.space.width)
            if not self._is_loaded:
                require_faithful(self.base_kernel, self.space, self.input_dims is not None, self.blank_row())
            if needs_plans:
                with without_setup_warnings() if has_warned else contextlib.nullcontext():
                    self._cached_plans = self._make_plans()
                self.has_like_tasks = are_alike(self._cached_plans)
            self._checked_for = structure
            if needs_plans and not self._is_loaded:
                self._try_plans()
        except BaseException:
            self._cached_plans, self._checked_for, self.input_dims, self.has_like_tasks = before
            raise
        self._is_loaded = False

    @outside_inference_mode
    @torch.no_grad()
    def _setting(self) -> Setting:
        k0 = self.base_builder()((0, 0))
        outputs = self.num_outputs_per_input(self.blank_row(), self.blank_row())
        by_task = conditions_by_task(self.conditions, outputs)
        return Setting(
            self.space, self.conditions, by_task, self.weights, outputs, k0, Chooser(), self.normalize, self.is_adaptive
        )

    @outside_inference_mode
    @torch.no_grad()
    def _make_plans(self) -> Sequence[Plan]:
        setting = self._setting()
        with on_cpu():
            require_matching_targets(self.conditions, self.batch_shape)
            return setting.plans()

    @outside_inference_mode
    @torch.no_grad()
    def _try_plans(self) -> None:
        """Run each construction once, so that a set-up that cannot work is refused now and not in training."""
        users_own = [condition.projection for condition in self.conditions]
        if not isinstance(self.weights, Weights):
            users_own.append(self.weights)
        bound = BoundKernel(self, self.snapshot())
        for task in range(len(self.plans)):
            bound.field(task, for_the_mean=True).check(distinct_modules(users_own))

    # Copies, and saving.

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
        twin._clear_cache()
        return twin

    def extra_repr(self) -> str:
        constructions = " | ".join(dict.fromkeys(plan.describe() for plan in self.plans))
        return "\n".join(
            [f"construction: {constructions}" + ", normalized" * self.normalize, *map(repr, self.conditions)]
        )

    def get_extra_state(self) -> Tensor:
        return record.write(self)

    def set_extra_state(self, state: Tensor) -> None:
        self.is_adaptive = record.read(state, self, self.normalize)["is_adaptive"]

    def users_functions(self) -> Iterator[tuple[object, Any]]:
        """The conditions' own come first, since pickle would meet their modules before it meets them."""
        for condition in self.conditions:
            yield from condition.users_functions()
        yield "The argument weights= of a ConstrainedKernel", self.weights

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_is_loaded": True})
        let_forward(self.base_kernel)

    def __deepcopy__(self, memo: dict[int, Any]) -> ConstrainedKernel:
        twin = copied(self, memo)
        note_copy(self, twin)
        return twin


def _kind(module: Any) -> type:
    """Its class. Pyro's copies get a new subclass each time."""
    return type(module).__bases__[1] if isinstance(module, RandomModuleMixin) else type(module)


def _domain_dims(base_kernel: Kernel, width: int) -> list[int] | None:
    """The input columns that the domain lies in, if the kernel's active_dims pick them out of more."""
    if base_kernel.active_dims is None:
        return None
    active = base_kernel.active_dims.tolist()
    is_reordering = max(active) < len(active) and active != sorted(active)
    return active if len(active) == width and not is_reordering else None


@builds(ConstrainedKernel)
def _constrained_covariance(kernel: ConstrainedKernel, request: Request) -> CovarianceFunction:
    """k_A between two tasks."""
    dims = [request.dims[i] for i in kernel.domain_columns(len(request.dims))]
    if not request.constrained:
        return covariance_of(kernel.base_kernel, request._replace(latent=False, bounds=kernel.bounds_by(dims)))
    shared = {} if request.shared is None else request.shared
    if kernel not in shared:
        shared[kernel] = kernel.bound()
    return shared[kernel].covariance(request.tasks, dims)


def constrained_kernels(module: nn.Module) -> list[ConstrainedKernel]:
    return [child for child in module.modules() if isinstance(child, ConstrainedKernel)]
