"""Derivatives of any other kernel, by autograd, checked against finite differences where points coincide."""

from __future__ import annotations

from collections.abc import Sequence

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor, nn

from ..support.autodiff import is_differentiating, partials, partials_from, released, tracking
from ..support.guards import GPYTORCH_TURN
from ..support.indices import Index, lowered
from ..support.modules import call_in_float64
from ..support.rows import Function, broadcast_shapes, columns_of
from .function import CovarianceFunction, Entry, FeatureRequest, NoSpectrum, TooRough

_STEPS = [10.0**power for power in range(2, -10, -1)]
_CHECKED_ROWS = 3
_FEW_PAIRS = 1024
_COINCIDENT = 1e-5
"""Of the points' spread. GPyTorch's squared distances are all rounding well below this, and are then clamped."""


class _Forward(nn.Module):
    """A kernel's forward, without its active_dims, which the registry has applied.

    Or, if `is_called`, the whole call.
    """

    def __init__(self, kernel: gpytorch.kernels.Kernel, is_called: bool) -> None:
        super().__init__()
        self.is_called = is_called
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        with GPYTORCH_TURN:
            if not self.is_called:
                return to_dense(self.kernel.forward(x1, x2))
            # GPyTorch passes through __call__ twice unless another kernel is being evaluated. A model sees this.
            with gpytorch.settings.lazily_evaluate_kernels(True):
                return to_dense(self.kernel(x1, x2))


class Opaque(CovarianceFunction):
    """A covariance function that calls back into its kernel module."""

    is_pure = False

    def __init__(self, kernel: gpytorch.kernels.Kernel, dims: Sequence[int]) -> None:
        self.kernel = kernel
        self.dims = list(dims)
        self.columns = frozenset(dims)

    def features(self, draw: FeatureRequest) -> Function:
        raise NoSpectrum(
            f"{type(self.kernel).__name__} has no known spectrum, so its paths cannot be drawn as functions. Draw at "
            "given points with posterior(model, x).sample(), or use RBF, Matérn, RQ, periodic or linear kernels."
        )


class Autograd(Opaque):
    def __init__(
        self, kernel: gpytorch.kernels.Kernel, dims: Sequence[int], tasks: tuple[int, int], is_called: bool = False
    ) -> None:
        super().__init__(kernel, dims)
        self.is_called = is_called
        self.tasks = tasks
        self.checked = set[Index]()

    def _matrix(self, x1: Tensor, x2: Tensor, tasks: tuple[int, int]) -> Tensor:
        full = call_in_float64(_Forward(self.kernel, self.is_called), *(columns_of(x, self.dims) for x in (x1, x2))).to(
            x1
        )
        outputs = full.shape[-1] // x2.shape[-2]
        return full if outputs == 1 else full[..., tasks[0] :: outputs, tasks[1] :: outputs]

    def _pairs(self, x1: Tensor, x2: Tensor, a: Index, b: Index, tasks: tuple[int, int]) -> Tensor:
        """Row by row, each pair as a 1 x 1 batch: in a matrix, GPyTorch's distances lose second derivatives at zero."""
        pairs = torch.cat(torch.broadcast_tensors(x1, x2), -1)
        pairs = pairs.expand(*broadcast_shapes(pairs.shape[:-2], self.kernel.batch_shape), -1, -1)

        def evaluate(stacked: Tensor) -> Tensor:
            return self._matrix(stacked[..., : len(a)], stacked[..., len(a) :], tasks)[..., 0]

        return partials(evaluate, pairs.movedim(-2, 0)[..., None, :], [a + b])[a + b][..., 0].movedim(0, -1)

    def _by_shifting(self, x1: Tensor, x2: Tensor) -> Entry:
        """Whole matrices of derivatives, by moving all rows of x1 together, and all of x2.

        A network then sees each point once, and not once for each pair. All derivatives share that one evaluation.
        """
        width = x1.shape[-1]
        shifts = x1.new_zeros(1, 2 * width)
        known = dict[Index, Tensor]()

        def entry(a: Index, b: Index) -> Tensor:
            with tracking(shifts.requires_grad_()):
                if not known:
                    matrix = self._matrix(x1 + shifts[:, :width], x2 + shifts[:, width:], self.tasks)
                    known[(0,) * 2 * width] = matrix[..., None]
                found = partials_from(known, shifts, [a + b])[a + b]
            return released(found[..., 0])

        return entry

    def _between(self, left: Tensor, right: Tensor, a: Index, b: Index, whole: Entry) -> Tensor:
        """D^a D'^b k for all pairs of rows."""
        n, m = left.shape[-2], right.shape[-2]
        if left.dim() > 2 or right.dim() > 2 or n * m <= _FEW_PAIRS or is_differentiating():
            repeated = right.repeat(*[1] * (right.dim() - 2), n, 1)
            return self._pairs(left.repeat_interleave(m, -2), repeated, a, b, self.tasks).unflatten(-1, (n, m))

        matrix = whole(a, b)
        # Points that agree in a column may be at distance zero for some part of the kernel, so those go pair by pair.
        x1, x2 = left.detach()[:, None, self.dims], right.detach()[:, self.dims]
        spread = torch.maximum(x1.amax((0, 1)), x2.amax(0)) - torch.minimum(x1.amin((0, 1)), x2.amin(0))
        rows, columns = ((x1 - x2).abs() <= _COINCIDENT * spread).any(-1).nonzero().unbind(-1)
        if not len(rows):
            return matrix
        mended = self._pairs(left[rows], right[columns], a, b, self.tasks)
        return matrix.flatten(-2).index_copy(-1, rows * m + columns, mended).unflatten(-1, (n, m))

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        n = left.shape[-2]
        m = right.shape[-2]
        whole = self._by_shifting(left, right)

        def entry(a: Index, b: Index) -> Tensor:
            if not (n and m):
                return left.new_zeros(1, 1)
            self._check(left, a, self.tasks[0])
            self._check(right, b, self.tasks[1])
            if diag:
                return self._pairs(left, right, a, b, self.tasks)[..., None]
            if not (any(a) or any(b) or is_differentiating()):
                batch = broadcast_shapes(left.shape[:-2], right.shape[:-2])
                return self._matrix(left.expand(*batch, -1, -1), right.expand(*batch, -1, -1), self.tasks)
            return self._between(left, right, a, b, whole)

        return entry

    def _check(self, x: Tensor, index: Index, task: int) -> None:
        """Refuse unless autograd's Var(D^a u) is the slope of the derivative below it."""
        if not any(index) or index in self.checked:
            return
        lower, column = lowered(index)
        self._check(x, lower, task)
        with torch.no_grad():
            points = x.reshape(-1, x.shape[-1])[:_CHECKED_ROWS].repeat_interleave(len(_STEPS), 0)
            step = torch.zeros_like(points)
            step[:, column] = x.new_tensor(_STEPS).repeat(len(points) // len(_STEPS))
            try:
                claimed = self._pairs(points, points, index, index, (task, task))
                above, below = (self._pairs(points, points + s, index, lower, (task, task)) for s in (step, -step))
            except NotImplementedError as error:
                raise self._refusal(index, f"PyTorch says: {error}") from error
            slopes = (above - below) / ((points + step) - (points - step))[:, column]
            claimed, slopes = (t.unflatten(-1, (-1, len(_STEPS))) for t in (claimed, slopes.nan_to_num(0, 0, 0)))
            agrees = ((slopes - claimed).abs() < 1e-3 * claimed.abs()).any(-1)
            peak = slopes.abs().amax(-1)
            finest = slopes[..., -4:].abs().amax(-1)
            vanishes = (claimed[..., 0].abs() <= 1e-12 * peak) & (finest <= 1e-6 * peak)
        if not (agrees | vanishes).all():
            raise self._refusal(index, "where points coincide, autograd and finite differences disagree")
        self.checked.add(index)

    def _refusal(self, index: Index, reason: str) -> TooRough:
        return TooRough(
            f"{type(self.kernel).__name__} is too rough for derivatives of order {sum(index)}, or autograd gets "
            f"them wrong ({reason}). Build it on RBFKernel, RQKernel or HalfIntegerMaternKernel, or give its closed "
            "form with register_derivatives."
        )
