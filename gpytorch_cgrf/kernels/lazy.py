"""GPyTorch's lazy matrix and prediction strategy, taught which rows their slices hold."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from gpytorch import settings
from gpytorch.lazy.lazy_evaluated_kernel_tensor import LazyEvaluatedKernelTensor, recall_grad_state
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.utils.memoize import add_to_cache, cached
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..saving.plain import reduce_to_none
from ..support.autodiff import ordinary_tensors
from .calls import ModelCall

if TYPE_CHECKING:
    from .constrained import ConstrainedKernel


class JointRows:
    """The rows x of a lazy matrix. It travels with the matrix and its slices, as a parameter of the kernel."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self.runs: dict[int, tuple[Tensor, int, int]] = {id(x): (x, 0, x.shape[-2])}
        """For each tensor that is a run of the rows, where it starts and stops."""
        self.call: ModelCall | None = None
        self.is_prediction = False
        """Whether the prediction strategy has vouched for it. Its slices then stay as they were at that time."""
        self.is_alone = False
        """Whether the user asks for the matrix itself, which then gets a graph that the mean does not share."""

    __reduce__ = reduce_to_none

    def span_of(self, x: Tensor) -> tuple[int, int] | None:
        return self.runs[id(x)][1:] if id(x) in self.runs else None

    def run_of(self, rows: Tensor, start: int, stop: int, is_grad_enabled: bool) -> Tensor:
        """rows[start:stop]. If the rows are a run of x, it notes where the result lies in x."""
        with torch.set_grad_enabled(is_grad_enabled):
            run = rows[..., start:stop, :]
        if (span := self.span_of(rows)) is not None:
            self.runs[id(run)] = run, span[0] + start, span[0] + stop
        return run

    def call_of(self, kernel: ConstrainedKernel) -> ModelCall:
        """That of the earlier slices or of the mean, if it still serves, and otherwise a new one."""
        if self.is_prediction and self.call is not None:
            return self.call
        snapshot = kernel.snapshot()
        if self.call is None or not self.call.serves(self.x, snapshot):
            latest, kernel.kept.latest = kernel.kept.latest, None
            is_usable = latest is not None and (self.is_prediction or not latest.is_detached)
            if latest is not None and is_usable and latest.serves(self.x, snapshot):
                self.call = latest
            else:
                self.call = kernel.kept.call(kernel, self.x, may_detach=self.is_prediction)
        return self.call


class JointMatrix(LazyEvaluatedKernelTensor):
    """The covariance of some rows with themselves, or a slice of that."""

    may_wait = False
    """Whether it is a block that a prediction needs, which stays lazy until the strategy has seen it."""

    @property
    def joint(self) -> JointRows:
        return self.params["joint_rows"]

    def _getitem(self, rows: Any, columns: Any, *batch: Any) -> Any:
        if not all(isinstance(index, slice) for index in (rows, columns, *batch)) or batch.count(slice(None)) < len(
            batch
        ):
            return super()._getitem(rows, columns, *batch)
        *batch_shape, height, width = self.shape
        outputs = width // max(1, self.x2.shape[-2]) or 1
        (top, bottom, down), (left, right, across) = rows.indices(height), columns.indices(width)
        if down != 1 or across != 1 or top > bottom or left > right or math.gcd(top, bottom, left, right) % outputs:
            return super()._getitem(rows, columns, *batch)
        x1 = self.joint.run_of(self.x1, top // outputs, bottom // outputs, self._is_grad_enabled)
        x2 = self.joint.run_of(self.x2, left // outputs, right // outputs, self._is_grad_enabled)
        result = JointMatrix(x1, x2, self.kernel, self.last_dim_is_batch, **self.params)
        result._is_grad_enabled = self._is_grad_enabled
        add_to_cache(result, "size", torch.Size([*batch_shape, bottom - top, right - left]))
        result.may_wait = result._is_block_of_a_prediction()
        return result

    def _is_block_of_a_prediction(self) -> bool:
        training = self.kernel.kept.training
        if training is None or self.kernel.training:
            return False
        known, new = (0, training.shape[-2]), (training.shape[-2], self.joint.x.shape[-2])
        return self.joint.span_of(self.x1) == new and self.joint.span_of(self.x2) in (known, new)

    def evaluate_kernel(self) -> Any:
        """The covariance of many new points is never formed if only its diagonal is wanted."""
        if not self.may_wait:
            return self._evaluated()
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self), may_wait=False)
        return twin

    @cached(name="kernel_eval")
    @recall_grad_state
    def _evaluated(self) -> LinearOperator:
        """GPyTorch's own goes through the kernel's whole call again, whose checks these rows have passed."""
        with settings.lazily_evaluate_kernels(False):
            return self.kernel.evaluated(self.x1, self.x2, self.params)

    def to_dense(self) -> Tensor:
        self.joint.is_alone = self.x1 is self.joint.x
        try:
            return super().to_dense()
        finally:
            self.joint.is_alone = False

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyEvaluatedKernelTensor, (self.x1, self.x2, self.kernel)


class KeptPrediction(DefaultPredictionStrategy):
    """The training rows stay encoded, so a new point costs one row of covariances.

    Like GPyTorch's own caches, what is kept is detached unless ``detach_test_caches`` is off.
    """

    def exact_prediction(self, *args: Any, **kwargs: Any) -> Any:
        prior = self.train_prior_dist.lazy_covariance_matrix
        blocks = [block for block in (*args, *kwargs.values()) if isinstance(block, JointMatrix)]
        if isinstance(prior, JointMatrix) and not any(x.requires_grad for x in self.train_inputs):
            prior.kernel.kept.predict_from(prior.x1)
            for block in blocks:
                block.joint.is_prediction = True
        with ordinary_tensors():
            for block in blocks:  # a variance that is read later is then still that of today's parameters
                block.joint.call_of(block.kernel)
        return super().exact_prediction(*args, **kwargs)

    __reduce__ = reduce_to_none  # the model then makes it again
