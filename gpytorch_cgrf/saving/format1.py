"""The record of format 1, which knew a set of pieces only by sums, and a curve by 17 points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..conditions.base import BaseCondition
from ..geometry.domain import Part
from .compare import alike, recorded


def _part(part: Part) -> Any:
    sums = [[i, len(p), *p.sum(0).tolist(), *p.square().sum(0).tolist()] for i, p in part.pieces.items()]
    return sums or "domain"


def _condition(condition: BaseCondition) -> list[Any]:
    kind = condition.structure()
    if kind[0] == "Periodic":
        left = kind
    elif kind[0] == "Integral":
        left = [*kind, _part(condition.part)]
    else:
        projection = None if condition.projection is None else getattr(condition.projection, "vector", "other")
        left = [*kind, _part(condition.part), list(map(recorded, condition.coefficient_values())), projection]
    return [left, recorded(condition.target_value), condition.task]


def difference(saved: dict[str, Any], today: dict[str, Any], conditions: Sequence[BaseCondition]) -> str | None:
    """What differs between a format-1 record and a set-up, which has the record `today`."""
    shapes = [shape[:35] if shape[0] == "curve" else shape for shape in today["geometry"]]
    if not alike(saved["geometry"], [shapes, today["input_dims"]]):
        return "other geometry"
    if len(saved["conditions"]) != len(conditions):
        return f"other conditions: {len(saved['conditions'])} of them, not {len(conditions)}"
    for number, (theirs, condition) in enumerate(zip(saved["conditions"], conditions)):
        if not alike(theirs, _condition(condition)):
            return f"other conditions: number {number} was not {condition}"
    return None if saved["weights"] == today["weights"] else f"other weights: {saved['weights'][0] or 'the default'}"
