"""A training step in the commonest case on an outline or a solid: a stationary kernel, and only values prescribed.

It computes what the anchored construction computes, with the derivatives by the length-scales in closed form.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calculus.stencil import Field, taps_of
from ..conditions.classical import Dirichlet
from ..constructions import recipe
from ..constructions.anchored.conditioning import JITTER, JITTER_FOR_MISFIT
from ..constructions.anchored.construction import Anchored
from ..derivatives.distances import squared_distances
from ..derivatives.matern import Matern
from ..derivatives.radial import Radial, SquaredExponential
from ..plans.factored import FactoredPlan
from ..support.cache import PointCache
from ..support.chunks import spans
from ..support.rows import Function, per_row
from .base import StockKernel
from .linearised import linearised
from .stacks import MOST_ROWS, covariance_from_stacks
from .training import TrainingPath, base_function

_TILE_SIDE = 350
"""A tile and its slopes then stay in the processor's cache."""
_FromParameters = Callable[..., Tensor]


class _Stencil(NamedTuple):
    """The rows, followed by their feet. Each foot adds its weight times the field there to one row."""

    points: Tensor
    rows: Tensor
    weights: Tensor

    def folded(self, values: Tensor, dim: int) -> Tensor:
        """From one value for each point to one for each row, along the last dimension or the one before it."""
        at_rows, at_feet = values.split([len(self.points) - len(self.rows), len(self.rows)], dim)
        return at_rows.index_add_(dim, self.rows, at_feet * (self.weights if dim == -1 else self.weights[:, None]))


class _Anchoring:
    """All that does not depend on the hyperparameters. `prepare` turns the inputs into float64 points."""

    def __init__(self, construction: Anchored, prepare: Function) -> None:
        self.layers = construction.layers
        self.prepare = prepare
        groups = construction.anchors.groups
        self.points = torch.cat([group.points for group in groups])
        if all(group.condition.target_value.is_number for group in groups):
            self.targets = torch.cat([per_row(g.condition.target_at(g.points), g.points) for g in groups])
        self.geometry = PointCache()
        self.latest = PointCache()
        """What the mean has worked out at some length-scales, and the kernel is about to need. It holds no graph."""

    def stencil(self, x: Tensor) -> _Stencil:
        def compute(rows: Tensor) -> _Stencil:
            rows = self.prepare(rows)
            zero = (0,) * rows.shape[-1]
            for tap in taps_of(self.layers, [zero], rows):  # one at most, since all read only the value
                assert tap.rows is not None
                weights = per_row(tap.coefficients[zero][zero], tap.points)
                return _Stencil(torch.cat([rows, tap.points]), tap.rows, weights)
            return _Stencil(rows, rows[:0, 0].long(), rows[:0, 0])

        return self.geometry("stencil", x, compute)

    def through_layers(self, x: Tensor) -> Tensor:
        """What the layers make of the field 1 without targets, and of the field 0 with them, (2, n)."""

        def of_constant(level: float, rows: Tensor) -> Tensor:
            field = Field(functools.partial(per_row, level), frozenset())
            for layer in self.layers:
                field = layer.constrain(field, with_targets=not level)
            return field.function(self.prepare(rows))

        return self.geometry("constants", x, lambda rows: torch.stack([of_constant(1.0, rows), of_constant(0.0, rows)]))


class AnchoredStep:
    """At some length-scales and rows. All is made without a graph."""

    def __init__(self, anchoring: _Anchoring, base: Radial, lengths: Tensor, x: Tensor) -> None:
        self.x = x
        self.anchoring = anchoring
        self.base = base
        self.key: tuple[Any, ...] = (type(base), getattr(base, "nu", None), *lengths.flatten().tolist())
        self.rates = lengths.detach().double().flatten() ** -2
        self.anchors = anchoring.points.to(lengths.device)
        anchoring.latest.renew(self.key)
        self.gram, self.factor = anchoring.latest(("gram", self.key), self.anchors, self._factorised)

    def covariance(self, exact: _FromParameters, lengths: Tensor, scale: Tensor) -> Tensor:
        """K(x, x), in the precision of `scale`."""
        with torch.no_grad():
            tiles = [(span, self._encode(self.x[span])) for span in spans(len(self.x), _TILE_SIDE)]
        return covariance_from_stacks(tiles, self._block, exact, lengths, scale)

    def mean(self, exact: _FromParameters, lengths: Tensor, constant: Tensor) -> Tensor:
        """For a constant base mean, (1,)."""
        with torch.no_grad():
            amounts = self._amounts(self.anchoring.targets.to(constant) - constant)
            chunks = []
            for rows in (self.x[span] for span in spans(len(self.x), _TILE_SIDE)):
                with_anchors = self._with_anchors(rows)
                level, added = self.anchoring.through_layers(rows)
                chunks.append(amounts @ with_anchors[0].mT)
                chunks[-1][0] += constant * level + added
                chunks[-1][1:-1] += with_anchors[1:] @ amounts[0]
                chunks[-1][-1] += level
            stack = torch.cat(chunks, -1)

        def pull(gradient: Tensor) -> list[Tensor]:
            sums = stack[1:] @ gradient
            return [sums[:-1] / lengths.flatten(), sums[-1]]

        return linearised(stack[0].clone(), pull, exact, lengths, constant)

    def _factorised(self, anchors: Tensor) -> tuple[Tensor, Tensor]:
        gram = self._stack(anchors, anchors)
        return gram, recipe.factorise(gram[0], gram.new_full((len(anchors),), JITTER))

    def _stack(self, left: Tensor, right: Tensor) -> Tensor:
        stack = left.new_empty(1 + len(self.rates), len(left), len(right))
        if len(self.rates) == 1:
            squared = stack[1]
            squared_distances(left, right, self.rates[None], out=squared)
        else:
            torch.sub(left.mT[:, :, None], right.mT[:, None, :], out=stack[1:]).square_().mul_(
                self.rates[:, None, None]
            )
            squared = stack[1:].sum(0)
        stack[1:] *= self.base.value_and_fall(squared, stack[0])
        return stack

    def _with_anchors(self, x: Tensor) -> Tensor:
        """The covariances of the rows, after the layers, with the anchors."""

        def compute(rows: Tensor) -> Tensor:
            stencil = self.anchoring.stencil(rows)
            return stencil.folded(self._stack(stencil.points, self.anchors), -2)

        return self.anchoring.latest(("with_anchors", self.key), x, compute)

    def _encode(self, x: Tensor) -> _Encoding:
        with_anchors = self._with_anchors(x)
        whitened = recipe.whiten(self.factor, with_anchors[0])
        weights = torch.linalg.solve_triangular(self.factor, whitened, upper=False, left=False)
        return _Encoding(self.anchoring.stencil(x), whitened, weights, with_anchors[1:] - weights @ self.gram[1:] / 2)

    def _block(self, left: _Encoding, right: _Encoding) -> Tensor:
        full = self._stack(left.stencil.points, right.stencil.points)
        block = right.stencil.folded(left.stencil.folded(full, -2), -1)
        block[0].addmm_(left.whitened, right.whitened.mT, alpha=-1)
        for slope, first, second in zip(block[1:], left.changes, right.changes):
            if left is right:
                half = first @ right.weights.mT
                slope.sub_(half).sub_(half.mT)
            else:
                slope.addmm_(first, right.weights.mT, alpha=-1).addmm_(left.weights, second.mT, alpha=-1)
        return block

    def _amounts(self, residuals: Tensor) -> Tensor:
        """What `amounts_for_misfit` gives, then its derivatives by the log length-scales and by the base mean."""

        def solved(factor: Tensor) -> tuple[Tensor, Tensor]:
            """The weights, and what moves their equation's right-hand side in each direction."""
            weights = recipe.solve(factor, residuals[None])[0]
            return weights, -torch.nn.functional.pad(self.gram[1:] @ weights, (0, 0, 0, 1), value=1.0)

        first, pushes = solved(self.factor)
        misfit = JITTER**2 * float(first @ first) + 1e-200
        size = float(residuals @ residuals) + 1e-150
        extra = JITTER_FOR_MISFIT * math.sqrt(misfit / size)
        growth = recipe.solve(self.factor, pushes) @ first * (JITTER**2 / misfit)
        growth[-1] += float(residuals.sum()) / size
        factor = recipe.factorise(self.gram[0], torch.full_like(first, JITTER + extra))
        weights, pushes = solved(factor)
        return torch.cat([weights[None], recipe.solve(factor, pushes - extra * growth[:, None] * weights)])


class _Encoding(NamedTuple):
    stencil: _Stencil
    whitened: Tensor
    weights: Tensor
    """Of the anchors in each row's conditional mean."""
    changes: Tensor
    """With the weights B, the derivative of what conditioning removes is changes B' + B changes'."""


def _prepare(plan: FactoredPlan) -> _Anchoring | None:
    first, *others = plan.constructions
    if others or not isinstance(first, Anchored) or any(type(c) is not Dirichlet for c in first.boundary.conditions):
        return None
    return _Anchoring(first, plan.snapping)


class AnchoredTraining(TrainingPath):
    """One anchored construction with nothing but Dirichlet conditions, under a Matérn or RBF kernel."""

    def prepared(self, stock: StockKernel) -> _Anchoring | None:
        return stock.prepared(_prepare)

    def step(self, stock: StockKernel, lengths: Tensor, x: Tensor) -> AnchoredStep | None:
        base, anchoring = base_function(stock), self.prepared(stock)
        is_known = isinstance(base, Matern | SquaredExponential) and base.has_bounded_slope
        return AnchoredStep(anchoring, base, lengths, x) if anchoring and is_known and 0 < len(x) <= MOST_ROWS else None
