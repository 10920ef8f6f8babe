"""The families of weights that a user can name."""

from __future__ import annotations

import math
import numbers

import gpytorch
import torch
from torch import Tensor

from ..derivatives.form import Columns, Form
from ..derivatives.radial import SquaredExponential


class Weights(gpytorch.Module):
    def _recipe_form(self, base: Form, columns: Columns) -> Form | None:
        """The kernel to put into w = v' M^-1, or None for polynomials."""
        return base


class KernelWeights(Weights):
    """The paper's recipe, w = v' M^-1, with v_i = k L_i*(x, f_i) and M_ij = L_i k L_j*(f_i, f_j).

    Where M is nearly singular they blend into weights that need no inverse, and stay exact.

    >>> ends = [cgrf.Dirichlet(cgrf.Interval(0, 1).boundary)]
    >>> bridge = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), ends, cgrf.KernelWeights())
    """


class PolynomialWeights(Weights):
    """The lowest-degree weights along the projection: 1; x; 1 - x and x; Hermite polynomials.

    >>> start = [cgrf.Dirichlet(cgrf.Interval(0, 1).left)]  # u(x) - u(0)
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), start, cgrf.PolynomialWeights())
    """

    def _recipe_form(self, base: Form, columns: Columns) -> None:
        return None


class GaussianWeights(Weights):
    """w = exp(-‖x - f(x)‖² / (2 width²)), with a learnable width.

    For several conditions, or derivatives, it is the recipe for an RBF kernel of that length-scale.

    >>> round(cgrf.GaussianWeights(0.2).width.item(), 6)
    0.2
    """

    def __init__(
        self,
        width: float,
        *,
        width_prior: gpytorch.priors.Prior | None = None,
        width_constraint: gpytorch.constraints.Interval | None = None,
    ) -> None:
        super().__init__()
        self.register_parameter("raw_width", torch.nn.Parameter(torch.zeros(())))
        self.register_constraint("raw_width", width_constraint or gpytorch.constraints.Positive())
        if width_prior is not None:
            self.register_prior("width_prior", width_prior, _get_width, _set_width)
        _set_width(self, width)

    @property
    def width(self) -> Tensor:
        """How far the correction reaches."""
        return _get_width(self)

    @width.setter
    def width(self, value: float | Tensor) -> None:
        _set_width(self, value)

    def _recipe_form(self, base: Form, columns: Columns) -> Form:
        return SquaredExponential(sorted(columns), [self.width.double().reciprocal().reshape(1, 1)] * len(columns))


def _get_width(module: GaussianWeights) -> Tensor:
    return module.raw_width_constraint.transform(module.raw_width)


def _set_width(module: GaussianWeights, value: float | Tensor) -> None:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"The width must be positive and finite, but is {value}.")
    width = torch.as_tensor(value, dtype=module.raw_width.dtype, device=module.raw_width.device).reshape(())
    module.initialize(raw_width=module.raw_width_constraint.inverse_transform(width))


class AnchoredWeights(Weights):
    """Condition on anchor points along the boundary, then remove what is left, exactly, in a thin layer.

    The anchors decide how good the prior is near the boundary, never whether the conditions hold. By default there
    are up to 150 in two dimensions and 600 in three. Ask for more when the length-scale is under twice their spacing.

    >>> rim = [cgrf.Dirichlet(cgrf.Disk([0, 0], 1).boundary)]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.MaternKernel(), rim, cgrf.AnchoredWeights(400))
    """

    def __init__(self, num_anchors: int | None = None) -> None:
        super().__init__()
        if num_anchors is not None and (
            not isinstance(num_anchors, numbers.Integral) or not 1 <= num_anchors <= 10_000
        ):
            raise ValueError(f"num_anchors must be a whole number from 1 to 10,000, or None, not {num_anchors!r}.")
        self.num_anchors = num_anchors

    def extra_repr(self) -> str:
        return "" if self.num_anchors is None else str(self.num_anchors)
