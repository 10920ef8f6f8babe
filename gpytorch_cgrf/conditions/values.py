"""Targets and coefficients: numbers, tensors, functions and modules behind one interface."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..saving.plain import Saved
from ..support.differences import Bounds, Differentiable
from ..support.guards import require_real
from ..support.indices import Coefficient
from ..support.modules import call_in_float64
from ..support.rows import per_row

ValueLike = float | Tensor | Callable[[Tensor], Tensor] | nn.Module


class Learnable(Saved, nn.Module):
    """A bare Parameter, held where `torch.func` and `load_state_dict(assign=True)` can swap it."""

    def __init__(self, value: nn.Parameter) -> None:
        super().__init__()
        self.value = value


class Value(Saved):
    """A number, a tensor, a function of the rows or a module. `role` names it in errors."""

    not_saved = ("derivatives",)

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
        return self.derivatives(self._per_row, x) if x.requires_grad else self._of_function(x)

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

    def users_functions(self) -> list[tuple[object, Any]]:
        return [(f"The {self.role}", self.source)]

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
