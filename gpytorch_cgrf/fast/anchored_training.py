"""A training step in the commonest case on an outline or a solid: a stationary kernel, and values or fluxes prescribed.

It computes what the anchored construction computes, in the stacks of `stacks.py`.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import torch
from torch import Tensor

from ..conditions.base import order_of
from ..conditions.classical import Dirichlet, Neumann, Robin
from ..constructions import recipe
from ..constructions.anchored.anchors import JITTER_FOR_MISFIT
from ..constructions.anchored.construction import Anchored
from ..derivatives.matern import Matern
from ..derivatives.radial import Radial, SquaredExponential
from ..derivatives.stencil import taps_of
from ..method import Field, subtract_product, theorem_1
from ..support.cache import PointCache
from ..support.chunks import spans
from ..support.rows import Function, per_row
from .sites import Sites, stack_between
from .stacks import MOST_ROWS, base_covariance, matrix_from_stacks, mean_from_stack

if TYPE_CHECKING:
    from .choose import Stock

_TILE_SIDE = 350
"""A tile and its derivatives then stay in the processor's cache."""


class _RowsAndFeet(NamedTuple):
    """The rows' stencil as one set of sites: first the rows, and then their feet in the layer."""

    sites: Sites
    rows: Tensor
    """The row that each foot adds to."""

    def folded(self, values: Tensor, dim: int) -> Tensor:
        """From one value for each site to one for each row, along the last dimension or the one before it."""
        count = len(self.sites.points) - len(self.rows)
        at_rows, at_feet = values.split([count, len(self.rows)], dim)
        if self.sites.slopes is None:
            levels = self.sites.levels[count:]
            at_feet = at_feet * (levels if dim == -1 else levels[:, None])
        return at_rows.index_add_(dim, self.rows, at_feet)


class AnchoredTraining:
    """What the steps of one anchored construction share. None of it depends on the hyperparameters."""

    @classmethod
    def of(cls, plan: Any) -> AnchoredTraining | None:
        """None unless the plan is one anchored construction, with values or with fluxes whose numbers are fixed."""
        construction, *others = plan.constructions
        if others or not isinstance(construction, Anchored):
            return None
        conditions = construction.boundary.conditions
        if all(type(condition) is Dirichlet for condition in conditions):
            return cls(construction, plan.snapping)
        if plan.space.axes:  # on a box the layers nest, and two fluxes then make a second derivative
            return None
        are_classical = all(type(c) in (Dirichlet, Neumann, Robin) and c.is_fixed for c in conditions)
        return cls(construction, plan.snapping) if are_classical and any(map(order_of, conditions)) else None

    def __init__(self, construction: Anchored, snapping: Function) -> None:
        self.layers = construction.layers
        self.snapping = snapping
        self.zero = (0,) * construction.boundary.space.width
        self.anchors = construction.anchors.joined(torch.device("cpu"))
        self.sites = Sites.joined([(tap.points, tap.coefficients[self.zero]) for tap in self.anchors.taps])
        self.geometry = PointCache()
        self.latest = PointCache()
        """What the mean has worked out at some length-scales, and the kernel is about to need."""

    @functools.cached_property
    def targets(self) -> Tensor:
        """g at the anchors, where the targets are numbers."""
        groups = self.anchors.groups
        return torch.cat([per_row(group.condition.target_at(group.points), group.points) for group in groups])

    def matrix(self, stock: Stock, x: Tensor) -> Tensor | None:
        """K(x, x), or None if it does not serve this kernel or so many rows."""
        step = self._step(stock, x)
        if step is None:
            return None
        share = None if stock.uncertain is None else float(stock.uncertain.learnt_share().detach())
        with torch.no_grad():
            tiles = [(span, step.encode(x[span])) for span in spans(len(x), _TILE_SIDE)]
        return matrix_from_stacks(stock, x, tiles, functools.partial(step.tile, share=share))

    def mean(self, stock: Stock, x: Tensor, constant: Tensor) -> Tensor | None:
        """The constrained mean of a constant base mean, or None if it does not serve this kernel or so many rows."""
        step = self._step(stock, x)
        if step is None:
            return None
        return mean_from_stack(stock, x, constant, step.mean_stack(constant))

    def _step(self, stock: Stock, x: Tensor) -> _Step | None:
        if not 0 < len(x) <= MOST_ROWS:
            return None
        base = base_covariance(stock)
        if not isinstance(base, Matern | SquaredExponential) or not base.has_bounded_slope:
            return None
        return _Step(self, base, stock.inner.lengthscale, x)

    def stencil(self, x: Tensor) -> _RowsAndFeet:
        return self.geometry("stencil", x, self._find_stencil)

    def _find_stencil(self, x: Tensor) -> _RowsAndFeet:
        if x.dtype != torch.float64:
            x = self.snapping(x)
        taps = taps_of(self.layers, [self.zero], x)
        feet = [(tap.points, tap.coefficients[self.zero]) for tap in taps]
        sites = Sites.joined([(x, {self.zero: 1.0}), *feet])
        if sites.slopes is None and self.sites.slopes is not None:  # one kind of stack must serve all tiles
            sites = sites._replace(slopes=torch.zeros_like(sites.points))
        no_rows = x.new_zeros(0, dtype=torch.long)
        return _RowsAndFeet(sites, torch.cat([no_rows, *(cast(Tensor, tap.rows) for tap in taps)]))

    def through_layers(self, x: Tensor) -> Tensor:
        """What the layers make of the function 1 without targets, and of the function 0 with them, (2, n)."""

        def of_constant(level: float, with_targets: bool, rows: Tensor) -> Tensor:
            field = Field(functools.partial(per_row, level), frozenset())
            for layer in self.layers:
                field = theorem_1(layer, field, with_targets)
            return field.function(self.snapping(rows))

        def both(rows: Tensor) -> Tensor:
            return torch.stack([of_constant(1.0, False, rows), of_constant(0.0, True, rows)])

        return self.geometry("constants", x, both)


class _EncodedRows(NamedTuple):
    stencil: _RowsAndFeet
    whitened: Tensor
    """v(x), whitened."""
    weights: Tensor
    """w(x) = v' M^-1."""
    changes: Tensor
    """The derivative of w v' by each log length-scale is changes w' + w changes'."""


class _Step:
    """One step, at some length-scales and rows."""

    def __init__(self, shared: AnchoredTraining, base: Radial, lengths: Tensor, x: Tensor) -> None:
        self.shared = shared
        self.base = base
        self.x = x
        self.key: tuple[Any, ...] = (type(base), getattr(base, "nu", None), *lengths.flatten().tolist())
        self.rates = lengths.detach().double().flatten() ** -2
        self.anchors = shared.sites.to(lengths.device)
        self.jitter = shared.anchors.jitter.to(lengths.device)
        shared.latest.renew(self.key)
        self.M, self.scales, self.factor = shared.latest(("M", self.key), self.jitter, self._factorised)

    def _factorised(self, jitter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The stack of M with its jitter, the stack of its scales, and its Cholesky factor."""
        M = self._stack(self.anchors, self.anchors)
        variances = M.diagonal(0, 1, 2)
        floors = self.shared.anchors.floors.to(jitter)
        scales = variances * (variances[0] > floors)
        scales[0] = recipe.variance_scales(M[0], floors)
        variances.addcmul_(jitter, scales)
        return M, scales, recipe.factorise(M[0], None)

    def _stack(self, left: Sites, right: Sites) -> Tensor:
        return stack_between(self.base, self.rates, left, right)

    def _v(self, x: Tensor) -> Tensor:
        """The stack of the rows' covariances with the anchors, after the layers."""

        def compute(rows: Tensor) -> Tensor:
            stencil = self.shared.stencil(rows)
            return stencil.folded(self._stack(stencil.sites, self.anchors), -2)

        return self.shared.latest(("v", self.key), x, compute)

    # The covariance.

    def encode(self, x: Tensor) -> _EncodedRows:
        v = self._v(x)
        whitened = recipe.whiten(self.factor, v[0])
        weights = torch.linalg.solve_triangular(self.factor, whitened, upper=False, left=False)
        return _EncodedRows(self.shared.stencil(x), whitened, weights, v[1:] - weights @ self.M[1:] / 2)

    def tile(self, left: _EncodedRows, right: _EncodedRows, share: float | None) -> Tensor:
        """Its stack. With a share, the stack ends with one more matrix: the derivative by that share."""
        k0 = self._stack(left.stencil.sites, right.stencil.sites)
        if share is None:
            return self._constrained(k0, left, right)
        n, m = len(left.whitened), len(right.whitened)
        mixed = k0.new_empty(len(k0) + 1, n, m)
        free = mixed[:-1].copy_(k0[:, :n, :m])
        held = self._constrained(k0, left, right)
        torch.sub(free[0], held[0], out=mixed[-1])
        free.lerp_(held, 1 - share)
        return mixed

    def _constrained(self, k0: Tensor, left: _EncodedRows, right: _EncodedRows) -> Tensor:
        """Lemma 1 on a stack, in place: first for the layer, and then for the anchors."""
        stack = right.stencil.folded(left.stencil.folded(k0, -2), -1)
        subtract_product(stack[0], left.whitened, right.whitened, out=stack[0])
        for slope, of_left, of_right in zip(stack[1:], left.changes, right.changes):
            if left is right:
                half = of_left @ right.weights.mT
                slope.sub_(half).sub_(half.mT)
            else:
                subtract_product(slope, of_left, right.weights, out=slope)
                subtract_product(slope, left.weights, of_right, out=slope)
        return stack

    # The mean.

    @torch.no_grad()
    def mean_stack(self, constant: Tensor) -> Tensor:
        """For a constant base mean, (1,)."""
        coefficients = self._coefficients(self.shared.targets.to(constant) - constant * self.anchors.levels)
        chunks = [self._mean_at(self.x[span], coefficients, constant) for span in spans(len(self.x), _TILE_SIDE)]
        return torch.cat(chunks, -1)

    def _mean_at(self, x: Tensor, coefficients: Tensor, constant: Tensor) -> Tensor:
        """The mean, then its derivatives by the log length-scales, and last that by the constant."""
        v = self._v(x)
        of_one, of_targets = self.shared.through_layers(x)
        stack = coefficients @ v[0].mT
        stack[0] += constant * of_one + of_targets
        stack[1:-1] += v[1:] @ coefficients[0]
        stack[-1] += of_one
        return stack

    def _coefficients(self, residuals: Tensor) -> Tensor:
        """What `AnchorValues.solved` gives, then its derivatives by the log length-scales and by the constant."""
        scales = self.scales[0]
        slopes_of_scales = torch.nn.functional.pad(self.scales[1:], (0, 0, 0, 1))

        def solved(factor: Tensor) -> tuple[Tensor, Tensor]:
            """The coefficients, and how each parameter pushes the right-hand side of their equation."""
            coefficients = recipe.solve(factor, residuals[None])[0]
            return coefficients, -torch.cat([self.M[1:] @ coefficients, self.anchors.levels[None]])

        # The extra jitter for a misfit, and the derivatives of its logarithm.
        first, pushes = solved(self.factor)
        missed = self.jitter**2 * first
        relative = residuals / scales
        misfit = float(missed * scales @ first) + 1e-200
        size = float(relative @ residuals) + 1e-150
        extra = JITTER_FOR_MISFIT * math.sqrt(misfit / size)
        growth = (recipe.solve(self.factor, pushes) @ (missed * scales)) / misfit
        growth += slopes_of_scales @ (missed * first / misfit + relative**2 / size) / 2
        growth[-1] += float(relative @ self.anchors.levels) / size

        factor = recipe.factorise(self.M[0], extra * scales)
        coefficients, pushes = solved(factor)
        pushes -= extra * (growth[:, None] * scales + slopes_of_scales) * coefficients
        return torch.cat([coefficients[None], recipe.solve(factor, pushes)])
