"""Poisson's equation, -Laplacian u = f, by collocation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf

from .pde import ANCHORS, EquationModel


def spread(domain: cgrf.Domain, n: int) -> Tensor:
    """n evenly spread points: each is the candidate farthest from those before it."""
    candidates = domain.sample(20 * n, generator=torch.Generator().manual_seed(0))
    chosen, distances = [], torch.full((len(candidates),), torch.inf)
    for _ in range(n):
        chosen.append(candidates[distances.argmax()])
        distances = distances.minimum((candidates - chosen[-1]).norm(dim=-1))
    return torch.stack(chosen)


def solve(
    domain: cgrf.Domain,
    conditions: Sequence[Any],
    source: Callable[[Tensor], Tensor],
    n: int,
    nu: float | None = None,
    steps: int = 60,
) -> EquationModel:
    """Give a Matérn order `nu` unless the solution is smooth on the whole plane, holes and corners included."""
    x = spread(domain, n)
    # Below a few spacings, a length-scale would explain the source as white noise, and solve nothing.
    shortest = 3 * float(torch.cdist(x, x).topk(2, largest=False).values[:, 1].mean())
    model = EquationModel([(-cgrf.Laplacian(), x, source(x))], conditions, cgrf.AnchoredWeights(ANCHORS), nu, shortest)
    model.likelihood.noise = 1e-7  # the source is known exactly
    model.likelihood.requires_grad_(False)
    cgrf.fit_pde(model, steps=steps)
    return model
