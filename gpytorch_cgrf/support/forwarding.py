"""Keeping a model's other lines working, once its kernel and mean are wrapped.

A line such as ``model.covar_module.outputscale = 5.0`` now reaches a wrapper, and would quietly set a new attribute.
"""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import ScaleKernel
from torch import Tensor, nn

from ..saving.plain import Saved


class Forwarding:
    """A module that reads and sets the hyperparameters of the one that it wraps. It must come before `nn.Module`."""

    wrapped_name: str
    """The attribute that holds the wrapped module."""
    own_names: tuple[str, ...] = ()
    """Attributes that the wrapper sets for itself, whatever the wrapped module has."""

    def _wrapped(self) -> Any:
        return vars(self).get("_modules", {}).get(self.wrapped_name)

    def _forwards(self, name: str) -> bool:
        """Whether the name is a hyperparameter, a parameter or a part of the wrapped module, and none of this one."""
        wrapped = self._wrapped()
        if wrapped is None or name.startswith("_") or name in self.own_names or _has_own(self, name):
            return False
        if isinstance(wrapped, Forwarding) and wrapped._forwards(name):
            return True
        is_settable = getattr(getattr(type(wrapped), name, None), "fset", None) is not None
        return is_settable or name in wrapped._parameters or name in wrapped._modules

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)  # type: ignore[misc]
        except AttributeError:
            if self._forwards(name):
                return getattr(self._wrapped(), name)
            if not name.startswith("_") and hasattr(self._wrapped(), name):
                raise self._misspelt(name) from None
            raise

    def __setattr__(self, name: str, value: Any) -> None:
        wrapped = self._wrapped()
        if not self._forwards(name):
            if (
                wrapped is not None
                and name in vars(wrapped)
                and name not in self.own_names
                and not _has_own(self, name)
            ):
                raise self._misspelt(name)
            super().__setattr__(name, value)
        elif name.startswith("raw_") and not isinstance(value, nn.Parameter):
            wrapped.initialize(**{name: value})  # the wrapper's own `initialize` arrives here
        else:
            setattr(wrapped, name, value)

    def _misspelt(self, name: str) -> AttributeError:
        inner = type(self._wrapped()).__name__
        return AttributeError(f"{name} belongs to the {inner} inside. Write .{self.wrapped_name}.{name} for .{name}.")


def _has_own(module: Any, name: str) -> bool:
    state = vars(module)
    stores = (state, state["_parameters"], state["_buffers"], state["_modules"])
    return hasattr(type(module), name) or any(name in store for store in stores)


class ForwardingKernel(Forwarding):
    """Every kernel has a `lengthscale` of its own, which is None for a wrapper. This reads the wrapped one's."""

    wrapped_name = "base_kernel"

    @property
    def lengthscale(self) -> Tensor | None:
        return self._wrapped().lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Tensor) -> None:
        self._wrapped().lengthscale = value


class ForwardingScaleKernel(Saved, ForwardingKernel, ScaleKernel):
    """A ScaleKernel inside a wrapper, where ``covar_module.base_kernel`` used to mean the kernel inside the scale."""

    def _get_name(self) -> str:
        return "ScaleKernel"


def is_plain_scale(kernel: Any) -> bool:
    """Whether it is GPyTorch's own ScaleKernel, and no subclass that may compute something else."""
    return type(kernel) in (ScaleKernel, ForwardingScaleKernel)


def let_forward(kernel: Any) -> None:
    """Make a ScaleKernel pass on its inner kernel's hyperparameters. It stays the same object, and a ScaleKernel."""
    if type(kernel) is ScaleKernel:
        kernel.__class__ = ForwardingScaleKernel
