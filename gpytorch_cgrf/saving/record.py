"""The record in a state_dict that says which format, geometry and conditions it was saved with."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..conditions.base import BaseCondition
from ..constructions.weights import Weights
from ..geometry.domain import Part
from ..geometry.projections import Projection
from . import format1, plain
from .compare import alike, recorded


def digest(part: Part) -> str:
    """A hash of a part's pieces. Parameters along a curve are rounded, since a fitted corner may move by an ulp."""
    hashed = hashlib.sha256()
    for i, pieces in part.pieces.items():
        hashed.update(f"{i}:{len(pieces)}:".encode())
        hashed.update((pieces * 1e9).round().numpy().astype("<i8").tobytes())
    hashed.update((part.points + 0.0).numpy().astype("<f8").tobytes())
    return hashed.hexdigest()


def _projection(projection: Any) -> Any:
    if isinstance(projection, Projection):
        return [type(projection).__name__, getattr(projection, "vector", None)]
    return None if projection is None else "function or module"


def left_hand_side(condition: BaseCondition) -> dict[str, Any]:
    """All of a condition that the covariance depends on."""
    return {
        "kind": condition.structure(),
        "part": digest(condition.part),
        "coefficients": [recorded(value) for value in condition.coefficient_values()],
        "projection": _projection(condition.projection),
    }


def _condition(condition: BaseCondition) -> dict[str, Any]:
    return {**left_hand_side(condition), "value": recorded(condition.target_value), "task": condition.task}


def identity(conditions: Sequence[BaseCondition], input_dims: list[int] | None) -> str:
    """Equal for two kernels only if they have the same conditions on the same columns."""
    return str([conditions[0].space.signature(), input_dims, *map(_condition, conditions)])


def _record(
    conditions: Sequence[BaseCondition], weights: Any, input_dims: list[int] | None, normalize: bool
) -> dict[str, Any]:
    if isinstance(weights, Weights):
        family = [type(weights).__name__, weights.settings()]
    else:
        family = [None if weights is None else "function or module", None]
    return {
        "format": plain.FORMAT,
        "geometry": conditions[0].space.signature(),
        "input_dims": input_dims,
        "conditions": list(map(_condition, conditions)),
        "names": list(map(repr, conditions)),  # for messages only
        "weights": family,
        "normalize": normalize,
    }


def write(conditions: Sequence[BaseCondition], weights: Any, input_dims: list[int] | None, normalize: bool) -> Tensor:
    """As bytes in a tensor, since tools that walk a state_dict expect nothing but tensors."""
    text = json.dumps(_record(conditions, weights, input_dims, normalize), default=int)
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def require_same(
    state: Tensor, conditions: Sequence[BaseCondition], weights: Any, input_dims: list[int] | None, normalize: bool
) -> None:
    saved = json.loads(bytes(state.to(torch.uint8).tolist()))
    plain.require_format(saved["format"])
    today = _record(conditions, weights, input_dims, normalize)
    difference = format1.difference(saved, today, conditions) if saved["format"] == 1 else _difference(saved, today)
    if saved.get("normalize", False) != normalize:  # formats 1 and 2 had no such choice
        difference = f"normalize={not normalize}"
    if difference is not None:
        raise RuntimeError(
            f"The state_dict was saved from a ConstrainedKernel with {difference}. It would not predict the same. "
            "Build the model as it was saved. To reuse hyperparameters, load base_kernel's own state_dict."
        )


def _difference(saved: dict[str, Any], today: dict[str, Any]) -> str | None:
    if not alike(saved["geometry"], today["geometry"]):
        return f"other geometry: the domain of {saved['names'][0]} is not that of {today['names'][0]}"
    if saved["input_dims"] != today["input_dims"]:
        return f"other geometry: its domain lay in columns {saved['input_dims']}, not {today['input_dims']}"
    if len(saved["conditions"]) != len(today["conditions"]):
        return f"other conditions: {len(saved['conditions'])} of them, not {len(today['conditions'])}"
    for number, (theirs, ours) in enumerate(zip(saved["conditions"], today["conditions"])):
        keys = [key for key in ours if not alike(theirs[key], ours[key])]
        if keys:
            return (
                f"other conditions: number {number} was {saved['names'][number]} and is {today['names'][number]}, "
                f"which differ in {' and '.join(keys)}"
            )
    if saved["weights"] != today["weights"]:
        return f"other weights: {_family(*saved['weights'])}, not {_family(*today['weights'])}"
    return None


def _family(name: str | None, settings: Any) -> str:
    return "the default" if name is None else name if settings is None else f"{name}({settings})"
