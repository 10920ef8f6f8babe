"""Gauss rules."""

from __future__ import annotations

import torch
from scipy.special import roots_legendre
from torch import Tensor

from ..support.tensors import constant

Rule = tuple[Tensor, Tensor]
"""Nodes (k, dim) and weights (k,)."""


def gauss(count: int) -> tuple[Tensor, Tensor]:
    """About `count` nodes and weights on [0, 1]. They crowd at the ends, where boundary layers lie."""
    nodes, weights = roots_legendre(max(1, count))  # NumPy's own takes cubic time, and far longer on busy cores
    return constant((nodes + 1) / 2), constant(weights / 2)


def tensor_product(rules: list[Rule]) -> Rule:
    nodes, weights = rules[0]
    for more, factors in rules[1:]:
        nodes = torch.cat([nodes.repeat_interleave(len(more), 0), more.repeat(len(nodes), 1)], -1)
        weights = torch.outer(weights, factors).flatten()
    return nodes, weights
