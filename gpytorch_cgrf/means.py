"""The constrained mean, and the mean of operator observations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from gpytorch.kernels import InducingPointKernel, Kernel
from gpytorch.means import ConstantMean, Mean, MultitaskMean, ZeroMean
from gpytorch.module import RandomModuleMixin
from torch import Tensor, nn

from .conditions.classical import Neumann
from .conditions.operators import Operator
from .constructions.plans.base import BoundField, Plan
from .constructions.plans.factored import MAX_EVALUATIONS
from .derivatives.covariance import Groups, result_dtype
from .kernels.bound import BoundKernel
from .kernels.calls import ModelCall
from .kernels.constrained import ConstrainedKernel, constrained_kernels
from .kernels.lineage import random_twin_of
from .kernels.operator import as_operators, grouped
from .method import Field
from .saving import record
from .saving.plain import Saved
from .support.autodiff import apply_components, outside_inference_mode, released
from .support.cache import KeptRows, Latest
from .support.chunks import in_row_chunks, rows_at_once
from .support.differences import Differentiable
from .support.forwarding import Forwarding
from .support.grids import repeated_values
from .support.guards import is_transformed
from .support.modules import call_in_float64, copied, require_same_device
from .support.rows import Function, along_rows, as_points, broadcast_shapes, per_row, with_columns
from .support.transforms import as_one_operation

_COST_OF_AN_EVALUATION = 64
"""The numbers that a base mean or a target, such as a small network, is taken to hold for each point."""


class _WrapperMean(Saved, Forwarding, Mean):
    """What it shares with a kernel is a plain attribute, so that GPyTorch counts no prior twice."""

    wrapped_name = "base_mean"
    own_names = ("kernel", "num_tasks", "operators")

    def __init__(self, base_mean: Mean) -> None:
        if not callable(base_mean) or isinstance(base_mean, type | Kernel):
            raise TypeError(f"{type(self).__name__} wraps a GPyTorch mean, such as ConstantMean(), not {base_mean!r}.")
        super().__init__()
        self.base_mean = base_mean

    def _shared(self) -> Iterable[Any]:
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> _WrapperMean:
        # Copied on its own, as MultitaskMean does, the mean must keep following the kernel that is being trained.
        if not memo:
            memo.update({id(shared): shared for shared in self._shared()})
        # InducingPointKernel copies its base kernel without telling the memo.
        for original in list(memo.get(id(memo), ())):
            if isinstance(original, InducingPointKernel):
                twins = memo[id(original)].base_kernel.modules()
                memo.update(zip(map(id, original.base_kernel.modules()), twins))
        return copied(self, memo)


def constant_of(mean: Any, like: Tensor) -> Any:
    """The value, (..., 1), of a mean that ignores its inputs; otherwise None."""
    if hasattr(mean, "as_constant"):
        return mean.as_constant(like)
    if type(mean) is ZeroMean:
        return like.new_zeros(*mean.batch_shape, 1, dtype=torch.float64)
    return released(mean.constant.double().unsqueeze(-1)) if type(mean) is ConstantMean else None


class ConstrainedMean(_WrapperMean):
    """The mean of Lemma 1, m(x) + sum_j w_j(x) (g_j - L_j m)(f_j(x)), with the kernel's conditions and weights.

    Args:
        base_mean: Any GPyTorch mean. With a `MultitaskMean`, each task meets its own conditions.
        kernel: The model's `ConstrainedKernel`, or a kernel that holds it. A deep copy of this mean alone keeps
            following that kernel; a copy of the model follows the model's copy.

    >>> rod = cgrf.Interval(0, 1)
    >>> ends = [cgrf.Dirichlet(rod.left, 20.0), cgrf.Dirichlet(rod.right, 30.0)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), ends)
    >>> cgrf.ConstrainedMean(gpytorch.means.ConstantMean(), kernel)(torch.tensor([0.0, 1.0])).tolist()
    [20.0, 30.0]
    """

    not_saved = ("_derivatives",)

    @property
    def kernel(self) -> ConstrainedKernel:
        """The kernel that it follows. Pyro's copy of a model copies each module apart, and this joins them again."""
        followed = self.__dict__["kernel"]
        return random_twin_of(followed) if isinstance(self, RandomModuleMixin) else followed

    def __init__(self, base_mean: Mean, kernel: Kernel) -> None:
        super().__init__(base_mean)
        kernels = constrained_kernels(kernel) if isinstance(kernel, nn.Module) else []
        if not kernels:
            raise TypeError(f"ConstrainedMean needs the model's ConstrainedKernel, not {type(kernel).__name__}.")
        if len({record.identity(k.conditions, k.input_dims) for k in kernels}) > 1:
            raise ValueError("The kernel holds ConstrainedKernels with different conditions. Pass the one to follow.")
        self.__dict__["kernel"] = kernels[0]
        self.num_tasks: int | None = getattr(base_mean, "num_tasks", None)
        if (planned := len(self.kernel.plans)) > 1:
            if self.num_tasks not in (None, planned):
                raise ValueError(
                    f"The base mean has {self.num_tasks} tasks, but the kernel's conditions have {planned}."
                )
            self.num_tasks = planned
        with torch.no_grad():
            for task in range(self.num_tasks or 1):
                self._require_affordable(task)

    def _shared(self) -> Iterable[Any]:
        return [self.kernel]

    def _mean_of(self, task: int) -> Callable[[Tensor], Tensor]:
        return self.base_mean.base_means[task] if type(self.base_mean) is MultitaskMean else self.base_mean

    def _base_field(self, like: Tensor, task: int, whole_rows: Function | None = None) -> Field:
        """m0 of one task. `whole_rows` adds the columns outside the domain, if there are any."""
        mean = self._mean_of(task)
        if (constant := constant_of(mean, like)) is not None:
            return Field(lambda x: per_row(constant, x), frozenset())

        def function(x: Tensor) -> Tensor:
            rows = x if whole_rows is None else whole_rows(x)
            values = call_in_float64(mean, rows).to(x)
            if self.num_tasks and values.shape[-2:] == (x.shape[-2], self.num_tasks) and values.dim() >= rows.dim():
                return values[..., task]
            if values.shape[-1:] != x.shape[-2:-1]:
                raise ValueError(
                    f"The base mean must map (..., n, d) to (..., n), but for shape {tuple(rows.shape)} it returned "
                    f"{tuple(values.shape)}. For several tasks, use MultitaskMean."
                )
            return values

        known = self.__dict__.setdefault("_derivatives", Differentiable("base mean", self.kernel.space.bounds))
        return Field(functools.partial(known, function), frozenset(range(self.kernel.space.width)))

    def _require_affordable(self, task: int) -> None:
        plan = self.kernel.plan_of(task)
        if plan.space.width <= 3 or plan.integrals:
            return
        bound = self.kernel.bound().field(task, for_the_mean=True)
        cost = bound.mean(functools.partial(self._base_field, bound.like), task).cost
        if cost > MAX_EVALUATIONS:
            raise ValueError(
                f"This mean needs {cost:,.0f} evaluations a row, and the limit is {MAX_EVALUATIONS:,}. Use a "
                "constant base mean and constant values on most faces, or drop the Periodic conditions."
            )

    @outside_inference_mode
    def forward(self, x: Tensor) -> Tensor:
        require_same_device(self.kernel, x)
        if is_transformed():
            return as_one_operation(self._forward, [self, self.kernel], x)
        return self._forward(x)

    def _forward(self, x: Tensor) -> Tensor:
        x = as_points(x)
        kernel = self.kernel
        kernel.domain_columns(x.shape[-1])
        if self._is_constant():
            constants = [constant_of(self._mean_of(task), x) for task in range(self.num_tasks or 1)]
            return self._stacked(constants, x, kernel.batch_shape).to(result_dtype(kernel, x))
        call = kernel.kept.call(kernel, x, may_detach=True)
        kernel.kept.latest = call if call.bound.is_lasting else None
        values = self._values(call)
        if call.training is not None and call.is_detached:
            missing = functools.partial(self._left_out_by, call.bound, call.training)
            rows = (-2 if self.num_tasks else -1), call.training.x.shape[-2]
            values = _Completed.apply(values, missing, rows, x, *{*self.parameters(), *kernel.parameters()})
        return call.watched(values)

    def _values(self, call: ModelCall) -> Tensor:
        means = [self._mean_of_task(task, call) for task in range(self.num_tasks or 1)]
        return self._stacked(means, call.x, call.bound.batch_shape).to(
            torch.promote_types(call.x.dtype, call.bound.dtype)
        )

    def _left_out_by(self, bound: BoundKernel, training: KeptRows, x: Tensor) -> Tensor:
        """Zero, with the gradients that a prediction leaves out."""
        return self._values(ModelCall(self.kernel.bound(), x)) - self._values(ModelCall(bound, x, training))

    def _stacked(self, means: list[Tensor], x: Tensor, batch_shape: torch.Size) -> Tensor:
        """Each task's values, as the model's mean."""
        rows = (*batch_shape, x.shape[-2])
        shape = broadcast_shapes(rows, x.shape[:-1], *(mean.shape for mean in means))
        means = [mean if mean.shape == shape else mean.expand(shape) for mean in means]
        return torch.stack(means, -1) if self.num_tasks else means[0].contiguous()

    def _mean_of_task(self, task: int, call: ModelCall) -> Tensor:
        """m_A(x), (..., n)."""
        columns = self.kernel.domain_columns(call.x.shape[-1])
        field = call.bound.field(task, for_the_mean=True)
        pieces = [(x, call.bound.points(task, x, columns)) for x in call.pieces]
        has_other_columns = columns != list(range(call.x.shape[-1]))
        base_means = map(self._mean_of, range(self.num_tasks or 1))
        if has_other_columns and any(constant_of(mean, call.x) is None for mean in base_means):
            return along_rows([self._row_by_row(field, task, x, points) for x, points in pieces])
        *known, (_, new) = pieces

        def prepared(*_: Tensor) -> tuple[Field, list[Tensor]]:
            m_A = field.mean(functools.partial(self._base_field, field.like), task)
            return m_A, [_in_chunks(m_A, field.plan, points) for _, points in known]

        if call.training is None:
            m_A, values = prepared()
        elif (numbers := self._numbers(field.like)) is None:
            with torch.no_grad():
                m_A, values = prepared()
        else:
            m_A, values = call.training.once((id(self), task), Latest)(numbers, prepared)
        return along_rows([*values, _in_chunks(m_A, field.plan, new)])

    def _numbers(self, like: Tensor) -> Tensor | None:
        """The base mean's constants, if nothing else but the kernel decides the mean."""
        constants = [constant_of(self._mean_of(task), like) for task in range(self.num_tasks or 1)]
        if any(c is None for c in constants) or any(c.target_value.is_function for c in self.kernel.conditions):
            return None
        targets = [c.target_value.tensor for c in self.kernel.conditions if not c.target_value.is_number]
        return torch.cat(
            [tensor.detach().to(like).flatten() for tensor in (*constants, *targets) if tensor is not None]
        )

    def _is_constant(self) -> bool:
        """Whether the base mean is a constant that meets the conditions as it is: zero, or any under du/dn = 0."""
        conditions = self.kernel.conditions
        if not all(condition.target_value.is_zero for condition in conditions):
            return False
        kinds = {type(self._mean_of(task)) for task in range(self.num_tasks or 1)}
        is_insulated = all(type(condition) is Neumann for condition in conditions)
        return kinds <= ({ZeroMean, ConstantMean} if is_insulated else {ZeroMean})

    def _row_by_row(self, bound: BoundField, task: int, x: Tensor, points: Tensor) -> Tensor:
        """For a base mean that also reads columns outside the domain. Each row becomes a batch that keeps its own."""
        columns = self.kernel.domain_columns(x.shape[-1])
        mean_batch = getattr(self._mean_of(task), "batch_shape", ())
        rank = max(x.dim() - 2, len(self.kernel.batch_shape), len(mean_batch))

        def as_batches(rows: Tensor) -> Tensor:
            padded = rows[(None,) * (rank + 2 - rows.dim())]
            return padded.movedim(-2, 0)[..., None, :]

        def whole_rows(moved: Tensor) -> Tensor:
            return with_columns(as_batches(x.double()), columns, moved)

        m_A = bound.mean(functools.partial(self._base_field, points, whole_rows=whole_rows), task)
        return m_A.function(as_batches(points))[..., 0].movedim(0, -1)


class _Completed(torch.autograd.Function):
    """The mean at rows that look like a prediction's: the training rows, and then others.

    A prediction reads only the others. If a gradient arrives for the first `rows`, somebody else is asking, and gets
    the gradients that `missing(x)` has too.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, missing: Function, rows: tuple[int, int], *inputs: Tensor) -> Tensor:
        ctx.missing, ctx.rows, ctx.inputs = missing, rows, inputs
        return values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        dim, count = ctx.rows
        is_higher_order = torch.is_grad_enabled()
        x, *parameters = ctx.inputs
        if not (is_higher_order or gradient.narrow(dim, 0, count).any()):
            return gradient, None, None, *[None] * len(ctx.inputs)
        with torch.enable_grad():
            x = x.view_as(x) if is_higher_order and x.requires_grad else x.detach().requires_grad_()
            wanted = [tensor for tensor in (x, *parameters) if tensor.requires_grad]
            found = torch.autograd.grad(ctx.missing(x), wanted, gradient, True, is_higher_order, allow_unused=True)
        by_input = dict(zip(wanted, found))
        return gradient, None, None, *map(by_input.get, (x, *parameters))


def _in_chunks(mean: Field, plan: Plan, points: Tensor) -> Tensor:
    return in_row_chunks(mean.function, points, _cost_of_a_row(mean, plan, points))


def _cost_of_a_row(mean: Field, plan: Plan, points: Tensor) -> float:
    """The numbers that a row of the mean holds. The frames of a record share what depends on the place alone."""
    cost = mean.cost * _COST_OF_AN_EVALUATION
    if points.shape[-2] <= rows_at_once(cost) or not plan.factor_columns:
        return cost
    has_frames = repeated_values(points, max(plan.factor_columns, key=len)) is not None
    return mean.cost if has_frames else cost


def mean_of_groups(mean: Function, num_tasks: int | None, groups: Groups) -> Tensor:
    """L m for rows of several operators: (..., n), or (..., n, tasks) if they pick no components."""
    values = [apply_components(rows.components, mean, rows.x, bool(num_tasks)) for rows in groups.rows]
    return groups.restore(values, -2 if num_tasks and not groups.rows[0].picked else -1)


class OperatorMean(_WrapperMean):
    """L_i m(x) for rows tagged with i. Give it the same operators as the `OperatorKernel`, which trains them.

    Args:
        mean: The mean of u, constrained or not.
        operators: The L_i.

    >>> mean = cgrf.OperatorMean(gpytorch.means.ZeroMean(), [cgrf.Identity(), cgrf.Laplacian()])
    >>> mean(cgrf.tag(torch.rand(2, 2), 1))
    tensor([0., 0.])
    """

    def __init__(self, mean: Mean, operators: Iterable[Operator]) -> None:
        super().__init__(mean)
        self.operators = as_operators(operators)
        self.num_tasks: int | None = None if self.operators[0].named_components() else getattr(mean, "num_tasks", None)

    def _shared(self) -> Iterable[Any]:
        inner: list[Any] = []
        for module in self.modules():
            if isinstance(module, _WrapperMean) and module is not self:
                inner += module._shared()
        return [*self.operators, *inner]

    @outside_inference_mode
    def forward(self, x: Tensor) -> Tensor:
        x = as_points(x)
        num_tasks = getattr(self.base_mean, "num_tasks", None)
        return mean_of_groups(self.base_mean, num_tasks, grouped(self.operators, x)).to(result_dtype(self, x))
