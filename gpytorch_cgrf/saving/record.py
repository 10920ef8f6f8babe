"""The record in a state_dict that says which format, geometry and conditions it was saved with."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..conditions.base import BaseCondition
from ..constructions.weights import Weights
from ..geometry.domain import Part
from ..geometry.projections import Projection
from . import format1, plain
from .compare import alike, recorded

if TYPE_CHECKING:
    from ..kernels.constrained import ConstrainedKernel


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


def _record(kernel: ConstrainedKernel) -> dict[str, Any]:
    conditions, weights = kernel.conditions, kernel.weights
    if isinstance(weights, Weights):
        family = [type(weights).__name__, weights.settings()]
    else:
        family = [None if weights is None else "function or module", None]
    return {
        "format": plain.FORMAT,
        "geometry": conditions[0].space.signature(),
        "input_dims": kernel.input_dims,
        "conditions": list(map(_condition, conditions)),
        "names": list(map(repr, conditions)),  # for messages only
        "weights": family,
        "normalize": kernel.normalize,
        "is_adaptive": kernel.is_adaptive,
    }


def write(kernel: ConstrainedKernel) -> Tensor:
    """As bytes in a tensor, since tools that walk a state_dict expect nothing but tensors."""
    text = json.dumps(_record(kernel), default=int)
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def read(state: Tensor, kernel: ConstrainedKernel, normalize: bool) -> dict[str, Any]:
    """The saved record. It raises unless that has this `normalize`, and describes the kernel in all else."""
    saved = {"normalize": False, "is_adaptive": False}  # older formats had no such choices
    saved |= json.loads(bytes(state.to(torch.uint8).tolist()))
    plain.require_format(saved["format"])
    today = _record(kernel)
    is_format_1 = saved["format"] == 1
    difference = format1.difference(saved, today, kernel.conditions) if is_format_1 else _difference(saved, today)
    if saved["normalize"] != normalize:
        difference = f"normalize={not normalize}"
    if difference is not None:
        raise RuntimeError(
            f"The state_dict was saved from a ConstrainedKernel with {difference}. It would not predict the same. "
            "Build the model as it was saved. To reuse hyperparameters, load base_kernel's own state_dict."
        )
    return saved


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
