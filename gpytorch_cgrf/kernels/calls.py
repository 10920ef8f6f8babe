"""What one call of a model shares between its mean and its covariance, and what predictions keep from call to call.

GPyTorch calls the mean and the kernel on all the rows, and then evaluates slices of the covariance. So a `ModelCall`
binds the kernel and encodes the rows once, and the mean hands it on to the covariance.

A graph can be differentiated only once, so nothing that has one outlives its call. What is kept has none.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import gpytorch
import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from ..support.autodiff import is_differentiating, ordinary_tensors
from ..support.cache import KeptRows, same_values
from .bound import BoundKernel, Snapshot

if TYPE_CHECKING:
    from .constrained import ConstrainedKernel

_MOST_ROWS = 4096
"""More rows than these are encoded a run at a time, and are not kept."""
_MOST_TRAINING_ROWS = 20_000


class ModelCall:
    """The kernel at its current parameters, and the rows x.

    In a prediction, x starts with the `training` rows, which are encoded already.
    """

    def __init__(self, bound: BoundKernel, x: Tensor, training: KeptRows | None = None) -> None:
        self.bound = bound
        self.x = x
        self.values = x.detach().clone()
        self.is_grad_enabled = torch.is_grad_enabled()
        self.training = training
        self.is_detached = training is not None and self.is_grad_enabled
        """Whether gradients by the hyperparameters and by the training rows are left out."""
        self._is_spent = [False]
        self._kept: dict[tuple[int, int], KeptRows] = {}
        n, count = x.shape[-2], 0 if training is None else training.x.shape[-2]
        new = x[..., count:, :] if count else x
        if training is not None:
            self._kept[0, count] = training
        if new[..., 0].numel() <= _MOST_ROWS:
            self._kept[count, n] = bound.keep(new)
        self.pieces = [self.rows(*span) for span in ([(0, count), (count, n)] if count else [(0, n)])]
        """The rows, as one tensor or two."""

    def rows(self, start: int, stop: int) -> Tensor:
        """A run of the rows. If they are kept, the same run is always the same tensor."""
        if (start, stop) not in self._kept:
            whole = self._kept.get((0, self.x.shape[-2]))
            if whole is None:
                return self.x[..., start:stop, :]
            run = KeptRows(whole.x[..., start:stop, :], whole.has_graph, whole, start)
            self._kept[start, stop] = self.bound.work.memo.add(run)
        return self._kept[start, stop].x

    def serves(self, x: Tensor, snapshot: Snapshot) -> bool:
        is_alike = x is self.x and self.is_grad_enabled == torch.is_grad_enabled() and not self._is_spent[0]
        return is_alike and self.bound.snapshot.matches(snapshot) and same_values(x, self.values)

    def watched(self, result: Tensor) -> Tensor:
        """A backward pass through the result frees the shared graph, and so ends the call."""
        if result.requires_grad:
            result.register_hook(unserializable_hook(functools.partial(_spend, self._is_spent)))
        return result


def _spend(is_spent: list[bool], gradient: Tensor) -> None:
    is_spent[0] = True


class Kept:
    """A kernel's state between calls. Copies start empty."""

    bound: BoundKernel | None = None
    """Without a graph."""
    training: Tensor | None = None
    """The rows that predictions are made from."""
    latest: ModelCall | None = None
    """The mean's last call, until the covariance takes it."""
    _encoded: tuple[BoundKernel, Tensor, KeptRows] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, ()

    def bind(self, kernel: ConstrainedKernel, is_detached: bool = False) -> BoundKernel:
        """The kernel at its current parameters. If `is_detached`, gradients by those may be left out."""
        snapshot = kernel.snapshot()
        needs_graph = torch.is_grad_enabled() and snapshot.is_trained and not is_detached
        if needs_graph or torch.jit.is_tracing():  # a trace would take what is kept for a constant
            return BoundKernel(kernel, snapshot)
        bound = self.bound
        if bound is None or not bound.snapshot.matches(snapshot):
            with torch.no_grad():
                bound = self.bound = BoundKernel(kernel, snapshot)
            if not torch.is_grad_enabled():
                return bound
        return bound if bound.is_lasting else BoundKernel(kernel, snapshot)

    def call(self, kernel: ConstrainedKernel, x: Tensor, may_detach: bool) -> ModelCall:
        """With `may_detach`, the caller answers for the gradients that a prediction leaves out."""
        may_detach = may_detach and gpytorch.settings.detach_test_caches.on() and not is_differentiating()
        training = self.training
        is_prediction = training is not None and not kernel.training and _starts_with(x, training)
        if not is_prediction or (torch.is_grad_enabled() and not may_detach):
            return ModelCall(self.bind(kernel), x)
        bound = self.bind(kernel, is_detached=True)
        return ModelCall(bound, x, self.training_rows(bound))

    def training_rows(self, bound: BoundKernel) -> KeptRows | None:
        training, known = self.training, self._encoded
        if training is None or not bound.is_lasting or bound.has_graph:
            return None
        if known is None or known[0] is not bound or known[1] is not training:
            known = self._encoded = bound, training, bound.keep(training)
        return known[2]

    def predict_from(self, x: Tensor) -> None:
        training = self.training
        if x[..., 0].numel() <= _MOST_TRAINING_ROWS and (training is None or not same_values(training, x)):
            with ordinary_tensors():
                self.training = x.detach().clone()

    def known(self, bound: BoundKernel, x: Tensor) -> Tensor:
        """Kept rows that equal x, or else x. This serves a kernel inside another, which sees only the slices."""
        if torch.is_grad_enabled() and x.requires_grad:
            return x
        latest = self.latest
        candidates = list(latest.pieces) if latest is not None and latest.bound is bound else []
        if (training := self.training_rows(bound)) is not None:
            candidates.append(training.x)
        return next((rows for rows in candidates if not rows.requires_grad and same_values(rows, x)), x)


def _starts_with(x: Tensor, first: Tensor) -> bool:
    """Whether each member of a batch does, and has more rows."""
    count = first.shape[-2]
    start = x[..., :count, :]
    fits = x.shape[-2] > count > 0 and start.shape[start.dim() - first.dim() :] == first.shape
    return fits and same_values(start, first.expand_as(start))
