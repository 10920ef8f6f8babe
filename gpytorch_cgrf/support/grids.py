"""Rows that are all, or nearly all, the combinations of a few values: a lattice, or the same points in every frame."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .cache import PointCache
from .indices import Columns
from .rows import Function

_LEAST_FILLED = 0.75
_FEWEST_ROWS = 256
"""Below this, looking for repeats costs more than it saves."""
_CACHE = PointCache()


class Distinct(NamedTuple):
    """The values that rows take in some columns."""

    examples: Tensor
    """For each value, the first row that has it."""
    codes: Tensor
    """For each row, the number of its value, in the order of their first rows."""


def distinct(x: Tensor, columns: Columns) -> Distinct:
    """Rows that are being differentiated by all count as distinct, so that each keeps its own gradient."""
    rows = torch.arange(len(x), device=x.device)
    if x.requires_grad and torch.is_grad_enabled():
        return Distinct(rows, rows)
    codes = torch.zeros_like(rows)
    for column in sorted(columns):
        values, column_codes = x[:, column].unique(return_inverse=True)
        codes = (codes * len(values) + column_codes).unique(return_inverse=True)[1]
    firsts = torch.full_like(rows, len(x)).scatter_reduce(0, codes, rows, "amin")
    return Distinct(*firsts[codes].unique(return_inverse=True))


class Grid(NamedTuple):
    """The columns fall into blocks, and each row picks one value from each block. The first changes slowest."""

    blocks: list[Columns]
    examples: list[Tensor]
    """For each block, a row with each of its values."""
    places: Tensor
    """Each row's number among all the combinations."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.examples))

    @property
    def is_whole_and_in_order(self) -> bool:
        return len(self.places) == math.prod(self.shape) and bool((self.places.diff() == 1).all())


def grid_of(x: Tensor, groups: Sequence[Columns]) -> Grid | None:
    """The finest grid whose blocks are made of whole groups, if the rows fill one without repeats."""
    if x.dim() != 2 or len(groups) < 2 or (x.requires_grad and torch.is_grad_enabled()):
        return None
    return _CACHE(("grid", tuple(groups)), x, functools.partial(_grid_of, groups=list(groups)))


def _grid_of(x: Tensor, groups: list[Columns]) -> Grid | None:
    def count(*blocks: Columns) -> int:
        return math.prod(len(values(block).examples) for block in blocks)

    values = functools.cache(functools.partial(distinct, x))
    most = len(x) / _LEAST_FILLED
    blocks: list[Columns] = []
    rest = frozenset().union(*groups)
    groups = [group for group in groups if 2 * count(group) <= most]  # in scattered rows, none
    for block in [*groups, *(a | b for a, b in itertools.combinations(groups, 2) if len(groups) < 7)]:
        if block < rest and count(block) > 1 < count(rest - block) and count(*blocks, block, rest - block) <= most:
            blocks.append(block)
            rest = rest - block
    if not blocks or count(rest.union(*blocks)) < len(x):
        return None
    blocks = sorted([*blocks, rest], key=lambda block: -int(values(block).examples[1]))
    places = values(blocks[0]).codes
    for block in blocks[1:]:
        places = places * count(block) + values(block).codes
    return Grid(blocks, [values(block).examples for block in blocks], places)


def repeated_values(x: Tensor, columns: Columns) -> Distinct | None:
    """The values in some columns, if they repeat enough to be worth using."""
    if x.dim() != 2 or len(x) < _FEWEST_ROWS or len(columns) == x.shape[-1] or x.requires_grad:
        return None
    repeats = _CACHE(("values", columns), x, functools.partial(distinct, columns=columns))
    return repeats if 2 * len(repeats.examples) <= len(x) else None


def once_for_each_value(function: Function, columns: Columns) -> Function:
    """For a function of some columns only: it is called on their distinct values, if those are few."""

    def shared(x: Tensor) -> Tensor:
        values = repeated_values(x, columns)
        return function(x) if values is None else function(x[values.examples])[..., values.codes]

    return shared
