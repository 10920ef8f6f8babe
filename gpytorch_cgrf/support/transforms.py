"""Running a kernel or a mean under `torch.compile` and `torch.func`.

Finding the nearby boundary goes through NumPy and branches on the points, which neither can follow. So to them a whole
call is one opaque operation. It runs on plain tensors, and ordinary autograd gives its derivatives.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

_Tensors = tuple[Tensor, ...]
_Operation = Callable[..., _Tensors]


def as_one_operation(evaluate: Callable[..., Tensor], modules: Sequence[nn.Module], *inputs: Tensor) -> Tensor:
    """`evaluate(*inputs)`, which reads the parameters of some modules, hidden from the transforms that are active."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(evaluate)(*inputs)
    slots = []
    for module in nn.ModuleList(modules).modules():
        slots += [(module._parameters, name) for name, parameter in module._parameters.items() if parameter is not None]

    def operation(*tensors: Tensor) -> _Tensors:
        with _holding(slots, tensors[len(inputs) :]):
            return (evaluate(*tensors[: len(inputs)]),)

    (result,) = _OneOperation.apply(operation, *inputs, *(store[name] for store, name in slots))
    return result


@contextmanager
def _holding(slots: Sequence[tuple[dict[str, Any], str]], tensors: _Tensors) -> Iterator[None]:
    """Other tensors stand in for the parameters meanwhile, as in `torch.func.functional_call`."""
    originals = [store[name] for store, name in slots]
    try:
        for (store, name), tensor in zip(slots, tensors):
            store[name] = tensor
        yield
    finally:
        for (store, name), original in zip(slots, originals):
            store[name] = original


def _tracked(tensors: _Tensors) -> list[Tensor]:
    """Aliases to differentiate by. If a higher derivative is being taken, they stay tied to the tensors."""
    return [tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_() for tensor in tensors]


def _gradients(outputs: Sequence[Tensor], inputs: Sequence[Tensor], seeds: Sequence[Tensor]) -> _Tensors:
    live = [k for k, output in enumerate(outputs) if output.requires_grad]
    if not live:
        return tuple(map(torch.zeros_like, inputs))
    outputs, seeds = [outputs[k] for k in live], [seeds[k] for k in live]
    return torch.autograd.grad(outputs, inputs, seeds, create_graph=True, materialize_grads=True)


@torch.enable_grad()
def _pulled_back(operation: _Operation, count: int, *tensors: Tensor) -> _Tensors:
    """From `count` inputs, followed by the gradients by the outputs, to the gradients by the inputs."""
    inputs = _tracked(tensors[:count])
    return _gradients(operation(*inputs), inputs, tensors[count:])


@torch.enable_grad()
def _pushed_forward(operation: _Operation, count: int, *tensors: Tensor) -> _Tensors:
    """From `count` inputs, followed by their changes, to the changes of the outputs, by two backward passes."""
    inputs = _tracked(tensors[:count])
    outputs = operation(*inputs)
    seeds = [torch.zeros_like(output, requires_grad=True) for output in outputs]
    return _gradients(_gradients(outputs, inputs, seeds), seeds, tensors[count:])


class _OneOperation(torch.autograd.Function):
    """Each of its derivatives is an operation of the same kind."""

    @staticmethod
    def forward(operation: _Operation, *tensors: Tensor) -> _Tensors:
        return tuple(output.detach() for output in operation(*(tensor.detach() for tensor in tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: _Tensors) -> None:
        ctx.operation, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        pull = functools.partial(_pulled_back, ctx.operation, len(ctx.saved_tensors))
        return None, *_OneOperation.apply(pull, *ctx.saved_tensors, *gradients)

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Tensor) -> _Tensors:
        push = functools.partial(_pushed_forward, ctx.operation, len(ctx.saved_tensors))
        return _OneOperation.apply(push, *ctx.saved_tensors, *changes)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], operation: _Operation, *tensors: Tensor) -> tuple[Any, Any]:
        results = []
        for k in range(info.batch_size):
            members = [tensor if dim is None else tensor.select(dim, k) for tensor, dim in zip(tensors, dims[1:])]
            results.append(_OneOperation.apply(operation, *members))
        stacked = tuple(torch.stack(outputs) for outputs in zip(*results))
        return stacked, (0,) * len(stacked)
