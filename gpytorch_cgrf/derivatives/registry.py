"""Turning a GPyTorch kernel into a covariance function."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from gpytorch import kernels
from linear_operator import to_dense
from torch import Tensor

from ..support.forwarding import is_plain_scale
from ..support.indices import Index
from .autograd import Autograd, Opaque
from .elementary import Cosines, DotProduct, Lookup, PeriodicCovariance, SpectralMixture
from .function import (
    ConstantCovariance,
    CovarianceFunction,
    Entry,
    ProductCovariance,
    SumCovariance,
    TooRough,
    product,
)
from .interpolated import GridAxis, Interpolated
from .matern import Matern
from .radial import RationalQuadratic, SquaredExponential


class Request(NamedTuple):
    """What a covariance function is wanted for: the input columns that a kernel receives, and a pair of its outputs."""

    dims: Sequence[int]
    tasks: tuple[int, int] = (0, 0)
    constrained: bool = True
    """False asks for the kernel as it would be without its conditions."""
    latent: bool = False
    """True asks for the field itself, beneath operator tags and inducing points."""
    shared: dict[Any, Any] | None = None
    """Where a kernel may keep work that all pairs of its outputs need."""
    bounds: Mapping[int, tuple[float, float]] | None = None
    """For the base of a constrained kernel, how far the domain reaches in each of its columns."""


Builder = Callable[[Any, Request], CovarianceFunction]
ClosedForm = Callable[[Any, Tensor, Tensor, Index, Index], Tensor]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_BUILDERS: dict[type, Builder] = {}
_REGISTERED_BY_USERS: set[type] = set()


def builds(*kernel_classes: type) -> Callable[[_Function], _Function]:
    def register(builder: _Function) -> _Function:
        _BUILDERS.update(dict.fromkeys(kernel_classes, builder))
        return builder

    return register


def covariance_of(kernel: kernels.Kernel, request: Request) -> CovarianceFunction:
    """The covariance function of kernel(x1, x2), which applies active_dims."""
    if _overrides(kernel, "__call__"):
        return Autograd(kernel, request.dims, request.tasks, is_called=True)
    if kernel.active_dims is not None:
        active = kernel.active_dims.reshape(-1).tolist()
        if max(active) >= len(request.dims):
            raise ValueError(
                f"{type(kernel).__name__} has active_dims={active}, but receives only {len(request.dims)} columns."
            )
        request = request._replace(dims=[request.dims[i] for i in active])
    return forward_covariance(kernel, request)


def forward_covariance(kernel: kernels.Kernel, request: Request) -> CovarianceFunction:
    """The covariance function of kernel.forward(x1, x2), which does not."""
    builder = _BUILDERS.get(type(kernel)) or next((_BUILDERS[k] for k in type(kernel).__mro__ if k in _BUILDERS), None)
    if builder is None or _overrides(kernel, "forward") or _overrides(kernel, "covar_dist"):
        return Autograd(kernel, request.dims, request.tasks)
    return builder(kernel, request)


def is_stock(kernel: kernels.Kernel) -> bool:
    """Whether its closed form reads nothing but its own parameters and buffers. A subclass may read anything."""
    is_known = is_plain_scale(kernel) or (type(kernel) in _BUILDERS and type(kernel) not in _REGISTERED_BY_USERS)
    return is_known and all(name.removesuffix("_constraint") in kernel._parameters for name in kernel._constraints)


def _overrides(kernel: kernels.Kernel, method: str) -> bool:
    """Whether the kernel computes something else than the class whose closed form is known, or than any kernel."""
    if method in vars(kernel):
        return True
    for kernel_class in type(kernel).__mro__:
        if kernel_class in _BUILDERS or kernel_class is kernels.Kernel:
            return False
        if method in vars(kernel_class):
            return True
    return False


def by_column(kernel: kernels.Kernel, values: Tensor, request: Request) -> Tensor:
    """A hyperparameter of shape (..., 1, 1 or d), as (..., 1, d)."""
    width = len(request.dims)
    if values.shape[-1] not in (1, width):
        raise ValueError(f"{type(kernel).__name__} has ard_num_dims={values.shape[-1]}, but receives {width} columns.")
    return values if values.shape[-1] == width else values.expand(*values.shape[:-1], width)


def _rates(kernel: kernels.Kernel, request: Request) -> Tensor:
    return by_column(kernel, kernel.lengthscale.double() ** -2, request)


@builds(kernels.RBFKernel)
def _rbf(kernel: kernels.RBFKernel, request: Request) -> CovarianceFunction:
    return SquaredExponential(request.dims, _rates(kernel, request))


@builds(kernels.MaternKernel)
def matern_covariance(kernel: kernels.MaternKernel, request: Request) -> CovarianceFunction:
    return Matern(request.dims, _rates(kernel, request), kernel.nu)


@builds(kernels.RQKernel)
def _rq(kernel: kernels.RQKernel, request: Request) -> CovarianceFunction:
    return RationalQuadratic(request.dims, _rates(kernel, request), kernel.alpha.double()[..., None])


@builds(kernels.PeriodicKernel)
def _periodic(kernel: kernels.PeriodicKernel, request: Request) -> CovarianceFunction:
    frequencies = by_column(kernel, math.tau / kernel.period_length.double(), request).split(1, -1)
    sharpnesses = by_column(kernel, kernel.lengthscale.double().reciprocal(), request).split(1, -1)
    factors = list(map(PeriodicCovariance, request.dims, frequencies, sharpnesses))
    return product(factors, frequencies[0])


@builds(kernels.RFFKernel)
def _random_features(kernel: kernels.RFFKernel, request: Request) -> CovarianceFunction:
    if not hasattr(kernel, "randn_weights"):  # it draws them in its first call
        kernel._init_weights(len(request.dims), kernel.num_samples)
    return Cosines(request.dims, kernel.randn_weights.double() / kernel.lengthscale.double().mT)


@builds(kernels.SpectralDeltaKernel)
def _spectral_deltas(kernel: kernels.SpectralDeltaKernel, request: Request) -> CovarianceFunction:
    return Cosines(request.dims, math.tau * (kernel.Z.double() / kernel.lengthscale.double()).mT)


@builds(kernels.SpectralMixtureKernel)
def _spectral_mixture(kernel: kernels.SpectralMixtureKernel, request: Request) -> CovarianceFunction:
    if kernel.ard_num_dims != len(request.dims):
        raise ValueError(
            f"SpectralMixtureKernel has ard_num_dims={kernel.ard_num_dims}, but receives {len(request.dims)} columns."
        )
    rates = 2 * (math.pi * kernel.mixture_scales.double().squeeze(-2)).square()
    frequencies = math.tau * kernel.mixture_means.double().squeeze(-2)
    return SpectralMixture(request.dims, kernel.mixture_weights.double(), rates, frequencies)


@builds(kernels.LinearKernel)
def _linear(kernel: kernels.LinearKernel, request: Request) -> CovarianceFunction:
    variance = kernel.variance.double()
    return DotProduct(request.dims, by_column(kernel, variance, request).split(1, -1), variance.new_zeros(1, 1))


@builds(kernels.PolynomialKernel)
def _polynomial(kernel: kernels.PolynomialKernel, request: Request) -> CovarianceFunction:
    if kernel.power != int(kernel.power) or kernel.power < 1:
        return Autograd(kernel, request.dims, request.tasks)
    offset = kernel.offset.double()[..., None]
    return product(
        [DotProduct(request.dims, [offset.new_ones(1, 1)] * len(request.dims), offset)] * int(kernel.power), offset
    )


@builds(kernels.ConstantKernel)
def _constant(kernel: kernels.ConstantKernel, request: Request) -> CovarianceFunction:
    return ConstantCovariance(kernel.constant.double()[..., None])


@builds(kernels.ScaleKernel)
def _scale(kernel: kernels.ScaleKernel, request: Request) -> CovarianceFunction:
    return ProductCovariance(
        [
            forward_covariance(kernel.base_kernel, request),
            ConstantCovariance(kernel.outputscale.double()[..., None, None]),
        ]
    )


@builds(kernels.AdditiveKernel)
def _sum(kernel: kernels.AdditiveKernel, request: Request) -> CovarianceFunction:
    return SumCovariance([covariance_of(part, request) for part in kernel.kernels])


@builds(kernels.ProductKernel)
def _product(kernel: kernels.ProductKernel, request: Request) -> CovarianceFunction:
    return ProductCovariance([covariance_of(part, request) for part in kernel.kernels])


def _task_covariance(kernel: kernels.IndexKernel) -> Tensor:
    if type(kernel) is not kernels.IndexKernel:  # subclasses parametrise the matrix in their own ways
        return to_dense(kernel.covar_matrix).double()
    factor = kernel.covar_factor.double()
    return factor @ factor.mT + torch.diag_embed(kernel.var.double())


@builds(kernels.IndexKernel)
def _index(kernel: kernels.IndexKernel, request: Request) -> CovarianceFunction:
    if len(request.dims) != 1:
        raise ValueError("IndexKernel needs active_dims to name the one column that holds the task numbers.")
    if type(kernel) is not kernels.IndexKernel:  # its forward reads this, and not covar_matrix
        return Lookup(kernel._eval_covar_matrix().double(), request.dims[0])
    return Lookup(_task_covariance(kernel), request.dims[0])


@builds(kernels.MultitaskKernel)
def _multitask(kernel: kernels.MultitaskKernel, request: Request) -> CovarianceFunction:
    data = forward_covariance(kernel.data_covar_module, request._replace(tasks=(0, 0)))
    return ProductCovariance([data, Lookup(_task_covariance(kernel.task_covar_module), tasks=request.tasks)])


@builds(kernels.LCMKernel)
def _lcm(kernel: kernels.LCMKernel, request: Request) -> CovarianceFunction:
    parts = [forward_covariance(part, request) for part in kernel.covar_module_list]
    return parts[0] if len(parts) == 1 else SumCovariance(parts)


@builds(kernels.GridInterpolationKernel)
def _interpolated(kernel: kernels.GridInterpolationKernel, request: Request) -> CovarianceFunction:
    if request.bounds is None:
        return _approximation(kernel, request)
    if kernel.batch_shape:
        raise ValueError("A GridInterpolationKernel with a batch shape cannot be constrained. Make one model for each.")
    if kernel.num_dims != len(request.dims):
        raise ValueError(
            f"GridInterpolationKernel has num_dims={kernel.num_dims}, but receives {len(request.dims)} columns."
        )
    axes = []
    for column, nodes in zip(request.dims, kernel.grid):
        # Without grid_bounds, GPyTorch moves the grid with the rows. No condition could hold then.
        first, last = request.bounds[column] if kernel.grid_is_dynamic else (float(nodes[0]), float(nodes[-1]))
        if math.isinf(last - first):
            raise ValueError("On an unbounded domain, give the GridInterpolationKernel its grid_bounds.")
        axes.append(GridAxis.between(column, first, last, len(nodes)))
    return Interpolated(covariance_of(kernel.base_kernel, request), axes, kernel.grid[0].device)


@builds(kernels.InducingPointKernel, kernels.GridKernel)
def _approximation(kernel: kernels.Kernel, request: Request) -> CovarianceFunction:
    if request.latent and isinstance(kernel, kernels.InducingPointKernel):
        return covariance_of(kernel.base_kernel, request)
    raise ValueError(
        f"{type(kernel).__name__} depends on the rows that it is given, so it can be neither constrained nor "
        "differentiated. Constrain its base kernel instead, and put InducingPointKernel around that."
    )


class _Registered(Opaque):
    def __init__(self, kernel: kernels.Kernel, dims: Sequence[int], function: ClosedForm, smoothness: float) -> None:
        super().__init__(kernel, dims)
        self.function = function
        self.smoothness = smoothness

    def require(self, index: Index) -> None:
        if (order := sum(index[dim] for dim in self.dims)) > self.smoothness:
            raise TooRough(
                f"{type(self.kernel).__name__} is too rough: its field has {self.smoothness} derivative(s), and "
                f"{order} are needed. Use a smoother kernel, such as RBFKernel."
            )

    def _entries(self, left: Tensor, right: Tensor, diag: bool) -> Entry:
        x1 = left[..., self.dims].unsqueeze(-2)
        x2 = right[..., self.dims].unsqueeze(-2 if diag else -3)

        def entry(a: Index, b: Index) -> Tensor:
            own_a = tuple(a[dim] for dim in self.dims)
            own_b = tuple(b[dim] for dim in self.dims)
            return self.function(self.kernel, x1, x2, own_a, own_b)

        return entry


def has_registered_form(kernel: kernels.Kernel) -> bool:
    return any(isinstance(module, tuple(_REGISTERED_BY_USERS)) for module in kernel.modules())


def register_derivatives(kernel_class: type, smoothness: float = math.inf) -> Callable[[ClosedForm], ClosedForm]:
    """A decorator that gives a single-output kernel class its derivatives in closed form.

    The function receives ``(kernel, x1, x2, a, b)``. x1 and x2 are float64, with the kernel's active columns last,
    and broadcast against each other. a and b count the derivatives in each column. It returns D^a D'^b k(x1, x2).

    Args:
        kernel_class: The class that the function speaks for.
        smoothness: How many derivatives the field has.

    >>> class Wave(gpytorch.kernels.Kernel):
    ...     def forward(self, x1, x2, **params):
    ...         return (x1 - x2.mT).cos()
    >>> @cgrf.register_derivatives(Wave)
    ... def wave(kernel, x1, x2, a, b):
    ...     return ((x1 - x2)[..., 0] + (a[0] - b[0]) * math.pi / 2).cos()
    >>> x = torch.zeros(1, 1)
    >>> cgrf.covariance(Wave(), x, x, cgrf.Partial(0), cgrf.Partial(0))
    tensor([[1.]])
    """

    def register(function: ClosedForm) -> ClosedForm:
        _REGISTERED_BY_USERS.add(kernel_class)
        _BUILDERS[kernel_class] = lambda kernel, request: _Registered(kernel, request.dims, function, smoothness)
        return function

    return register
