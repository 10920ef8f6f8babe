"""Calling, copying and collecting the torch modules that users hand in."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor, nn

_Module = TypeVar("_Module", bound=nn.Module)
_DEVICE = re.compile(r"\b[a-z]+:\d+\b")
_DTYPE = re.compile("dtype|scalar type")


def _widened(module: nn.Module) -> nn.Module:
    """A stand-in with float64 tensors, through which gradients flow. The module itself is not touched."""

    def wide(tensors: Mapping[str, Tensor | None]) -> dict[str, Tensor | None]:
        return {name: t.double() if t is not None and t.dtype == torch.float32 else t for name, t in tensors.items()}

    twin = type(module).__new__(type(module))
    children = {name: child if child is None else _widened(child) for name, child in module._modules.items()}
    twin.__dict__.update(
        vars(module), _parameters=wide(module._parameters), _buffers=wide(module._buffers), _modules=children
    )
    return twin


def call_in_float64(function: Callable[..., Any], *points: Tensor) -> Any:
    """Call a user's function or module on float64 points, whatever precision and device its own tensors have.

    The result is on the points' device.
    """
    device = points[0].device
    if isinstance(function, nn.Module) and (state := [*function.parameters(), *function.buffers()]):
        points = tuple(p.to(state[0].device) for p in points)
        if any(tensor.dtype == torch.float32 for tensor in state):
            function = _widened(function)
    result = _called(function, points)
    if isinstance(result, np.ndarray):
        return torch.tensor(result, device=device)
    return result.to(device) if isinstance(result, Tensor) else result


def _called(function: Callable[..., Any], points: tuple[Tensor, ...], may_move: bool = True) -> Any:
    """Tensors in a closure are out of reach, so only PyTorch's complaint tells which points they go with."""
    try:
        return function(*points)
    except (RuntimeError, TypeError) as error:
        message = str(error).lower()
        if may_move and "device" in message and (named := _DEVICE.search(message)):
            device = "cpu" if torch.device(named[0]) == points[0].device else named[0]
            return _called(function, tuple(p.to(device) for p in points), may_move=False)
        if points[0].dtype == torch.float64 and type(error) is RuntimeError and _DTYPE.search(message):
            return _called(function, tuple(p.float() for p in points), may_move)
        raise


def distinct_modules(sources: Iterable[Any], already_in: nn.Module | None = None) -> nn.ModuleList:
    """The modules among `sources`, each once: GPyTorch counts a prior every time it meets it."""
    candidates = {id(source): source for source in sources if isinstance(source, nn.Module)}
    taken = {id(m) for m in already_in.modules()} if already_in is not None else set()
    for outer in candidates.values():
        taken |= {id(inner) for inner in outer.modules() if inner is not outer}
    return nn.ModuleList(module for key, module in candidates.items() if key not in taken)


@contextmanager
def perturbed(modules: nn.Module) -> Iterator[None]:
    """Move every parameter for a while, to tell what holds by structure from what holds by chance."""
    generator = torch.Generator().manual_seed(0)
    saved = [(parameter, parameter.data) for parameter in modules.parameters()]
    try:
        for parameter, data in saved:
            step = 0.5 + torch.rand(data.shape, generator=generator, dtype=torch.float64, device="cpu")
            parameter.data = data + 0.1 * step.to(data) * (data.abs() + 0.1)
        yield
    finally:
        for parameter, data in saved:
            parameter.data = data


def copied(module: _Module, memo: dict[int, Any]) -> _Module:
    """A deep copy of all attributes, without the detour through the saved format."""
    memo[id(module)] = twin = type(module).__new__(type(module))
    twin.__dict__.update(copy.deepcopy(vars(module), memo))
    return twin


def on_log_scale() -> GreaterThan:
    """Positive, with no floor and no softplus, both of which depend on the units."""
    return GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log)


def require_same_device(module: nn.Module, x: Any) -> None:
    parameter = next(module.parameters(), None)
    if isinstance(x, Tensor) and parameter is not None and x.device != parameter.device:
        raise RuntimeError(
            f"The inputs are on {x.device}, but {type(module).__name__} is on {parameter.device}. Move both to one "
            "device, with model.to(device) and x.to(device)."
        )
