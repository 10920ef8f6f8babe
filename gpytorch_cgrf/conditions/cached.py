"""Calling a costly target once at each point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..saving.plain import Saved
from ..support.modules import call_in_float64
from ..support.rows import per_row


class Cached(Saved):
    """A target that is called once at each point, for a costly simulator. Any other function is simply called.

    The values last as long as this object, and its copies share them. So the function must not change: if it does,
    make a new `Cached`. Derivatives, where a condition needs them, come from finite differences.

    Args:
        function: From points (n, d), in float64 and on the CPU, to values (n,).

    >>> calls = []
    >>> simulator = cgrf.Cached(lambda x: calls.append(len(x)) or x.sum(-1))
    >>> _ = simulator(torch.tensor([[0.0, 1.0], [0.0, 2.0]]))
    >>> simulator(torch.tensor([[0.0, 2.0], [0.0, 3.0]])).tolist(), calls
    ([2.0, 3.0], [2, 1])
    """

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        if not callable(function):
            raise TypeError(f"Cached needs a function of the points, not {function!r}.")
        if isinstance(function, nn.Module) and any(parameter.requires_grad for parameter in function.parameters()):
            raise ValueError(
                f"{type(function).__name__} has parameters that are trained, so its values change and cannot be "
                "cached. Pass it without Cached, or freeze it with requires_grad_(False)."
            )
        self.function = function
        self.known: dict[bytes, float] = {}
        """The values, by the bytes of their points."""
        self.__name__ = f"Cached({getattr(function, '__name__', type(function).__name__)})"

    def __call__(self, x: Tensor) -> Tensor:
        points = np.ascontiguousarray(x.detach().reshape(-1, x.shape[-1]).cpu().double().numpy() + 0.0)  # -0 is 0
        keys = points.view(f"V{points.shape[-1] * 8}")[:, 0].tolist()
        new = {key: row for row, key in enumerate(keys) if key not in self.known}
        if new:
            self.known.update(zip(new, self._called(torch.from_numpy(points[list(new.values())]))))
        return x.new_tensor([self.known[key] for key in keys]).reshape(x.shape[:-1])

    @torch.no_grad()
    def _called(self, x: Tensor) -> list[float]:
        values = call_in_float64(self.function, x)
        if isinstance(values, Tensor) and values.shape not in ((), x.shape[:1]):
            raise ValueError(
                f"{self.__name__} must map points (n, d) to values of shape (n,), but for shape {tuple(x.shape)} it "
                f"returned {tuple(values.shape)}."
            )
        return per_row(values, x).tolist()

    def users_functions(self) -> Iterator[tuple[object, Any]]:
        yield self.__name__, self.function

    def __deepcopy__(self, memo: dict[int, Any]) -> Cached:
        return self
