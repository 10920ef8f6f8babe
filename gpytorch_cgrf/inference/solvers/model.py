"""Finding the parts of a user's model, and telling whether they are all that it predicts with."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import InducingPointKernel, Kernel
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer
from gpytorch.variational import IndependentMultitaskVariationalStrategy, LMCVariationalStrategy
from linear_operator import to_dense
from torch import Tensor

from ...derivatives.covariance import Groups, OutputCovariance
from ...derivatives.tiles import Rows
from ...kernels.constrained import constrained_kernels
from ...kernels.operator import OperatorKernel, grouped
from ...means import OperatorMean
from ...support.guards import GPYTORCH_TURN


def _constrained_layer(model: DeepGP) -> Any:
    """The last layer that has conditions, or else the last."""
    layers = [module for module in model.modules() if isinstance(module, DeepGPLayer)]
    return ([layer for layer in layers if constrained_kernels(layer)] or layers)[-1]


class ModelParts:
    """With `as_stored`, a model that keeps its data in other units than the user's is taken as it is."""

    def __init__(self, model: Any, as_stored: bool = False) -> None:
        if hasattr(model, "in_users_units") and not as_stored:
            model = model.in_users_units()
        self.outer = model
        """What the user calls. BoTorch keeps a variational model inside another."""
        if isinstance(model, DeepGP):
            model = _constrained_layer(model)
        if not hasattr(model, "mean_module") and isinstance(getattr(model, "model", None), gpytorch.models.GP):
            model = model.model
        for name in ("mean_module", "covar_module"):
            if not callable(getattr(model, name, None)):
                raise ValueError(
                    f"{type(model).__name__} has no {name}. Keep the model's mean and kernel under GPyTorch's "
                    "customary names, mean_module and covar_module."
                )
        self.model = model
        self.kernel = model.covar_module
        self.mean = model.mean_module.base_mean if isinstance(model.mean_module, OperatorMean) else model.mean_module
        self.operator_kernel = self._wrapper(OperatorKernel)
        self.sparse_kernel = self._wrapper(InducingPointKernel)
        takes_tags = isinstance(model.mean_module, OperatorMean) or type(self.mean) is gpytorch.means.ZeroMean
        if self.operator_kernel is not None and not takes_tags:
            raise ValueError("The model has an OperatorKernel, so its mean_module must be an OperatorMean.")
        self.mixer = getattr(model, "variational_strategy", None)
        if isinstance(self.mixer, LMCVariationalStrategy | IndependentMultitaskVariationalStrategy):
            self.strategy = self.mixer.base_variational_strategy
        else:
            self.strategy = self.mixer
            self.mixer = None
        self.train_inputs: Any = getattr(model, "train_inputs", None) if self.strategy is None else None

    def _wrapper(self, kind: type) -> Any:
        """A kernel of this kind that all of covar_module passes through."""
        kernel: Kernel | None = self.kernel
        while kernel is not None and not isinstance(kernel, kind):
            kernel = getattr(kernel, "base_kernel", getattr(kernel, "data_covar_module", None))
        if kernel is None and any(isinstance(module, kind) for module in self.kernel.modules()):
            raise ValueError(
                f"{kind.__name__} is one term of a sum or product. Put it around the whole kernel instead."
            )
        return kernel

    @property
    def inputs(self) -> Tensor | None:
        """The training inputs or inducing points, tagged as the model takes them."""
        if self.strategy is not None:
            return getattr(self.strategy, "inducing_points", None)
        return self.train_inputs[0] if self.train_inputs else None

    @property
    def width(self) -> int | None:
        return None if self.inputs is None else self.inputs.shape[-1] - (self.operator_kernel is not None)

    def latent_covariance(self, like: Tensor, constrained: bool = True) -> OutputCovariance:
        """That of the field beneath any operator tags and inducing points."""
        field_kernel = self.kernel if self.operator_kernel is None else self.operator_kernel.base_kernel
        outputs = field_kernel.num_outputs_per_input(like, like)
        return OutputCovariance(self.kernel, like, outputs=outputs, latent=True, constrained=constrained)

    def groups(self, inputs: Tensor) -> Groups:
        return (
            Groups([Rows.values(inputs)])
            if self.operator_kernel is None
            else grouped(self.operator_kernel.operators, inputs)
        )

    @property
    def stacks_batch_as_tasks(self) -> bool:
        """Whether forward turns the last batch dimension into tasks, with from_batch_mvn."""
        likelihood = getattr(self.model, "likelihood", None)
        is_multitask = isinstance(likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
        return bool(self.train_inputs) and is_multitask and not getattr(self.mean, "num_tasks", None)

    def transformation(self) -> str | None:
        """What stands between the two modules and the model's predictions, if anything does."""
        if self.train_inputs and len(self.train_inputs) > 1:
            return "its forward takes several inputs"
        if isinstance(self.outer, DeepGP):
            return "it is a deep GP, whose layers feed one another"
        if self.inputs is None:
            return None
        x = self.inputs[..., :6, :].detach()
        with GPYTORCH_TURN, torch.no_grad():
            if (scaling := getattr(self.outer, "input_transform", None)) is not None:
                moved = scaling.transform(x)
                if moved.shape != x.shape or not torch.allclose(moved, x, 1e-12, 0):
                    return f"its input_transform, {type(scaling).__name__}, moves the boundary"
            if (scaling := getattr(self.outer, "outcome_transform", None)) is not None:
                return f"its outcome_transform, {type(scaling).__name__}, rescales the boundary values"
            return None if self._forward_is_plain(x) else "its forward changes the inputs or the outputs of its modules"

    def _forward_is_plain(self, x: Tensor) -> bool:
        prior = self.model.forward(x)
        try:
            mean = self.model.mean_module(x)
            covariance = to_dense(self.kernel(x))
        except (ValueError, RuntimeError):  # the modules expect features, not inputs
            return False
        if isinstance(prior, MultitaskMultivariateNormal) and self.stacks_batch_as_tasks:
            pairs = [
                (prior.mean.mT, mean),
                (prior.lazy_covariance_matrix.diagonal().sum(), covariance.diagonal(0, -2, -1).sum()),
            ]
        else:
            pairs = [(prior.mean, mean), (prior.covariance_matrix, covariance)]
        return all(
            a.shape[-1:] == b.shape[-1:] and torch.allclose(a, b.to(a), 1e-5, 1e-6 * float(b.abs().max()))
            for a, b in pairs
        )

    def require_plain(self) -> None:
        if reason := self.transformation():
            raise ValueError(
                f"The model does not predict with mean_module and covar_module alone: {reason}. Remove that (in "
                "BoTorch, use ConstrainedSingleTaskGP), or move it inside the base modules."
            )
