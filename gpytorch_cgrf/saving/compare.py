"""Values in records, which may have been rounded differently on another machine."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from ..conditions.values import Value


def recorded(value: Value) -> Any:
    if value.is_number:
        return value.source
    if hasattr(value.source, "recorded"):
        return value.source.recorded()
    # A function is code, like a model's forward; a module's state is saved beside this record.
    fixed = isinstance(value.source, Tensor) and not value.source.requires_grad
    return value.source.flatten().tolist() if fixed else "function or module"


def alike(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(alike, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-10, abs_tol=1e-12)
    return a == b
