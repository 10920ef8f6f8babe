"""Which kernel was copied from which.

`pyro_sample_from_prior` copies a model, and then each of its modules on its own, so the mean's copy would follow a
kernel that no sample reaches. The references are weak, and no part of any module's state.
"""

from __future__ import annotations

import weakref
from typing import Any

from gpytorch.kernels import Kernel

_parents: weakref.WeakKeyDictionary[Any, weakref.ref[Any]] = weakref.WeakKeyDictionary()
_random_twins: weakref.WeakKeyDictionary[Any, weakref.ref[Any]] = weakref.WeakKeyDictionary()


def note_copy(original: Kernel, twin: Kernel) -> None:
    _parents[twin] = weakref.ref(original)


def note_random_twin(kernel: Kernel, twin: Kernel) -> None:
    """It stands for this kernel, and for those that this one was copied from on the way."""
    ancestor: Kernel | None = kernel
    while ancestor is not None:
        _random_twins[ancestor] = weakref.ref(twin)
        ancestor = _parents[ancestor]() if ancestor in _parents else None


def random_twin_of(kernel: Any) -> Any:
    twin = _random_twins[kernel]() if kernel in _random_twins else None
    return kernel if twin is None else twin
