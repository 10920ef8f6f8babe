"""Regression on shapes with gaps, beside the soap film. The choice by hand is Matérn 5/2, fitted by `fit`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.regression import soap
from tutorials.models import horseshoe
from tutorials.models.report import print_table

SETTINGS = ((100, 0.1), (100, 1.0), (600, 0.1), (600, 1.0))


class Region(NamedTuple):
    rings: Sequence[Tensor]
    field: Callable[[Tensor], Tensor]
    knots: Tensor
    """For the soap film."""

    def domain(self) -> cgrf.Polygon:
        return cgrf.Polygon(self.rings[0], self.rings[1:])


class Map(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = kernel
        self.mean_module = gpytorch.means.ConstantMean()
        if isinstance(kernel, cgrf.ConstrainedKernel):
            self.mean_module = cgrf.ConstrainedMean(self.mean_module, kernel)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def kernel_of(domain: cgrf.Domain, geodesic: bool, shore: Any = None, weights: Any = None) -> gpytorch.kernels.Kernel:
    """`shore` is the value on the boundary, if it is known."""
    kernel = gpytorch.kernels.MaternKernel(2.5)
    kernel = gpytorch.kernels.ScaleKernel(cgrf.GeodesicKernel(kernel, domain) if geodesic else kernel)
    return (
        kernel if shore is None else cgrf.ConstrainedKernel(kernel, [cgrf.Dirichlet(domain.boundary, shore)], weights)
    )


def predict(kernel: gpytorch.kernels.Kernel, x: Tensor, y: Tensor, grid: Tensor) -> Tensor:
    """The mean and its deviation, (points, 2). `fit` ignores the values that the last fit left in the kernel."""
    cgrf.fit(model := Map(x, y, kernel))
    with torch.no_grad():
        belief = cgrf.posterior(model, grid)
        return torch.stack([belief.mean, belief.lazy_covariance_matrix.diagonal().sqrt()], -1)


def ramsay() -> Region:
    """With the 32 knots of mgcv's own example."""
    knots = torch.cartesian_prod(torch.arange(-0.5, 3.1, 0.5), torch.tensor([-0.6, -0.3, 0.3, 0.6]))
    return Region([horseshoe.outline()], horseshoe.field, knots)


def inner_points(domain: cgrf.Domain, count: int, seed: int) -> Tensor:
    """The soap film gives nothing within a cell of its grid from the boundary, so all keep 0.6% of the size away."""
    x = domain.sample(2 * count, generator=torch.Generator().manual_seed(seed))
    gaps = (cgrf.NearestProjection()(x, domain.boundary) - x).norm(dim=-1)
    return x[gaps > 0.006 * (x.amax(0) - x.amin(0)).max()][:count]


def readings(region: Region, domain: cgrf.Domain, n: int, noise: float, seed: int) -> tuple[Tensor, Tensor]:
    x = inner_points(domain, n, seed)
    return x, region.field(x) + noise * torch.randn(n, generator=torch.Generator().manual_seed(10_000 + seed))


def compare(name: str, region: Region, seeds: Sequence[int], settings: Sequence[tuple[int, float]] = SETTINGS) -> None:
    domain = region.domain()
    grid = inner_points(domain, 1500, 999_999)
    vertices = torch.cat(list(region.rings))
    shore = cgrf.Tabulated(vertices, region.field(vertices))
    arms = {
        "unknown": kernel_of(domain, True),
        "known": kernel_of(domain, False, shore, cgrf.HarmonicWeights()),
    }
    rows = []
    for values, kernel in arms.items():
        results: dict[str, list[tuple[float, float]]] = {"fit_field": [], "by hand": [], "soap film": []}
        for n, noise in settings:
            datasets = [readings(region, domain, n, noise, seed) for seed in seeds]
            options: dict[str, Any] = {
                "conditions": [cgrf.Dirichlet(domain.boundary, shore)] * (values == "known"),
                "domain": domain,
            }
            beliefs = (cgrf.fit_field(*data, **options)(grid) for data in datasets)
            moments = torch.stack([torch.stack([belief.mean, belief.stddev], -1) for belief in beliefs])
            results["fit_field"].append(score(moments, region.field(grid)))
            results["by hand"].append(
                score(torch.stack([predict(kernel, *data, grid) for data in datasets]), region.field(grid))
            )
            if soap.is_installed():
                known = region.field if values == "known" else None
                results["soap film"].append(
                    score(soap.soap_film(region.rings, region.knots, datasets, grid, known), region.field(grid))
                )
        for method, scores in results.items():
            if scores:
                ratios = [ours[0] / theirs[0] for ours, theirs in zip(scores, results["soap film"])]
                cells = [f"{error:.3f} ({coverage:.0%})" for error, coverage in scores]
                rows.append([values, method, *cells, f"{np.exp(np.log(ratios).mean()):.2f}" if ratios else "-"])
    header = ["boundary values", "method", *(f"{n}, {noise:g}" for n, noise in settings), "RMSE / soap film's"]
    print_table(f"{name}: RMSE (coverage of the 95% bands) by n and noise, {len(seeds)} seeds", header, rows)


def score(predictions: Tensor, truth: Tensor) -> tuple[float, float]:
    """Means over the seeds."""
    errors = predictions[..., 0] - truth
    return float(errors.square().mean(-1).sqrt().mean()), float(
        (errors.abs() <= 1.96 * predictions[..., 1]).double().mean()
    )


def spread_knots(rings: Sequence[Tensor], count: int = 32) -> Tensor:
    """Each is the candidate farthest from the boundary and from those before it."""
    domain = cgrf.Polygon(rings[0], rings[1:])
    candidates = inner_points(domain, 4000, 0)
    room = 2 * (cgrf.NearestProjection()(candidates, domain.boundary) - candidates).norm(dim=-1)
    knots = []
    for _ in range(count):
        knots.append(candidates[room.argmax()])
        room = room.minimum((candidates - knots[-1]).norm(dim=-1))
    return torch.stack(knots)


def spiral() -> Region:
    """A channel that winds one and three-quarter times, with a field that waves along it and tilts across it."""
    angles = torch.linspace(0, 3.5 * torch.pi, 120)
    spokes = torch.stack([angles.cos(), angles.sin()], -1)
    inner, outer = ((start + angles / (2 * torch.pi))[:, None] * spokes for start in (0.5, 1.3))

    def field(x: Tensor) -> Tensor:
        turn = torch.atan2(x[..., 1], x[..., 0]) / (2 * torch.pi)
        turn = turn + (x.norm(dim=-1) - 0.9 - turn).round()
        return 3 * (3.5 * turn).sin() + turn + 1.5 * (x.norm(dim=-1) - 0.9 - turn) * (5 * turn).cos()

    rings = [torch.cat([outer, inner.flip(0)])]
    return Region(rings, field, spread_knots(rings))


def comb() -> Region:
    """A plate with two slots and a hole. Each finger has its own trend, and there is a warm spot in the back."""
    slots = [(3, 0.9), (1, 0.9), (1, 1.05), (3, 1.05), (3, 1.95), (1, 1.95), (1, 2.1), (3, 2.1)]
    exterior = torch.tensor([(0, 0), (3, 0), *slots, (3, 3), (0, 3)], dtype=torch.float64)
    hole = torch.tensor([(0.35, 2.2), (0.65, 2.2), (0.65, 2.6), (0.35, 2.6)], dtype=torch.float64)

    def field(x: Tensor) -> Tensor:
        finger = torch.tensor([1.0, -0.8, 0.5])[torch.bucketize(x[..., 1].contiguous(), torch.tensor([0.975, 2.025]))]
        spot = 2 * (-2 * (x - torch.tensor([0.5, 1.0])).square().sum(-1)).exp()
        return finger * (x[..., 0] - 1).clamp_min(0) ** 2 + spot + 0.5 * x[..., 1]

    # Both methods interpolate known values between vertices, so the long edges need more of them.
    steps = torch.arange(16)[:, None] / 16
    rings = [ring[:, None].lerp(ring.roll(-1, 0)[:, None], steps).flatten(0, 1) for ring in (exterior, hole)]
    return Region(rings, field, spread_knots(rings))


def main() -> None:
    compare("The horseshoe", ramsay(), range(5))
    # Neither played a part in choosing a default.
    compare("A spiral", spiral(), range(5))
    compare("A comb", comb(), range(5))
