"""The anchored construction, for any shape and any kernel.

Projections and weights: first the anchors as fixed feet, with w = v' M^-1. Then the nearest points of the boundary,
with weights that vanish one anchor spacing away from it.
"""

from __future__ import annotations

from torch import Tensor

from ...derivatives.function import CovarianceFunction, FeatureRequest
from ...method import Composition, Field, Lemma1
from ...support.autodiff import apply_coefficients
from ...support.cache import RowMemo
from ...support.chunks import in_row_chunks
from ...support.grids import repeated_values
from ...support.indices import is_within
from ...support.rows import Function, columns_of, side_by_side, with_columns
from ...support.tensors import on_device
from ..base import Binding, Construction, Problem
from ..layer.layout import thin_layers
from ..one_stage.construction import is_asked_for
from ..weights import KernelWeights
from .anchors import Anchors, AnchorValues, has_room_for_anchors
from .thinning import Thinning, needed
from .weights import WIDEST_SPACING, AnchoredWeights


class Anchored(Construction):
    """Condition on anchor points, and remove what is left in a layer one anchor spacing thick."""

    name = "anchored"
    named_by = AnchoredWeights

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        is_named = isinstance(problem.weights, AnchoredWeights)
        # The paper's recipe at fixed anchors is this construction, so it stands in where projections cannot serve.
        is_recipe = type(problem.weights) is KernelWeights and is_asked_for(problem.boundary, problem.weights)
        if problem.has_projections or not (problem.weights is None or is_named or is_recipe):
            return "takes no projections, and no weights but AnchoredWeights"
        if not has_room_for_anchors(problem):
            return (
                "(AnchoredWeights) needs a bounded domain of at most three dimensions, or one solid shape and time, "
                "without Periodic conditions on them"
            )
        if len(problem.columns) == 1 and not (is_named and problem.space.width == 1):
            return "is not needed on one axis"
        return None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        weights = problem.weights if isinstance(problem.weights, AnchoredWeights) else AnchoredWeights()
        self.anchors = Anchors(problem, weights.num_anchors)
        self.anchors.sort_by_kind()
        self.thickness = min(self.anchors.spacing, WIDEST_SPACING) * weights.layer_share
        self.layers = [Composition(thin_layers(problem, self.thickness))]
        is_thinned = problem.is_adaptive and weights.num_anchors is None
        self.thinning = Thinning(self.anchors, problem) if is_thinned else None
        self.name = f"anchored with {'up to ' * is_thinned}{self.anchors.count} anchors"

    def bind(self, base: CovarianceFunction, like: Tensor, memo: RowMemo) -> Binding:
        layers = [layer.sharing(memo) for layer in self.layers]
        covar = Lemma1(base, layers, layers, self.columns)
        return Binding(layers, _BoundaryAnchors(self.anchors, self.thinning, covar, like, memo))


class _BoundaryAnchors(AnchorValues):
    """The anchors lie in some of the columns. A function may depend on others too, such as time."""

    goes_first = True

    def __init__(self, anchors: Anchors, thinning: Thinning | None, covar: Lemma1, like: Tensor, memo: RowMemo) -> None:
        self.anchors = anchors
        self.memo = memo
        tap, floors, jitter = anchors.joined(like)
        variance = covar.base.variances(tap.points[:8]).mean(-2)
        self.used = fading = None
        if thinning is not None:
            fading = thinning.noise(covar.base, like)
            self.used = used = needed(fading)
            tap, floors, jitter, fading = tap.picked(used), floors[used], jitter[used], fading.index_select(-1, used)
        super().__init__([[tap]], covar, floors * variance, jitter, anchors.factors, fading)

    def _residuals(self, u: Field, with_targets: bool, rows: Tensor | None = None) -> Tensor:
        """g - L u at the anchors, (..., rows, anchors), with the other columns taken from each row."""
        parts = []
        for group in self.anchors.groups:
            points = on_device(group.points, self.M)
            if rows is not None:
                repeated = columns_of(points, self.anchors.columns).repeat(rows.shape[-2], 1)
                points = with_columns(rows.repeat_interleave(len(points), -2), self.anchors.columns, repeated)
            # What u ignores need not be differentiated by.
            L = {a: c for a, c in group.coefficients(points).items() if is_within(a, u.columns)}
            residual = -apply_coefficients(L, u.function, points)
            if with_targets and not group.condition.target_value.is_zero:
                residual = residual + group.condition.target_at(points)
            parts.append(residual.unflatten(-1, (-1, len(group.points))))
        residuals = side_by_side(parts)
        return residuals if self.used is None else residuals.index_select(-1, self.used)

    def constrain_function(self, u: Field, with_targets: bool, draw: FeatureRequest | None = None) -> Field:
        columns = u.columns.union(self.anchors.columns)
        if with_targets and any(group.condition.target_value.is_function for group in self.anchors.groups):
            columns = frozenset(range(len(self.zero)))
        other_columns = columns.difference(self.anchors.columns)
        layered = self.covar.applied_to(u, with_targets)
        noise = None if draw is None else draw.unshared

        if not other_columns:
            coefficients, _ = self.solved(self._residuals(u, with_targets), noise)
            return Field(self.corrected(layered.function, coefficients), columns, layered.cost)

        # The residuals differ from row to row. A few typical rows choose the jitter for all.
        _, solve = self.solved(self._residuals(u, with_targets, on_device(self.anchors.probes, self.M)), noise)

        def coefficients_at(x: Tensor) -> Tensor:
            return solve(self._residuals(u, with_targets, x))

        def u_A(x: Tensor) -> Tensor:
            cost = 4 * self.anchors.count * u.cost
            return layered.function(x) + self._correction_by_row(x, coefficients_at, other_columns, cost)

        return Field(u_A, columns, layered.cost)

    def _correction_by_row(
        self, x: Tensor, coefficients_at: Function, other_columns: frozenset[int], cost: float
    ) -> Tensor:
        """v(x)' coefficients(x). In a record, v depends on the place alone and the coefficients on the frame alone."""
        places = repeated_values(x, frozenset(self.anchors.columns))
        frames = repeated_values(x, other_columns)
        if places is None or frames is None or len(places.examples) * len(frames.examples) > 4 * len(x):
            return in_row_chunks(lambda rows: (self.v_at(rows) * coefficients_at(rows)).sum(-1), x, cost)
        by_frame = in_row_chunks(lambda rows: coefficients_at(rows).mT, x[frames.examples], cost)
        table = in_row_chunks(lambda rows: (self.v_at(rows) @ by_frame).mT, x[places.examples], cost)
        return table[..., frames.codes, places.codes]
