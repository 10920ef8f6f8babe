"""Draws that are functions: random features through the stencil, then Matheron's update."""

from __future__ import annotations

import copy
import numbers
from typing import Any

import torch
from torch import Tensor

from .._calculus import Coefficients, in_row_chunks, outside_inference_mode
from .._values import as_points
from ..derivatives.covariance import Groups
from ..derivatives.form import Draw
from ..derivatives.tiles import Rows
from ..kernels.constrained import constrained_kernels
from ..means import mean_of_groups
from ..weights.boundary import seeded
from ..weights.recipe import solve, whiten
from .anatomy import Anatomy
from .update import Update

_FEATURE_VALUES_AT_ONCE = 1 << 20


def _root(covariance: Tensor) -> Tensor:
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    if covariance.count_nonzero() == variances.count_nonzero():
        return torch.diag_embed(variances.sqrt())
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt()[..., None, :]


class _Paths:
    def __init__(self, anatomy: Anatomy, origin: Tensor, num_paths: int, num_features: int, seed: int) -> None:
        self.update = update = Update(anatomy, origin[None])
        self.num_tasks, self.width = update.num_tasks, len(origin)
        self.chunk = max(16, _FEATURE_VALUES_AT_ONCE // (num_features * update.batch_shape.numel()))
        unshared = torch.Generator(origin.device).manual_seed(seed + 1)
        draw, self.features = Draw(num_features, origin.double(), len(update.batch_shape), unshared), []
        with torch.random.fork_rng([] if origin.is_cpu else [origin.device], device_type=origin.device.type):
            for task in range(update.outputs):
                torch.manual_seed(seed)  # the tasks share their features, which is what correlates them
                self.features.append(update.prior.forms[task, task].features(draw))
            self.heights = draw.normal(*update.batch_shape, num_paths) / num_features**0.5
            self.amounts = None if update.observed is None else self._matheron(update, update.observed)

    def _matheron(self, update: Update, observed: Groups) -> Tensor:
        """What multiplies Cov(u(x), u(Z)) in each path, (..., paths, observed rows)."""
        drawn = mean_of_groups(self._prior, update.outputs, observed).flatten(-2).movedim(0, -2)
        drawn = drawn + torch.randn_like(drawn) @ _root(update.noise).mT
        wanted = update.centre[..., None, :]
        if update.spread is not None:
            wanted = wanted + torch.randn_like(drawn) @ _root(update.spread).mT
        return solve(update.factor, (wanted - whiten(update.factor, drawn)) @ update.factor.mT)

    def _prior(self, x: Tensor) -> Tensor:
        """Zero-mean draws, (paths, ..., n, outputs)."""

        def drawn(rows: Tensor) -> Tensor:
            return torch.stack(
                [(self.heights @ features(rows).movedim(0, -2)).movedim(-2, 0) for features in self.features]
            )

        return in_row_chunks(drawn, x, self.chunk).movedim(0, -1)

    def _require_derivatives(self, x: Tensor, coefficients: Coefficients) -> None:
        with torch.no_grad():
            for task in range(self.update.outputs):
                self.update.prior.forms[task, task].encode(x, list(coefficients))

    def _latent(self, x: Tensor) -> Tensor:
        rows = Groups([Rows.values(x)])
        values = self._prior(x).flatten(-2) + self.update.prior_mean(rows)
        return values if self.amounts is None else values + (self.amounts @ self.update.cross(rows).mT).movedim(-2, 0)

    @outside_inference_mode
    def __call__(self, x: Tensor) -> Tensor:
        x = as_points(x, self.width)
        extra = x.shape[: max(0, x.dim() - 2 - len(self.update.batch_shape))]
        # Batch dimensions that the model lacks are just more rows.
        rows = x.flatten(0, len(extra) - 1).movedim(0, -3).flatten(-3, -2) if extra else x
        values = self.update.as_tasks(in_row_chunks(self._latent, rows, self.update.chunk_size()))
        if extra:
            row_dim = -2 if self.num_tasks else -1
            values = values.unflatten(row_dim, (-1, x.shape[-2])).movedim(row_dim - 1, 1).unflatten(1, extra)
        return values.to(torch.promote_types(x.dtype, self.update.prior.dtype))


def _origin(anatomy: Anatomy) -> Tensor:
    """A point near the inputs, about which features are computed so that large coordinates cost no digits."""
    if anatomy.inputs is not None:
        return anatomy.inputs.detach().reshape(-1, anatomy.inputs.shape[-1])[0, : anatomy.width]
    for kernel in constrained_kernels(anatomy.kernel):
        columns = kernel._input_dims or list(range(kernel._space.width))
        origin = kernel._like().new_zeros(max(columns) + 1)
        origin[columns] = kernel._space.sample(1, seeded())[0].to(origin)
        return origin.to(next(kernel.parameters(), origin).dtype)
    raise ValueError(
        "The model has neither data nor conditions, so the number of input columns is unknown. Give it either."
    )


@outside_inference_mode
def sample_paths(
    model: Any, num_paths: int, *, num_features: int = 4096, generator: torch.Generator | None = None
) -> _Paths:
    """Posterior draws, as a differentiable function from x, (n, d), to (num_paths, n) or (num_paths, n, tasks).

    They meet the conditions to rounding error, cost linearly in n, and do not change if the model is trained further.
    They come from the prior if the model has no data, or under ``gpytorch.settings.prior_mode()``. Their covariance is
    off by about 1 / sqrt(num_features) of the prior variance, and by a few times that where derivatives enter. Seed
    them with `generator` or ``torch.manual_seed``. ``operator(paths)`` gives draws of L u.

    >>> paths = cgrf.sample_paths(example_model(), 3)  # u(0) = 0
    >>> bool(paths(torch.tensor([[0.0]])).abs().max() < 1e-9)
    True
    """
    for name, count in (("num_paths", num_paths), ("num_features", num_features)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a positive whole number, not {count!r}.")
    anatomy = Anatomy(model)
    anatomy.require_plain()
    seed = int(torch.randint(1 << 62, (), generator=generator, device="cpu" if generator is None else generator.device))
    with torch.no_grad():
        return _Paths(_frozen(anatomy), _origin(anatomy), num_paths, num_features, seed)


def _frozen(anatomy: Anatomy) -> Anatomy:
    """The paths keep reading means, targets and weights, so they get copies that training cannot move."""
    frozen, copies = copy.copy(anatomy), dict[int, Any]()
    if anatomy.sparse_kernel is not None:  # its own deep copy would untie the mean and share the likelihood
        sparse = copies[id(anatomy.sparse_kernel)] = copy.copy(anatomy.sparse_kernel)
        sparse.__dict__ = {**vars(sparse), "_modules": {"base_kernel": copy.deepcopy(sparse.base_kernel, copies)}}
    parts = (anatomy.kernel, anatomy.mean, anatomy.operator_kernel)
    frozen.kernel, frozen.mean, frozen.operator_kernel = copy.deepcopy(parts, copies)
    for twin in copies.values():
        if isinstance(twin, torch.nn.Parameter):
            twin.requires_grad_(False)
    return frozen
