"""Models and independent measurements that the tests share."""

import os
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf


def shared_data(*parts):
    path = Path(os.environ.get("CGRF_DATA", Path(__file__).parents[2] / "shared" / "data")).joinpath(*parts)
    if not path.exists():
        pytest.skip(f"outside data {'/'.join(parts)} is absent: set CGRF_DATA")
    return path


def with_lengthscale(kernel, lengthscale):
    kernel.lengthscale = torch.as_tensor(lengthscale, dtype=kernel.raw_lengthscale.dtype)
    return kernel


def rbf(lengthscale=0.4, **options):
    return with_lengthscale(kernels.RBFKernel(**options), lengthscale)


def matern(lengthscale=0.5, nu=2.5, **options):
    kind = kernels.MaternKernel if nu <= 2.5 else cgrf.HalfIntegerMaternKernel
    return with_lengthscale(kind(nu=nu, **options), lengthscale)


class ExactModel(gpytorch.models.ExactGP):
    def __init__(self, x, y, base, conditions, weights=None, mean=None, likelihood=None, operators=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = cgrf.ConstrainedKernel(base, conditions, weights)
        self.mean_module = cgrf.ConstrainedMean(mean or gpytorch.means.ConstantMean(), self.covar_module)
        if operators:
            self.covar_module = cgrf.OperatorKernel(self.covar_module, operators)
            self.mean_module = cgrf.OperatorMean(self.mean_module, operators)

    def forward(self, x):
        return prior_of(self, x)


def prior_of(model, x):
    mean = model.mean_module(x)
    has_tasks = getattr(model.mean_module, "num_tasks", None)
    kind = (
        gpytorch.distributions.MultitaskMultivariateNormal if has_tasks else gpytorch.distributions.MultivariateNormal
    )
    return kind(mean, model.covar_module(x))


def toy_model(domain, base, conditions, n=15, **options):
    x = domain.sample(n)
    model = ExactModel(x, torch.randn(n), base, conditions, **options)
    model.likelihood.noise = 0.01
    return model


def train(model, steps=5, lr=0.1):
    """The standard loop. Returns the losses."""
    model.train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser, losses = torch.optim.Adam(model.parameters(), lr=lr), []
    for _ in range(steps):
        optimiser.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets, *model.train_inputs).sum()
        loss.backward()
        assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)
        optimiser.step()
        losses.append(loss.item())
    model.eval()
    return losses


def assert_exact(model):
    report = cgrf.verify(model)
    assert report.ok, report


def assert_close(actual, expected, tolerance=1e-10):
    """To a tolerance relative to the largest expected value, or to 1 if that is smaller."""
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    error = (actual - expected).abs().max().item()
    assert error <= tolerance * max(1.0, expected.abs().max().item()), f"off by {error:.2e}"


def assert_psd(matrix, scale=1.0):
    assert matrix.isfinite().all()
    assert_close(matrix, matrix.mT, 1e-11)
    assert torch.linalg.eigvalsh(matrix).min() > -1e-9 * max(scale, matrix.abs().max().item())


def slope(function, x, direction, step=1e-4):
    """A fourth-order central difference of a row-wise function, along one direction for each row."""
    at = lambda k: function(x + k * step * direction)
    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def star(points=5, inner=0.22, outer=0.5):
    angles = torch.arange(2 * points, dtype=torch.float64) * torch.pi / points
    radii = torch.tensor([outer, inner], dtype=torch.float64).repeat(points)
    return 0.5 + radii[:, None] * torch.stack([angles.sin(), angles.cos()], -1)


L_SHAPE = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]


def wavy_curve(s):
    angle = 2 * torch.pi * s
    return (1 + 0.2 * (3 * angle).cos())[:, None] * torch.stack([angle.cos(), angle.sin()], -1)


def half_disk_curve(s):
    angle = torch.pi * s / 0.6
    flat = torch.stack([-1 + 2 * (s - 0.6) / 0.4, torch.zeros_like(s)], -1)
    return torch.where(s[:, None] <= 0.6, torch.stack([angle.cos(), angle.sin()], -1), flat)
