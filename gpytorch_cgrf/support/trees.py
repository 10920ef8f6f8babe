"""Walking the tensors inside covariance functions and encodings."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor


class Node:
    """An object whose attributes count as branches, like the items of a list, a tuple or a dict."""


def tensors_in(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, Node):
        yield from tensors_in(vars(tree))
    elif isinstance(tree, dict | list | tuple):
        branches = tree.values() if isinstance(tree, dict) else tree
        for branch in branches:
            yield from tensors_in(branch)


def map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, Node):
        mapped = copy.copy(tree)
        vars(mapped).update(map_tensors(function, vars(tree)))
        return mapped
    if isinstance(tree, dict):
        return {key: map_tensors(function, branch) for key, branch in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map_tensors(function, branch) for branch in tree)
    return tree
