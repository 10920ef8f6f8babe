"""Targets and coefficients: numbers, tensors, functions and modules behind one interface."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..support.guards import require_real
from ..support.rows import per_row
from .differences import Bounds, Differentiable
from .indices import Coefficient

ValueLike = float | Tensor | Callable[[Tensor], Tensor] | nn.Module
_Module = TypeVar("_Module", bound=nn.Module)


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
    """Call a user's function or module on float64 points, whatever precision its own tensors have."""
    try:
        if isinstance(function, nn.Module):
            state = [*function.parameters(), *function.buffers()]
            points = tuple(p.to(next(iter(state), p).device) for p in points)
            if any(tensor.dtype == torch.float32 for tensor in state):
                return _widened(function)(*points)
        result = function(*points)
    except RuntimeError as error:
        # Float32 tensors in a closure are out of reach, and matmul does not promote them.
        if not any(word in str(error).lower() for word in ("dtype", "scalar type")):
            raise
        result = function(*(p.float() for p in points))
    return torch.tensor(result, device=points[0].device) if isinstance(result, np.ndarray) else result


class Learnable(nn.Module):
    """A bare Parameter, held where `torch.func` and `load_state_dict(assign=True)` can swap it."""

    def __init__(self, value: nn.Parameter) -> None:
        super().__init__()
        self.value = value


class Value:
    """A number, a tensor, a function of the rows or a module. `role` names it in errors."""

    def __init__(self, source: ValueLike, role: str) -> None:
        self.role = role
        self.source: Any = source
        require_real(source, role)
        if isinstance(source, np.ndarray):
            source = torch.tensor(source)
        if isinstance(source, Tensor):
            if source.grad_fn is not None:
                raise ValueError(
                    f"The {role} was computed from a parameter, so it would not follow training. Pass the "
                    "Parameter itself, or a torch.nn.Module whose forward does the computation."
                )
            if not source.isfinite().all():
                raise ValueError(f"The {role} must be finite, but is {source.tolist()}.")
            if isinstance(source, nn.Parameter):
                self.source = Learnable(source)
            elif source.requires_grad:
                self.source = source
            else:
                self.source = float(source) if source.numel() == 1 else source.double().clone()
        elif isinstance(source, numbers.Real):
            if not math.isfinite(source):
                raise ValueError(f"The {role} must be finite, but is {source}.")
            self.source = float(source)
        elif not callable(source):
            raise TypeError(
                f"The {role} must be a number, a tensor, a function or a torch.nn.Module, not {type(source).__name__}."
            )

    @property
    def tensor(self) -> Tensor | None:
        source = self.source.value if isinstance(self.source, Learnable) else self.source
        return source if isinstance(source, Tensor) else None

    @property
    def is_number(self) -> bool:
        return isinstance(self.source, float)

    @property
    def is_zero(self) -> bool:
        return self.is_number and self.source == 0

    @property
    def is_function(self) -> bool:
        return not self.is_number and self.tensor is None

    def __call__(self, x: Tensor) -> Coefficient:
        """A number, or a tensor that broadcasts against x.shape[:-1]."""
        if self.is_number:
            return self.source
        if (tensor := self.tensor) is not None:
            tensor = tensor.to(x)
            if tensor.numel() == 1:
                return tensor.reshape(())
            return tensor if tensor.shape[-1] == 1 else tensor[..., None]
        if not x.requires_grad:
            return self._of_function(x)
        return self.derivatives(self._per_row, x)

    @functools.cached_property
    def derivatives(self) -> Differentiable:
        return Differentiable(self.role)

    def _per_row(self, x: Tensor) -> Tensor:
        return per_row(self._of_function(x), x)

    def inspect(self, x: Tensor, bounds: Bounds) -> None:
        """Find out, at points where it makes sense, whether autograd can see through it."""
        if self.is_function:
            self.derivatives = Differentiable(self.role, bounds)
            self.derivatives.inspect(self._per_row, x)

    def __getstate__(self) -> dict[str, Any]:
        return {"role": self.role, "source": self.source}

    def __deepcopy__(self, memo: dict[int, Any]) -> Value:
        twin = memo[id(self)] = copy.copy(self)
        twin.__dict__.update(vars(self), source=copy.deepcopy(self.source, memo))
        return twin

    def _of_function(self, x: Tensor) -> Coefficient:
        result = call_in_float64(self.source, x) if x.dtype == torch.float64 else self.source(x)
        require_real(result, self.role)
        if isinstance(result, numbers.Real):
            return float(result)
        if not isinstance(result, Tensor):
            raise TypeError(f"The {self.role} must return a tensor or an array, but returned {type(result).__name__}.")
        if result.shape[-1:] != x.shape[-2:-1] and result.numel() != 1:
            raise ValueError(
                f"The {self.role} must map points (..., n, d) to values of shape (..., n), but for shape "
                f"{tuple(x.shape)} it returned {tuple(result.shape)}. Take a column as x[..., 0], or squeeze "
                "the last dimension."
            )
        return result.to(x).reshape(()) if result.numel() == 1 else result.to(x)

    def __repr__(self) -> str:
        if self.is_number:
            return f"{self.source:g}"
        if (tensor := self.tensor) is not None:
            return "Parameter" if tensor.requires_grad else f"tensor of shape {tuple(tensor.shape)}"
        return getattr(self.source, "__name__", type(self.source).__name__)


def distinct_modules(sources: Iterable[Any], already_in: nn.Module | None = None) -> nn.ModuleList:
    """The modules among `sources`, each once: GPyTorch counts a prior every time it meets it."""
    candidates = {id(source): source for source in sources if isinstance(source, nn.Module)}
    taken = {id(m) for m in already_in.modules()} if already_in is not None else set()
    taken |= {id(m) for outer in candidates.values() for m in outer.modules() if m is not outer}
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
