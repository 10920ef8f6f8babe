"""Models and independent measurements that the tests share."""

import re
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf
from tutorials.models.report import outside_data


def shared_data(*parts):
    return outside_data(*parts) or pytest.skip(f"outside data {'/'.join(parts)} is absent: set CGRF_DATA")


def manual_examples(page, containing=""):
    """Run a page's examples, or those that hold some text, and return the names that they make."""
    names = {"cgrf": cgrf, "torch": torch, "gpytorch": gpytorch}
    text = (Path(__file__).parents[1] / page).read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if containing in example:
            exec(example, names)
    return names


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


class PlainModel(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None, mean=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module, self.mean_module = kernel, mean or gpytorch.means.ConstantMean()

    def forward(self, x):
        return prior_of(self, x)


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


def random_polygon(chance):
    def ring(count, low, high):
        angles = (torch.arange(count) + 0.7 * torch.rand(count)) * 2 * torch.pi / count
        return (low + (high - low) * torch.rand(count, 1)) * torch.stack([angles.cos(), angles.sin()], -1)

    exterior = ring(chance.randint(7, 16), 0.55, 1.2)
    holes = [ring(chance.randint(4, 6), 0.05, 0.15) + torch.tensor([x, 0]) for x in (-0.2, 0.2)[: chance.randint(1, 2)]]
    return exterior.flip(0) if chance.random() < 0.5 else exterior, holes


def wavy_curve(s):
    angle = 2 * torch.pi * s
    return (1 + 0.2 * (3 * angle).cos())[:, None] * torch.stack([angle.cos(), angle.sin()], -1)


def half_disk_curve(s):
    angle = torch.pi * s / 0.6
    flat = torch.stack([-1 + 2 * (s - 0.6) / 0.4, torch.zeros_like(s)], -1)
    return torch.where(s[:, None] <= 0.6, torch.stack([angle.cos(), angle.sin()], -1), flat)


class Opaque(kernels.Kernel):
    """Hides a kernel from the registry, so that it takes the autograd route."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x1, x2, **params):
        return self.inner.forward(x1, x2, **params)


class Deep(kernels.Kernel):
    def __init__(self, width=2):
        super().__init__()
        self.network, self.inner = torch.nn.Sequential(torch.nn.Linear(width, 4), torch.nn.Tanh()), rbf(0.3)

    def forward(self, x1, x2, **params):
        return self.inner.forward(self.network(x1), self.network(x2), **params)


class Level(torch.nn.Module):
    """A learnable target or coefficient."""

    def __init__(self, start=1.0):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(start))

    def forward(self, x):
        return self.level.expand(x.shape[:-1])


def wave(x):
    return (x.sum(-1) + 0.3).sin() + 0.5 * x[..., 0]


def wave_gradient(x):
    return (x.sum(-1, keepdim=True) + 0.3).cos() + 0.5 * (torch.arange(x.shape[-1]) == 0)


def met_by_wave(kind, part):
    """A condition of this kind that `wave` meets, so that targets vary along the part and agree at corners."""
    across = lambda x: (wave_gradient(x) * part.normal(x)).sum(-1)
    if kind == "Dirichlet":
        return cgrf.Dirichlet(part, wave)
    if kind == "Neumann":
        return cgrf.Neumann(part, across)
    return cgrf.Robin(part, 1.5, 0.5, lambda x: 1.5 * wave(x) + 0.5 * across(x))


KINDS = ("Dirichlet", "Neumann", "Robin")


def constructions():
    """One small set-up of each construction: the domain, the base kernel, the conditions and the weights."""
    rod, square, ring = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), cgrf.Annulus([0, 0], 0.4, 1)
    hook, radial = cgrf.Polygon(L_SHAPE), cgrf.RadialProjection([0, 0])
    tube = cgrf.Product(cgrf.Interval(0, 1), cgrf.Disk([0, 0], 1))
    faces = [
        cgrf.Dirichlet(square.face(1, "lower"), 2.0),
        cgrf.Neumann(square.face(0, "lower")),
        cgrf.Robin(square.face(0, "upper"), 1.0, 0.5, 2.0),
    ]
    edges = [cgrf.Dirichlet(hook.edges(0), 1.0), cgrf.Neumann(hook.edges(1, 2)), cgrf.Robin(hook.edges(4), 1, 2, 1.0)]
    rims = [cgrf.Dirichlet(ring.inner, 1.0, projection=radial), cgrf.Neumann(ring.outer, projection=radial)]
    start = [cgrf.Dirichlet(tube.factors[0].left, 1.0), cgrf.Dirichlet(tube.factors[1].boundary, 1.0)]
    return {
        "interval": (rod, matern(nu=3.5), [cgrf.Dirichlet(rod.left, 1.0), cgrf.Neumann(rod.right, 0.5)], None),
        "product": (square, rbf([0.4, 0.6], ard_num_dims=2), faces, None),
        "axes": (square, matern(nu=5.5), faces, cgrf.PolynomialWeights()),
        "gaussian": (square, rbf(), faces, cgrf.GaussianWeights(0.3)),
        "one stage": (ring, rbf(), rims, None),
        "anchored box": (square, matern(nu=5.5), faces, None),
        "anchored": (hook, matern(nu=3.5), edges, None),
        "factors": (tube, rbf(), start, None),
        "periodic": (square, rbf(), [cgrf.Periodic(square, 0), faces[0]], None),
        "integral": (rod, rbf(), [cgrf.Integral(rod, 1.0), cgrf.Dirichlet(rod.left)], None),
    }


CONSTRUCTIONS = list(constructions())


def model_of(name, **options):
    domain, base, conditions, weights = constructions()[name]
    return domain, toy_model(domain, kernels.ScaleKernel(base), conditions, weights=weights, **options)


class SparseModel(gpytorch.models.ApproximateGP):
    """`wrap` puts a multitask strategy around the plain one."""

    def __init__(
        self, inducing, base, conditions, belief=None, strategy=None, wrap=None, mean=None, operators=None, weights=None
    ):
        belief = (belief or gpytorch.variational.CholeskyVariationalDistribution)(
            inducing.shape[-2], batch_shape=inducing.shape[:-2]
        )
        strategy = (strategy or gpytorch.variational.VariationalStrategy)(self, inducing, belief, True)
        super().__init__(wrap(strategy) if wrap else strategy)
        self.covar_module = cgrf.ConstrainedKernel(base, conditions, weights)
        self.mean_module = cgrf.ConstrainedMean(mean or gpytorch.means.ConstantMean(), self.covar_module)
        if operators:
            self.covar_module = cgrf.OperatorKernel(self.covar_module, operators)
            self.mean_module = cgrf.OperatorMean(self.mean_module, operators)

    def forward(self, x):
        return prior_of(self, x)


def train_sparse(model, likelihood, x, y, steps=15, batch=32, natural=False):
    """Minibatches in the standard loop. Returns the full loss before and after."""
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(x))
    optimisers = [torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], 0.05)]
    variational = model.variational_parameters()
    optimisers.append(gpytorch.optim.NGD(variational, len(x), 0.1) if natural else torch.optim.Adam(variational, 0.05))
    before = -elbo(model.train()(x), y).item()
    for _ in range(steps):
        rows = torch.randperm(len(x))[:batch]
        elbo.zero_grad()
        (-elbo(model(x[rows]), y[rows])).backward()
        for optimiser in optimisers:
            optimiser.step()
    after = -elbo(model(x), y).item()
    model.eval()
    return before, after
