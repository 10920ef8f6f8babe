"""The models that `fit_field` tries."""

from __future__ import annotations

import copy
import functools
import importlib.util
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ...conditions.base import BaseCondition
from ...conditions.classical import Dirichlet
from ...conditions.uncertain import uncertain_in
from ...constructions.harmonic.construction import HarmonicWeights
from ...constructions.taper.weights import TaperWeights
from ...geometry.domain import Domain, Part
from ...geometry.planar.plane import plane_of
from ...geometry.solid.triangles import triangles_of
from ...geometry.space import Space
from ...inference.posterior import posterior
from ...kernels.constrained import ConstrainedKernel
from ...kernels.geodesic import GeodesicKernel
from ...means import ConstrainedMean
from ...saving.plain import Saved
from ...support.modules import on_log_scale
from ...support.tensors import seeded

MOST_SOLVED_EXACTLY = 2000
"""Values. Beyond, a map from neighbours is the quicker, and as good."""
_DETOUR = 1.1
"""Geodesic distance is tried if some paths through the domain are this much longer than the straight line."""


class Recipe(NamedTuple):
    order: float
    """Of the Matérn kernel. Infinity is the RBF kernel."""
    metric: str = ""
    """"per column", "geodesic", or nothing for one length-scale in each shape."""
    is_constrained: bool = False
    weights: Callable[[], Any] | None = None

    @property
    def is_default(self) -> bool:
        """Whether it is the default construction, with straight distances."""
        return self.is_constrained and self.weights is None and self.metric != "geodesic"

    def __str__(self) -> str:
        construction = (
            "plain GP" if not self.is_constrained else "default" if self.weights is None else self.weights.__name__
        )
        smoothness = "RBF" if self.order == math.inf else f"Matérn {2 * self.order:g}/2"
        return ", ".join(filter(None, [construction, smoothness, self.metric]))


@dataclass
class Setup:
    conditions: Sequence[BaseCondition]
    space: Space | None
    outputs: int
    notes: list[str]

    @functools.cached_property
    def geodesic(self) -> GeodesicKernel | None:
        """A pattern, since its map is slow to make."""
        return _geodesic_for(self.space, self.notes)

    @property
    def is_one_level(self) -> bool:
        """Whether the whole boundary is held at one number, as a shore is."""
        levels = set()
        for condition in self.conditions:
            error = uncertain_in(condition.target_value)
            value = condition.target_value if error is None else error.value
            is_whole = type(condition) is Dirichlet and _is_whole_boundary(condition.part)
            levels.add(value.source if is_whole and value.is_number else None)
        return len(levels) == 1 and None not in levels

    @property
    def is_binding(self) -> bool:
        """Whether a plain GP would break a promise: a condition is exact, or its deviation is stated."""
        errors = (uncertain_in(condition.target_value) for condition in self.conditions)
        return any(error is None or error.stddev is not None for error in errors)


def _is_whole_boundary(part: Part) -> bool:
    shapes = [(part.space.shapes[i], pieces) for i, pieces in part.pieces.items()]
    return bool(shapes) and all(
        shape.measure(pieces) > 0.999 * shape.measure(shape.boundary) for shape, pieces in shapes
    )


def _geodesic_for(space: Space | None, notes: list[str]) -> GeodesicKernel | None:
    """For the one plane shape of a domain, if it has gaps or bays."""
    if space is None:
        return None
    planes = [i for i in range(len(space.shapes)) if i not in space.axes and plane_of(space, [i])]
    if len(planes) != 1:
        return None
    shape = space.shapes[planes[0]]
    first, second = shape.sample(1000, seeded()).chunk(2)
    chords = torch.lerp(first, second, torch.linspace(0, 1, 12, dtype=first.dtype)[:, None, None])
    if shape.contains(chords, 0.0).all() and shape.cut_pieces is None:
        return None
    if importlib.util.find_spec("shapely") is None:
        notes.append('Geodesic distance was not tried, since it needs the extra "maps".')
        return None
    domain = Domain([shape], "the domain").placed(space, planes[0])
    try:
        pattern = GeodesicKernel(kernels.RBFKernel(), domain)
    except ValueError as refusal:
        notes.append(f"Geodesic distance was not tried. {refusal}")
        return None
    ends = [pattern.map.derivatives(points, [(0, 0)])[0, 0] for points in (first, second)]
    return (
        pattern if ((ends[0] - ends[1]).norm(dim=-1) / (first - second).norm(dim=-1)).quantile(0.98) > _DETOUR else None
    )


def recipes_for(setup: Setup, width: int) -> Iterator[Recipe]:
    """The first is the plain GP, which gives the others their start."""
    space = setup.space
    metric = "per column" if width > 1 and (space is None or len(space.shapes) > 1) else ""
    yield Recipe(2.5, metric)
    if not setup.is_binding:
        yield Recipe(1.5, metric)
    if not setup.conditions:
        yield Recipe(math.inf, metric)
        yield Recipe(0.5, metric)
        if metric and (space is None or len(space.axes) == width):
            yield from (Recipe(order, "one length") for order in (1.5, 2.5))
        yield from (Recipe(order, "geodesic") for order in (1.5, 2.5, math.inf))
        return
    assert space is not None
    yield from (Recipe(order, metric, True) for order in (1.5, 2.5, math.inf))
    yield from (Recipe(order, metric, True, TaperWeights) for order in (1.5, 2.5))
    yield Recipe(2.5, "geodesic", True)
    if plane_of(space) is not None and not space.axes or triangles_of(space):
        yield Recipe(2.5, metric, True, HarmonicWeights)


def _stationary(order: float, **options: Any) -> kernels.Kernel:
    options["lengthscale_constraint"] = on_log_scale()
    return kernels.RBFKernel(**options) if order == math.inf else kernels.MaternKernel(order, **options)


def _base(recipe: Recipe, setup: Setup, width: int) -> kernels.Kernel:
    space = setup.space
    if recipe.metric == "geodesic":
        assert setup.geodesic is not None and space is not None
        kernel: kernels.Kernel = copy.deepcopy(setup.geodesic)
        kernel.base_kernel = _stationary(recipe.order)
        for columns in space.columns:
            if list(columns) == setup.geodesic.domain.own_columns():
                continue
            kernel = kernel * _stationary(recipe.order, active_dims=columns)
    elif recipe.metric == "per column" and space is not None and len(space.axes) < width:
        kernel = kernels.ProductKernel(*(_stationary(recipe.order, active_dims=columns) for columns in space.columns))
    else:
        kernel = _stationary(recipe.order, ard_num_dims=width if recipe.metric == "per column" else None)
    if setup.outputs == 1:
        return kernels.ScaleKernel(kernel, outputscale_constraint=on_log_scale()).double()
    with torch.random.fork_rng([]):  # it draws its first values from the global generator
        tasks = kernels.MultitaskKernel(kernel, setup.outputs)
    tasks.task_covar_module.register_constraint("raw_var", on_log_scale())
    return tasks.double()


def likelihood_for(outputs: int, deviations: Tensor | None) -> likelihoods.Likelihood:
    if outputs > 1:
        likelihood = likelihoods.MultitaskGaussianLikelihood(
            outputs, noise_constraint=on_log_scale(), has_global_noise=False
        ).double()
        if deviations is not None:
            if (deviations != deviations[0]).any():
                raise ValueError(
                    "With several outputs, noise is one deviation, or one for each output. Fit them apart."
                )
            likelihood.raw_task_noises.requires_grad_(False).copy_(2 * deviations[0].log())
        return likelihood
    if deviations is None:
        return likelihoods.GaussianLikelihood(noise_constraint=on_log_scale()).double()
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(deviations[:, 0]))
    likelihood.noise = deviations[:, 0].square()  # past GPyTorch's floor, which is in absolute units
    return likelihood


class FieldModel(Saved, gpytorch.models.ExactGP):
    """An ordinary exact model in the user's units. It learns its own copy of all that the conditions hold."""

    uses_neighbours = False
    """Whether its posterior is Vecchia's approximation."""

    def __init__(self, recipe: Recipe, setup: Setup, x: Tensor, y: Tensor, deviations: Tensor | None) -> None:
        super().__init__(x, y.squeeze(-1), likelihood_for(setup.outputs, deviations))
        self.covar_module = _base(recipe, setup, x.shape[-1])
        self.mean_module = means.ConstantMean()
        if setup.outputs > 1:
            self.mean_module = means.MultitaskMean(self.mean_module, setup.outputs)
        if recipe.is_constrained:
            weights = recipe.weights and recipe.weights()
            self.covar_module = ConstrainedKernel(self.covar_module, copy.deepcopy(list(setup.conditions)), weights)
            self.mean_module = ConstrainedMean(self.mean_module, self.covar_module)
        self.double()
        self.uses_neighbours = y.numel() > MOST_SOLVED_EXACTLY

    def __call__(self, *inputs: Tensor, **options: Any) -> Any:
        """By a Cholesky factor, since GPyTorch's iterative solver stops at a tolerance that depends on the units."""
        if self.uses_neighbours and not self.training and gpytorch.settings.prior_mode.off():
            return posterior(self, inputs[0].double())
        with gpytorch.settings.fast_computations(False, False, False):
            return super().__call__(*(x.double() for x in inputs), **options)

    def forward(self, x: Tensor) -> MultivariateNormal:
        kind = MultitaskMultivariateNormal if self.train_targets.dim() > 1 else MultivariateNormal
        return kind(self.mean_module(x), self.covar_module(x))
