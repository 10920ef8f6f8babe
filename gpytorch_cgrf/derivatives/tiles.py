"""Covariance matrices in cache-sized tiles, with a backward pass that recomputes each tile.

Plain autograd would keep a dozen n x n intermediates, and stream each through memory twice.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..saving.plain import saved_record
from ..support.chunks import end_to_end, spans
from ..support.indices import (
    Coefficient,
    Coefficients,
    Components,
    accumulate,
    at_rows,
    times,
)
from ..support.rows import broadcast_shapes
from ..support.trees import Node, map_tensors, tensors_in
from .function import CovarianceFunction, filled

_TILE_SIDE = 320
"""A tile's intermediates then stay in the processor's cache."""
_TILE_SIDE_ON_A_DEVICE = 5000
"""There, each call costs more than its arithmetic, and only memory sets a limit."""
_DIAGONAL_ROWS = 4096


@saved_record
class Rows(NamedTuple):
    """L u at the points x, with L given by its coefficients there."""

    x: Tensor
    coefficients: Coefficients
    picked: Components | None = None
    """In place of the coefficients, if L picks components of a vector field."""

    @property
    def components(self) -> Components:
        return self.picked or {None: self.coefficients}

    @classmethod
    def of(cls, x: Tensor, components: Components) -> Rows:
        return cls(x, components[None]) if None in components else cls(x, {}, components)

    @classmethod
    def values(cls, x: Tensor) -> Rows:
        return cls(x, {(0,) * x.shape[-1]: 1.0})

    def sliced(self, span: slice | Tensor) -> Rows:
        def sliced(coefficients: Coefficients) -> Coefficients:
            return {a: at_rows(coefficient, span) for a, coefficient in coefficients.items()}

        return Rows.of(
            self.x[..., span, :],
            {component: sliced(coefficients) for component, coefficients in self.components.items()},
        )


class _Tile(Node):
    """A run of rows, encoded, with the operator's coefficients there."""

    def __init__(self, span: slice, encoding: Any, coefficients: Coefficients) -> None:
        self.span = span
        self.size = span.stop - span.start
        self.encoding = encoding
        self.coefficients = coefficients


def _tiles(covar: CovarianceFunction, rows: Rows, side: int, right: bool) -> Iterator[_Tile]:
    runs = spans(rows.x.shape[-2], side)
    encodings = covar.encode_runs(rows.x, list(rows.coefficients), right, [run.stop - run.start for run in runs])
    for run, encoding in zip(runs, encodings):
        yield _Tile(run, encoding, {a: at_rows(coefficient, run) for a, coefficient in rows.coefficients.items()})


def _block(covar: CovarianceFunction, left: _Tile, right: _Tile, diag: bool) -> Tensor:
    block = covar.derivatives(left.encoding, right.encoding, diag).applied(left.coefficients, right.coefficients)
    return filled(block, left.size, 1 if diag else right.size)


def _floor_diagonal(matrix: Tensor) -> None:
    """Rounding can leave a variance at -1e-17, whose square root is NaN. Gradients pass as if untouched."""
    matrix.detach().diagonal(dim1=-2, dim2=-1).clamp_min_(0)


class _Job(Node):
    def __init__(
        self, covar: CovarianceFunction, left: list[_Tile], right: list[_Tile] | None, batch: Sequence[int]
    ) -> None:
        self.covar = covar
        self.left = left
        self.right = right
        self.batch = torch.Size(batch)

    def pairs(self) -> Iterator[tuple[_Tile, _Tile, bool]]:
        """Tiles to compute, and whether each also stands for its mirror image."""
        if self.right is not None:
            yield from ((a, b, False) for a, b in itertools.product(self.left, self.right))
        else:
            yield from ((a, b, a is not b) for a, b in itertools.combinations_with_replacement(self.left, 2))

    def assemble(self, dtype: torch.dtype) -> Tensor:
        result = None
        for left, right, mirrored in self.pairs():
            block = _block(self.covar, left, right, False).to(dtype)
            if result is None:
                shape = (self.left[-1].span.stop, (self.right or self.left)[-1].span.stop)
                result = block.new_empty(*broadcast_shapes(self.batch, block.shape[:-2]), *shape)
            result[..., left.span, right.span] = block
            if mirrored:
                result[..., right.span, left.span] = block.mT
        assert result is not None
        return result


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: _Job, dtype: torch.dtype, *inputs: Tensor) -> Tensor:
        ctx.job = job
        ctx.keys = [id(tensor) for tensor in inputs]
        ctx.save_for_backward(*inputs)
        return job.assemble(dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        higher_order = torch.is_grad_enabled()
        # Aliases stop each tile's gradient here, even where one input was computed from another.
        aliases = [t.view_as(t) if higher_order else t.detach().requires_grad_() for t in ctx.saved_tensors]
        by_key = dict(zip(ctx.keys, aliases))
        job: _Job = map_tensors(lambda t: by_key.get(id(t), t), ctx.job)
        sums: dict[int, Tensor] = {}
        shared = _trained(job.covar)
        for left, right, mirrored in job.pairs():
            weights = gradient[..., left.span, right.span]
            if mirrored:
                weights = weights + gradient[..., right.span, left.span].mT
            with torch.enable_grad():
                derivatives = job.covar.derivatives(left.encoding, right.encoding, False)
                value = derivatives.summed(left.coefficients, right.coefficients, weights.double()).sum()
            if not value.requires_grad:
                continue
            inputs = list((shared | _trained([left, right])).values())
            parts = torch.autograd.grad(value, inputs, create_graph=higher_order, allow_unused=True)
            for tensor, part in zip(inputs, parts):
                if part is not None:
                    sums[id(tensor)] = sums[id(tensor)] + part if id(tensor) in sums else part
        return None, None, *(sums.get(id(alias)) for alias in aliases)


def _trained(tree: Any) -> dict[int, Tensor]:
    return {id(tensor): tensor for tensor in tensors_in(tree) if tensor.requires_grad}


def _tile_shape(covar: CovarianceFunction, x: Tensor, m: int, batch_size: int) -> tuple[int, int]:
    """The most rows and columns that one tile takes, in the matrix between the rows x and m others."""
    n = x.shape[-2]
    widest = _TILE_SIDE if x.is_cpu else _TILE_SIDE_ON_A_DEVICE
    side = max(8, int(widest / (covar.expansion * math.sqrt(batch_size))))
    if batch_size > 64:  # many small matrices: tiles would only add calls
        side = max(side, 256)
    # A thin matrix takes long tiles, so that each still holds enough work.
    tall = max(side, min(side * side // m, 8 * side))
    wide = max(side, min(side * side // n, 8 * side))
    return tall, wide


def matrix(
    covar: CovarianceFunction, left: Rows, right: Rows | None, batch: Sequence[int], dtype: torch.dtype
) -> Tensor:
    """Cov(left, right), (*batch, n, m). `right=None` means the left rows again, and halves the work."""
    n = left.x.shape[-2]
    m = (right or left).x.shape[-2]
    if not (left.coefficients and (right or left).coefficients and n and m):
        return left.x.new_zeros(*batch, n, m, dtype=dtype)
    tall, wide = _tile_shape(covar, left.x, m, math.prod(batch))
    left_tiles = list(_tiles(covar, left, tall, False))
    right_tiles = None if right is None else list(_tiles(covar, right, wide, True))
    job = _Job(covar, left_tiles, right_tiles, batch)
    if len(job.left) == 1 and len(job.right or job.left) == 1:
        block = _block(covar, job.left[0], (job.right or job.left)[0], False)
        result = block.expand(*broadcast_shapes(batch, block.shape[:-2]), n, m).to(dtype, copy=True)
    elif covar.is_pure and torch.is_grad_enabled():
        result = _Recomputed.apply(job, dtype, *_trained(job).values())
    else:
        result = job.assemble(dtype)
    if right is None:
        _floor_diagonal(result)
    return result


def diagonal(
    covar: CovarianceFunction, left: Rows, right: Rows | None, batch: Sequence[int], dtype: torch.dtype
) -> Tensor:
    """Cov(left[i], right[i]), (*batch, n). `right=None` gives the variances."""
    n = left.x.shape[-2]
    if not (left.coefficients and (right or left).coefficients and n):
        return left.x.new_zeros(*batch, n, dtype=dtype)
    side = max(8, int(_DIAGONAL_ROWS / covar.expansion**2))
    lefts = _tiles(covar, left, side, False)
    pairs = ((tile, tile) for tile in lefts) if right is None else zip(lefts, _tiles(covar, right, side, True))
    blocks = (_block(covar, a, b, True)[..., 0] for a, b in pairs)
    result = end_to_end((block.expand(*broadcast_shapes(batch, block.shape[:-1]), -1) for block in blocks), n).to(dtype)
    if right is None:
        result.detach().clamp_min_(0)
    return result


def combined_rows(rows: Sequence[Rows], slopes: Sequence[Coefficient]) -> Rows:
    """sum_i slopes[i] L_i, at the same points."""
    components = Components()
    for term, slope in zip(rows, slopes):
        for component, coefficients in term.components.items():
            for index, value in coefficients.items():
                accumulate(components.setdefault(component, {}), index, times(slope, value))
    return Rows.of(rows[0].x, components)
