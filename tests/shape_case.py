"""The test case that every shape passes. It is judged by a level set, which knows nothing of the package."""

import math

import pytest
import torch

import gpytorch_cgrf as cgrf

from .helpers import KINDS, assert_close, assert_exact, matern, met_by_wave, rbf, slope, toy_model, wave, wave_gradient


class ShapeCase:
    """A subclass gives the domain, a box round it, and `level`: negative inside, and with a slope at the boundary."""

    lower: list
    upper: list

    def domain(self):
        raise NotImplementedError

    def level(self, x):
        raise NotImplementedError

    def anywhere(self, count):
        lower, upper = torch.tensor(self.lower), torch.tensor(self.upper)
        return lower + (upper - lower) * torch.rand(count, len(lower))

    def by_monte_carlo(self, function, count=400_000):
        """An integral over the box, and its standard error."""
        values = function(self.anywhere(count)) * math.prod(b - a for a, b in zip(self.lower, self.upper))
        return float(values.mean()), float(values.std()) / count**0.5

    def level_gradient(self, x):
        return torch.stack([slope(self.level, x, axis, 1e-7) for axis in torch.eye(x.shape[-1])], -1)

    def rim(self, count):
        """Boundary points, by bisection between inner and outer ones."""
        x = self.anywhere(8 * count)
        inner, outer = x[self.level(x) < 0], x[self.level(x) > 0]
        inner, outer = inner[torch.randint(len(inner), (count,))], outer[torch.randint(len(outer), (count,))]
        for _ in range(55):
            middle = (inner + outer) / 2
            is_in = (self.level(middle) < 0)[:, None]
            inner, outer = torch.where(is_in, middle, inner), torch.where(is_in, outer, middle)
        return inner

    def test_contains(self):
        x = self.anywhere(3000)
        assert self.domain().contains(x).tolist() == (self.level(x) < 0).tolist()

    def test_samples_are_uniform(self):
        x, reference = self.domain().sample(4000), self.anywhere(200_000)
        assert (self.level(x) <= 0).all()
        expected, found = wave(3 * reference[self.level(reference) < 0]), wave(3 * x)
        assert abs(found.mean() - expected.mean()) < 4.5 * expected.std() / 4000**0.5

    def test_boundary_points_and_normals(self):
        boundary = self.domain().boundary
        x = boundary.sample(200)
        assert_close(self.level(x), 0.0, 1e-11)
        assert_close(boundary.normal(x), torch.nn.functional.normalize(self.level_gradient(x), dim=-1), 1e-5)

    def test_nearest_points(self):
        x = self.anywhere(200)
        feet = cgrf.NearestProjection()(x, self.domain().boundary)
        x, feet = x[self.level(x) < 0], feet[self.level(x) < 0]
        assert_close(self.level(feet), 0.0, 1e-11)
        assert ((feet - x).norm(dim=-1) <= torch.cdist(x, self.rim(20_000)).amin(-1) + 1e-9).all()

    def test_the_volume(self):
        """A field that is one random constant, and whose integral is 1, is the reciprocal of the volume."""
        domain = self.domain()
        model = toy_model(domain, rbf(1e4), [cgrf.Integral(domain, 1.0)])
        volume, error = self.by_monte_carlo(lambda x: (self.level(x) < 0).double())
        assert 1 / model.mean_module(domain.sample(1)).item() == pytest.approx(volume, abs=4 * error)

    def test_an_integral_holds(self):
        domain = self.domain()
        model = toy_model(domain, rbf(1.0), [cgrf.Integral(domain, 1.0)])
        x = self.anywhere(20_000)
        with torch.no_grad():
            values = torch.zeros(len(x)).masked_scatter(self.level(x) < 0, model.mean_module(x[self.level(x) < 0]))
        values = values * math.prod(b - a for a, b in zip(self.lower, self.upper))
        assert float(values.mean()) == pytest.approx(1.0, abs=4 * float(values.std()) / len(x) ** 0.5)

    def test_the_area(self):
        """The volume of a thin shell round the boundary, over its thickness."""
        domain = self.domain()
        model = toy_model(domain, rbf(1e4), [cgrf.Integral(domain.boundary, 1.0)])
        area, error = self.by_monte_carlo(
            lambda x: (self.level(x).abs() < 0.01 * self.level_gradient(x).norm(dim=-1)).double() / 0.02, 100_000
        )
        assert 1 / model.mean_module(domain.sample(1)).item() == pytest.approx(area, abs=4 * error + 0.02 * area)

    @pytest.mark.parametrize("kind", KINDS)
    @pytest.mark.quick_cases(2)
    def test_conditions_hold_by_finite_differences(self, kind):
        domain = self.domain()
        model = toy_model(domain, matern(0.8, nu=3.5), [met_by_wave(kind, domain.boundary)]).eval()
        assert_exact(model)
        x = self.rim(20)
        normal = torch.nn.functional.normalize(self.level_gradient(x), dim=-1)
        path = cgrf.sample_paths(model, 1, num_features=32)
        value, flux = path(x)[0] - wave(x), slope(path, x, normal, 1e-6)[0] - (wave_gradient(x) * normal).sum(-1)
        residual = {"Dirichlet": value, "Neumann": flux, "Robin": 1.5 * value + 0.5 * flux}[kind]
        assert_close(residual, 0.0, 1e-8 if kind == "Dirichlet" else 1e-4)

    def test_the_prior_is_close_to_the_conditioned_gp(self):
        domain, base = self.domain(), matern(0.8)
        x, rim = domain.sample(200), self.rim(1500)
        cross = base(rim, x).to_dense()
        expected = 1 - (cross * torch.linalg.solve(base(rim).to_dense() + 1e-9 * torch.eye(1500), cross)).sum(0)
        found = cgrf.ConstrainedKernel(base, [cgrf.Dirichlet(domain.boundary)])(x, diag=True)
        assert (found.mean() / expected.mean()).sqrt().item() == pytest.approx(1, abs=0.1)  # the expected RMSE

    @pytest.mark.filterwarnings("ignore:.*No smooth field")
    @pytest.mark.parametrize("start", [0.0, 1.0])
    @pytest.mark.quick_cases(1)
    def test_a_product_with_time(self, start):
        time, space = cgrf.Product(cgrf.Interval(0, 1), self.domain()).factors
        base = rbf(active_dims=[0]) * matern(active_dims=list(range(1, 1 + len(self.lower))))
        model = toy_model(space, base, [cgrf.Dirichlet(time.left, start), cgrf.Dirichlet(space.boundary)]).eval()
        assert_exact(model)
        assert_close(model(torch.cat([0.1 + 0.9 * torch.rand(10, 1), self.rim(10)], -1)).mean, 0.0, 1e-8)
