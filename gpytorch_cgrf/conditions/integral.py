"""Integral conditions, and their quadrature."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.domain import Domain, Part
from ..geometry.quadrature import tensor_product
from ..support.indices import Index
from ..support.tensors import constant
from .base import BaseCondition, Probe
from .tabulated import Tabulated
from .values import ValueLike

_KERNEL_NODES = {1: 256, 2: 36, 3: 12}
"""Nodes for each dimension, by the number of dimensions. The kernel's cost is the square of their total."""

_FUNCTION_NODES = {1: 512, 2: 96, 3: 32}


class DerivativeRule(NamedTuple):
    """sum_i weights[i] D^index u(points[i]). Order -1 in a column integrates it in closed form."""

    points: Tensor
    weights: Tensor
    index_: Index


def joined(rules: Sequence[DerivativeRule]) -> tuple[Tensor, Tensor]:
    return torch.cat([rule.points for rule in rules]), torch.cat([rule.weights for rule in rules])


class Integral(BaseCondition):
    """The integral of u over a domain, or over a part of its boundary, equals `value`.

    It is in closed form along box axes with an RBF or Matérn factor, and by Gauss quadrature otherwise.
    `verify` reports the quadrature error.

    Args:
        region: A bounded domain, or a part.
        value: A number, a tensor (a Parameter is trained) or a module.
        task: The output that the condition applies to. By default, all.

    >>> cgrf.Integral(cgrf.Interval(0, 2), 1.0)
    Integral(Interval(0, 2), value=1)
    """

    is_pointwise = False

    def __init__(self, region: Domain | Part, value: ValueLike = 0.0, *, task: int | None = None) -> None:
        if not isinstance(region, Domain | Part):
            raise TypeError(f"Integral needs a domain or a part of its boundary, but got {region!r}.")
        if isinstance(value, Tabulated):
            raise TypeError("An integral is one number, so its value cannot be Tabulated.")
        super().__init__(_as_part(region), value, task=task)
        self.region = region
        shapes = self.space.shapes
        if self.target_value.is_function and not isinstance(value, torch.nn.Module):
            raise TypeError("An integral is one number, so its value must be a number, a tensor or a module.")
        if isinstance(region, Domain) and len(region.shape_numbers) < len(shapes):
            raise ValueError(f"{region} is one factor of a product. Integrate over the whole product or over a part.")
        for fixed in self.part.pieces or [None]:
            if not all(shape.is_bounded for i, shape in enumerate(shapes) if i != fixed):
                raise ValueError(f"{region} is unbounded, so the field has no integral over it. Use finite bounds.")

    def rules(
        self, closed: Callable[[int], bool], antiderivatives: bool, refinement: float = 1.0, expansion: float = 1.0
    ) -> list[DerivativeRule]:
        """Rules that add up to the integral. Columns that are `closed` take antiderivatives, or a fine Gauss rule.

        The others get fewer nodes where a stencil turns each into `expansion` base points.
        """
        space = self.space
        by_region = []
        for fixed in self.part.pieces or [None]:
            closed_axes = [i for i in space.axes if i != fixed and closed(space.columns[i][0])]
            dims = space.width - (fixed is not None)
            coarse = self._kernel_nodes(max(1, dims - len(closed_axes)), expansion)
            fine = _FUNCTION_NODES.get(dims, int(30_000 ** (1 / max(1, dims))))
            factors = []
            index = [0] * space.width
            for i, shape in enumerate(space.shapes):
                count = round(refinement * (fine if i in closed_axes else coarse))
                if i == fixed:
                    factors.append(shape.boundary_quadrature(self.part.pieces[i], count))
                elif i in closed_axes and antiderivatives:
                    factors.append((torch.stack([shape.lower, shape.upper]), constant([-1, 1])))
                    index[space.columns[i][0]] = -1
                else:
                    factors.append(shape.quadrature(count))
            by_region.append(DerivativeRule(*tensor_product(factors), tuple(index)))
        return by_region

    def _kernel_nodes(self, dims: int, expansion: float) -> float:
        nodes = _KERNEL_NODES.get(dims, int(2000 ** (1 / dims)))
        if dims == 1:
            return nodes
        if expansion > 3:
            raise ValueError(
                f"{self} needs quadrature over a field of {expansion:.0f} terms a point, which takes too much "
                "memory. Use a product over the axes: RBFKernel, or a ProductKernel of kernels with active_dims."
            )
        return max(3, nodes * min(1, 1.5 / expansion) ** (1 / dims))

    def probes(self) -> Iterator[Probe]:
        """By rules that the construction did not use, so that the residual shows its quadrature error."""
        points, weights = joined(self.rules(lambda column: True, False, 1.5))
        refinements = (6, 5.3) if self.width == 1 else (1.25, 1.1)
        first, second = (joined(self.rules(lambda column: False, False, refinement)) for refinement in refinements)
        yield Probe([(points, {None: {(0,) * self.width: weights}})], self.target_value(points[:1]), (first, second))

    def structure(self) -> list[Any]:
        return ["Integral"]


def _as_part(region: Domain | Part) -> Part:
    return region if isinstance(region, Part) else region.whole()
