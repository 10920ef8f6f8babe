"""A constrained kernel at one value of its parameters. The mean, the covariance and its slices all read this one."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.kernels import Kernel, MultitaskKernel
from torch import Tensor, nn

from ..constructions.plans.base import BaseOfTasks, BoundField, OnInputColumns, Plan, Workspace, points_of
from ..derivatives.covariance import OutputCovariance
from ..derivatives.elementary import Lookup
from ..derivatives.function import ConstantCovariance, CovarianceFunction, ProductCovariance
from ..derivatives.tiles import Rows
from ..support.cache import KeptRows, Results
from ..support.forwarding import is_plain_scale

if TYPE_CHECKING:
    from .constrained import ConstrainedKernel


class Snapshot:
    """A module's parts, with the values of its parameters and buffers. Unlike a version counter, it sees `.data`."""

    def __init__(self, module: nn.Module, *settings: Any) -> None:
        self.parts: list[Any] = list(settings)
        self.tensors: list[Tensor] = []
        modules = [module]
        for part in modules:
            state = vars(part)
            children = [child for child in state["_modules"].values() if child is not None]
            self.parts += [children, type(part), state["training"], state.get("nu"), state.get("power")]
            self.tensors += [t for store in ("_parameters", "_buffers") for t in state[store].values() if t is not None]
            modules += children
        self.modules = modules[1:]
        self.parts += [(id(tensor), tensor.dtype, tensor.device, tensor.requires_grad) for tensor in self.tensors]

    @property
    def is_trained(self) -> bool:
        return any(tensor.requires_grad for tensor in self.tensors)

    def _values(self) -> list[Tensor]:
        if all(tensor.is_cpu for tensor in self.tensors):
            return self.tensors
        # On a device, each comparison waits for its answer, so there is just one.
        device = next(tensor.device for tensor in self.tensors if not tensor.is_cpu)
        return [torch.cat([tensor.detach().reshape(-1) for tensor in self.tensors if tensor.device == device])] + [
            tensor for tensor in self.tensors if tensor.device != device
        ]

    def frozen(self) -> Snapshot:
        self.values = [tensor.detach().clone() for tensor in self._values()]
        return self

    def matches(self, now: Snapshot) -> bool:
        """For a frozen one."""
        return self.parts == now.parts and all(map(torch.equal, self.values, now._values()))


class BoundKernel(Results):
    """It has a graph if it was made while gradients were on, and then serves only one call of a model.

    It holds no reference to the kernel, so that its matrices are freed as soon as it is dropped.
    """

    def __init__(self, kernel: ConstrainedKernel, snapshot: Snapshot) -> None:
        super().__init__(has_graph=torch.is_grad_enabled() or torch.jit.is_tracing())
        self.plans = kernel.plans
        self.normalize = kernel.normalize
        self.like = kernel.blank_row()
        self.batch_shape = kernel.batch_shape
        self.dtype = next(kernel.parameters(), torch.empty(0, dtype=torch.bool)).dtype
        self.outputs = kernel.num_outputs_per_input(self.like, self.like)
        self.base: BaseOfTasks = _built_once(kernel.base_builder(), self.has_graph)
        self.work = Workspace()
        self.is_lasting = self.base((0, 0)).is_pure and kernel.depends_on_tensors_alone(snapshot.modules)
        """Whether it stays right for as long as the snapshot matches. A function may read anything else."""
        self.task_covariance = _task_covariance(kernel.base_kernel, self.base) if kernel.has_like_tasks else None
        self.snapshot = snapshot.frozen()

    def plan_of(self, task: int) -> Plan:
        return self.plans[task if len(self.plans) > 1 else 0]

    def field(self, task: int, for_the_mean: bool = False) -> BoundField:
        """One task. The mean does not depend on the base kernel's scale, so it is spared the normalisation."""
        plan = self.plan_of(task)
        is_like_the_first = for_the_mean and self.task_covariance is not None and plan is self.plans[0]
        output = task if self.outputs > 1 and not is_like_the_first else 0
        base = self.base if for_the_mean else self.scaled_base()
        return self.once((plan, output, base), lambda: plan.bind(base, output, self.like, self.work))

    def variance_share(self, task: int) -> Tensor:
        """The share of the base kernel's variance that the conditions leave on average, (..., 1, 1)."""
        field = self.field(task, for_the_mean=True)
        return self.once(field, field.variance_share)

    def scaled_base(self) -> BaseOfTasks:
        """k0. With `normalize`, it is divided by the share that the conditions leave of it."""
        if not self.normalize:
            return self.base

        def scaled() -> BaseOfTasks:
            shares = [self.variance_share(task) for task in range(self.outputs)]
            return _built_once(functools.partial(_divided, self.base, shares), self.has_graph)

        return self.once("scaled", scaled)

    def covariance(self, tasks: tuple[int, int], dims: Sequence[int]) -> OnInputColumns:
        """k_A between two tasks, for a domain that lies in the input columns `dims`."""

        def make() -> OnInputColumns:
            left, right = map(self.field, tasks)
            base = left.base if left is right else self.scaled_base()(tasks)
            return OnInputColumns(left, right, base, dims, self.work.memo)

        return self.once((tasks, *dims), make)

    def points(self, task: int, x: Tensor, dims: Sequence[int]) -> Tensor:
        return points_of(self.plan_of(task), dims, x, self.work.memo)

    def keep(self, x: Tensor) -> KeptRows:
        """All that is worked out for these rows is shared, for as long as the result is held."""
        has_graph = self.has_graph or (torch.is_grad_enabled() and x.requires_grad)
        return self.work.memo.add(KeptRows(x.clone() if has_graph else x.detach().clone(), has_graph))

    def matrix(self, kernel: ConstrainedKernel, x1: Tensor, x2: Tensor | None, diag: bool) -> Tensor:
        """The covariance of the values at two sets of rows. `x2=None` means the first again."""
        B = self.task_covariance
        dims = kernel.domain_columns(x1.shape[-1])
        dtype = torch.promote_types(x1.dtype, self.dtype)
        tasks = range(self.outputs if B is None else 1)
        covars = {(s, t): self.covariance((s, t), dims) for s in tasks for t in tasks}
        covariance = OutputCovariance.of(covars, self.batch_shape, dtype)
        rows = Rows.values(x1), None if x2 is None else Rows.values(x2)
        if B is None:
            return covariance(*rows, diag)
        return _kronecker_product(covariance(*rows, diag, torch.float64), B, diag).to(dtype)


def _built_once(build: BaseOfTasks, has_graph: bool) -> BaseOfTasks:
    """It has results of its own, since a reference to the bound kernel would keep that from being freed."""
    built = Results(has_graph)
    return lambda tasks: built.once(tasks, functools.partial(build, tasks))


def _divided(base: BaseOfTasks, shares: list[Tensor], tasks: tuple[int, int]) -> CovarianceFunction:
    return ProductCovariance([base(tasks), ConstantCovariance((shares[tasks[0]] * shares[tasks[1]]).rsqrt())])


def _task_covariance(kernel: Kernel, base: BaseOfTasks) -> Tensor | None:
    """B, if the base covariance is B[s, t] times that of task 0. Under like conditions, so is the constrained one."""
    inner = kernel.base_kernel if is_plain_scale(kernel) else kernel
    lookups = [factor for factor in base((0, 0)).constants() if isinstance(factor, Lookup)]
    if type(inner) is not MultitaskKernel or len(lookups) != 1:
        return None
    return lookups[0].matrix / lookups[0].matrix[..., :1, :1]


def _kronecker_product(K: Tensor, B: Tensor, diag: bool) -> Tensor:
    """With the tasks interleaved."""
    if diag:
        return (K[..., None] * B.diagonal(dim1=-2, dim2=-1)[..., None, :]).flatten(-2)
    # With the tasks outermost, the product runs along whole rows.
    blocks = B[..., None, None] * K[..., None, None, :, :]
    return blocks.movedim((-4, -3), (-3, -1)).flatten(-2).flatten(-3, -2)
