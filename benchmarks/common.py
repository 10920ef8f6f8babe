"""Models, clocks and tables that the benchmarks share."""

from __future__ import annotations

import gc
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

import gpytorch_cgrf as cgrf

Task = Callable[[], Any]


def star_vertices(vertices: int = 10) -> Tensor:
    """A five-pointed star in the unit square."""
    angles = torch.arange(vertices, dtype=torch.float64) * 2 * torch.pi / vertices
    radii = torch.tensor([0.5, 0.22]).repeat(5) if vertices == 10 else 0.36 + 0.14 * (5 * angles).cos()
    return 0.5 + radii[:, None] * torch.stack([angles.sin(), angles.cos()], -1)


def star(vertices: int = 10) -> cgrf.Polygon:
    return cgrf.Polygon(star_vertices(vertices))


def base_kernel(name: str, width: int = 2, lengthscale: float = 0.25) -> gpytorch.kernels.ScaleKernel:
    kernel = gpytorch.kernels.RBFKernel(ard_num_dims=width) if name == "RBF" else gpytorch.kernels.MaternKernel(2.5)
    kernel.lengthscale = lengthscale
    return gpytorch.kernels.ScaleKernel(kernel)


class PseudoNoise(gpytorch.likelihoods.GaussianLikelihood):
    """Learnt noise on the data, and a fixed small one on the pseudo-observations that follow them."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def marginal(self, prior: MultivariateNormal, *params: Any, **options: Any) -> MultivariateNormal:
        noise = torch.cat(
            [self.noise.expand(prior.event_shape[0] - self.count), self.noise.new_full((self.count,), 1e-6)]
        )
        return MultivariateNormal(prior.mean, prior.lazy_covariance_matrix.add_diagonal(noise))


class Model(gpytorch.models.ExactGP):
    """Unconstrained unless `conditions` are given. Zeros at the points `pseudo` join the data."""

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        base: gpytorch.kernels.Kernel,
        conditions: Sequence[Any] = (),
        pseudo: Tensor | None = None,
        weights: Any = None,
    ) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood() if pseudo is None else PseudoNoise(len(pseudo))
        if pseudo is not None:
            x, y = torch.cat([x, pseudo]), torch.cat([y, y.new_zeros(len(pseudo))])
        super().__init__(x, y, likelihood)
        likelihood.noise = 0.01
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), base
        if conditions:
            self.covar_module = cgrf.ConstrainedKernel(base, conditions, weights)
            self.mean_module = cgrf.ConstrainedMean(self.mean_module, self.covar_module)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def training_step(model: gpytorch.models.ExactGP) -> Callable[[], Tensor]:
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def step() -> Tensor:
        model.train()
        model.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        return loss.detach()

    return step


def prediction(model: gpytorch.models.ExactGP, x: Tensor) -> Task:
    """Mean and variance from cold caches, with GPyTorch's fast variances."""

    def predict() -> tuple[Tensor, Tensor]:
        model.train().eval()
        with torch.no_grad(), gpytorch.settings.fast_pred_var():
            belief = model(x)
            return belief.mean, belief.variance

    return predict


def observations(domain: cgrf.Domain, n: int) -> tuple[Tensor, Tensor]:
    x = domain.sample(n)
    return x, (torch.pi * x).sin().prod(-1) + 0.1 * torch.randn(n)


def seconds(task: Task) -> float:
    start = time.perf_counter()
    task()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def median_seconds(tasks: Mapping[str, Task], budget: float = 6.0) -> dict[str, float]:
    """After a warm-up, the tasks take turns, so that a busy moment hits all alike. At least three rounds."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for task in tasks.values():
        task()
    deadline, rounds = time.perf_counter() + budget, 0
    while tasks and (rounds < 3 or time.perf_counter() < deadline):
        rounds += 1
        for name, task in tasks.items():
            times[name].append(seconds(task))
    return {name: statistics.median(values) for name, values in times.items()}


def peak_megabytes(task: Task) -> float:
    """The most tensor memory held at once, from PyTorch's allocator events."""
    gc.collect()
    with torch.profiler.profile(profile_memory=True) as profile:
        task()
    recorded: Any = profile.profiler
    events = sorted((e.start_ns(), e.nbytes()) for e in recorded.kineto_results.events() if e.name() == "[memory]")
    return float(torch.tensor([0, *(size for _, size in events)]).cumsum(0).max()) / 1e6
