"""A BoTorch model whose conditions hold in the user's units."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

try:
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Standardize
    from botorch.models.transforms.input import AffineInputTransform
    from botorch.sampling.pathwise.paths import SamplePath
    from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
    from botorch.utils.types import DEFAULT
except ImportError as error:
    raise ImportError(
        'This needs botorch, from the extra "botorch". Run `pip install ".[botorch]"` in a clone.'
    ) from error
from .conditions.base import BaseCondition, checked_conditions
from .geometry.space import Space
from .inference.paths import sample_paths
from .kernels.constrained import ConstrainedKernel
from .means import ConstrainedMean, constant_of
from .saving import record
from .saving.plain import Saved
from .support.forwarding import Forwarding

__all__ = ["ConstrainedSingleTaskGP"]


class ConstrainedSingleTaskGP(Saved, SingleTaskGP):  # type: ignore[misc]  # its own bases disagree
    """A ``SingleTaskGP`` with BoTorch's usual transforms and priors, and conditions in your own units.

    The outcomes are standardised as usual, and the conditions with them. The inputs keep their units, and the default
    kernel's length-scales and their prior are stretched instead: to the domain's bounding box, or as `input_transform`
    says. `cgrf.posterior`, `cgrf.sample_paths` and `cgrf.verify` answer in your units too.

    Args:
        train_X: The inputs, (n, d).
        train_Y: One outcome, (n, 1).
        conditions: Conditions on one domain.
        train_Yvar: Known noise variances, (n, 1).
        likelihood: By default, BoTorch's.
        covar_module: A base kernel, in the inputs' own units. By default, BoTorch's RBF kernel with an output
            scale, constrained with ``normalize=True``.
        mean_module: A base mean of the standardised outcome. By default, a constant.
        outcome_transform: ``Standardize``, which is the default, or None.
        input_transform: ``Normalize`` or another affine transform, for the default kernel.
        weights: As in `ConstrainedKernel`.

    >>> from gpytorch_cgrf.botorch import ConstrainedSingleTaskGP
    >>> rod = cgrf.Interval(0, 50)
    >>> x = torch.tensor([[10.0], [30.0], [40.0]], dtype=torch.float64)
    >>> model = ConstrainedSingleTaskGP(x, 3 * x, [cgrf.Dirichlet(rod.left, 20.0)])
    >>> round(model.posterior(0 * x[:1]).mean.item(), 6)
    20.0
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        conditions: Iterable[BaseCondition],
        train_Yvar: Tensor | None = None,
        likelihood: gpytorch.likelihoods.Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: Any = DEFAULT,
        input_transform: Any = None,
        weights: Any = None,
    ) -> None:
        if train_X.dim() != 2 or train_Y.shape[1:] != (1,):
            raise ValueError("ConstrainedSingleTaskGP takes one outcome and no batch. Join several in a ModelListGP.")
        if (
            outcome_transform is not DEFAULT
            and outcome_transform is not None
            and type(outcome_transform) is not Standardize
        ):
            raise ValueError(
                f"{type(outcome_transform).__name__} would make the conditions nonlinear. Use Standardize or None, and "
                "state the conditions on outcomes that you have transformed yourself."
            )
        if input_transform is not None and (
            covar_module is not None or not isinstance(input_transform, AffineInputTransform)
        ):
            raise ValueError(
                "input_transform must be affine, such as Normalize, and serves only the default kernel. Put any other "
                "change of the inputs inside covar_module."
            )
        conditions = checked_conditions(conditions)
        if not len(train_X):  # there is nothing to standardise by, or to learn a transform's bounds from
            outcome_transform = None if outcome_transform is DEFAULT else outcome_transform
            if outcome_transform is not None or getattr(input_transform, "learn_bounds", False):
                raise ValueError(
                    "A transform cannot be learnt without training data. Leave it out, or give its bounds."
                )
        base = covar_module or _default_kernel(_extents(conditions[0].space, train_X, input_transform))
        kernel = ConstrainedKernel(base.to(train_X), conditions, weights, normalize=covar_module is None)
        super().__init__(train_X, train_Y, train_Yvar, likelihood, kernel, mean_module, outcome_transform)
        scaling = getattr(self, "outcome_transform", None)
        in_units = ConstrainedMean(_Rescaled(self.mean_module, scaling, to_users=True), kernel)
        self.mean_module = _Rescaled(in_units, scaling, to_users=False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Up to release 0.2.0, the default kernel had no output scale and no `normalize`. It goes back to that form."""
        kernel: Any = self.covar_module
        if kernel.normalize and f"{prefix}covar_module.base_kernel.raw_lengthscale" in state_dict:
            if (saved := state_dict.get(f"{prefix}covar_module._extra_state")) is not None:
                record.read(saved, kernel, normalize=False)
            kernel.base_kernel, kernel.normalize = kernel.base_kernel.base_kernel, False
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    @property
    def size_of_users_unit(self) -> float:
        """What a standardised outcome of 1 stands for. A learnt boundary value is in the user's units."""
        return float(_moments(getattr(self, "outcome_transform", None), self.train_targets)[1])

    def in_users_units(self) -> gpytorch.models.ExactGP:
        """A plain model with the same posterior and the same modules, but no transform."""
        return _InUsersUnits(self)


def _extents(space: Space, x: Tensor, transform: Any) -> Tensor:
    """What counts as a length of 1 along each column."""
    if transform is not None:
        corners = torch.stack([x[0], x[0] + 1])
        transform.to(x).train()(x)  # one without bounds learns them
        return transform.eval()(corners).diff(dim=0)[0].abs().reciprocal()
    if space.width != x.shape[-1]:
        raise ValueError(
            f"The domain has {space.width} of the {x.shape[-1]} columns. Pass a covar_module with active_dims."
        )
    sizes = (space.bounds[1] - space.bounds[0]).to(x)
    spread = x.amax(0) - x.amin(0) if len(x) else torch.ones_like(sizes)
    return torch.where(sizes.isfinite(), sizes, torch.where(spread > 0, spread, 1.0))


def _default_kernel(extents: Tensor) -> Kernel:
    """BoTorch's RBF kernel, with its log-normal prior (Hvarfner, Hellsten and Nardi, 2024), and an output scale.

    BoTorch needs no scale for standardised outcomes. But conditions may explain nearly all of those.
    """
    centre = math.sqrt(2) + math.log(len(extents)) / 2 + extents.log()
    prior = gpytorch.priors.LogNormalPrior(centre, torch.full_like(centre, math.sqrt(3)))
    floor = gpytorch.constraints.GreaterThan(0.025 * extents, transform=torch.exp, inv_transform=torch.log)
    kernel = gpytorch.kernels.RBFKernel(len(extents), lengthscale_prior=prior, lengthscale_constraint=floor).to(extents)
    kernel.lengthscale = prior.mode
    scale_prior = gpytorch.priors.LogNormalPrior(4.0, 2.0)  # its mode is 1
    positive = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
    return gpytorch.kernels.ScaleKernel(kernel, scale_prior, positive).to(extents)


def _moments(scaling: Standardize | None, like: Tensor) -> tuple[Tensor, Tensor]:
    if scaling is None:
        return like.new_zeros(()), like.new_ones(())
    return scaling.means.to(like).reshape(()), scaling.stdvs.to(like).reshape(())


class _Rescaled(Saved, Forwarding, Mean):
    """A mean, taken from standardised units to the user's or back. It reads the transform, which the model owns."""

    wrapped_name = "base_mean"
    own_names = ("to_users",)

    def __init__(self, base_mean: Mean, scaling: Standardize | None, to_users: bool) -> None:
        super().__init__()
        self.base_mean = base_mean
        self.__dict__["scaling"] = scaling
        self.to_users = to_users

    def _rescaled(self, values: Tensor) -> Tensor:
        level, spread = _moments(self.scaling, values)
        return level + spread * values if self.to_users else (values - level) / spread

    def as_constant(self, like: Tensor) -> Tensor | None:
        value = constant_of(self.base_mean, like)
        return None if value is None else self._rescaled(value)

    def forward(self, x: Tensor) -> Tensor:
        return self._rescaled(self.base_mean(x))


class _InUsersUnits(gpytorch.models.ExactGP):
    def __init__(self, model: ConstrainedSingleTaskGP) -> None:
        (x,) = model.train_inputs
        level, spread = _moments(getattr(model, "outcome_transform", None), x)
        zeros = torch.zeros_like(model.train_targets)
        nothing = gpytorch.distributions.MultivariateNormal(zeros, DiagLinearOperator(zeros))
        noise = spread**2 * model.likelihood(nothing, [x]).lazy_covariance_matrix.diagonal()
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        likelihood.noise_covar.noise = noise  # past GPyTorch's floor, which is in absolute units
        super().__init__(x, level + spread * model.train_targets, likelihood)
        as_it_is = gpytorch.constraints.Positive(transform=None)
        self.covar_module = gpytorch.kernels.ScaleKernel(model.covar_module, outputscale_constraint=as_it_is)
        self.covar_module.raw_outputscale = torch.nn.Parameter(spread.detach() ** 2, requires_grad=False)
        self.mean_module = model.mean_module.base_mean
        self.training = False  # of this view alone: the modules stay in the model's mode

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class _ConstrainedPaths(SamplePath):
    """`sample_paths`, with BoTorch's rule that the sample dimensions broadcast against the inputs' batch."""

    def __init__(self, model: ConstrainedSingleTaskGP, sample_shape: torch.Size) -> None:
        super().__init__()
        if model.train_targets.dim() > 1:
            raise ValueError("Pathwise samples of a fantasy model are not supported. Draw them from the model itself.")
        self.paths = sample_paths(model, sample_shape.numel())
        self.numbers = torch.arange(sample_shape.numel()).reshape(sample_shape)

    def forward(self, x: Tensor) -> Tensor:
        values = self.paths(x).movedim(0, -1)
        shape = (*torch.broadcast_shapes(self.numbers.shape, x.shape[:-2]), x.shape[-2])
        chosen = self.numbers.to(x.device)[..., None].expand(shape)
        return values.expand(*shape, -1).gather(-1, chosen[..., None])[..., 0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble."""


@DrawMatheronPaths.register(ConstrainedSingleTaskGP)
def _draw_paths(model: ConstrainedSingleTaskGP, *, sample_shape: torch.Size, **samplers: Any) -> SamplePath:
    return _ConstrainedPaths(model, torch.Size(sample_shape))
