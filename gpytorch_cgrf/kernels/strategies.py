"""Warning of the variational models in which a constrained mean and kernel do not make the predictions exact."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from typing import Any

from gpytorch.models import ApproximateGP
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer
from gpytorch.variational import GridInterpolationVariationalStrategy, LMCVariationalStrategy

from ..conditions.base import BaseCondition

_DEPTH = 40
"""Calls between a model and its mean. A deep GP has about twenty."""


def _calling_models() -> Iterator[Any]:
    """The approximate models whose methods led here, the innermost first. A module has no other link to its owner."""
    frame: Any = sys._getframe(1)
    for _ in range(_DEPTH):
        if frame is None:
            return
        if "self" in frame.f_code.co_varnames[:1] and isinstance(frame.f_locals.get("self"), ApproximateGP | DeepGP):
            yield frame.f_locals["self"]
        frame = frame.f_back


def strategies_of(model: Any) -> list[Any]:
    """The model's variational strategy, and those inside it."""
    strategies = []
    strategy = getattr(model, "variational_strategy", None)
    while strategy is not None:
        strategies.append(strategy)
        strategy = getattr(strategy, "base_variational_strategy", None)
    return strategies


def _why_inexact(model: Any, conditions: tuple[BaseCondition, ...]) -> str | None:
    if isinstance(model, DeepGP) and sum(isinstance(module, DeepGPLayer) for module in model.modules()) > 1:
        return (
            "In a DeepGP, the conditions hold for one layer's own inputs and outputs, and not for the model's. Put a "
            "network inside the base kernel of a single layer instead."
        )
    for strategy in strategies_of(model):
        name = type(strategy).__name__
        if isinstance(strategy, GridInterpolationVariationalStrategy):
            return (
                f"{name} interpolates between the points of its grid, so the conditions hold only roughly. Use "
                "VariationalStrategy."
            )
        if isinstance(strategy, LMCVariationalStrategy) and not all(c.target_value.is_zero for c in conditions):
            return (
                f"{name} mixes the means of its latent functions, so only values of zero hold. Subtract a function "
                "that meets the values from the data, or use IndependentMultitaskVariationalStrategy."
            )
    return None


def warn_if_inexact(conditions: tuple[BaseCondition, ...]) -> bool:
    """For a kernel that is being called. Returns whether the caller is an approximate model."""
    models = list(_calling_models())
    reasons = [_why_inexact(model, conditions) for model in models]
    if any(reasons):
        warnings.warn(next(filter(None, reasons)), stacklevel=4)
    return bool(models)
