"""What the kernels that wrap another have in common."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..saving.plain import Saved
from ..support.forwarding import ForwardingKernel


class WrapperKernel(Saved, ForwardingKernel, Kernel):
    """Its batch shape and outputs are those of `base_kernel`, and nothing else in it is batched."""

    own_names: tuple[str, ...] = ("conditions", "domain", "map", "normalize", "operators", "space", "weights")

    def __init__(self, base_kernel: Kernel) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"{type(self).__name__} wraps a GPyTorch kernel, such as RBFKernel(), not {base_kernel!r}.")
        super().__init__()
        self.base_kernel = base_kernel

    @property
    def batch_shape(self) -> torch.Size:
        """GPyTorch asks for it many times in each call, and is slow to find that there is none."""
        parts: list[Any] = [self._wrapped()]
        for part in parts:
            if isinstance(part, Kernel) and (part._batch_shape or type(part).batch_shape is not Kernel.batch_shape):
                return self.base_kernel.batch_shape
            parts += filter(None, part._modules.values())
        return torch.Size()

    @batch_shape.setter
    def batch_shape(self, value: torch.Size) -> None:
        """GPyTorch sets it on every kernel of a tree, so the base kernel has its own."""

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.base_kernel.num_outputs_per_input(x1, x2)

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, tuple) and 0 < len(self.batch_shape) < len(index):
            # A lazy matrix then expands the kernel to the inputs' batch shape, and tries again.
            raise IndexError(f"The kernel has batch shape {tuple(self.batch_shape)}, but got {len(index)} indices.")
        return self._rebatched(lambda base: base[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Self:
        return self._rebatched(lambda base: base.expand_batch(*sizes))

    def _rebatched(self, change: Callable[[Kernel], Kernel]) -> Self:
        # GPyTorch would index active_dims as if it were batched, so it is set aside meanwhile.
        base = copy.deepcopy(self.base_kernel)
        active = {}
        for name, module in base.named_modules():
            if isinstance(module, Kernel):
                active[name] = module.active_dims
                module.active_dims = None
        base = change(base)
        for module in list(base.modules()):
            # It also files nested kernels a second time, under dotted names.
            for name in [name for name in module._modules if "." in name]:
                nested = module._modules.pop(name)
                (parent, child) = name.rsplit(".", 1)
                setattr(module.get_submodule(parent), child, nested)
        for name, dims in active.items():
            base.get_submodule(name).active_dims = dims
        wrapper = type(self).__new__(type(self))
        wrapper.__dict__.update(vars(self), _modules={**self._modules, "base_kernel": base})
        return wrapper
