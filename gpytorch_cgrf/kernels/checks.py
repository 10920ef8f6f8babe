"""What a ConstrainedKernel refuses when it is made, before it chooses a construction."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from ..conditions.base import BaseCondition
from ..conditions.nonlinear import NonlinearCondition
from ..constructions.plans.base import Plan
from ..derivatives.autograd import Autograd
from ..derivatives.function import CovarianceFunction, filled
from ..derivatives.registry import Request, covariance_of, forward_covariance, has_registered_form
from ..geometry.space import Space
from ..saving import record
from ..support.autodiff import outside_inference_mode
from ..support.rows import per_row
from ..support.tensors import seeded

_WITH_GRADIENTS = (
    kernels.RBFKernelGrad,
    kernels.RBFKernelGradGrad,
    kernels.Matern52KernelGrad,
    kernels.PolynomialKernelGrad,
)
_POINTS = 8


def require_constrainable(conditions: Sequence[BaseCondition], weights: Any) -> None:
    for condition in conditions:
        if isinstance(condition, NonlinearCondition):
            raise ValueError(
                f"{condition} is nonlinear, so a field that met it would not be Gaussian. Use solve_pde, or linearise "
                "it into a Robin condition."
            )
    if weights is not None and (not callable(weights) or isinstance(weights, type)):
        raise TypeError(f"weights must be None, a family such as KernelWeights(), or a function, not {weights!r}.")


def conditions_by_task(conditions: Sequence[BaseCondition], outputs: int) -> list[list[BaseCondition]]:
    """The conditions of each task. There may be more tasks than outputs, if they differ only in their targets."""
    named = max(condition.task or 0 for condition in conditions) + 1
    by_task = []
    for task in range(max(outputs, named)):
        by_task.append([condition for condition in conditions if condition.task in (None, task)])
    if named <= outputs:
        return by_task
    if outputs > 1 or any(_left_hand_sides(of_task) != _left_hand_sides(by_task[0]) for of_task in by_task):
        raise ValueError(
            f"A condition names task {named - 1}, but the base kernel has {outputs} output(s). For tasks with "
            "different conditions, wrap a multi-output base such as MultitaskKernel. A single-output base serves "
            "only tasks whose conditions differ in nothing but their values."
        )
    return by_task


def are_alike(plans: Sequence[Plan]) -> bool:
    """Whether there are several tasks, whose covariances differ only as their base covariances do."""
    if len(plans) == 1 or not all(plan.is_scale_free for plan in plans):
        return False
    return all(_left_hand_sides(plan.conditions) == _left_hand_sides(plans[0].conditions) for plan in plans[1:])


def _left_hand_sides(conditions: Sequence[BaseCondition]) -> list[str]:
    """Keys that are equal for two sets of conditions only if they give the same covariance."""
    keys = []
    for condition in conditions:
        # What can change counts as the same only if it is the very same object.
        objects = [] if condition.lists_coefficients else [id(condition)]
        for value in condition.coefficient_values():
            if not value.is_number:
                objects.append(id(value.source if value.tensor is None else value.tensor))
        keys.append(str((record.left_hand_side(condition), objects)))
    return sorted(keys)


def require_matching_targets(conditions: Sequence[BaseCondition], batch_shape: torch.Size) -> None:
    """Each target must give one value for each point, with a batch shape that broadcasts to the kernel's."""
    for condition in conditions:
        batch = _some_targets(condition).shape[:-1]
        sizes = zip(reversed(batch), reversed(batch_shape))
        if len(batch) > len(batch_shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"The value of {condition} has the wrong shape: it has batch shape {tuple(batch)}, and the base "
                f"kernel has {tuple(batch_shape)}. Give one number, or a function from (..., n, d) to "
                "(..., n); for a value for each task, repeat the condition with task=."
            )


def _some_targets(condition: BaseCondition) -> Tensor:
    """The target at a few points. On the way, it finds out whether autograd can see through the user's functions."""
    if condition.is_pointwise:
        x, _ = condition.part.sample_with_normals(13, seeded())
        for value in (condition.target_value, *condition.coefficient_values()):
            value.inspect(x, condition.space.bounds)
    elif len(condition.part.points):
        x = condition.part.points
    else:
        x = condition.space.sample(1, seeded())
        return per_row(condition.target_value(x), x)
    return per_row(condition.target_at(x), x)


@outside_inference_mode
@torch.no_grad()
def require_faithful(kernel: Kernel, space: Space, skips_active_dims: bool, like: Tensor) -> None:
    """It must treat each pair of rows alone, and agree with the closed form that stands for it."""
    name = type(kernel).__name__
    for module in kernel.modules():
        if isinstance(module, _WITH_GRADIENTS):
            raise ValueError(
                f"The outputs of {type(module).__name__} are derivatives, which conditions would treat as separate "
                "fields. Constrain the plain kernel, and observe slopes with OperatorKernel and tag."
            )
    if any(isinstance(module, kernels.GridInterpolationKernel) for module in kernel.modules()):
        return  # GPyTorch's forward is no yardstick: it moves the grid, and gives each axis another's covariance
    # Pairs at every distance, so that some are correlated whatever the length-scale.
    first, far = space.sample(2 * _POINTS, seeded()).to(like).chunk(2)
    second = first.lerp(far, torch.logspace(-3.5, 0, _POINTS).to(like)[:, None])
    zero = (0,) * space.width
    outputs = kernel.num_outputs_per_input(first, second)
    build = forward_covariance if skips_active_dims else covariance_of

    def values(covar: CovarianceFunction, rows: int) -> Tensor:
        left, right = (covar.encode(x[:rows], [zero]) for x in (first, second))
        return filled(covar.derivatives(left, right, False)(zero, zero), rows, rows)

    for tasks in {(0, 0), (0, outputs - 1), (outputs - 1, outputs - 1)}:
        assumed = build(kernel, Request(range(space.width), tasks))
        # A network may update its running statistics when it is called.
        by_autograd = Autograd(
            copy.deepcopy(kernel) if _has_running_state(kernel) else kernel,
            range(space.width),
            tasks,
            not skips_active_dims,
        )
        try:
            actual = values(by_autograd, _POINTS)
        except Exception:
            if has_registered_form(kernel):
                return  # such a kernel needs no working forward, and then there is nothing to compare
            raise
        tolerance = 1e-3 * actual.abs().max() + 1e-300
        if ((values(by_autograd, 3) - actual[..., :3, :3]).abs() > tolerance).any():
            raise ValueError(
                f"{name} gives a pair of points a value that depends on the other rows, or on chance, as "
                "ScaleToBounds, batch normalisation and dropout do in training mode. No condition can hold then. "
                "Use a fixed scaling, such as Tanh."
            )
        if not isinstance(assumed, Autograd) and ((values(assumed, _POINTS) - actual).abs() > tolerance).any():
            raise ValueError(
                f"{name} does not compute what the closed form of its class does. Put the change into a forward "
                "method of its own, so that autograd differentiates it, or give its derivatives with "
                "register_derivatives."
            )


def _has_running_state(kernel: Kernel) -> bool:
    stock = (Kernel, gpytorch.constraints.Interval, gpytorch.priors.Prior)
    return any(list(m.buffers(recurse=False)) for m in kernel.modules() if not isinstance(m, stock))
