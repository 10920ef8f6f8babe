"""A training step in the commonest case on an outline or a solid: a stationary kernel, and values or fluxes prescribed.

It computes what the anchored construction computes, with the derivatives by the length-scales in closed form.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..calculus.stencil import Field, taps_of
from ..conditions.base import order_of
from ..conditions.classical import Dirichlet, Neumann, Robin
from ..constructions import recipe
from ..constructions.anchored.conditioning import JITTER_FOR_MISFIT, in_domain_units, jitter_for
from ..constructions.anchored.construction import Anchored
from ..derivatives.matern import Matern
from ..derivatives.radial import Radial, SquaredExponential
from ..plans.factored import FactoredPlan
from ..plans.uncertain import UncertainPlan
from ..support.cache import PointCache
from ..support.chunks import spans
from ..support.rows import Function, per_row
from .base import Call, StockKernel
from .linearised import linearised
from .sites import Sites, stack_between
from .stacks import MOST_ROWS, covariance_from_stacks
from .training import TrainingPath, base_function

_TILE_SIDE = 350
"""A tile and its slopes then stay in the processor's cache."""
_FromParameters = Callable[..., Tensor]


class _Stencil(NamedTuple):
    """The rows, followed by their feet. Each foot adds to one row."""

    sites: Sites
    rows: Tensor

    def folded(self, values: Tensor, dim: int) -> Tensor:
        """From one value for each site to one for each row, along the last dimension or the one before it."""
        count = len(self.sites.points) - len(self.rows)
        at_rows, at_feet = values.split([count, len(self.rows)], dim)
        if self.sites.slopes is None:
            at_feet = at_feet * (self.sites.levels[count:] if dim == -1 else self.sites.levels[count:, None])
        return at_rows.index_add_(dim, self.rows, at_feet)


class _Anchoring:
    """All that does not depend on the hyperparameters. `prepare` turns the inputs into float64 points."""

    def __init__(self, construction: Anchored, prepare: Function) -> None:
        self.layers = construction.layers
        self.prepare = prepare
        groups = construction.anchors.groups
        parts = [(group.points, group.coefficients(group.points)) for group in groups]
        self.sites = Sites.joined(parts)
        self.jitter = torch.cat([per_row(jitter_for(coefficients), x) for x, coefficients in parts])
        self.floors = torch.cat([in_domain_units(*part, construction.anchors.sizes) for part in parts])
        if all(group.condition.target_value.is_number for group in groups):
            self.targets = torch.cat([per_row(g.condition.target_at(g.points), g.points) for g in groups])
        self.geometry = PointCache()
        self.latest = PointCache()
        """What the mean has worked out at some length-scales, and the kernel is about to need. It holds no graph."""

    def stencil(self, x: Tensor) -> _Stencil:
        def compute(rows: Tensor) -> _Stencil:
            rows = self.prepare(rows)
            zero = (0,) * rows.shape[-1]
            taps = taps_of(self.layers, [zero], rows)
            sites = Sites.joined([(rows, {zero: 1.0}), *((tap.points, tap.coefficients[zero]) for tap in taps)])
            if sites.slopes is None and self.sites.slopes is not None:  # one kind of stack serves all tiles
                sites = sites._replace(slopes=torch.zeros_like(sites.points))
            return _Stencil(sites, torch.cat([rows[:0, 0].long(), *(cast(Tensor, tap.rows) for tap in taps)]))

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
        self.anchors = anchoring.sites.to(lengths.device)
        self.jitter = anchoring.jitter.to(lengths.device)
        anchoring.latest.renew(self.key)
        self.gram, self.scales, self.factor = anchoring.latest(("gram", self.key), self.jitter, self._factorised)

    def covariance(self, exact: _FromParameters, lengths: Tensor, scale: Tensor, *share: Tensor) -> Tensor:
        """K(x, x), in the precision of `scale`. A share of the base kernel is mixed in, if one is given."""
        with torch.no_grad():
            tiles = [(span, self._encode(self.x[span])) for span in spans(len(self.x), _TILE_SIDE)]
        block = functools.partial(self._block, share=float(share[0].detach()) if share else None)
        return covariance_from_stacks(tiles, block, exact, lengths, scale, *share)

    def mean(self, exact: _FromParameters, lengths: Tensor, constant: Tensor) -> Tensor:
        """For a constant base mean, (1,)."""
        with torch.no_grad():
            amounts = self._amounts(self.anchoring.targets.to(constant) - constant * self.anchors.levels)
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

    def _factorised(self, jitter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The stacks of the anchors' covariance, with its jitter, and of their scales. Then the Cholesky factor."""
        gram = self._stack(self.anchors, self.anchors)
        variances, floors = gram.diagonal(0, 1, 2), self.anchoring.floors.to(jitter)
        scales = variances * (variances[0] > floors)
        scales[0] = recipe.variance_scales(gram[0], floors)
        variances.addcmul_(jitter, scales)
        return gram, scales, recipe.factorise(gram[0], None)

    def _stack(self, left: Sites, right: Sites) -> Tensor:
        return stack_between(self.base, self.rates, left, right)

    def _with_anchors(self, x: Tensor) -> Tensor:
        """The covariances of the rows, after the layers, with the anchors."""

        def compute(rows: Tensor) -> Tensor:
            stencil = self.anchoring.stencil(rows)
            return stencil.folded(self._stack(stencil.sites, self.anchors), -2)

        return self.anchoring.latest(("with_anchors", self.key), x, compute)

    def _encode(self, x: Tensor) -> _Encoding:
        with_anchors = self._with_anchors(x)
        whitened = recipe.whiten(self.factor, with_anchors[0])
        weights = torch.linalg.solve_triangular(self.factor, whitened, upper=False, left=False)
        return _Encoding(self.anchoring.stencil(x), whitened, weights, with_anchors[1:] - weights @ self.gram[1:] / 2)

    def _block(self, left: _Encoding, right: _Encoding, share: float | None) -> Tensor:
        full = self._stack(left.stencil.sites, right.stencil.sites)
        if share is None:
            return self._constrained(full, left, right)
        mixed = full.new_empty(len(full) + 1, len(left.whitened), len(right.whitened))
        free = mixed[:-1].copy_(full[:, : mixed.shape[1], : mixed.shape[2]])
        held = self._constrained(full, left, right)
        torch.sub(free[0], held[0], out=mixed[-1])
        free.lerp_(held, 1 - share)
        return mixed

    def _constrained(self, full: Tensor, left: _Encoding, right: _Encoding) -> Tensor:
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

        scales, slopes = self.scales[0], torch.nn.functional.pad(self.scales[1:], (0, 0, 0, 1))

        def solved(factor: Tensor) -> tuple[Tensor, Tensor]:
            """The weights, and what moves their equation's right-hand side in each direction."""
            weights = recipe.solve(factor, residuals[None])[0]
            return weights, -torch.cat([self.gram[1:] @ weights, self.anchors.levels[None]])

        first, pushes = solved(self.factor)
        missed, relative = self.jitter**2 * first, residuals / scales
        misfit = float(missed * scales @ first) + 1e-200
        size = float(relative @ residuals) + 1e-150
        share = JITTER_FOR_MISFIT * math.sqrt(misfit / size)
        growth = (recipe.solve(self.factor, pushes) @ (missed * scales)) / misfit
        growth += slopes @ (missed * first / misfit + relative**2 / size) / 2
        growth[-1] += float(relative @ self.anchors.levels) / size
        factor = recipe.factorise(self.gram[0], share * scales)
        weights, pushes = solved(factor)
        pushes -= share * (growth[:, None] * scales + slopes) * weights
        return torch.cat([weights[None], recipe.solve(factor, pushes)])


class _Encoding(NamedTuple):
    stencil: _Stencil
    whitened: Tensor
    weights: Tensor
    """Of the anchors in each row's conditional mean."""
    changes: Tensor
    """With the weights B, the derivative of what conditioning removes is changes B' + B changes'."""


def _prepare(plan: FactoredPlan) -> _Anchoring | None:
    first, *others = plan.constructions
    if others or not isinstance(first, Anchored):
        return None
    conditions = first.boundary.conditions
    # On a box the layers nest, and two fluxes then make a second derivative.
    has_fluxes = not plan.space.axes and all(type(c) in (Dirichlet, Neumann, Robin) and c.is_fixed for c in conditions)
    if all(type(c) is Dirichlet for c in conditions) or (has_fluxes and any(map(order_of, conditions))):
        return _Anchoring(first, plan.snapping)
    return None


class AnchoredTraining(TrainingPath):
    """One anchored construction with values or fixed flux conditions, under a Matérn or RBF kernel."""

    def prepared(self, stock: StockKernel) -> _Anchoring | None:
        return stock.prepared(_prepare)

    def step(self, stock: StockKernel, lengths: Tensor, x: Tensor) -> AnchoredStep | None:
        base, anchoring = base_function(stock), self.prepared(stock)
        is_known = isinstance(base, Matern | SquaredExponential) and base.has_bounded_slope
        return AnchoredStep(anchoring, base, lengths, x) if anchoring and is_known and 0 < len(x) <= MOST_ROWS else None


class UncertainTraining(AnchoredTraining):
    """The same, where all the conditions share one `Uncertain` whose deviation is learnt."""

    def stock_of(self, call: Call) -> StockKernel | None:
        plan = call.kernel.plans[0]
        return call.stock_with(plan.exact) if isinstance(plan, UncertainPlan) and plan.lone_error else None

    def shares(self, call: Call) -> list[Tensor]:
        return [call.kernel.plans[0].lone_error.learnt_share()]
