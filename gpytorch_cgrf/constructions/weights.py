"""The families of weights that a user can name."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..derivatives.function import CovarianceFunction
from ..derivatives.radial import SquaredExponential
from ..geometry.space import Space
from ..saving.plain import Saved
from ..support.indices import Columns
from .boundary import Boundary


class Weights(Saved, gpytorch.Module):
    """A family of weights that a user can name."""

    def background(self, boundary: Boundary) -> Any:
        """What a lift for disagreeing corners should start from, if not the default."""
        return None

    def stands_for(self) -> Weights | None:
        """What the constructions are offered."""
        return self

    def joined_columns(self, space: Space) -> list[Columns]:
        """Columns to constrain together, even where the kernel is a product over them."""
        return []

    def settings(self) -> Any:
        """What it was made with and does not learn, for the saved record."""
        return None


class RecipeWeights(Weights):
    """Weights for the paper's formula, in one stage or axis by axis."""

    def recipe_covariance(self, base: CovarianceFunction, columns: Columns) -> CovarianceFunction | None:
        """The kernel to put into w = v' M^-1, or None for polynomials."""
        return base


class KernelWeights(RecipeWeights):
    """The paper's recipe, w = v' M^-1, with v_i = k L_i*(x, f_i) and M_ij = L_i k L_j*(f_i, f_j).

    Where M is nearly singular they blend into weights that need no inverse, and stay exact.

    >>> ends = [cgrf.Dirichlet(cgrf.Interval(0, 1).boundary)]
    >>> bridge = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), ends, cgrf.KernelWeights())
    """


class PolynomialWeights(RecipeWeights):
    """The lowest-degree weights along the projection: 1; x; 1 - x and x; Hermite polynomials.

    >>> start = [cgrf.Dirichlet(cgrf.Interval(0, 1).left)]  # u(x) - u(0)
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), start, cgrf.PolynomialWeights())
    """

    def recipe_covariance(self, base: CovarianceFunction, columns: Columns) -> None:
        return None


class GaussianWeights(RecipeWeights):
    """w = exp(-‖x - f(x)‖² / (2 width²)), with a learnable width.

    For several conditions, or derivatives, it is the recipe for an RBF kernel of that length-scale.

    Args:
        width: Its value at the start.
        width_prior: A prior on it.
        width_constraint: Its bounds. By default, it is positive.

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

    def __getstate__(self) -> dict[str, Any]:
        return self._with_accessors(super().__getstate__(), None, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(self._with_accessors(state, _get_width, _set_width))

    @staticmethod
    def _with_accessors(state: dict[str, Any], getter: Any, setter: Any) -> dict[str, Any]:
        """GPyTorch keeps two of our functions beside the prior, and those are no part of the saved format."""
        priors = dict(state["_priors"])
        if "width_prior" in priors:
            priors["width_prior"] = (priors["width_prior"][0], getter, setter)
        return {**state, "_priors": priors}

    def recipe_covariance(self, base: CovarianceFunction, columns: Columns) -> CovarianceFunction:
        return SquaredExponential(sorted(columns), (self.width.double() ** -2).expand(1, len(columns)))


def _get_width(module: GaussianWeights) -> Tensor:
    return module.raw_width_constraint.transform(module.raw_width)


def _set_width(module: GaussianWeights, value: float | Tensor) -> None:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"The width must be positive and finite, but is {value}.")
    width = torch.as_tensor(value, dtype=module.raw_width.dtype, device=module.raw_width.device).reshape(())
    module.initialize(raw_width=module.raw_width_constraint.inverse_transform(width))
