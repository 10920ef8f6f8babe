"""Draws that are functions: random features through the stencil, then Matheron's update."""

from __future__ import annotations

import copy
import functools
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..derivatives.covariance import Groups, OutputCovariance
from ..derivatives.function import FeatureRequest
from ..derivatives.tiles import Rows
from ..fast.choose import grid_for
from ..fast.grid.draws import sums_on_grid
from ..fast.grid.separable import Separable
from ..kernels.constrained import ConstrainedKernel, constrained_kernels
from ..means import mean_of_groups
from ..saving.plain import Saved
from ..support.autodiff import outside_inference_mode
from ..support.chunks import in_row_chunks
from ..support.indices import Index
from ..support.rows import as_points
from ..support.tensors import seeded
from ..support.trees import map_tensors
from .solvers.base import COST_OF_THE_PRIOR, Solver
from .solvers.model import ModelParts
from .solvers.prior import interleaved_mean
from .solvers.process import PosteriorProcess
from .solvers.vecchia.kriging import Kriging
from .solvers.vecchia.solver import NeighbourSolver


class _Paths(Saved):
    """A pickle holds the frozen modules and the random numbers. The features are made again from their seed."""

    not_saved = ("covariance", "features", "kriging")

    has_grid = False
    """Whether the observed rows make up one."""
    misses: tuple[Tensor, Tensor, Any, Tensor, Tensor] | None = None
    """With many readings, the arguments of `Kriging` for what each prior draw misses of them."""

    def __init__(self, parts: ModelParts, origin: Tensor, num_paths: int, num_features: int, seed: int) -> None:
        process = PosteriorProcess(parts, origin[None])
        self.kernel = parts.kernel
        self.mean = parts.mean
        self.origin = origin
        self.num_features = num_features
        self.seed = seed
        self.num_tasks = process.num_tasks
        self.dtype = process.dtype
        mixing = process.prior.mixing
        self.layout = process.layout._replace(mixing=None if mixing is None else mixing.detach().clone())
        self._make_features()
        generator = torch.Generator(origin.device).manual_seed(seed + 2)
        self.heights = origin.new_empty(*process.batch_shape, num_paths, num_features, dtype=torch.float64)
        self.heights.normal_(std=num_features**-0.5, generator=generator)
        self.observed: Groups | None = None
        solver = process.solver
        if isinstance(solver, NeighbourSolver):
            drawn = self._at_readings(solver)
            misses = solver.residuals - drawn - solver.draw_noise(drawn, generator)
            self.misses = solver.x.clone(), misses, solver.noise, solver.lengths, solver.inducing
        elif solver is not None:
            self.coefficients = solver.coefficients_for_paths(self._at_readings(solver), generator)
            self.observed = _detached(solver.observed)
            self.has_grid = solver.grid is not None

    @functools.cached_property
    def kriging(self) -> Kriging:
        assert self.misses is not None
        return Kriging(self.covariance, *self.misses)

    def _make_features(self) -> None:
        self.covariance = OutputCovariance(self.kernel, self.origin[None], outputs=self.layout.outputs, latent=True)
        self.features = [self.covariance.covars[task, task].features(draw) for task, draw in enumerate(self._draws())]

    def _draws(self) -> Iterator[FeatureRequest]:
        """One for each output."""
        unshared = torch.Generator(self.origin.device).manual_seed(self.seed + 1)
        for _ in range(self.layout.outputs):
            shared = torch.Generator(self.origin.device).manual_seed(self.seed)
            yield FeatureRequest(
                self.num_features, self.origin.double(), len(self.layout.batch_shape), shared, unshared
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        with torch.no_grad():
            self._make_features()

    def _at_readings(self, solver: Solver) -> Tensor:
        """The prior's draws at Z, (..., paths, observed rows)."""
        drawn = mean_of_groups(self._prior, self.layout.outputs, solver.observed)
        return (drawn if solver.observed.rows[0].picked else drawn.flatten(-2)).movedim(0, -2)

    def _prior(self, x: Tensor) -> Tensor:
        """Zero-mean draws, (paths, ..., n, outputs)."""
        is_single = isinstance(self.kernel, ConstrainedKernel) and not self.layout.batch_shape
        if is_single and (grid := grid_for(self.kernel, x)) is not None:
            field = self.kernel.bound().field(0)
            factors = field.factor_features(next(self._draws()))
            return sums_on_grid(self.heights, factors, grid, field.plan.snapped(x))[..., None]

        def drawn(rows: Tensor) -> Tensor:
            return torch.stack([(self.heights @ f(rows).movedim(0, -2)).movedim(-2, 0) for f in self.features])

        cost = 2 * self.num_features * self.layout.batch_shape.numel()  # their phases and their values
        return in_row_chunks(drawn, x, cost).movedim(0, -1)

    def require_derivatives(self, x: Tensor, indices: Sequence[Index]) -> None:
        with torch.no_grad():
            for task in range(self.layout.outputs):
                self.covariance.covars[task, task].encode(x, indices)

    @property
    def _cost_of_a_row(self) -> int:
        if self.misses is not None:
            return len(self.heights)
        if self.observed is None:
            return COST_OF_THE_PRIOR
        outputs = self.layout.outputs * self.layout.batch_shape.numel()
        return 1 if self.has_grid else max(COST_OF_THE_PRIOR, self.coefficients.shape[-1] * outputs)

    def _latent(self, x: Tensor) -> Tensor:
        rows = Groups([Rows.values(x)])
        values = self._prior(x).flatten(-2) + interleaved_mean(self.mean, self.layout.outputs, rows)
        if self.misses is not None:
            return values + self.kriging.moments(Rows.values(x))[0]
        if self.observed is None:
            return values
        if self.has_grid:
            separable = Separable(self.kernel, self.observed.rows[0].x)
            table = self.coefficients.new_zeros(len(self.coefficients), *separable.grid.shape)
            table.flatten(1)[:, separable.grid.places] = self.coefficients
            return values + separable.cross_times(Rows.values(x), table)
        return values + (
            self.coefficients @ self.covariance.between(rows, self.observed, dtype=torch.float64).mT
        ).movedim(-2, 0)

    @outside_inference_mode
    def __call__(self, x: Tensor) -> Tensor:
        x = as_points(x, len(self.origin))
        extra = x.shape[: max(0, x.dim() - 2 - len(self.layout.batch_shape))]
        # Batch dimensions that the model lacks are just more rows.
        rows = x.flatten(0, len(extra) - 1).movedim(0, -3).flatten(-3, -2) if extra else x
        values = self.layout.as_tasks(in_row_chunks(self._latent, rows, self._cost_of_a_row))
        if extra:
            row_dim = -2 if self.num_tasks else -1
            values = values.unflatten(row_dim, (-1, x.shape[-2])).movedim(row_dim - 1, 1).unflatten(1, extra)
        return values.to(torch.promote_types(x.dtype, self.dtype))


def _detached(groups: Groups) -> Groups:
    """Inducing points and coefficients go on being trained."""
    copies = [Rows(*map_tensors(lambda tensor: tensor.detach().clone(), tuple(rows))) for rows in groups.rows]
    return groups._replace(rows=copies)


def _origin(parts: ModelParts) -> Tensor:
    """A point near the inputs, about which features are computed so that large coordinates cost no digits."""
    if parts.inputs is not None:
        return parts.inputs.detach().reshape(-1, parts.inputs.shape[-1])[0, : parts.width]
    for kernel in constrained_kernels(parts.kernel):
        columns = kernel.input_dims or list(range(kernel.space.width))
        origin = kernel.blank_row().new_zeros(max(columns) + 1)
        origin[columns] = kernel.space.sample(1, seeded())[0].to(origin)
        return origin.to(next(kernel.parameters(), origin).dtype)
    raise ValueError(
        "The model has neither data nor conditions, so the number of input columns is unknown. Give it either."
    )


@outside_inference_mode
def sample_paths(
    model: Any, num_paths: int, *, num_features: int = 4096, generator: torch.Generator | None = None
) -> _Paths:
    """Posterior draws, as a differentiable function from x, (n, d), to (num_paths, n) or (num_paths, n, tasks).

    They meet the conditions to rounding error, cost linearly in n, and can be saved with ``torch.save``. They do not
    change if the model is trained further, unless a target is a plain function that reads a changing value: hold such a
    value in a module.
    They come from the prior if the model has no data, or under ``gpytorch.settings.prior_mode()``. Their covariance is
    off by about 1 / sqrt(num_features) of the prior variance, and by a few times that where derivatives enter.
    ``operator(paths)`` gives draws of L u.

    Args:
        model: An exact or variational model with a `mean_module` and a `covar_module`.
        num_paths: How many draws.
        num_features: How many random features stand for the prior.
        generator: The source of randomness. By default, PyTorch's global one.

    >>> paths = cgrf.sample_paths(example_model(), 3)  # u(0) = 0
    >>> bool(paths(torch.tensor([[0.0]])).abs().max() < 1e-9)
    True
    """
    for name, count in (("num_paths", num_paths), ("num_features", num_features)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a positive whole number, not {count!r}.")
    parts = ModelParts(model)
    parts.require_plain()
    seed = int(torch.randint(1 << 62, (), generator=generator, device="cpu" if generator is None else generator.device))
    with torch.no_grad():
        return _Paths(_frozen(parts), _origin(parts), num_paths, num_features, seed)


def _frozen(parts: ModelParts) -> ModelParts:
    """The paths keep reading means, targets and weights, so they get copies that training cannot move."""
    frozen = copy.copy(parts)
    copies = dict[int, Any]()
    if parts.sparse_kernel is not None:  # its own deep copy would untie the mean and share the likelihood
        sparse = copies[id(parts.sparse_kernel)] = copy.copy(parts.sparse_kernel)
        sparse.__dict__ = {**vars(sparse), "_modules": {"base_kernel": copy.deepcopy(sparse.base_kernel, copies)}}
    modules = (parts.kernel, parts.mean, parts.operator_kernel)
    frozen.kernel, frozen.mean, frozen.operator_kernel = copy.deepcopy(modules, copies)
    for twin in copies.values():
        if isinstance(twin, torch.nn.Parameter):
            twin.requires_grad_(False)
    return frozen
