"""Guards against what lies outside the package: missing extras, tracing, and other threads."""

from __future__ import annotations

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

GPYTORCH_TURN = threading.RLock()
"""GPyTorch's settings belong to the whole process, and it switches one each time it evaluates a kernel.

Two threads that overlap there restore it in the wrong order, and leave it switched. So they take turns.
"""


def from_extra(module: str, extra: str, needed_by: str) -> Any:
    """Import what only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{needed_by} needs {module}, from the extra "{extra}". Run `pip install ".[{extra}]"` in a clone.'
        ) from error


def refuse_tracing() -> None:
    """For steps that branch on the points' values, which a trace would freeze at those of its example."""
    if torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)():
        raise RuntimeError(
            "This model branches on its inputs, for example to find the nearby boundary, so torch.jit.trace and "
            "torch.export cannot record it. Deploy it with torch.save, or with its state_dict, and run it in Python."
        )


def require_real(value: object, role: str) -> None:
    is_complex = (
        value.is_complex()
        if isinstance(value, torch.Tensor)
        else isinstance(value, complex | np.ndarray | np.generic) and np.iscomplexobj(value)
    )
    if is_complex:
        raise TypeError(
            f"The {role} is complex, and fields here are real. Use two components for the real and imaginary parts, as "
            'in "Complex fields" in docs/equations.md.'
        )


def is_transformed() -> bool:
    """Whether the call runs under torch.compile or torch.func."""
    is_exporting = getattr(torch.compiler, "is_exporting", bool)()
    return (torch.compiler.is_compiling() and not is_exporting) or torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether torch.jit, torch.compile or torch.func is recording the call."""
    return torch.jit.is_tracing() or torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


_warnings_are_off = ContextVar("set-up warnings are off", default=False)


@contextmanager
def without_setup_warnings() -> Iterator[None]:
    """For models that the package makes or moves by itself. It holds for this thread alone, unlike a filter."""
    token = _warnings_are_off.set(True)
    try:
        yield
    finally:
        _warnings_are_off.reset(token)


def are_warnings_off() -> bool:
    return _warnings_are_off.get()
