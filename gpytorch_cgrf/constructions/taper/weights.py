"""The family that names the taper."""

from __future__ import annotations

import math
import numbers

import torch
from torch import Tensor

from ...support.modules import on_log_scale
from ..weights import Weights

_FIRST_REACH = 0.03
"""Where training starts, as a share of the shape's size. Glaciers and lakes gave from 0.002 to 0.2."""


class TaperWeights(Weights):
    """v = h + (1 - exp(-d / reach)) (u - h), where d is a smooth distance from the conditions and h meets their values.

    The other constructions tie the boundary's influence to the kernel's length-scale. This one suits a field that
    leaves its boundary value quickly and then varies slowly, such as a glacier's thickness. It takes `Dirichlet`
    conditions only.

    Args:
        reach: How far the boundary's influence goes, in the domain's units. By default it is learnt, as one share of
            each shape's size.

    >>> rim = [cgrf.Dirichlet(cgrf.Disk([0, 0], 1).boundary)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), rim, cgrf.TaperWeights(0.01))
    >>> kernel(torch.tensor([[1.0, 0.0], [0.8, 0.0]]), diag=True).detach().round(decimals=4)
    tensor([0., 1.])
    """

    size = 1.0
    """That of the domain which it last served."""

    def __init__(self, reach: float | None = None) -> None:
        super().__init__()
        if reach is not None and not (isinstance(reach, numbers.Real) and 0 < reach < math.inf):
            raise ValueError(f"reach must be a positive length, or None to learn it, not {reach!r}.")
        self.given_reach = None if reach is None else float(reach)
        if reach is None:
            self.raw_reach = torch.nn.Parameter(torch.tensor(math.log(_FIRST_REACH)))

    def reach_in(self, size: Tensor | float) -> Tensor | float:
        return self.given_reach or size * self.raw_reach.double().exp()

    @property
    def reach(self) -> Tensor:
        """In the domain's units."""
        return torch.as_tensor(self.reach_in(self.size))

    def settings(self) -> float | None:
        return self.given_reach

    def extra_repr(self) -> str:
        return f"reach={float(self.reach.detach()):.3g}"


class DefaultTaper(TaperWeights):
    """The taper that a kernel chooses by itself, on a box of many axes. A smooth field wants a long reach there."""

    def __init__(self, first_reach: float) -> None:
        super().__init__()
        self.raw_reach.data.fill_(math.log(first_reach))


class ProfiledTaper(TaperWeights):
    """The taper of `fit_field`, which also learns how far the field strays from the taper's profile."""

    def __init__(self) -> None:
        super().__init__()
        self.register_parameter("raw_profile_variance", torch.nn.Parameter(torch.zeros(())))
        self.register_constraint("raw_profile_variance", on_log_scale())

    @property
    def height(self) -> Tensor:
        """The deviation of each bump's height."""
        return (self.raw_profile_variance.double() / 2).exp()
