"""What is an ordinary value of each of a model's parameters, from the sizes of its domain and its data."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import torch
from gpytorch import kernels, means
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ...conditions.uncertain import uncertain_in
from ...kernels.constrained import ConstrainedKernel
from ...kernels.geodesic import GeodesicKernel
from ...kernels.matern import HalfIntegerMaternKernel
from ...kernels.operator import OperatorKernel
from ..solvers.model import ModelParts
from .coordinates import Unit
from .units_of_conditions import units_of_conditions, units_of_operators
from .units_of_kernels import WITH_AMPLITUDE, size_of_polynomial, units_of_kernel

_STATIONARY = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PiecewisePolynomialKernel,
    kernels.RFFKernel,
    HalfIntegerMaternKernel,
)
_LENGTH_LIMITS = (math.log(1e-4), math.log(1e2))
_VARIANCE_LIMITS = (math.log(1e-10), math.log(1e8))
_NOISE_LIMITS = (math.log(1e-10), math.log(1e2))


class Units:
    """`by_id` holds a unit for each parameter whose meaning is known. The others keep their own size."""

    def __init__(self, parts: ModelParts, is_value: Tensor) -> None:
        self.by_id: dict[int, Unit] = {}
        targets = parts.model.train_targets
        if targets.dim() == is_value.dim() and is_value.sum() > 1 and not is_value.all():
            targets = targets[is_value]
        self.has_tasks = isinstance(parts.model.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
        # One mean and one spread for each task or member of a batch.
        rows = targets.movedim(-1, 0) if self.has_tasks else targets
        self.level = rows.nanmean(-1)
        spread = (rows - self.level[..., None]).square().nanmean(-1).sqrt()
        self.spread = torch.where(spread > 1e-12 * self.level.abs(), spread, self.level.abs())
        self.spread = torch.where(self.spread > 0, self.spread, 1.0)
        self.has_amplitude = False

        x = parts.train_inputs[0].flatten(0, -2)[:, : parts.width]
        self.extents = x.amax(0) - x.amin(0)
        self.x = x
        self.values = parts.model.train_targets.flatten()
        self.target_spread = float(self.spread.mean()) * getattr(parts.model, "size_of_users_unit", 1.0)
        self._kernel(parts.kernel, x, self.extents, True)
        self._means(parts.mean)
        for module in parts.model.likelihood.modules():
            for name in ("raw_noise", "raw_task_noises"):
                self._give(module, name, self.spread.square(), role="noise", limits=_NOISE_LIMITS, is_positive=True)
            self._give(module, "task_noise_covar_factor", 0.1 * self.spread, role="factor")
        for module in parts.model.modules():  # a module of an application may know its own
            if hasattr(type(module), "own_units"):
                self.by_id |= {id(p): unit for p, unit in module.own_units(self.spread.square().mean())}

    def _give(self, module: nn.Module, name: str, size: Tensor, centre: Tensor | None = None, **others: Any) -> None:
        """For statistics with one entry a task or a batch member: those entries if the parameter has them too."""
        parameter = dict(module.named_parameters(recurse=False)).get(name)
        if parameter is None:
            return

        def fitted(values: Tensor, pooled: Tensor) -> Tensor:
            if parameter.shape[: values.dim()] == values.shape:
                return values[(..., *[None] * (parameter.dim() - values.dim()))]
            return pooled

        level = 0.0 if centre is None else fitted(centre, centre.mean())
        self.by_id[id(parameter)] = Unit(fitted(size, size.log().mean().exp()), level, **others)

    def _kernel(
        self, kernel: Kernel, x: Tensor, extents: Tensor | None, sets_amplitude: bool, is_sliced: bool = False
    ) -> None:
        """x are the columns that it receives, and `extents` their sizes, if those are known."""
        if extents is not None and kernel.active_dims is not None and not is_sliced:
            x, extents = x[:, kernel.active_dims.reshape(-1)], extents[kernel.active_dims.reshape(-1)]
        amplitude = self.spread.square() if sets_amplitude else torch.ones_like(self.spread)
        if isinstance(kernel, ConstrainedKernel) and extents is not None:
            extents = self._conditions(kernel, extents)
        elif isinstance(kernel, OperatorKernel):
            self.by_id |= {id(p): unit for p, unit in units_of_operators(kernel.operators, x, self.extents)}
        elif isinstance(kernel, GeodesicKernel):
            extents = self.extents.new_tensor([kernel.map.diameter])
        elif isinstance(kernel, _STATIONARY) and extents is not None:
            size = extents if kernel.raw_lengthscale.shape[-1] == len(extents) else extents.max()
            self.by_id[id(kernel.raw_lengthscale)] = Unit(
                size.where(size > 0, 1.0), 0.0, "length", _LENGTH_LIMITS, True
            )
        elif extents is not None:
            values = self.values if len(self.values) == len(x) else None
            self.by_id |= {id(p): unit for p, unit in units_of_kernel(kernel, x, values, float(amplitude.mean()))}
            self.has_amplitude |= sets_amplitude and isinstance(kernel, WITH_AMPLITUDE)
        if isinstance(kernel, kernels.ScaleKernel | kernels.IndexKernel | kernels.ConstantKernel):
            inner = size_of_polynomial(kernel, x) if extents is not None else 1.0
            role = "variance" if sets_amplitude else "typical"
            for name in ("raw_outputscale", "raw_var", "raw_constant"):
                self._give(kernel, name, amplitude / inner, role=role, limits=_VARIANCE_LIMITS, is_positive=True)
            self._give(kernel, "covar_factor", amplitude.sqrt(), role="factor")
            self.has_amplitude |= sets_amplitude
            sets_amplitude = False

        # A kernel of the user's own may hand its children anything, such as learnt features.
        is_transparent = type(kernel).__module__.startswith(("gpytorch.", "gpytorch_cgrf."))
        children: list[nn.Module] = []
        for module in kernel.children():
            children += module if isinstance(module, nn.ModuleList) else [module]
        for child in children:
            if not isinstance(child, Kernel):
                continue
            had_amplitude = self.has_amplitude
            self.has_amplitude = False
            self._kernel(
                child, x, extents if is_transparent else None, sets_amplitude, isinstance(kernel, kernels.ScaleKernel)
            )
            if self.has_amplitude and isinstance(kernel, kernels.ProductKernel | kernels.MultitaskKernel):
                sets_amplitude = False  # one factor carries the units
            self.has_amplitude |= had_amplitude

    def _conditions(self, kernel: ConstrainedKernel, extents: Tensor) -> Tensor:
        """Returns the extents, with the domain's own where it is bounded."""
        lower, upper = kernel.space.bounds
        columns = kernel.domain_columns(len(extents))
        sizes = (upper - lower).to(extents)
        sizes = torch.where(sizes.isfinite(), sizes, extents[columns])
        self.by_id |= {id(p): unit for p, unit in units_of_conditions(kernel, sizes.cpu(), self.target_spread)}
        for condition in kernel.conditions:
            if (error := uncertain_in(condition.target_value)) and error.kernel is not None:
                self._kernel(error.kernel, self.x[:, columns], sizes, False)
        return extents.index_put((extents.new_tensor(columns).long(),), sizes)

    def _means(self, mean: Any) -> None:
        modules = list(mean.modules()) if isinstance(mean, nn.Module) else []
        tasks = {id(m): k for module in modules for k, m in enumerate(getattr(module, "base_means", ()))}
        for module in modules:
            task = tasks.get(id(module), ...) if self.has_tasks else ...
            if isinstance(module, means.ConstantMean | means.LinearMean):
                for name in ("raw_constant", "bias"):
                    self._give(module, name, self.spread[task], self.level[task], role="level")
            if isinstance(module, means.LinearMean) and module.weights.shape[-2] == len(self.extents):
                slopes = self.spread[task].mean() / torch.where(self.extents > 0, self.extents, 1.0)
                self.by_id[id(module.weights)] = Unit(slopes[:, None], 0.0, "level")
