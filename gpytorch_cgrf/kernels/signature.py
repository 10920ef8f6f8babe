"""The record in a state_dict that says which format, geometry and conditions it was saved with."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._values import Value
from ..conditions import BaseCondition, Condition, Integral, Periodic
from ..geometry.domain import Part
from ..weights.families import AnchoredWeights, Weights

FORMAT = 1


def _value(value: Value) -> Any:
    if value.is_number:
        return value.source
    # A function is code, like a model's forward; a module's state is saved beside this record.
    fixed = isinstance(value.source, Tensor) and not value.source.requires_grad
    return value.source.flatten().tolist() if fixed else "function or module"


def _region(region: Any) -> Any:
    if not isinstance(region, Part):
        return "domain"
    # Sums that tell sets of pieces apart without listing ten thousand edges.
    return [[i, len(t), *t.sum(0).tolist(), *t.square().sum(0).tolist()] for i, t in region._pieces.items()]


def homogeneous_signature(condition: BaseCondition) -> list[Any]:
    """All that the kernel depends on."""
    if isinstance(condition, Periodic):
        return ["Periodic", condition._shape, condition.order]
    if isinstance(condition, Integral):
        return ["Integral", _region(condition.region)]
    assert isinstance(condition, Condition)
    projection = None if condition.projection is None else getattr(condition.projection, "vector", "other")
    values = [_value(value) for value in condition._coefficient_values()]
    return [condition._structure(), _region(condition.part), values, projection]


def signature(conditions: Sequence[BaseCondition], weights: Any, input_dims: list[int] | None) -> dict[str, Any]:
    family = type(weights).__name__ if isinstance(weights, Weights) else weights and "function or module"
    return {
        "format": FORMAT,
        "geometry": [conditions[0]._space.signature(), input_dims],
        "conditions": [[homogeneous_signature(c), _value(c._value), c.task and int(c.task)] for c in conditions],
        "weights": [family, weights.num_anchors if isinstance(weights, AnchoredWeights) else None],
    }


def to_tensor(record: dict[str, Any]) -> Tensor:
    """As bytes in a tensor, since tools that walk a state_dict expect nothing but tensors."""
    return torch.frombuffer(bytearray(json.dumps(record, default=int).encode()), dtype=torch.uint8).clone()


def require_format(version: int) -> None:
    if version > FORMAT:
        raise RuntimeError(
            f"This model was saved in format {version}, and this gpytorch_cgrf reads up to {FORMAT}. Upgrade it."
        )


def require_same(saved: Tensor, record: dict[str, Any]) -> None:
    theirs = json.loads(bytes(saved.to(torch.uint8).tolist()))
    require_format(theirs["format"])
    for key in ("geometry", "conditions", "weights"):
        if not _alike(theirs[key], record[key]):
            raise RuntimeError(
                f"The state_dict was saved from a ConstrainedKernel with other {key}, so it would not predict the "
                "same. Build the model as it was saved. To reuse hyperparameters, load base_kernel's own state_dict."
            )


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_alike, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-10, abs_tol=1e-12)
    return a == b
